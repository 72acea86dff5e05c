//! A pair's files in the state directory: its baseline, its lock, and its list of changes under way.

use super::baseline_file::{read, write};
use super::tree::{NodeId, SyncTree};
use crate::content::key_of;
use crate::fs::state_dir;
use crate::model::{Bytes, Digest, Location, Side, Time, hex};
use crate::state::pair_catalog::LOG_EXTENSION;
use crate::state::{
    BASELINE, BaselineHeader, BaselineRows, INTENT, Intent, Lock, PairRecord, StateError,
    StateReader, pair_catalog, record_file,
};
use std::collections::{HashMap, HashSet};
use std::io;
use std::path::{Path, PathBuf};

const OUTDATED: &str = "outdated";

#[derive(Debug, thiserror::Error)]
pub(super) enum BaselineDoubt {
    #[error("is on another machine than it was")]
    OtherMachine,
    #[error("seems to have been reconciled since as {0}")]
    LaterBaseline(Bytes),
}

pub struct BaselineStore {
    sides: [Bytes; 2],
    pub path: PathBuf,
    /// Where the roots are in this run.
    pub(super) locations: [Option<Location>; 2],
    /// Older baselines of the same pair, which go when this one is saved.
    stale: Vec<PathBuf>,
}

impl BaselineStore {
    /// The baseline that goes by these names.
    pub fn new(sides: [Bytes; 2]) -> Self {
        let mut paths = pair_catalog::find(|known| known.spellings.contains(&sides));
        paths.push(state_dir::path().join(pair_catalog::FOLDER).join(hex(&key_of(&sides))));
        paths.sort_by_cached_key(|path| std::cmp::Reverse(pair_catalog::written(path)));
        Self { path: paths.swap_remove(0), sides, locations: [None, None], stale: Vec::new() }
    }

    /// Changes to the last baseline that was written for roots at these locations, if there is one.
    pub(super) fn relocate(&mut self, locations: [Option<Location>; 2]) {
        let mut paths = pair_catalog::find(|known| known.is_at(&locations));
        // One from release 7.0 has no location, and may be later than those that have.
        if pair_catalog::get(&self.path).locations.contains(&None) && self.path.exists() {
            paths.push(self.path.clone());
            paths.sort_by_cached_key(|path| std::cmp::Reverse(pair_catalog::written(path)));
        }
        if !paths.is_empty() {
            self.path = paths.remove(0);
        }
        (self.locations, self.stale) = (locations, paths);
    }

    /// Whether the pair is known by other names too.
    pub(super) fn has_aliases(&self) -> bool {
        !self.stale.is_empty()
            || pair_catalog::get(&self.path).spellings.iter().any(|known| *known != self.sides)
    }

    /// Removes the baseline of a pair that neither side has any more, unless a run is using it.
    pub(super) fn retire(&self) {
        if let Ok(Some(_lock)) = self.lock() {
            // The next run tries again, and a match that comes back is kept in any case.
            let _ = remove(&self.path);
        }
    }

    /// Why the baseline may not be this pair's, or not its last, although its roots look the same.
    pub(super) fn doubt(&self, tree: &SyncTree) -> Option<BaselineDoubt> {
        let known = pair_catalog::get(&self.path).locations;
        if let (Some(known), Some(seen)) = (&known[Side::There], &self.locations[Side::There]) {
            return (!known.is_on_same_machine(seen)).then_some(BaselineDoubt::OtherMachine);
        }
        // Without a location, the inodes of the roots are all there is to go by.
        let root = |side| Some(tree.base(NodeId::ROOT, side)?.state.stamp.identity());
        let ours = (root(Side::Here)?, root(Side::There)?);
        let is_later =
            |path: &PathBuf| pair_catalog::written(path) > pair_catalog::written(&self.path);
        pair_catalog::baselines().filter(is_later).find_map(|path| {
            let mut reader = StateReader::open(&path, BASELINE).ok()??;
            let BaselineHeader { sides: [_, name], .. } = reader.next().ok()??;
            let top = BaselineRows::next_of(&mut reader).ok()??.next()?.ok()?.agreed;
            let theirs = (top.here.state.stamp.identity(), top.there.stamp.identity());
            (theirs == ours).then_some(BaselineDoubt::LaterBaseline(name))
        })
    }

    /// Nothing if another run has the pair.
    pub fn lock(&self) -> io::Result<Option<Lock>> {
        state_dir::folder(pair_catalog::FOLDER)
            .and_then(|_| Lock::try_take(&self.path.with_extension("lock")))
    }

    /// Absent if there is no baseline that can be read.
    pub fn header(&self) -> Option<BaselineHeader> {
        header(&self.path)
    }

    /// Marks the other baselines that know this side's root, which is about to be made anew. To
    /// them, whatever this pair does not bring back would look deleted.
    pub(super) fn outdate_others(&self, side: Side) -> io::Result<()> {
        let (dir, root) = (state_dir::folder(pair_catalog::FOLDER)?, self.sides[side].as_path());
        for entry in std::fs::read_dir(&dir)? {
            let path = entry?.path();
            let knows_it = |other: BaselineHeader| {
                other.sides.iter().any(|name| name.as_path().starts_with(root))
            };
            if path != self.path
                && path.extension().is_none()
                && header(&path).is_some_and(knows_it)
            {
                record_file::mark(&path.with_extension(OUTDATED))?;
            }
        }
        Ok(())
    }

    /// Whether another pair has made one of the roots anew, so that the sides have to be merged.
    pub(super) fn is_outdated(&self) -> bool {
        self.path.with_extension(OUTDATED).exists()
    }

    /// To be called once that merge is saved.
    pub(super) fn renew(&self) -> io::Result<()> {
        std::fs::remove_file(self.path.with_extension(OUTDATED))
    }

    pub(super) fn load(&self) -> Result<(SyncTree, Vec<Intent>), StateError> {
        Ok((
            read(&self.path)?,
            record_file::read_sealed(&self.path.with_extension("intent"), INTENT)?,
        ))
    }

    /// Notes what a run is about to do, for the next one to know if this one breaks off.
    pub(super) fn announce(
        &self,
        earlier: &[Intent],
        new: impl Iterator<Item = Intent>,
    ) -> io::Result<()> {
        record_file::replace(&self.path.with_extension("intent"), INTENT, |out| {
            earlier.iter().try_for_each(|intent| out.add(intent))?;
            { new }.try_for_each(|intent| out.add(&intent))
        })
    }

    pub(super) fn save(&self, tree: &SyncTree, has_xattrs: bool) -> io::Result<()> {
        if tree.agreement(NodeId::ROOT).is_none() {
            return remove(&self.path);
        }
        if tree.unsaved {
            write(&self.path, &BaselineHeader { sides: self.sides.clone(), has_xattrs }, tree)?;
        }
        record_file::remove(&self.path.with_extension(LOG_EXTENSION))?;
        let mut known = pair_catalog::get(&self.path);
        let former = self.stale.iter().flat_map(|path| pair_catalog::get(path).spellings);
        for spelling in former.chain([self.sides.clone()]) {
            if !known.spellings.contains(&spelling) {
                known.spellings.push(spelling);
            }
        }
        pair_catalog::set(&self.path, PairRecord { locations: self.locations.clone(), ..known })?;
        self.stale.iter().try_for_each(|path| remove(path))
    }

    /// Whether a run has broken off, or something else is left that only a full run sees to.
    pub(super) fn needs_full_run(&self) -> bool {
        self.path.with_extension("intent").exists() || self.is_outdated() || !self.stale.is_empty()
    }

    /// To be called once what was announced is recorded.
    pub(super) fn keep_only_intents(&self, open: &[Intent]) -> io::Result<()> {
        match open {
            [] => record_file::remove(&self.path.with_extension("intent")),
            _ => self.announce(open, std::iter::empty()),
        }
    }
}

fn remove(baseline: &Path) -> io::Result<()> {
    record_file::remove(baseline)?;
    record_file::remove(&baseline.with_extension(LOG_EXTENSION))?;
    record_file::remove(&baseline.with_extension("intent"))?;
    pair_catalog::remove(baseline)
}

/// For each of these contents, the times that they had on the two sides of any pair. The logs of
/// watchers are left out: their copies get the times of the originals.
pub(super) fn times_of(digests: &HashSet<Digest>) -> HashMap<Digest, Vec<[Time; 2]>> {
    let mut times = HashMap::<_, Vec<_>>::new();
    for path in pair_catalog::baselines() {
        let Ok(Some(mut reader)) = StateReader::open(&path, BASELINE) else { continue };
        let _ = reader.next::<BaselineHeader>();
        while let Ok(Some(rows)) = BaselineRows::next_of(&mut reader) {
            for row in rows
                .flatten()
                .map(|row| row.agreed)
                .filter(|row| digests.contains(&row.here.digest))
            {
                let both = [row.here.state.mtime, row.there.mtime];
                times.entry(row.here.digest).or_default().push(both);
            }
        }
    }
    times
}

fn header(path: &Path) -> Option<BaselineHeader> {
    StateReader::open(path, BASELINE).ok()??.next().ok()?
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Kind;
    use crate::state::IntendedState;

    #[test]
    fn intents_of_version_1_open_whole() {
        let all: Vec<Intent> =
            record_file::read_sealed(&crate::fixture("state-1/intent"), INTENT).unwrap();
        let intended =
            |path: &[u8]| &all.iter().find(|intent| intent.path[..] == *path).unwrap().intended;
        let two = crate::model::Digest(*blake3::hash(b"two\n").as_bytes());
        assert_eq!(intended(b"f"), &IntendedState::Contents(Kind::File { size: 4 }, two));
        assert_eq!(
            (intended(b"d/g"), intended(b"m"), all.len()),
            (&IntendedState::Gone, &IntendedState::Attributes, 4)
        );
    }
}
