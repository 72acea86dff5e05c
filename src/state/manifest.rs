//! The file `run` in a journal's folder, which says whose run it was and how far it has got.
//!
//! It stands beside the records, whose format it leaves as release 7.0 wrote it. It stays when a
//! run is undone, so that `--history` can say so.

use super::record_file::{self, StateError, StateFormat, StateWriter};
use crate::content::v1;
use crate::job::{ChangeCounts, RuleIdentity, Run, UndoProgress};
use crate::model::{Bytes, Mount, Time};
use serde::{Deserialize, Serialize};
use std::io;
use std::ops::Range;
use std::path::Path;

const FORMAT: StateFormat = StateFormat { tag: *b"runm", version: 1 };
const NAME: &str = "run";

#[derive(Clone, Serialize, Deserialize)]
pub struct ManifestHeader {
    /// Absent if the client was release 7.0.
    #[serde(with = "v1")]
    pub origin: Option<(Run, RuleIdentity)>,
    /// Several hosts may share one state directory, and one host may be reached with several homes.
    pub host: String,
    pub home: Bytes,
    #[serde(with = "v1")]
    pub opened: Time,
}

#[derive(Serialize, Deserialize)]
pub enum ManifestRecord {
    Header(ManifestHeader),
    /// The absolute name of a root beneath which the run changes something.
    Root(Bytes),
    /// A directory in which the run changes something, and the file system that it is on.
    Mount(Bytes, #[serde(with = "v1")] Mount),
    /// The first commit is about to be made. Without this, the run has changed nothing.
    Committing,
    /// These records do not count: their change failed, or was recorded again.
    Void(Range<u32>),
    /// The run has ended in good order.
    Closed(#[serde(with = "v1")] ChangeCounts),
    Undo(#[serde(with = "v1")] UndoProgress),
    /// The directory that a root starts from, and where its symbolic links led.
    Anchor(Bytes, Bytes),
}

/// What the notes add up to.
#[derive(Default)]
pub struct Manifest {
    /// Absent if release 7.0 wrote the journal.
    pub header: Option<ManifestHeader>,
    pub roots: Vec<Bytes>,
    pub mounts: Vec<(Bytes, Mount)>,
    pub anchors: Vec<(Bytes, Bytes)>,
    pub has_committed: bool,
    pub void: Vec<Range<u32>>,
    pub counts: Option<ChangeCounts>,
    pub undo: UndoProgress,
}

impl Manifest {
    pub fn create(journal: &Path, header: ManifestHeader) -> io::Result<StateWriter> {
        let mut writer = StateWriter::create(&journal.join(NAME), FORMAT)?;
        writer.add(&ManifestRecord::Header(header))?;
        writer.write_out()?;
        Ok(writer)
    }

    pub fn read(journal: &Path) -> Result<Self, StateError> {
        let mut manifest = Self::default();
        for note in record_file::read_log(&journal.join(NAME), FORMAT)? {
            match note {
                ManifestRecord::Header(header) => manifest.header = Some(header),
                ManifestRecord::Root(root) => manifest.roots.push(root),
                ManifestRecord::Mount(dir, mount) => manifest.mounts.push((dir, mount)),
                ManifestRecord::Anchor(name, real) => manifest.anchors.push((name, real)),
                ManifestRecord::Committing => manifest.has_committed = true,
                ManifestRecord::Void(records) => manifest.void.push(records),
                ManifestRecord::Closed(counts) => manifest.counts = Some(counts),
                ManifestRecord::Undo(progress) => manifest.undo = progress,
            }
        }
        Ok(manifest)
    }

    /// Whether a server died with this journal before it had changed anything.
    pub fn died_before_commit(&self) -> bool {
        self.header.is_some() && !self.has_committed
    }

    /// Adds notes to the manifest of a run that is over. The caller holds the rule's lock.
    pub fn amend(journal: &Path, more: &[ManifestRecord]) -> io::Result<()> {
        let path = journal.join(NAME);
        let notes: Vec<ManifestRecord> =
            record_file::read_log(&path, FORMAT).map_err(io::Error::other)?;
        record_file::replace(&path, FORMAT, |out| {
            notes.iter().chain(more).try_for_each(|note| out.add(note))
        })
    }
}

#[test]
fn a_manifest_of_version_1_opens_whole() {
    let journal = tempfile::tempdir().unwrap();
    std::fs::copy(crate::fixture("state-1/manifest"), journal.path().join(NAME)).unwrap();
    let Manifest { header, roots, mounts, counts, undo, .. } =
        Manifest::read(journal.path()).unwrap();
    let ManifestHeader { origin, host, home, .. } = header.unwrap();
    assert_eq!(origin.unwrap().0.id.to_string(), "20261221-102136-91d18a");
    assert_eq!((&host[..], &home[..]), ("host.example.org", &b"/tmp/w/host"[..]));
    assert_eq!((roots, &mounts[0].1.point), (vec!["/tmp/w/host/t".into()], &home));
    assert_eq!(counts, Some(ChangeCounts { installed: 1, updated: 1, removed: 1 }));
    assert_eq!(undo, UndoProgress::Finished);
}
