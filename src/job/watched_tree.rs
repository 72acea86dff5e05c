//! What a watcher is to watch, on the client or on a host.

use super::filter::Exceptions;
use super::root::Root;

/// How far beneath its root a tree is watched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WatchDepth {
    Everything,
    /// Only whether the matches of a wildcard come and go. The wildcard is the root's `only`.
    Matches,
}

#[derive(Clone, Debug, PartialEq)]
pub struct WatchedTree {
    pub root: Root,
    pub exceptions: Exceptions,
    pub depth: WatchDepth,
}

/// A tree's place in the list that a watcher was given.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TreeId(pub u32);

impl TreeId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}
