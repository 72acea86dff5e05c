//! The paths that one run of a watcher is about.

use crate::model::{Name, RelPath, RootId};
use std::collections::BTreeMap;

/// How much is meant by a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Extent {
    /// A directory's own attributes, and not what it holds.
    Entry,
    /// Whatever is at the path, with all beneath it.
    Tree,
}

/// A part of a tree: some paths with all beneath them, and the directories on the way to those.
/// The default is the root's own entry.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Focus {
    is_whole: bool,
    /// Empty if it is whole.
    children: BTreeMap<Name, Focus>,
}

impl Focus {
    pub const WHOLE: Self = Self { is_whole: true, children: BTreeMap::new() };

    /// Beyond this many paths, it costs less to compare everything than to remember them.
    pub const MOST_PATHS: usize = 20_000;

    pub fn is_whole(&self) -> bool {
        self.is_whole
    }

    pub fn add(&mut self, path: &RelPath, extent: Extent) {
        let mut node = self;
        for name in path.names().flat_map(Name::new) {
            if node.is_whole {
                return;
            }
            node = node.children.entry(name).or_default();
        }
        if extent == Extent::Tree {
            *node = Self::WHOLE;
        }
    }

    /// It becomes whole if it would have too many paths.
    pub fn merge_bounded(&mut self, other: &Self) {
        self.merge(other);
        if self.size() > Self::MOST_PATHS {
            *self = Self::WHOLE;
        }
    }

    fn merge(&mut self, other: &Self) {
        if other.is_whole {
            *self = Self::WHOLE;
        } else if !self.is_whole {
            for (name, child) in &other.children {
                self.children.entry(name.clone()).or_default().merge(child);
            }
        }
    }

    /// The part at `path`, if that is in focus.
    fn at(&self, path: &RelPath) -> Option<&Self> {
        path.names().try_fold(self, |node, name| match node.is_whole {
            true => Some(node),
            false => node.children.get(&Name::new(name).ok()?),
        })
    }

    /// Nothing if the path is out of focus.
    pub fn extent_of(&self, path: &RelPath) -> Option<Extent> {
        self.at(path).map(|node| if node.is_whole { Extent::Tree } else { Extent::Entry })
    }

    /// The names that are in focus in a directory of which only some are.
    pub fn names_in(&self, dir: &RelPath) -> Option<impl Iterator<Item = &Name>> {
        self.at(dir).filter(|node| !node.is_whole).map(|node| node.children.keys())
    }

    /// Every path in it, down to those that are meant whole. A directory comes before its contents.
    pub fn paths(&self) -> impl Iterator<Item = (RelPath, Extent)> {
        let mut stack = vec![(RelPath::ROOT, self)];
        std::iter::from_fn(move || {
            let (path, node) = stack.pop()?;
            stack.extend(node.children.iter().rev().map(|(name, child)| (path.child(name), child)));
            Some((path, if node.is_whole { Extent::Tree } else { Extent::Entry }))
        })
    }

    fn size(&self) -> usize {
        1 + self.children.values().map(Self::size).sum::<usize>()
    }
}

/// The same for all the targets of a rule. The default is nothing at all.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RuleFocus {
    Targets(BTreeMap<RootId, Focus>),
    Whole,
}

impl Default for RuleFocus {
    fn default() -> Self {
        Self::Targets(BTreeMap::new())
    }
}

impl RuleFocus {
    pub fn is_empty(&self) -> bool {
        matches!(self, Self::Targets(targets) if targets.is_empty())
    }

    pub fn add(&mut self, target: RootId, path: &RelPath, extent: Extent) {
        if let Self::Targets(targets) = self {
            targets.entry(target).or_default().add(path, extent);
        }
    }

    /// The result is of bounded size.
    pub fn merge(&mut self, other: &Self) {
        let (Self::Targets(ours), Self::Targets(theirs)) = (&mut *self, other) else {
            return *self = Self::Whole;
        };
        for (target, more) in theirs {
            ours.entry(*target).or_default().merge_bounded(more);
        }
    }

    pub fn of_target(&self, target: RootId) -> Option<&Focus> {
        static WHOLE: Focus = Focus::WHOLE;
        match self {
            Self::Targets(targets) => targets.get(&target),
            Self::Whole => Some(&WHOLE),
        }
    }
}

/// What a watcher's run takes of one target.
#[derive(Clone, Debug)]
pub struct Narrowing {
    /// The target's place in the whole rule.
    pub target: RootId,
    pub focus: Focus,
    /// Files that are being written. They count as excepted.
    pub unsettled: Vec<RelPath>,
}

#[test]
fn a_focus_holds_its_paths_what_is_beneath_them_and_the_way_to_them() {
    let path = |text: &str| RelPath::new(text.as_bytes()).unwrap();
    let (mut focus, mut more) = (Focus::default(), Focus::default());
    focus.add(&path("a/b/c"), Extent::Tree);
    focus.add(&path("d"), Extent::Entry);
    more.add(&path("a/b"), Extent::Tree);
    more.add(&path("a/b/e"), Extent::Entry);
    focus.merge(&more);
    let (entry, tree) = (Some(Extent::Entry), Some(Extent::Tree));
    let table = [("", entry), ("a", entry), ("a/b", tree), ("a/b/x/y", tree), ("a/x", None)];
    for (text, extent) in table.into_iter().chain([("d", entry), ("d/x", None)]) {
        assert_eq!(focus.extent_of(&path(text)), extent, "{text}");
    }
    let paths: Vec<_> = focus.paths().map(|(path, _)| path).collect();
    assert_eq!(paths, ["", "a", "a/b", "d"].map(path));
    assert_eq!(focus.names_in(&path("")).unwrap().count(), 2);
    assert!(focus.names_in(&path("a/b")).is_none());
}
