//! The versions of a tree's paths, stored in a third of their usual size.
//!
//! Most of what describes a file is the same for thousands of others, and both sides nearly always
//! have the same contents. Each of these is kept once.

use crate::model::{Age, Attrs, Digest, Kind, Stamp, State, Time, Version};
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

impl VersionTable {
    fn number_of(&mut self, traits: Traits) -> u32 {
        let is_it = |number: &u32| self.traits.get(*number as usize) == Some(&traits);
        if let Some(number) = self.recent.into_iter().find(is_it) {
            return number;
        }
        let number = *self.trait_numbers.entry(traits).or_insert_with_key(|traits| {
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
    fn pack(
        &mut self,
        Version { state, digest }: Version,
        related: &[Option<VersionId>],
    ) -> StoredVersion {
        let State { kind, attrs, mtime, stamp: Stamp { inode, ctime, device, links, age } } = state;
        let (size, kind) = kind.size().map_or((0, kind), |size| (size, Kind::File { size: 0 }));
        let known = related.iter().flatten().map(|id| self.versions[id.0 as usize].digest);
        let mut known = [0, self.digests.len() as u32].into_iter().chain(known);
        let digest = known.find(|number| self.digest(*number) == digest).unwrap_or_else(|| {
            self.digests.push(digest);
            self.digests.len() as u32
        });
        let traits = self.number_of(Traits { kind, attrs, device, links, age });
        StoredVersion { size, inode, ctime, mtime, traits, digest }
    }

    pub fn add(&mut self, version: Version, related: &[Option<VersionId>]) -> VersionId {
        let stored = self.pack(version, related);
        self.versions.push(stored);
        VersionId(self.versions.len() as u32 - 1)
    }

    pub fn replace(&mut self, id: VersionId, version: Version, related: &[Option<VersionId>]) {
        self.versions[id.0 as usize] = self.pack(version, related);
    }

    pub fn is_dir(&self, id: VersionId) -> bool {
        self.traits[self.versions[id.0 as usize].traits as usize].kind.is_dir()
    }

    pub fn get(&self, id: VersionId) -> Version {
        let StoredVersion { size, inode, ctime, mtime, traits, digest } =
            self.versions[id.0 as usize];
        let Traits { kind, attrs, device, links, age } = self.traits[traits as usize].clone();
        let kind = if kind.size().is_some() { Kind::File { size } } else { kind };
        let stamp = Stamp { inode, ctime, device, links, age };
        Version { state: State { kind, attrs, mtime, stamp }, digest: self.digest(digest) }
    }
}
