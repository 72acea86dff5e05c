//! Which paths a rule leaves alone. Both ends apply the same filter to the source's names.

use super::{Bre, PathSet, Pattern, Root};
use crate::tree::{Bytes, Found, RelPath, join, tidy};
use serde::{Deserialize, Serialize};

/// A rule's exceptions, as they travel.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Exceptions {
    /// `except`: whole source paths.
    pub paths: Vec<Pattern>,
    /// `except_pat`: regular expressions, searched in the source path.
    pub expressions: Vec<Bytes>,
    /// `IGNORE`: last names, at any depth.
    pub names: Vec<Pattern>,
}

#[derive(Debug, Default)]
pub struct Filter {
    paths: PathSet,
    expressions: Vec<Bre>,
    names: PathSet,
}

impl Filter {
    pub fn new(exceptions: &Exceptions) -> Result<Self, String> {
        let expressions = exceptions.expressions.iter().map(|text| Bre::new(text));
        Ok(Self {
            paths: PathSet::new(&exceptions.paths),
            expressions: expressions.collect::<Result<_, _>>()?,
            names: PathSet::new(&exceptions.names),
        })
    }

    fn is_empty(&self) -> bool {
        self.paths.is_empty() && self.expressions.is_empty() && self.names.is_empty()
    }
}

/// A filter as it applies beneath one root.
pub struct Scope<'a> {
    filter: &'a Filter,
    source: &'a [u8],
    tidy_source: Vec<u8>,
    only: Vec<PathSet>,
}

impl<'a> Scope<'a> {
    pub fn new(filter: &'a Filter, root: &'a Root) -> Self {
        let only = root.only.iter().map(|patterns| PathSet::new(patterns)).collect();
        Self { filter, source: &root.source, tidy_source: tidy(&root.source), only }
    }

    pub fn admits_everything(&self) -> bool {
        self.filter.is_empty() && self.only.is_empty()
    }

    /// What stands for `path` in a listing if it is not to be looked at.
    pub fn hides(&self, path: &RelPath) -> Option<Found> {
        let beside = |set: &PathSet| !set.covers(path) && !set.leads_on(path);
        if !path.is_empty() && (self.only.iter().any(beside) || self.filter.names.holds_name(path))
            || self.filter.paths.holds(&join(&self.tidy_source, path))
        {
            return Some(Found::Excepted);
        }
        let written = join(self.source, path);
        self.filter.expressions.iter().find_map(|expression| match expression.finds(&written) {
            Some(found) => found.then_some(Found::Excepted),
            None => Some(Found::Unreadable("an except_pat takes too long on this name".into())),
        })
    }

    /// Whether `path` is only on the way to what is selected, so that it counts only as a directory.
    pub fn passes_through(&self, path: &RelPath) -> bool {
        !self.only.iter().all(|set| set.covers(path))
    }
}
