//! One watched tree, and the walk that puts watches on its directories.

use super::snapshot::Snapshot;
use super::watches::Watches;
use crate::fs::Cursor;
use crate::fs::gitignore::{GitIgnore, WorkTrees};
use crate::fs::root::ResolvedRoot;
use crate::fs::scan::{Scan, StaleTemps, Visitor};
use crate::job::{Filter, Flag, PathSet, TreeId, WatchDepth};
use crate::model::{Attrs, Bytes, Found, Listing, RelPath, join, lock};
use crate::sys::{self, CWD, Interest, Links, NoEvents};
use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex};

/// A tree to watch, resolved on this machine.
pub struct TreeToWatch {
    pub root: ResolvedRoot,
    pub filter: Arc<Filter>,
    pub depth: WatchDepth,
}

pub struct Tree {
    pub given: TreeToWatch,
    pub gitignore: Option<GitIgnore>,
    /// The directories in it that are mount points.
    pub mounts: BTreeSet<RelPath>,
    /// The directories whose entries could not all be looked at.
    pub closed_dirs: BTreeSet<RelPath>,
    /// Present if it is scanned.
    pub snapshot: Option<Snapshot>,
    /// In a two-way tree, the attributes of the directories that have had an event about them.
    pub dir_attrs: HashMap<RelPath, Attrs>,
}

impl Tree {
    pub fn full_name(&self, path: &RelPath) -> Bytes {
        let name = self.given.root.anchor(path);
        // A root without a last name of its own is followed.
        if name.path.is_empty() { join(&name.anchor, b".").into() } else { name.full() }
    }

    pub fn links(&self) -> Links {
        self.given.root.anchor(&RelPath::ROOT).links
    }

    pub fn scan(&self) -> Scan<'_> {
        Scan::new(&self.given.root, &self.given.filter, StaleTemps::Leave)
    }

    pub fn enters(&self, dir: &RelPath) -> bool {
        let root = &self.given.root.root;
        match self.given.depth {
            WatchDepth::Matches => {
                dir.is_empty() || !root.only.iter().any(|only| PathSet::new(only).covers(dir))
            }
            WatchDepth::Everything => {
                !root.options.has(Flag::NoDescend)
                    && self.gitignore.as_ref().is_none_or(|rules| rules.hides(dir, true).is_none())
            }
        }
    }

    /// Two-way does not carry a directory's times, and sets them itself where it tries a file
    /// system. Without this, each run there would set off the next.
    pub fn has_only_new_times(&mut self, dir: &RelPath) -> bool {
        let found = self.scan().look(&mut Cursor::default(), dir);
        let attrs = found.as_ref().and_then(Found::state).map(|state| &state.attrs);
        attrs.filter(|_| self.given.root.options().has(Flag::TwoWay)).is_some_and(|attrs| {
            self.dir_attrs.insert(dir.clone(), attrs.clone()).as_ref() == Some(attrs)
        })
    }

    pub fn read_gitignore(&mut self) {
        let root = &self.given.root.root;
        self.gitignore = (root.options.has(Flag::GitIgnore))
            .then(|| WorkTrees::default().rules_for(&root.source));
    }
}

/// Adds a watch to each directory before it is listed, so that nothing falls between the two.
pub struct WatchAdder<'a> {
    pub id: TreeId,
    pub tree: &'a Tree,
    pub watches: Mutex<Result<&'a mut Watches, NoEvents>>,
    pub mounts: Mutex<Vec<RelPath>>,
    pub closed_dirs: Mutex<Vec<RelPath>>,
}

impl WatchAdder<'_> {
    pub fn add(&self, add: impl FnOnce(&mut Watches) -> Result<(), NoEvents>) {
        let mut watches = lock(&self.watches);
        if let Ok(Err(why)) = watches.as_deref_mut().map(add) {
            *watches = Err(why);
        }
    }

    /// Watches the names that lead to `path`, through every symbolic link on the way.
    pub fn add_ways(&self, path: &RelPath, interest: Interest) {
        const MOST_LINKS: usize = 40;
        let mut way = std::path::absolute(self.tree.full_name(path).as_path()).ok();
        for _ in 0..MOST_LINKS {
            let Some(current) = way else { return };
            self.add(|watches| watches.add_way(&(self.id, path.clone()), &current, interest));
            // Without a slash at its end, which would have the last link followed.
            let current: std::path::PathBuf = current.components().collect();
            way = current.ancestors().filter(|step| step.is_symlink()).last().and_then(|link| {
                Some(
                    link.parent()?
                        .join(link.read_link().ok()?)
                        .join(current.strip_prefix(link).ok()?),
                )
            });
        }
    }
}

impl Visitor for WatchAdder<'_> {
    fn enter(&self, path: &RelPath) -> bool {
        if !self.tree.enters(path) {
            return false;
        }
        let (name, links) = (self.tree.full_name(path), self.tree.links());
        let at = (self.id, path.clone());
        self.add(|watches| watches.add_dir(&at, name.as_path(), Interest::Everything, links));
        if !path.is_empty() && sys::is_mount_point(CWD, &name) {
            lock(&self.mounts).push(path.clone());
        }
        true
    }

    fn visit(&self, listing: Listing) {
        if listing.readable().iter().any(|entry| matches!(entry.found, Found::Unreadable(_))) {
            lock(&self.closed_dirs).push(listing.path.clone());
        }
        if self.tree.links() == Links::Refuse {
            return;
        }
        for entry in listing.readable().iter().filter(|entry| entry.found != Found::Excepted) {
            let path = listing.path.child(&entry.name);
            if self.tree.full_name(&path).as_path().is_symlink() {
                let is_dir = entry.found.is_dir();
                self.add_ways(&path, if is_dir { Interest::Names } else { Interest::Everything });
            }
        }
    }
}
