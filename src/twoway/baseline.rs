//! A pair's files in the state directory: its baseline, its lock, and its list of changes under way.

use super::catalog::{self, FOLDER, Whereabouts};
use super::intent::Intent;
use super::ledger::{Accord, Ledger, NodeId};
use crate::content::key_of;
use crate::disk::machine;
use crate::disk::state::{self, Format, Lock, Reader, StateError};
use crate::report::Side;
use crate::tree::{Bytes, Digest, Location, Name, State, Time, Version, hex};
use serde::{Deserialize, Serialize};
use std::collections::{HashMap, HashSet};
use std::io;
use std::path::{Path, PathBuf};

const BASELINE: Format = Format { tag: *b"base", version: 1 };
const INTENT: Format = Format { tag: *b"intn", version: 1 };

const OUTDATED: &str = "outdated";

/// The first record of a baseline.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Heading {
    /// Each side, as `host:path`.
    pub sides: [Bytes; 2],
    pub has_xattrs: bool,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Doubt {
    #[error("is on another machine than it was")]
    OtherMachine,
    #[error("seems to have been reconciled since as {0}")]
    LaterBaseline(Bytes),
}

/// One path. Rows come in the order of the tree, several to a record.
#[derive(Serialize, Deserialize)]
struct Row {
    depth: u16,
    /// Absent for the root.
    name: Option<Name>,
    here: Version,
    /// The contents, and so the digest, are those of `here`.
    there: State,
    accord: Accord,
}

pub struct Shelf {
    sides: [Bytes; 2],
    pub path: PathBuf,
    /// Where the roots are in this run.
    pub(super) locations: [Option<Location>; 2],
    /// Older baselines of the same pair, which go when this one is saved.
    stale: Vec<PathBuf>,
}

impl Shelf {
    /// The baseline that goes by these names.
    pub fn new(sides: [Bytes; 2]) -> Self {
        let mut paths = catalog::find(|known| known.spellings.contains(&sides));
        paths.push(machine::state_dir().join(FOLDER).join(hex(&key_of(&sides))));
        paths.sort_by_cached_key(|path| std::cmp::Reverse(catalog::written(path)));
        Self { path: paths.swap_remove(0), sides, locations: [None, None], stale: Vec::new() }
    }

    /// Changes to the last baseline that was written for roots at these locations, if there is one.
    pub(super) fn relocate(&mut self, locations: [Option<Location>; 2]) {
        let mut paths = catalog::find(|known| known.is_at(&locations));
        // One from release 7.0 has no location, and may be later than those that have.
        if catalog::get(&self.path).locations.contains(&None) && self.path.exists() {
            paths.push(self.path.clone());
            paths.sort_by_cached_key(|path| std::cmp::Reverse(catalog::written(path)));
        }
        if !paths.is_empty() {
            self.path = paths.remove(0);
        }
        (self.locations, self.stale) = (locations, paths);
    }

    /// Why the baseline may not be this pair's, or not its last, although its roots look the same.
    pub(super) fn doubt(&self, ledger: &Ledger) -> Option<Doubt> {
        let known = catalog::get(&self.path).locations;
        if let (Some(known), Some(seen)) = (&known[Side::There], &self.locations[Side::There]) {
            return (!known.is_on_same_machine(seen)).then_some(Doubt::OtherMachine);
        }
        // Without a location, the inodes of the roots are all there is to go by.
        let root = |side| Some(ledger.base(NodeId::ROOT, side)?.state.stamp.identity());
        let ours = (root(Side::Here)?, root(Side::There)?);
        let is_later = |path: &PathBuf| catalog::written(path) > catalog::written(&self.path);
        catalog::baselines().filter(is_later).find_map(|path| {
            let mut reader = Reader::open(&path, BASELINE).ok()??;
            let Heading { sides: [_, name], .. } = reader.next().ok()??;
            let top = reader.next::<Vec<Row>>().ok()??.into_iter().next()?;
            let theirs = (top.here.state.stamp.identity(), top.there.stamp.identity());
            (theirs == ours).then_some(Doubt::LaterBaseline(name))
        })
    }

    /// Nothing if another run has the pair.
    pub fn lock(&self) -> io::Result<Option<Lock>> {
        state::dir(FOLDER).and_then(|_| Lock::try_take(&self.path.with_extension("lock")))
    }

    /// Absent if there is no baseline that can be read.
    pub fn heading(&self) -> Option<Heading> {
        heading(&self.path)
    }

    /// Marks the other baselines that know this side's root, which is about to be made anew. To
    /// them, whatever this pair does not bring back would look deleted.
    pub(super) fn outdate_others(&self, side: Side) -> io::Result<()> {
        let (dir, root) = (state::dir(FOLDER)?, self.sides[side].as_path());
        for entry in std::fs::read_dir(&dir)? {
            let path = entry?.path();
            let knows_it =
                |other: Heading| other.sides.iter().any(|name| name.as_path().starts_with(root));
            if path != self.path
                && path.extension().is_none()
                && heading(&path).is_some_and(knows_it)
            {
                state::mark(&path.with_extension(OUTDATED))?;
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

    pub(super) fn load(&self) -> Result<(Ledger, Vec<Intent>), StateError> {
        Ok((read(&self.path)?, state::read_sealed(&self.path.with_extension("intent"), INTENT)?))
    }

    /// Notes what a run is about to do, for the next one to know if this one breaks off.
    pub(super) fn announce(&self, intents: impl Iterator<Item = Intent>) -> io::Result<()> {
        state::replace(&self.path.with_extension("intent"), INTENT, |out| {
            { intents }.try_for_each(|intent| out.add(&intent))
        })
    }

    pub(super) fn save(&self, ledger: &Ledger, has_xattrs: bool) -> io::Result<()> {
        if ledger.accord(NodeId::ROOT).is_none() {
            return remove(&self.path);
        }
        if ledger.unsaved {
            write(&self.path, &Heading { sides: self.sides.clone(), has_xattrs }, ledger)?;
        }
        let mut known = catalog::get(&self.path);
        let former = self.stale.iter().flat_map(|path| catalog::get(path).spellings);
        for spelling in former.chain([self.sides.clone()]) {
            if !known.spellings.contains(&spelling) {
                known.spellings.push(spelling);
            }
        }
        catalog::set(&self.path, Whereabouts { locations: self.locations.clone(), ..known })?;
        self.stale.iter().try_for_each(|path| remove(path))?;
        state::remove(&self.path.with_extension("intent"))
    }
}

fn remove(baseline: &Path) -> io::Result<()> {
    state::remove(baseline)?;
    state::remove(&baseline.with_extension("intent"))?;
    catalog::remove(baseline)
}

/// For each of these contents, the times that they had on the two sides of any pair.
pub(super) fn times_of(digests: &HashSet<Digest>) -> HashMap<Digest, Vec<[Time; 2]>> {
    let mut times = HashMap::<_, Vec<_>>::new();
    for path in catalog::baselines() {
        let Ok(Some(mut reader)) = Reader::open(&path, BASELINE) else { continue };
        let _ = reader.next::<Heading>();
        while let Ok(Some(rows)) = reader.next::<Vec<Row>>() {
            for Row { here, there, .. } in
                rows.into_iter().filter(|row| digests.contains(&row.here.digest))
            {
                times.entry(here.digest).or_default().push([here.state.mtime, there.mtime]);
            }
        }
    }
    times
}

fn heading(path: &Path) -> Option<Heading> {
    Reader::open(path, BASELINE).ok()??.next().ok()?
}

fn read(path: &Path) -> Result<Ledger, StateError> {
    let mut ledger = Ledger::default();
    let Some(mut reader) = Reader::open(path, BASELINE)? else { return Ok(ledger) };
    reader.next::<Heading>()?.ok_or(StateError::Damaged)?;
    let mut above: Vec<NodeId> = Vec::new();
    while let Some(rows) = reader.next::<Vec<Row>>()? {
        for Row { depth, name, here, there, accord } in rows {
            above.truncate(depth.into());
            let node = match (above.last(), name) {
                _ if above.len() != usize::from(depth) => return Err(StateError::Damaged),
                (Some(dir), Some(name)) => ledger.enter(*dir, name),
                (None, None) => NodeId::ROOT,
                _ => return Err(StateError::Damaged),
            };
            let there = Version { state: there, digest: here.digest };
            ledger.restore(node, [here, there], accord);
            above.push(node);
        }
    }
    Ok(ledger)
}

fn write(path: &Path, heading: &Heading, ledger: &Ledger) -> io::Result<()> {
    state::replace(path, BASELINE, |out| {
        out.add(heading)?;
        let (mut stack, mut rows, mut weight) = (vec![(NodeId::ROOT, 0)], Vec::new(), 0);
        while let Some((node, depth)) = stack.pop() {
            let [Some(here), Some(there)] = Side::BOTH.map(|side| ledger.base(node, side)) else {
                continue;
            };
            let (name, accord) =
                (Name::new(ledger.name(node)).ok(), ledger.accord(node).unwrap_or(Accord::Full));
            rows.push(Row { depth, name, here: here.clone(), there: there.state.clone(), accord });
            weight += here.state.weight() + there.state.weight();
            if weight > 1 << 20 {
                out.add(&rows)?;
                rows.clear();
                weight = 0;
            }
            if ledger.was_dir(node) {
                stack.extend(ledger.children(node).iter().rev().map(|child| (*child, depth + 1)));
            }
        }
        out.add(&rows)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tree::{Kind, RelPath};
    use crate::twoway::intent::Aim;

    #[test]
    fn a_baseline_of_version_1_opens_whole() {
        let old = crate::fixture("state-1/baseline");
        let ledger = read(&old).unwrap();
        let paths = ledger.nodes().map(|node| ledger.path(node).escape_ascii().to_string());
        assert_eq!(paths.collect::<Vec<_>>(), ["", "d", "d/g", "f", "l", "m", "z"]);
        let node = ledger.find(&RelPath::new(b"f").unwrap()).unwrap();
        let Version { state, digest } = ledger.base(node, Side::There).unwrap();
        assert_eq!(digest.0, *blake3::hash(b"one\n").as_bytes());
        assert_eq!((state.attrs.mode.bits(), { state.mtime.seconds }), (0o644, 1000));

        let heading = Reader::open(&old, BASELINE).unwrap().unwrap().next().unwrap().unwrap();
        let dir = tempfile::tempdir().unwrap();
        write(&dir.path().join("new"), &heading, &ledger).unwrap();
        assert_eq!(std::fs::read(dir.path().join("new")).unwrap(), std::fs::read(old).unwrap());
    }

    #[test]
    fn intents_of_version_1_open_whole() {
        let all: Vec<Intent> =
            state::read_sealed(&crate::fixture("state-1/intent"), INTENT).unwrap();
        let aim = |path: &[u8]| &all.iter().find(|intent| intent.path[..] == *path).unwrap().aim;
        let two = crate::tree::Digest(*blake3::hash(b"two\n").as_bytes());
        assert_eq!(aim(b"f"), &Aim::Contents(Kind::File { size: 4 }, two));
        assert_eq!((aim(b"d/g"), aim(b"m"), all.len()), (&Aim::Gone, &Aim::Attributes, 4));
    }
}
