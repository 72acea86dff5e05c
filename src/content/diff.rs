//! Unified diffs of text files.

use crate::model::{printable, shown};
use similar::TextDiff;
use std::time::Duration;

/// Larger files are not fetched or compared.
pub const LARGEST: u64 = 8 << 20;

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
    // Past the time limit the diff is still right, only not the shortest.
    let diff = TextDiff::configure().timeout(Duration::from_secs(2)).diff_lines(&old, &new);
    Some(diff.unified_diff().header(&old_name, &new_name).to_string())
}
