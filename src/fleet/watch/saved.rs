//! What a watcher carries over a reload and a restart: its sources as they were, and the hosts whose
//! deletions are held.

use crate::fs::watch::SourceGuard;
use crate::model::{Bytes, cause};
use crate::report::HostLog;
use crate::state::StateError;
use crate::state::watchers::{WatcherFile, WatcherRecord};
use crate::sync::deletion_brake::{DeletionBrake, PathKey};
use std::collections::{BTreeMap, HashSet};

pub struct SavedState {
    file: WatcherFile,
    /// Former sources are among them: a wildcard's match may come back as an empty directory.
    pub guards: BTreeMap<Bytes, SourceGuard>,
    holds: BTreeMap<String, Vec<[u8; 8]>>,
    is_unwritten: bool,
}

impl SavedState {
    pub fn read(file: WatcherFile) -> Result<Self, StateError> {
        let (mut guards, mut holds) = (BTreeMap::new(), BTreeMap::new());
        for record in file.read()? {
            match record {
                WatcherRecord::Source { path, identity, mounts } => {
                    guards.insert(
                        path.clone(),
                        SourceGuard { path, identity: Some(identity), mounts },
                    );
                }
                WatcherRecord::Held { host, paths } => _ = holds.insert(host, paths),
            }
        }
        Ok(Self { file, guards, holds, is_unwritten: true })
    }

    /// Some of the deletions that tripped the host's brake.
    pub fn hold_of(&self, host: &str) -> HashSet<PathKey> {
        self.holds.get(host).into_iter().flatten().copied().map(PathKey).collect()
    }

    pub fn note_brake(&mut self, host: &str, brake: &DeletionBrake) {
        /// One that is still wanted is enough to go on holding.
        const SAMPLES: usize = 1000;
        if brake.is_holding() != self.holds.contains_key(host) {
            self.is_unwritten = true;
            if self.holds.remove(host).is_none() {
                self.holds.insert(
                    host.into(),
                    brake.tripped_by().take(SAMPLES).map(|key| key.0).collect(),
                );
            }
        }
    }

    pub fn note_guards<'a>(&mut self, current: impl Iterator<Item = &'a SourceGuard>) {
        const MOST_FORMER: usize = 1000;
        let mut former = std::mem::take(&mut self.guards);
        for guard in current {
            self.is_unwritten |= former.remove(&guard.path).as_ref() != Some(guard);
            self.guards.insert(guard.path.clone(), guard.clone());
        }
        let former = former.into_iter().filter(|(_, guard)| guard.identity.is_some());
        self.guards.extend(former.take(MOST_FORMER));
    }

    /// Writes the file if it is out of date.
    pub fn write(&mut self, log: &HostLog) {
        if !std::mem::take(&mut self.is_unwritten) {
            return;
        }
        let source = |SourceGuard { path, identity, mounts }| {
            Some(WatcherRecord::Source { path, identity: identity?, mounts })
        };
        let held =
            self.holds.clone().into_iter().map(|(host, paths)| WatcherRecord::Held { host, paths });
        let records: Vec<_> =
            self.guards.values().cloned().filter_map(source).chain(held).collect();
        if let Err(error) = self.file.write(&records) {
            log.warn(&format!("cannot write {}: {}", self.file.path.display(), cause(&error)));
        }
    }
}
