//! A pair's files in the state directory: its baseline, its lock, and its list of changes under way.

use super::excerpts::{self, LOG_EXTENSION};
use super::tree::{NodeId, SyncTree};
use crate::content::{codec, key_of};
use crate::fs::state_dir;
use crate::model::{Bytes, Digest, Location, Name, Side, Time, Version, hex};
use crate::state::{
    BASELINE, BaselineHeader, BaselineRow, INTENT, Intent, Lock, PairRecord, StateError,
    StateReader, pair_catalog, record_file,
};
use rayon::prelude::*;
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
            let top = reader.next::<Vec<BaselineRow>>().ok()??.into_iter().next()?;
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
    pub(super) fn announce(&self, intents: impl Iterator<Item = Intent>) -> io::Result<()> {
        record_file::replace(&self.path.with_extension("intent"), INTENT, |out| {
            { intents }.try_for_each(|intent| out.add(&intent))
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
        self.stale.iter().try_for_each(|path| remove(path))?;
        self.forget_intents()
    }

    /// Whether a run has broken off, or something else is left that only a full run sees to.
    pub(super) fn needs_full_run(&self) -> bool {
        self.path.with_extension("intent").exists() || self.is_outdated() || !self.stale.is_empty()
    }

    /// To be called once what was announced is recorded.
    pub(super) fn forget_intents(&self) -> io::Result<()> {
        record_file::remove(&self.path.with_extension("intent"))
    }
}

fn remove(baseline: &Path) -> io::Result<()> {
    record_file::remove(baseline)?;
    record_file::remove(&baseline.with_extension(LOG_EXTENSION))?;
    record_file::remove(&baseline.with_extension("intent"))?;
    pair_catalog::remove(baseline)
}

/// For each of these contents, the times that they had on the two sides of any pair.
pub(super) fn times_of(digests: &HashSet<Digest>) -> HashMap<Digest, Vec<[Time; 2]>> {
    let mut times = HashMap::<_, Vec<_>>::new();
    for path in pair_catalog::baselines() {
        let Ok(Some(mut reader)) = StateReader::open(&path, BASELINE) else { continue };
        let _ = reader.next::<BaselineHeader>();
        while let Ok(Some(rows)) = reader.next::<Vec<BaselineRow>>() {
            for BaselineRow { here, there, .. } in
                rows.into_iter().filter(|row| digests.contains(&row.here.digest))
            {
                times.entry(here.digest).or_default().push([here.state.mtime, there.mtime]);
            }
        }
    }
    times
}

fn header(path: &Path) -> Option<BaselineHeader> {
    StateReader::open(path, BASELINE).ok()??.next().ok()?
}

fn read(path: &Path) -> Result<SyncTree, StateError> {
    let mut tree = SyncTree::default();
    let Some(mut reader) = StateReader::open(path, BASELINE)? else { return Ok(tree) };
    reader.next::<BaselineHeader>()?.ok_or(StateError::Damaged)?;
    let mut above: Vec<NodeId> = Vec::new();
    while let Some(rows) = reader.next::<Vec<BaselineRow>>()? {
        for BaselineRow { depth, name, here, there, agreement } in rows {
            above.truncate(depth.into());
            let node = match (above.last(), name) {
                _ if above.len() != usize::from(depth) => return Err(StateError::Damaged),
                (Some(dir), Some(name)) => tree.enter(*dir, name),
                (None, None) => NodeId::ROOT,
                _ => return Err(StateError::Damaged),
            };
            let there = Version { state: there, digest: here.digest };
            tree.restore(node, [here, there], agreement);
            above.push(node);
        }
    }
    excerpts::apply_log(path, reader.checksum(), &mut tree)?;
    Ok(tree)
}

fn write(path: &Path, header: &BaselineHeader, tree: &SyncTree) -> io::Result<()> {
    /// How many rows one thread encodes at a time, and how many such parts are in memory.
    const PART: (usize, usize) = (4096, 8);
    let mut stack = vec![(NodeId::ROOT, 0)];
    let mut order = std::iter::from_fn(|| {
        let (node, depth) = stack.pop()?;
        let children = tree.children(node).iter().rev().filter(|_| tree.was_dir(node));
        stack.extend(children.map(|child| (*child, depth + 1)));
        Some((node, depth))
    });
    record_file::replace(path, BASELINE, |out| {
        out.add(header)?;
        loop {
            let nodes: Vec<_> = order.by_ref().take(PART.0 * PART.1).collect();
            if nodes.is_empty() {
                return Ok(());
            }
            let parts: Vec<_> = nodes.par_chunks(PART.0).map(|part| records(tree, part)).collect();
            parts.into_iter().flatten().try_for_each(|record| out.add_encoded(record))?;
        }
    })
}

/// The encoded rows of these nodes, each at its depth, as far as the baseline has them.
fn records(tree: &SyncTree, nodes: &[(NodeId, u16)]) -> Vec<Vec<u8>> {
    let (mut records, mut rows, mut encoded_len) = (Vec::new(), Vec::new(), 0);
    for &(node, depth) in nodes {
        let (Some(here), Some(there), Some(agreement)) =
            (tree.base(node, Side::Here), tree.base(node, Side::There), tree.agreement(node))
        else {
            continue;
        };
        encoded_len += here.state.max_encoded_len() + there.state.max_encoded_len();
        let name = Name::new(tree.name(node)).ok();
        rows.push(BaselineRow { depth, name, here, there: there.state, agreement });
        if encoded_len > 1 << 20 {
            records.push(codec::to_bytes(&rows));
            rows.clear();
            encoded_len = 0;
        }
    }
    records.extend((!rows.is_empty()).then(|| codec::to_bytes(&rows)));
    records
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Kind, RelPath};
    use crate::state::IntendedState;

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
