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

    /// A watcher that is new may be an old one with other arguments, so it gets the records of all
    /// the others, the latest last.
    pub fn read(&self) -> Result<Vec<WatcherRecord>, StateError> {
        if self.path.exists() {
            return record_file::read_sealed(&self.path, FORMAT);
        }
        let others =
            std::fs::read_dir(state_dir::path().join(FOLDER))?.flatten().map(|it| it.path());
        let mut others: Vec<_> = others.filter(|path| path.extension().is_none()).collect();
        others.sort_by_cached_key(|path| path.metadata().and_then(|it| it.modified()).ok());
        Ok(others
            .iter()
            .flat_map(|path| record_file::read_sealed(path, FORMAT))
            .flatten()
            .collect())
    }

    pub fn write(&self, records: &[WatcherRecord]) -> io::Result<()> {
        record_file::replace(&self.path, FORMAT, |out| {
            records.iter().try_for_each(|it| out.add(it))
        })
    }
}

#[test]
fn a_watcher_of_version_1_opens_whole() {
    let records = record_file::read_sealed(&crate::fixture("state-1/watcher"), FORMAT).unwrap();
    let [WatcherRecord::Source { path, identity, mounts }, WatcherRecord::Held { host, paths }] =
        &records[..]
    else {
        panic!("{records:?}")
    };
    assert_eq!(
        (&path[..], identity.inode, &mounts[..]),
        (&b"/tmp/w/./t"[..], 1, &["/tmp/w/t".into()][..])
    );
    assert_eq!((&host[..], paths.len()), ("host", 2));
}
