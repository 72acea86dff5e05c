//! Unified diffs of text files.

use crate::model::{printable, shown};
use similar::algorithms::{Capture, Compact, Replace, myers};
use similar::udiff::UnifiedHunkHeader;
use similar::{ChangeTag, DiffOp};
use std::time::{Duration, Instant};

/// Larger files are not fetched or compared.
pub const LARGEST: u64 = 8 << 20;

/// The unchanged lines around each change.
const CONTEXT: usize = 3;

/// From `old` to `new`, each a name and contents. Nothing if they are equal.
pub fn unified(old: (&[u8], &[u8]), new: (&[u8], &[u8])) -> Option<String> {
    let (old_name, new_name) = (shown(old.0).to_string(), shown(new.0).to_string());
    if old.1 == new.1 {
        return None;
    }
    if old.1.contains(&0) || new.1.contains(&0) {
        return Some(format!("Binary files {old_name} and {new_name} differ\n"));
    }
    let text = |bytes: &[u8]| {
        bytes
            .split(|&byte| byte == b'\n')
            .map(|line| printable(line).to_string())
            .collect::<Vec<_>>()
            .join("\n")
    };
    let (old, new) = (text(old.1), text(new.1));
    let [old, new] = [&old, &new].map(|text| text.split_inclusive('\n').collect::<Vec<_>>());
    let mut out = String::new();
    for hunk in similar::group_diff_ops(operations(&old, &new), CONTEXT) {
        out += &format!("{}\n", UnifiedHunkHeader::new(&hunk));
        for change in hunk.iter().flat_map(|operation| operation.iter_changes(&old, &new)) {
            out.push(match change.tag() {
                ChangeTag::Equal => ' ',
                ChangeTag::Delete => '-',
                ChangeTag::Insert => '+',
            });
            out += change.value();
            if !change.value().ends_with('\n') {
                out += "\n\\ No newline at end of file\n";
            }
        }
    }
    Some(if out.is_empty() { out } else { format!("--- {old_name}\n+++ {new_name}\n{out}") })
}

/// The crate's `TextDiff` would put several copies of each of its six algorithms into the server.
fn operations(old: &[&str], new: &[&str]) -> Vec<DiffOp> {
    // Past the time limit the diff is still right, only not the shortest.
    let deadline = Some(Instant::now() + Duration::from_secs(2));
    let mut found = Compact::new(Replace::new(Capture::new()), old, new);
    let Ok(()) = myers::diff_deadline(&mut found, old, 0..old.len(), new, 0..new.len(), deadline);
    found.into_inner().into_inner().into_ops()
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(crate::seeded(300))]
    #[test]
    fn the_text_is_that_of_the_crates_own_printer(
        old in proptest::collection::vec(0..4usize, 0..120),
        edits in proptest::collection::vec((0..120usize, 0..4usize), 1..5),
    ) {
        let mut new = old.clone();
        for (at, piece) in edits {
            new.insert(at.min(new.len()), piece);
        }
        let text = |pieces: &[usize]| pieces.iter().map(|at| ["a", "b\n", "c\n", "\n"][*at]).collect();
        let (old, new): (String, String) = (text(&old), text(&new));
        for (old, new) in [(&old, &new), (&new, &old)] {
            let expected = similar::TextDiff::from_lines(old, new).unified_diff().header("o", "n").to_string();
            assert_eq!(unified((b"o", old.as_bytes()), (b"n", new.as_bytes())), Some(expected));
        }
    }
}
