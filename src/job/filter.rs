//! Which paths a rule leaves alone. Both ends apply the same filter to the source's names.

use super::bre::{Bre, BreError};
use super::pattern::{PathSet, Pattern};
use super::root::Root;
use crate::model::{Bytes, Found, RelPath, join, tidy};

/// A rule's exceptions, as they travel.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Exceptions {
    /// `except`: whole source paths.
    pub paths: Vec<Pattern>,
    /// `except_pat`: regular expressions, searched in the source path.
    pub expressions: Vec<Bytes>,
    /// `IGNORE`: last names, at any depth.
    pub names: Vec<Pattern>,
    /// Each `~` or `~user` in the sources, with the directory that it stands for.
    pub homes: Vec<[Bytes; 2]>,
}

#[derive(Debug, Default)]
pub struct Filter {
    paths: PathSet,
    expressions: Vec<Bre>,
    names: PathSet,
    homes: Vec<[Bytes; 2]>,
}

impl Filter {
    pub fn new(exceptions: &Exceptions) -> Result<Self, BreError> {
        let expressions = exceptions.expressions.iter().map(|text| Bre::new(text));
        Ok(Self {
            paths: PathSet::new(&exceptions.paths),
            expressions: expressions.collect::<Result<_, _>>()?,
            names: PathSet::new(&exceptions.names),
            homes: exceptions.homes.clone(),
        })
    }

    /// A source with `~` is searched as it is written and, as rdist 6 has it, expanded. What is
    /// found in just one spelling of the home directory itself is an accident, and does not count.
    fn searches(&self, source: &[u8]) -> Vec<(&Bre, Vec<u8>)> {
        let home = self.homes.iter().find_map(|homes| {
            let rest = source
                .strip_prefix(&homes[1][..])
                .filter(|rest| matches!(rest, [] | [b'/', ..]))?;
            Some((homes, rest))
        });
        let spellings = |expression: &Bre| {
            let Some((homes, rest)) = home else { return vec![source.to_vec()] };
            let is_found = |home: &[u8]| {
                [home, &[home, b"/"].concat()]
                    .iter()
                    .any(|name| expression.finds(name) == Some(true))
            };
            let found = homes.each_ref().map(|home| is_found(home));
            let counted = homes.iter().zip(found).filter(|(_, in_it)| !in_it || found == [true; 2]);
            counted.map(|(home, _)| [home, rest].concat()).collect()
        };
        self.expressions
            .iter()
            .flat_map(|expression| {
                spellings(expression).into_iter().map(move |name| (expression, name))
            })
            .collect()
    }

    fn is_empty(&self) -> bool {
        self.paths.is_empty() && self.expressions.is_empty() && self.names.is_empty()
    }
}

/// A filter as it applies beneath one root.
pub struct Scope<'a> {
    filter: &'a Filter,
    /// Each expression with a spelling of the source to search.
    searches: Vec<(&'a Bre, Vec<u8>)>,
    tidy_source: Vec<u8>,
    only: Vec<PathSet>,
}

impl<'a> Scope<'a> {
    pub fn new(filter: &'a Filter, root: &'a Root) -> Self {
        let only = root.only.iter().map(|patterns| PathSet::new(patterns)).collect();
        Self {
            filter,
            searches: filter.searches(&root.source),
            tidy_source: tidy(&root.source),
            only,
        }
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
        self.searches.iter().find_map(|(expression, source)| {
            match expression.finds(&join(source, path)) {
                Some(found) => found.then_some(Found::Excepted),
                None => Some(Found::Unreadable("an except_pat takes too long on this name".into())),
            }
        })
    }

    /// What stands for `path`, which is no directory, if it is only on the way to what is selected.
    pub fn blocks_the_way(&self, path: &RelPath) -> Option<Found> {
        let passing = || self.only.iter().filter(|set| !set.covers(path));
        passing().next()?;
        Some(match passing().all(|set| set.leads_to_a_name(path)) {
            true => {
                Found::Unreadable("not a directory, so the names beneath it are left out".into())
            }
            false => Found::Excepted,
        })
    }
}
