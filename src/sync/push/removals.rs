//! What `remove` removes: only what was listed, and never what holds something excepted or unread.

use super::source::{Source, Sources};
use super::step::{Step, StepKind};
use crate::fs::MOUNT_POINT;
use crate::job::{Flag, Options};
use crate::model::{
    Bytes, Entry, FileError, Found, Listing, Place, RelPath, RootId, State, Time, base_name,
};
use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// The directory that holds it stays.
    Outermost,
    Inner,
}

pub struct Removal {
    pub place: Place,
    pub state: State,
    pub depth: Depth,
}

#[derive(Default)]
pub struct Removals {
    /// What the host has in directories that the source has too.
    extra: Vec<(Place, Found)>,
    /// The listings of directories that the source does not have.
    foreign: HashMap<Place, Result<Vec<Entry>, FileError>>,
    /// The devices that the source's directories lie on, if a directory on any other is to be taken
    /// for a mount point.
    devices: Option<HashSet<(RootId, u32)>>,
    spared: HashSet<Place>,
}

/// Whether `name` is what `savetargets` made of a file that the source still has.
fn is_saved_copy(name: &[u8], ours: &Listing) -> bool {
    memchr::memrchr(b'.', name).is_some_and(|dot| {
        let suffix = &name[dot + 1..];
        (suffix == b"OLD" || suffix.len() >= 3 && suffix.iter().all(u8::is_ascii_digit))
            && ours.get(&name[..dot]).is_some()
    })
}

impl Removals {
    pub fn tell_mounts_by_device(&mut self) {
        self.devices = Some(HashSet::new());
    }

    pub fn spare(&mut self, dir: Place) {
        self.spared.insert(dir);
    }

    fn is_spared(&self, Place { root, path }: &Place) -> bool {
        let mut lineage = std::iter::successors(Some(path.clone()), RelPath::parent);
        lineage.any(|path| self.spared.contains(&Place { root: *root, path }))
    }

    pub fn note_device(&mut self, root: RootId, state: &State) {
        if let Some(devices) = &mut self.devices {
            devices.insert((root, state.stamp.device));
        }
    }

    pub fn only_on_host(&mut self, root: RootId, host: Listing, options: &Options) {
        if options.has(Flag::Remove) {
            self.foreign.insert(Place { root, path: host.path }, host.entries);
        }
    }

    pub fn beside(&mut self, root: RootId, ours: &Listing, host: Listing, options: &Options) {
        if !options.has(Flag::Remove) {
            return;
        }
        let spared = |name: &[u8]| {
            ours.get(name).is_some() || options.has(Flag::SaveTargets) && is_saved_copy(name, ours)
        };
        for entry in host.readable() {
            match entry.found.state() {
                Some(state) if !state.kind.is_dir() || spared(&entry.name) => {
                    self.note_device(root, state)
                }
                _ => {}
            }
        }
        // Mostly both sides have the same names.
        let names = |listing| Listing::readable(listing).iter().map(|entry| &entry.name);
        if names(&host).eq(names(ours)) {
            return;
        }
        let extra =
            host.entries.unwrap_or_default().into_iter().filter(|entry| !spared(&entry.name));
        self.extra.extend(
            extra.map(|entry| (Place { root, path: ours.path.child(&entry.name) }, entry.found)),
        );
    }

    /// Takes for excepted what the host has listed and the sources protect.
    pub fn except_protected(&mut self, sources: &Sources) {
        for (Place { root, path }, found) in &mut self.extra {
            except_if_protected(&sources.all[root.index()], path, found);
        }
        for (Place { root, path }, entries) in &mut self.foreign {
            for entry in entries.iter_mut().flatten() {
                except_if_protected(
                    &sources.all[root.index()],
                    &path.child(&entry.name),
                    &mut entry.found,
                );
            }
        }
    }

    /// Appends what is to go, each directory after its contents. Returns what could not be read.
    pub fn resolve(mut self, to_remove: &mut Vec<Removal>) -> Vec<(Place, FileError)> {
        let (mut extra, mut errors) = (std::mem::take(&mut self.extra), Vec::new());
        extra.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        for (place, found) in extra {
            self.add_removal(place, found, to_remove, &mut errors);
        }
        errors
    }

    fn is_mount_point(&self, root: RootId, dir: &State) -> bool {
        self.devices.as_ref().is_some_and(|devices| !devices.contains(&(root, dir.stamp.device)))
    }

    /// Returns the removal's index if nothing at or beneath `place` stays.
    fn add_removal(
        &mut self,
        place: Place,
        found: Found,
        to_remove: &mut Vec<Removal>,
        errors: &mut Vec<(Place, FileError)>,
    ) -> Option<usize> {
        let inside = match &found {
            Found::Excepted => return None,
            _ if !self.spared.is_empty() && self.is_spared(&place) => return None,
            Found::Unreadable(why) => Err(why.clone()),
            Found::Present(state)
                if state.kind.is_dir() && self.is_mount_point(place.root, state) =>
            {
                Err(MOUNT_POINT.into())
            }
            Found::Present(state) if state.kind.is_dir() => {
                self.foreign.remove(&place).unwrap_or(Err("the server did not list it".into()))
            }
            Found::Present(_) => Ok(Vec::new()),
        };
        let inside =
            inside.map_err(|why| errors.push((place.clone(), why.about("not removed")))).ok()?;
        let child = |entry: &Entry| Place { root: place.root, path: place.path.child(&entry.name) };
        let gone: Vec<_> = inside
            .into_iter()
            .map(|entry| self.add_removal(child(&entry), entry.found, to_remove, errors))
            .collect();
        for at in gone.into_iter().collect::<Option<Vec<_>>>()? {
            to_remove[at].depth = Depth::Inner;
        }
        let Found::Present(state) = found else { return None };
        to_remove.push(Removal { place, state, depth: Depth::Outermost });
        Some(to_remove.len() - 1)
    }
}

pub fn except_if_protected(source: &Source, path: &RelPath, found: &mut Found) {
    if source.protects(path, found.is_dir()) {
        *found = Found::Excepted;
    }
}

/// How many entries `force` would delete with a directory, or why it could not delete them all.
/// `listings` are of that directory and of those beneath it.
pub fn count_forced(
    listings: &[Listing],
    name: impl Fn(&RelPath) -> Bytes,
) -> Result<usize, FileError> {
    let mut count = 0;
    for Listing { path, entries } in listings {
        let entries = entries.as_ref().map_err(|why| {
            format!("the directory in the way cannot be cleared: {}: {why}", name(path))
        })?;
        if entries.iter().any(|entry| entry.found.state().is_none()) {
            return Err("the directory in the way holds excepted or unreadable files".into());
        }
        count += entries.len();
    }
    Ok(count)
}

/// Pairs new files with the removals, from `first` on, that they may have been renamed from. The
/// host confirms each by digest. Returns for each removal whether it must wait until they are made.
pub fn find_reuse(
    steps: &mut [Step],
    to_remove: &[Removal],
    first: usize,
    sources: &Sources,
) -> Vec<bool> {
    /// Sending a smaller file costs little more than asking.
    const SMALLEST: u64 = 256;
    if to_remove.len() == first {
        return Vec::new();
    }
    let hasher = RandomState::new();
    // From the best evidence to the least. A false match only costs a round trip.
    let clues = |state: &State, path: &[u8]| {
        let size = state.kind.size().filter(|size| *size >= SMALLEST)?;
        let clues: [(Option<Time>, Option<&[u8]>); 3] = [
            (Some(state.mtime), Some(base_name(path))),
            (Some(state.mtime), None),
            (None, Some(base_name(path))),
        ];
        Some(clues.map(|clue| hasher.hash_one((size, clue))))
    };
    let mut taken = vec![false; to_remove.len()];
    for strength in 0..3 {
        let free = (first..to_remove.len()).rev().filter(|at| !taken[*at]);
        let mut candidates: Vec<_> = free
            .filter_map(|at| {
                Some((clues(&to_remove[at].state, &to_remove[at].place.path)?[strength], at))
            })
            .collect();
        candidates.sort_unstable();
        // Of several with one clue, the next free one; a renamed directory keeps its order.
        let mut used: HashMap<usize, usize> = HashMap::new();
        for step in steps.iter_mut().filter(|_| !candidates.is_empty()) {
            let Step::Item(item, StepKind::Put(over)) = *step else { continue };
            let Some(clue) = sources
                .state(item)
                .filter(|_| over.is_nothing())
                .and_then(|state| clues(state, &sources.path(item)))
            else {
                continue;
            };
            let start = candidates.partition_point(|(theirs, _)| *theirs < clue[strength]);
            let next = start + used.get(&start).copied().unwrap_or(0);
            if let Some((_, at)) =
                candidates.get(next).filter(|(theirs, _)| *theirs == clue[strength])
            {
                *used.entry(start).or_default() += 1;
                taken[*at] = true;
                *step = Step::Item(item, StepKind::Reuse(over, *at as u32));
            }
        }
    }
    // A directory comes after its contents, and waits for them.
    let mut holders = HashSet::new();
    for (at, Removal { place, .. }) in to_remove.iter().enumerate().skip(first) {
        taken[at] |= holders.contains(&(place.root, &place.path[..]));
        if let Some((dir, _)) = place.path.split().filter(|_| taken[at]) {
            holders.insert((place.root, dir));
        }
    }
    taken
}
