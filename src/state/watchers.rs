//! What a watcher must still know after a restart, so that it then deletes nothing that it would
//! not have deleted before.

use super::record_file::{self, Lock, StateError, StateFormat};
use crate::content::v1;
use crate::fs::state_dir;
use crate::model::{Bytes, DirIdentity, hex};
use serde::{Deserialize, Serialize};
use std::io;
use std::path::PathBuf;

const FOLDER: &str = "watchers";
const FORMAT: StateFormat = StateFormat { tag: *b"wtch", version: 1 };

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum WatcherRecord {
    /// A source directory as it was when it was last all there, with its mount points.
    Source {
        path: Bytes,
        #[serde(with = "v1")]
        identity: DirIdentity,
        mounts: Vec<Bytes>,
    },
    /// A host whose deletions are held, with the keys of some of those that tripped the brake.
    Held { host: String, paths: Vec<[u8; 8]> },
}

/// One watcher's file, which is locked while it runs.
pub struct WatcherFile {
    pub path: PathBuf,
    _lock: Lock,
}

impl WatcherFile {
    /// Nothing if such a watcher is running.
    pub fn lock(key: [u8; 16]) -> io::Result<Option<Self>> {
        let path = state_dir::folder(FOLDER)?.join(hex(&key));
        Ok(Lock::try_take(&path.with_extension("lock"))?.map(|lock| Self { path, _lock: lock }))
    }

    pub fn read(&self) -> Result<Vec<WatcherRecord>, StateError> {
        record_file::read_sealed(&self.path, FORMAT)
    }

    pub fn write(&self, records: &[WatcherRecord]) -> io::Result<()> {
        record_file::replace(&self.path, FORMAT, |out| {
            records.iter().try_for_each(|it| out.add(it))
        })
    }
}
