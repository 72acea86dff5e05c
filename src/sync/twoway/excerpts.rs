//! Reads and amends a part of a baseline, at a cost that does not grow with the rest.
//!
//! A watcher keeps only an index of the baseline's records, and the amendments that it has logged.
//! For a run it makes a small tree of the paths in focus. A run on the whole pair writes the baseline
//! anew with its amendments, whoever makes it, and the index is then out of date.

use super::tree::{NodeId, SyncTree};
use crate::job::{Extent, Focus};
use crate::model::{Name, RelPath};
use crate::state::pair_catalog::LOG_EXTENSION;
use crate::state::record_file::{self, RecordPosition};
use crate::state::{
    AMENDMENTS, AgreedVersions, Amendment, AmendmentRecord, BASELINE, BaselineHeader, BaselineRow,
    BaselineRows, StateError, StateReader, StateWriter,
};
use std::collections::BTreeMap;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// A path with NUL for `/`, so that paths sort in the order of a baseline's rows.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
struct RowKey(Vec<u8>);

impl RowKey {
    fn of(path: &RelPath) -> Self {
        Self(path.iter().map(|byte| if *byte == b'/' { 0 } else { *byte }).collect())
    }

    fn names(&self) -> impl Iterator<Item = Name> {
        self.0.split(|byte| *byte == 0).flat_map(Name::new)
    }

    /// The first key after all that `extent` means by this one, which is not the root's whole tree.
    fn end(&self, extent: Extent) -> Self {
        Self([&self.0[..], &[u8::from(extent == Extent::Tree)]].concat())
    }

    /// Becomes the key of the next row.
    fn advance(&mut self, row: &BaselineRow) {
        let ends = memchr::memchr_iter(0, &self.0).chain([self.0.len()]);
        let parent = [0].into_iter().chain(ends).nth(usize::from(row.depth).saturating_sub(1));
        self.0.truncate(parent.unwrap_or(0));
        self.0.extend((row.depth > 1).then_some(0));
        self.0.extend(row.name.as_deref().unwrap_or_default());
    }
}

type Rows = BTreeMap<RowKey, AgreedVersions>;

/// Applies the log of the baseline at `path`, whose last checksum this is, to all of that baseline.
pub fn apply_log(path: &Path, checksum: [u8; 8], tree: &mut SyncTree) -> Result<(), StateError> {
    let mut records =
        record_file::read_log(&path.with_extension(LOG_EXTENSION), AMENDMENTS)?.into_iter();
    if !matches!(records.next(), Some(AmendmentRecord::Amends(amended)) if amended == checksum) {
        return Ok(());
    }
    for record in records {
        let AmendmentRecord::Rows(rows) = record else { return Err(StateError::Damaged) };
        for Amendment { path, agreed } in rows {
            let names = path.names().flat_map(Name::new);
            match (agreed, tree.find(&path)) {
                (Some(agreed), _) => {
                    let node = names.fold(NodeId::ROOT, |dir, name| tree.enter(dir, name));
                    tree.restore(node, &agreed);
                }
                (None, Some(node)) => tree.restore_absence(node),
                (None, None) => {}
            }
            tree.unsaved = true;
        }
    }
    Ok(())
}

/// Tells that a file has been written or replaced.
fn file_version(path: &Path) -> Option<(u64, u64, i64, i64)> {
    path.metadata().ok().map(|it| (it.ino(), it.len(), it.ctime(), it.ctime_nsec()))
}

/// The rows that a run was given, to tell afterwards what it has changed.
pub struct BaselineExcerpt(Rows);

pub struct BaselineIndex {
    path: PathBuf,
    versions: [Option<(u64, u64, i64, i64)>; 2],
    reader: StateReader,
    checksum: [u8; 8],
    /// For each record, the key of the row before its first, and where it is.
    records: Vec<(Option<RowKey>, RecordPosition)>,
    amended: BTreeMap<RowKey, Option<AgreedVersions>>,
    log: Option<StateWriter>,
    logged: usize,
    /// How many paths it has, the root among them.
    known: usize,
}

impl BaselineIndex {
    /// The baseline must have no log. Nothing if there is no baseline.
    pub fn new(path: &Path) -> Result<Option<Self>, StateError> {
        let Some(mut reader) = StateReader::open(path, BASELINE)? else { return Ok(None) };
        reader.next::<BaselineHeader>()?;
        let (mut records, mut last, mut known) = (Vec::new(), None::<RowKey>, 0);
        while let (position, Some(rows)) = (reader.position()?, BaselineRows::next_of(&mut reader)?)
        {
            records.push((last.clone(), position));
            for row in rows {
                last.get_or_insert_default().advance(&row?);
                known += 1;
            }
        }
        let (path, checksum, amended) = (path.to_owned(), reader.checksum(), BTreeMap::new());
        let versions = [file_version(&path), None];
        Ok(Some(Self {
            path,
            versions,
            reader,
            checksum,
            records,
            amended,
            log: None,
            logged: 0,
            known,
        }))
    }

    fn log_path(&self) -> PathBuf {
        self.path.with_extension(LOG_EXTENSION)
    }

    /// Whether it still describes the files, and the log is short enough to go on with. A full run
    /// is then due after a number of changes that grows with its own cost.
    pub fn is_usable(&self) -> bool {
        self.versions == [file_version(&self.path), file_version(&self.log_path())]
            && self.logged < 10_000 + self.known / 16
    }

    fn record(&mut self, at: usize) -> Result<Vec<(RowKey, AgreedVersions)>, StateError> {
        let (before, position) = self.records[at].clone();
        self.reader.seek(position)?;
        let mut key = before.unwrap_or_default();
        let rows = BaselineRows::next_of(&mut self.reader)?.ok_or(StateError::Damaged)?;
        let mut keyed = |row: BaselineRow| {
            key.advance(&row);
            (key.clone(), row.agreed)
        };
        rows.map(|row| row.map(&mut keyed)).collect()
    }

    /// The baseline of the paths in `focus`, which is not whole.
    pub fn excerpt(&mut self, focus: &Focus) -> Result<(SyncTree, BaselineExcerpt), StateError> {
        let (mut rows, mut last_read) = (Rows::new(), (usize::MAX, Vec::new()));
        for (path, extent) in focus.paths() {
            let start = RowKey::of(&path);
            let end = start.end(extent);
            let before =
                |key| self.records.partition_point(|(before, _)| before.as_ref() < Some(key));
            for at in before(&start).saturating_sub(1)..before(&end) {
                if last_read.0 != at {
                    last_read = (at, self.record(at)?);
                }
                let first = last_read.1.partition_point(|(key, _)| *key < start);
                rows.extend(last_read.1[first..].iter().take_while(|(key, _)| *key < end).cloned());
            }
            for (key, agreed) in self.amended.range(start..end) {
                match agreed {
                    Some(agreed) => rows.insert(key.clone(), agreed.clone()),
                    None => rows.remove(key),
                };
            }
        }
        let mut tree = SyncTree::default();
        for (key, agreed) in &rows {
            let node = key.names().fold(NodeId::ROOT, |dir, name| tree.enter(dir, name));
            tree.restore(node, agreed);
        }
        tree.known_elsewhere = self.known.saturating_sub(rows.len());
        Ok((tree, BaselineExcerpt(rows)))
    }

    /// Logs how the baseline of `tree` has changed since it was that excerpt.
    pub fn amend(
        &mut self,
        BaselineExcerpt(mut before): BaselineExcerpt,
        tree: &SyncTree,
    ) -> io::Result<()> {
        let (mut changes, mut stack) = (BTreeMap::new(), vec![NodeId::ROOT]);
        while let Some(node) = stack.pop() {
            let Some(agreed) = tree.agreed(node) else { continue };
            let key = RowKey::of(&tree.path(node));
            let old = before.remove(&key);
            self.known += usize::from(old.is_none());
            if old.as_ref() != Some(&agreed) {
                changes.insert(key, Some(agreed));
            }
            stack.extend(tree.children_of_old_dir(node));
        }
        self.known = self.known.saturating_sub(before.len());
        changes.extend(before.into_keys().map(|key| (key, None)));
        if changes.is_empty() {
            return Ok(());
        }
        // Until the log is on disk, the index describes nothing.
        let baseline = std::mem::take(&mut self.versions)[0];
        self.append(&changes)?;
        self.logged += changes.len();
        self.amended.extend(changes);
        self.versions = [baseline, file_version(&self.log_path())];
        Ok(())
    }

    fn append(&mut self, changes: &BTreeMap<RowKey, Option<AgreedVersions>>) -> io::Result<()> {
        let path = self.log_path();
        let log = match &mut self.log {
            Some(log) => log,
            none => {
                let mut log = StateWriter::create(&path, AMENDMENTS)?;
                log.add(&AmendmentRecord::Amends(self.checksum))?;
                path.parent().map_or(Ok(()), record_file::flush_dir)?;
                none.insert(log)
            }
        };
        let (mut rows, mut encoded_len) = (Vec::new(), 0);
        for (at, (key, agreed)) in changes.iter().enumerate() {
            encoded_len += key.0.len() + agreed.as_ref().map_or(0, AgreedVersions::max_encoded_len);
            let path = RelPath::of_names(key.names().collect::<Vec<_>>().iter());
            rows.push(Amendment { path, agreed: agreed.clone() });
            if encoded_len > 1 << 20 || at + 1 == changes.len() {
                log.add(&AmendmentRecord::Rows(std::mem::take(&mut rows)))?;
                encoded_len = 0;
            }
        }
        log.flush()
    }
}

#[test]
fn amendments_of_version_1_open_whole() {
    let path = crate::fixture("state-1/watched");
    let checksum = BaselineIndex::new(&path).unwrap().unwrap().checksum;
    let (mut tree, path_of) = (SyncTree::default(), |name: &[u8]| RelPath::new(name).unwrap());
    apply_log(&path, [0; 8], &mut tree).unwrap();
    assert!(!tree.unsaved, "the log of another baseline was applied");
    let (mut tree, _) = {
        let mut focus = Focus::default();
        focus.add(&path_of(b"gone"), Extent::Tree);
        BaselineIndex::new(&path).unwrap().unwrap().excerpt(&focus).unwrap()
    };
    let digest =
        |tree: &SyncTree, name| Some(tree.agreed(tree.find(&path_of(name))?)?.here.digest.0);
    assert!(digest(&tree, b"gone").is_some());
    apply_log(&path, checksum, &mut tree).unwrap();
    assert_eq!(
        [digest(&tree, b"gone"), digest(&tree, b"d/new")],
        [None, Some(*blake3::hash(b"new\n").as_bytes())]
    );
}
