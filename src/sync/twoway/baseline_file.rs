//! Reads a baseline into a tree, and writes a tree's baseline.
//!
//! The file is always written whole. But a run changes few of its rows, so the records are small, and
//! those that are still current are copied from the old file instead of being encoded again.

use super::excerpts;
use super::tree::{NodeId, SavedRecord, SyncTree};
use crate::model::Name;
use crate::state::record_file::{self, Replacement};
use crate::state::{BASELINE, BaselineHeader, BaselineRow, BaselineRows, StateError, StateReader};
use std::collections::VecDeque;
use std::io;
use std::path::Path;

/// The most rows that are put in a record. One with less than half as many is never copied, so
/// that it can be joined to its neighbours.
const ROWS: usize = 32;

pub fn read(path: &Path) -> Result<SyncTree, StateError> {
    /// Few rows take fewer bytes. Room that stays unused costs no memory.
    const SHORT_ROW: u64 = 100;
    let Some(mut reader) = StateReader::open(path, BASELINE)? else {
        return Ok(SyncTree::default());
    };
    let mut tree = SyncTree::with_room_for((path.metadata()?.len() / SHORT_ROW) as usize);
    reader.next::<BaselineHeader>()?.ok_or(StateError::Damaged)?;
    let (mut above, mut records, mut last) = (Vec::<NodeId>::new(), Vec::new(), None);
    while let Some(rows) = BaselineRows::next_of(&mut reader)? {
        let (mut count, mut first) = (0, None);
        for row in rows {
            let BaselineRow { depth, name, ref agreed } = row?;
            count += 1;
            above.truncate(depth.into());
            let node = match (above.last(), name) {
                _ if above.len() != usize::from(depth) => return Err(StateError::Damaged),
                (Some(dir), Some(name)) => tree.enter(*dir, name),
                (None, None) => NodeId::ROOT,
                _ => return Err(StateError::Damaged),
            };
            // No path comes twice, so the nodes of a record are consecutive.
            if last.replace(node) >= Some(node) {
                return Err(StateError::Damaged);
            }
            tree.restore(node, agreed);
            above.push(node);
            first.get_or_insert(node);
        }
        if let Some((first, last)) = first.zip(last).filter(|_| (ROWS / 2..=ROWS).contains(&count))
        {
            records.push((first, SavedRecord { last, checksum: reader.checksum() }));
        }
    }
    tree.saved = records.into_iter().collect();
    excerpts::apply_log(path, reader.checksum(), &mut tree)?;
    Ok(tree)
}

/// The nodes that the baseline has, each with its depth, in the order of the file.
fn in_order(tree: &SyncTree) -> impl Iterator<Item = (NodeId, u16)> {
    let mut stack = vec![(NodeId::ROOT, 0)];
    let all = std::iter::from_fn(move || {
        let (node, depth) = stack.pop()?;
        for child in tree.children_of_old_dir(node).iter().rev() {
            stack.push((*child, depth + 1));
        }
        Some((node, depth))
    });
    all.filter(|(node, _)| tree.agreement(*node).is_some())
}

fn row(tree: &SyncTree, node: NodeId, depth: u16) -> Option<BaselineRow> {
    Some(BaselineRow { depth, name: Name::new(tree.name(node)).ok(), agreed: tree.agreed(node)? })
}

/// The record that begins with the first of the nodes `ahead`, and the number of its rows, if it is
/// current and no new row has come between its own.
fn current_record<'a>(
    tree: &'a SyncTree,
    ahead: &VecDeque<(NodeId, u16)>,
) -> Option<(&'a SavedRecord, usize)> {
    let (first, _) = *ahead.front()?;
    let record = tree.saved.get(&first)?;
    let count = record.nodes_from(first).count();
    let is_unbroken = ahead.iter().map(|(node, _)| *node).take(count).eq(record.nodes_from(first));
    is_unbroken.then_some((record, count))
}

/// Reads on to `record`. Each checksum takes in all before it, so another file cannot pass for the
/// one that was read.
fn find(old: &mut StateReader, record: &SavedRecord) -> Result<(), StateError> {
    while old.checksum() != record.checksum {
        old.advance()?;
    }
    Ok(())
}

/// Rows that wait for their record to be full.
#[derive(Default)]
struct NewRecord {
    rows: Vec<BaselineRow>,
    encoded_len: usize,
}

impl NewRecord {
    fn add(&mut self, row: BaselineRow, out: &mut Replacement<'_>) -> io::Result<()> {
        self.encoded_len += row.agreed.max_encoded_len();
        self.rows.push(row);
        if self.rows.len() == ROWS || self.encoded_len > 1 << 20 { self.end(out) } else { Ok(()) }
    }

    fn end(&mut self, out: &mut Replacement<'_>) -> io::Result<()> {
        if !self.rows.is_empty() {
            out.add(&self.rows)?;
        }
        self.rows.clear();
        self.encoded_len = 0;
        Ok(())
    }
}

pub fn write(path: &Path, header: &BaselineHeader, tree: &SyncTree) -> io::Result<()> {
    // Whatever goes wrong with the old file, the tree has all that is needed.
    let mut old = StateReader::open(path, BASELINE).ok().flatten();
    let (mut order, mut ahead, mut new) = (in_order(tree), VecDeque::new(), NewRecord::default());
    record_file::replace(path, BASELINE, |out| {
        out.add(header)?;
        loop {
            ahead.extend(order.by_ref().take(ROWS - ahead.len()));
            if let Some((record, count)) = current_record(tree, &ahead) {
                old.take_if(|old| find(old, record).is_err());
                if let Some(old) = &old {
                    new.end(out)?;
                    out.copy(old)?;
                    ahead.drain(..count);
                    continue;
                }
            }
            let Some((node, depth)) = ahead.pop_front() else { return new.end(out) };
            if let Some(row) = row(tree, node, depth) {
                new.add(row, out)?;
            }
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Digest, RelPath, Side, Version};
    use crate::state::Agreement;
    use proptest::prelude::*;

    #[test]
    fn a_baseline_of_version_1_opens_whole() {
        let old = crate::fixture("state-1/baseline");
        let tree = read(&old).unwrap();
        let paths = tree.nodes().map(|node| tree.path(node).escape_ascii().to_string());
        assert_eq!(paths.collect::<Vec<_>>(), ["", "d", "d/g", "f", "l", "m", "z"]);
        let node = tree.find(&RelPath::new(b"f").unwrap()).unwrap();
        let Version { state, digest } = tree.base(node, Side::There).unwrap();
        assert_eq!(digest.0, *blake3::hash(b"one\n").as_bytes());
        assert_eq!((state.attrs.mode.bits(), { state.mtime.seconds }), (0o644, 1000));

        let header = StateReader::open(&old, BASELINE).unwrap().unwrap().next().unwrap().unwrap();
        let dir = tempfile::tempdir().unwrap();
        write(&dir.path().join("new"), &header, &tree).unwrap();
        assert_eq!(std::fs::read(dir.path().join("new")).unwrap(), std::fs::read(old).unwrap());
    }

    fn contents(tree: &SyncTree) -> Vec<(RelPath, [Option<Version>; 2], Option<Agreement>)> {
        let entry = |(node, _)| {
            (tree.path(node), Side::BOTH.map(|side| tree.base(node, side)), tree.agreement(node))
        };
        in_order(tree).map(entry).collect()
    }

    /// Adds a copy of the node beside it, or changes it, or forgets it.
    fn edit(tree: &mut SyncTree, node: NodeId, kind: u8) {
        let (Some(version), Some(dir)) = (tree.base(node, Side::Here), tree.parent(node)) else {
            return;
        };
        match kind % 4 {
            0 => {
                let name = Name::new(&[tree.name(node), b"x"].concat()).unwrap();
                let new = tree.enter(dir, name);
                let id = tree.store(new, version);
                tree.set_base(new, Some(([id; 2], Agreement::Full)));
            }
            1 => tree.settle_contents(node, &version.state.kind, Digest([kind; 32])),
            2 => tree.doubt_attrs(node),
            _ => tree.forget(node),
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(32))]
        #[test]
        fn what_is_written_is_read_back_whichever_records_were_copied(
            runs in prop::collection::vec(any::<(Vec<(prop::sample::Index, u8)>, bool)>(), 1..5),
        ) {
            let dir = tempfile::tempdir().unwrap();
            let (path, header) = (dir.path().join("baseline"), BaselineHeader::default());
            let files = (0..600).map(|at| format!("d{}/f{at}=x", at / 50));
            let text = (0..12).map(|at| format!("d{at}/")).chain(files).collect::<Vec<_>>().join(" ");
            write(&path, &header, &SyncTree::written(&text, "", "")).unwrap();
            for (edits, is_replaced) in runs {
                let mut tree = read(&path).unwrap();
                prop_assert!(!tree.saved.is_empty());
                for (index, kind) in edits.into_iter().take(9) {
                    let node = *index.get(&tree.nodes().collect::<Vec<_>>());
                    edit(&mut tree, node, kind);
                }
                if is_replaced {
                    write(&path, &header, &SyncTree::written(&text.replace("=x", "=y"), "", "")).unwrap();
                }
                write(&path, &header, &tree).unwrap();
                prop_assert!(contents(&read(&path).unwrap()) == contents(&tree));
            }
        }
    }
}
