//! Journals as they are stored: a folder for each rule, and in that one for each run, with the
//! records of what each path held before and after, and the files that were displaced.

use super::manifest::Manifest;
use super::record_file::{self, Lock, StateFormat};
use crate::content::v1;
use crate::fs::state_dir;
use crate::job::{Root, UndoProgress};
use crate::model::{Bytes, Name, RelPath, Time, Version, hex};
use crate::sys::Heartbeat;
use serde::{Deserialize, Serialize};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

pub const FORMAT: StateFormat = StateFormat { tag: *b"jrnl", version: 1 };

pub const RECORDS: &str = "records";

pub const FOLDER: &str = "journal";

const LINK_EXTENSION: &str = "link";

pub const RUNS_KEPT: usize = 5;

/// A displaced file, kept beside the records under its number.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct KeptFile {
    pub number: u32,
    /// It is the old inode itself, and may have changed through its other names. Only earlier
    /// releases kept such a file without a copy.
    pub shared: bool,
}

impl KeptFile {
    pub fn new(number: u32) -> Self {
        Self { number, shared: false }
    }

    pub fn remove_from(self, journal: &Path) -> io::Result<()> {
        std::fs::remove_file(self.path_in(journal).as_path())?;
        record_file::remove(self.link_in(journal).as_path())
    }

    pub fn path_in(self, journal: &Path) -> Bytes {
        journal.join(self.number.to_string()).into()
    }

    /// Where the old inode is too, if it has other names. An undo links to it again, as long as its
    /// contents and attributes are unchanged.
    pub fn link_in(self, journal: &Path) -> Bytes {
        journal.join(format!("{}.{LINK_EXTENSION}", self.number)).into()
    }
}

#[derive(Serialize, Deserialize)]
pub struct Transition {
    #[serde(with = "v1")]
    pub before: Option<Version>,
    pub slot: Option<KeptFile>,
    #[serde(with = "v1")]
    pub after: Option<Version>,
}

impl Transition {
    /// Whether only attributes changed, on an inode that stayed.
    pub fn is_in_place(&self) -> bool {
        let (Some(before), Some(after), None) = (&self.before, &self.after, self.slot) else {
            return false;
        };
        before.same_contents(after) && !before.state.kind.is_link()
    }
}

#[derive(Serialize, Deserialize)]
pub enum JournalEntry {
    Changed(Box<Transition>),
    /// The time that a directory or link had.
    Time(#[serde(with = "v1")] Time),
    /// The name under which it was listed, which the file system takes for the same.
    Spelling(Name),
}

#[derive(Serialize, Deserialize)]
pub struct JournalRecord {
    #[serde(with = "v1")]
    pub root: Root,
    pub path: RelPath,
    pub entry: JournalEntry,
}

/// A rule's journals, locked against other runs of the rule.
pub struct JournalStore {
    pub dir: PathBuf,
    _lock: Lock,
}

impl JournalStore {
    /// Waits a little for the lock: a server whose client has gone needs a moment to notice.
    pub fn open(rule: [u8; 16], heartbeat: &Heartbeat) -> io::Result<Self> {
        let (dir, started) =
            (state_dir::folder(Path::new(FOLDER).join(hex(&rule)))?, Instant::now());
        loop {
            if let Some(lock) = Lock::try_take(&dir.join("lock"))? {
                return Ok(Self { dir, _lock: lock });
            }
            if started.elapsed() > Duration::from_secs(3) {
                return Err(io::Error::other("another run of this rule is using the journal"));
            }
            heartbeat.beat()?;
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// Removes all but the last runs that can be undone, and the last that have been.
    pub fn prune(&self) {
        let (mut live, mut undone) = (0, 0);
        for (_, dir) in runs_in(&self.dir).unwrap_or_default().iter().rev() {
            let count = match Manifest::read(dir) {
                Ok(manifest) if manifest.undo == UndoProgress::Finished => &mut undone,
                Ok(manifest) if manifest.died_before_commit() => &mut { RUNS_KEPT },
                _ => &mut live,
            };
            *count += 1;
            if *count > RUNS_KEPT {
                let _ = remove_run(dir);
            }
        }
    }
}

/// The journals in a rule's folder with their numbers, oldest first.
pub fn runs_in(dir: &Path) -> io::Result<Vec<(u64, PathBuf)>> {
    let numbered =
        |entry: std::fs::DirEntry| Some((entry.file_name().to_str()?.parse().ok()?, entry.path()));
    let mut runs: Vec<_> = std::fs::read_dir(dir)?.flatten().filter_map(numbered).collect();
    runs.sort();
    Ok(runs)
}

/// The time, or just after the last journal's if the clock has been set back since.
pub fn next_opening_time() -> Time {
    let marker = state_dir::path().join(FOLDER).join("latest");
    let last = marker.metadata().and_then(|meta| meta.modified());
    let time =
        last.map_or(UNIX_EPOCH, |last| last + Duration::from_micros(1)).max(SystemTime::now());
    let _ = std::fs::File::create(marker).and_then(|marker| marker.set_modified(time));
    let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    Time { seconds: since.as_secs() as i64, nanos: since.subsec_nanos() }
}

/// Removes a run's records and the files that it has kept.
pub fn remove_all_but_manifest(run: &Path) -> io::Result<()> {
    std::fs::remove_file(run.join(RECORDS))?;
    for entry in std::fs::read_dir(run)? {
        let path = entry?.path();
        if path.file_stem().and_then(|stem| stem.to_str()?.parse::<u32>().ok()).is_some() {
            std::fs::remove_file(path)?;
        }
    }
    Ok(())
}

/// The records go first: a run without them is no journal, and one without its files a false one.
pub fn remove_run(run: &Path) -> io::Result<()> {
    let _ = std::fs::remove_file(run.join(RECORDS));
    // One kept file that is immutable must not keep the others.
    for entry in std::fs::read_dir(run)?.flatten() {
        let _ = std::fs::remove_file(entry.path());
    }
    std::fs::remove_dir_all(run)
}

#[test]
fn a_journal_of_version_1_opens_whole() {
    let records = super::record_file::read_log(&crate::fixture("state-1/journal"), FORMAT).unwrap();
    let changes = records.into_iter().filter_map(|JournalRecord { root, path, entry }| {
        let JournalEntry::Changed(change) = entry else { return None };
        let time = |version: Option<Version>| version.map(|version| version.state.mtime.seconds);
        let (before, after) = (time(change.before), time(change.after));
        Some(format!("{} {before:?} {after:?} {}", root.name(&path), change.slot.is_some()))
    });
    let mut changes: Vec<_> = changes.collect();
    changes.sort();
    assert_eq!(
        changes,
        [
            "u/edit Some(1000) Some(7) true",
            "u/gone Some(1000) None true",
            "u/new None Some(1000) false"
        ]
    );
}

#[test]
fn a_respelling_of_version_1_opens() {
    let path = crate::fixture("state-1/journal-respelt");
    let records: Vec<JournalRecord> = super::record_file::read_log(&path, FORMAT).unwrap();
    let is_it = |JournalRecord { path, entry, .. }: &JournalRecord| matches!(entry, JournalEntry::Spelling(old) if (&old[..], &path[..]) == (b"docs", b"Docs"));
    assert!(records.iter().any(is_it));
}
