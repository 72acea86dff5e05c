//! What a source or a destination holds at one moment.

use crate::world::World;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::os::unix::fs::MetadataExt;

#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    Dir,
    /// With its contents, less the filling.
    File(String),
    Link(String),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub kind: Kind,
    pub mode: u32,
    pub owner: (u32, u32),
    /// Only a file has one. Setting that of a directory or a link is not counted as a change.
    pub time: Option<(i64, i64)>,
}

/// Paths start with the tree's own name, which is the same here and on the hosts.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Snapshot {
    pub nodes: BTreeMap<String, Node>,
    /// For each further name of a file, the first.
    pub hard_links: BTreeMap<String, String>,
}

pub fn contents(path: &std::path::Path) -> String {
    String::from_utf8_lossy(&std::fs::read(path).unwrap()).trim().into()
}

/// The directories that hold `path`, innermost first.
pub fn ancestors(path: &str) -> impl Iterator<Item = &str> {
    path.rmatch_indices('/').map(|(at, _)| &path[..at])
}

impl Snapshot {
    /// What a killed server has left staged is no part of it.
    pub fn take(w: &World, side: &str, tree: &str) -> Self {
        let (mut snapshot, mut first_names) = (Self::default(), HashMap::new());
        for (name, path) in w.paths(side) {
            if !name.starts_with(tree) || name.contains(".rdist.") {
                continue;
            }
            let meta = path.symlink_metadata().unwrap();
            let kind = if meta.is_dir() {
                Kind::Dir
            } else if meta.is_symlink() {
                Kind::Link(path.read_link().unwrap().display().to_string())
            } else {
                let first = first_names.entry(meta.ino()).or_insert(name.clone());
                if *first != name {
                    snapshot.hard_links.insert(name.clone(), first.clone());
                }
                Kind::File(contents(&path))
            };
            let time = meta.is_file().then(|| (meta.mtime(), meta.mtime_nsec()));
            let (mode, owner) = (meta.mode() & 0o7777, (meta.uid(), meta.gid()));
            snapshot.nodes.insert(name, Node { kind, mode, owner, time });
        }
        snapshot
    }

    pub fn kind(&self, path: &str) -> Option<&Kind> {
        self.nodes.get(path).map(|node| &node.kind)
    }

    pub fn dirs(&self) -> Vec<&str> {
        self.nodes.iter().filter(|(_, node)| node.kind == Kind::Dir).map(|(p, _)| &p[..]).collect()
    }

    /// Each file's path and version.
    pub fn files(&self) -> impl Iterator<Item = (&str, &str)> {
        self.nodes.iter().filter_map(|(path, node)| match &node.kind {
            Kind::File(version) => Some((&path[..], &version[..])),
            _ => None,
        })
    }

    pub fn holds(&self, version: &str) -> bool {
        self.files().any(|(_, held)| held == version)
    }

    pub fn are_linked(&self, one: &str, other: &str) -> bool {
        let first = |path| self.hard_links.get(path).map_or(path, String::as_str);
        first(one) == first(other)
    }

    /// The paths that differ in anything but their hard links.
    pub fn changes<'a>(&'a self, other: &'a Self) -> BTreeSet<&'a str> {
        let paths = self.nodes.keys().chain(other.nodes.keys()).map(String::as_str);
        paths.filter(|path| self.nodes.get(*path) != other.nodes.get(*path)).collect()
    }

    #[track_caller]
    pub fn assert_is(&self, expected: &Self, what: &str) {
        if let Some(path) = self.changes(expected).first() {
            let (found, expected) = (self.nodes.get(*path), expected.nodes.get(*path));
            panic!("{what}: {path} is {found:?}, not {expected:?}");
        }
        assert_eq!(self.hard_links, expected.hard_links, "{what}: the hard links differ");
    }
}
