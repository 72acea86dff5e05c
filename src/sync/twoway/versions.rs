//! The versions of a tree's paths, stored in a third of their usual size.
//!
//! Most of what describes a file is the same for thousands of others, and both sides nearly always
//! have the same contents. Each of these is kept once.

use crate::model::{Age, Attrs, Digest, Kind, Stamp, State, Time, Version};
use crate::state::AgreedVersions;
use crate::sys;
use std::collections::HashMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VersionId(u32);

/// What many versions have in common. A file's kind has no size here.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Traits {
    kind: Kind,
    attrs: Attrs,
    device: u32,
    links: u16,
    age: Age,
}

#[derive(Clone, Copy)]
#[repr(Rust, packed(4))]
struct StoredVersion {
    size: u64,
    inode: u64,
    ctime: i64,
    mtime: Time,
    traits: u32,
    /// Absent digests are 0, and the others count from 1.
    digest: u32,
}

#[derive(Default)]
pub struct VersionTable {
    versions: Vec<StoredVersion>,
    digests: Vec<Digest>,
    traits: Vec<Traits>,
    trait_numbers: HashMap<Traits, u32>,
    /// The last two that were asked for, which spares most of the hashing: one for each side.
    recent: [u32; 2],
}

impl Traits {
    fn of(state: &State) -> Self {
        let Stamp { device, links, age, .. } = state.stamp;
        let kind = state.kind.size().map_or_else(|| state.kind.clone(), |_| Kind::File { size: 0 });
        Self { kind, attrs: state.attrs.clone(), device, links, age }
    }

    /// Whether `Traits::of` would give the same, which this tells without a copy.
    #[inline]
    fn fit(&self, State { kind, attrs, stamp, .. }: &State) -> bool {
        (self.device, self.links, self.age) == (stamp.device, stamp.links, stamp.age)
            && self.attrs == *attrs
            && (matches!((&self.kind, kind), (Kind::File { .. }, Kind::File { .. }))
                || self.kind == *kind)
    }
}

impl VersionTable {
    /// Makes room for what a baseline with so many paths has.
    pub fn reserve(&mut self, paths: usize) {
        sys::reserve_table(&mut self.versions, 2 * paths);
        sys::reserve_table(&mut self.digests, paths);
    }

    #[inline]
    fn traits_number(&mut self, state: &State) -> u32 {
        let fits = |number: &u32| self.traits.get(*number as usize).is_some_and(|it| it.fit(state));
        if let Some(number) = self.recent.into_iter().find(fits) {
            return number;
        }
        let number = *self.trait_numbers.entry(Traits::of(state)).or_insert_with_key(|traits| {
            self.traits.push(traits.clone());
            self.traits.len() as u32 - 1
        });
        self.recent = [number, self.recent[0]];
        number
    }

    fn digest(&self, number: u32) -> Digest {
        (number as usize).checked_sub(1).map_or_else(Digest::default, |at| self.digests[at])
    }

    /// `related` are versions that may well have the same digest.
    #[inline]
    fn digest_number(&mut self, digest: &Digest, related: &[Option<VersionId>]) -> u32 {
        if *digest == Digest::default() {
            return 0;
        }
        let mut known = related.iter().flatten().map(|id| self.versions[id.0 as usize].digest);
        known.find(|number| self.digest(*number) == *digest).unwrap_or_else(|| {
            self.digests.push(*digest);
            self.digests.len() as u32
        })
    }

    #[inline]
    fn pack(&mut self, state: &State, digest: u32) -> StoredVersion {
        let (size, Stamp { inode, ctime, .. }) = (state.kind.size().unwrap_or(0), state.stamp);
        let traits = self.traits_number(state);
        StoredVersion { size, inode, ctime, mtime: state.mtime, traits, digest }
    }

    #[inline]
    fn push(&mut self, state: &State, digest: u32) -> VersionId {
        let stored = self.pack(state, digest);
        self.versions.push(stored);
        VersionId(self.versions.len() as u32 - 1)
    }

    pub fn add(&mut self, version: &Version, related: &[Option<VersionId>]) -> VersionId {
        let digest = self.digest_number(&version.digest, related);
        self.push(&version.state, digest)
    }

    pub fn add_agreed(&mut self, agreed: &AgreedVersions) -> [VersionId; 2] {
        let digest = self.digest_number(&agreed.here.digest, &[]);
        [self.push(&agreed.here.state, digest), self.push(&agreed.there, digest)]
    }

    pub fn replace(&mut self, id: VersionId, version: &Version, related: &[Option<VersionId>]) {
        let digest = self.digest_number(&version.digest, related);
        self.versions[id.0 as usize] = self.pack(&version.state, digest);
    }

    pub fn is_dir(&self, id: VersionId) -> bool {
        self.traits[self.versions[id.0 as usize].traits as usize].kind.is_dir()
    }

    #[inline]
    pub fn state(&self, id: VersionId) -> State {
        let StoredVersion { size, inode, ctime, mtime, traits, .. } = self.versions[id.0 as usize];
        let Traits { ref kind, ref attrs, device, links, age } = self.traits[traits as usize];
        let kind = if kind.size().is_some() { Kind::File { size } } else { kind.clone() };
        State {
            kind,
            attrs: attrs.clone(),
            mtime,
            stamp: Stamp { inode, ctime, device, links, age },
        }
    }

    pub fn get(&self, id: VersionId) -> Version {
        Version { state: self.state(id), digest: self.digest(self.versions[id.0 as usize].digest) }
    }
}
