//! The tree of one target: what a scan of its source found, or of its layers, laid over each other.
//!
//! A tree shares with the layers that it is made of each directory that only one of them has. So a
//! host's small layer over a large common one costs a pointer for each directory, and a copy of
//! those few that both have.

use crate::content::{Summary, SummaryFields, summarise};
use crate::model::{Entry, Found, Listing, RelPath};
use std::cmp::Ordering;
use std::collections::HashSet;
use std::sync::{Arc, OnceLock};

/// Where an entry was found: in which layer, and where in that layer's scan. It is the same for
/// every host whose tree has the entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct EntryOrigin {
    pub layer: u32,
    /// One more than the index of its listing; 0 for the top.
    dir: u32,
    entry: u32,
}

enum DirOrigin {
    /// With the origin of its first entry.
    Scanned(EntryOrigin),
    Merged(Vec<EntryOrigin>),
}

pub struct SourceDir {
    listing: Listing,
    origin: DirOrigin,
    /// For the fields that were first asked for, which nearly all hosts want.
    summary: OnceLock<(SummaryFields, Option<Summary>)>,
}

impl std::ops::Deref for SourceDir {
    type Target = Listing;
    fn deref(&self) -> &Listing {
        &self.listing
    }
}

impl SourceDir {
    fn new(listing: Listing, origin: DirOrigin) -> Arc<Self> {
        Arc::new(Self { listing, origin, summary: OnceLock::new() })
    }

    pub fn origin_of(&self, entry: usize) -> EntryOrigin {
        match &self.origin {
            DirOrigin::Scanned(first) => EntryOrigin { entry: entry as u32, ..*first },
            DirOrigin::Merged(origins) => origins[entry],
        }
    }

    pub fn summary(&self, fields: SummaryFields) -> Option<Summary> {
        let compute = || summarise(self.readable(), fields);
        match self.summary.get_or_init(|| (fields, compute())) {
            (known, summary) if *known == fields => *summary,
            _ => compute(),
        }
    }
}

#[derive(Clone)]
pub struct SourceTree {
    pub top: Found,
    pub top_origin: EntryOrigin,
    /// Sorted by path. There is one for each directory that is to be entered, and no other.
    pub listings: Vec<Arc<SourceDir>>,
}

impl SourceTree {
    /// `listings` must be sorted by path. `layer` is 0 for a source that has none.
    pub fn new(layer: u32, mut top: Found, mut listings: Vec<Listing>) -> Self {
        // A directory that cannot be read must not look like an empty one.
        let unreadable: Vec<_> =
            listings.extract_if(.., |listing| listing.entries.is_err()).collect();
        for Listing { path, entries } in unreadable {
            let found = match path.split() {
                None => Some(&mut top),
                Some((dir, name)) => entry_in(&mut listings, dir, name),
            };
            if let (Some(found), Err(why)) = (found, entries) {
                *found = Found::Unreadable(why);
            }
        }
        let origin = |dir| EntryOrigin { layer, dir, entry: 0 };
        let scanned = |(dir, listing)| SourceDir::new(listing, DirOrigin::Scanned(origin(dir)));
        Self { top, top_origin: origin(0), listings: (1..).zip(listings).map(scanned).collect() }
    }

    /// The tree that `upper` makes when it is laid over this one.
    pub fn under(&self, upper: &Self) -> Self {
        let winner = if upper_wins(&self.top, &upper.top) { upper } else { self };
        let (mut listings, mut covered) = (Vec::new(), HashSet::new());
        if winner.top.is_dir() {
            for pair in side_by_side(&self.listings, &upper.listings, |a, b| a.path.cmp(&b.path)) {
                match pair {
                    (Some(lower), Some(upper)) => {
                        listings.push(merge(lower.1, upper.1, &mut covered))
                    }
                    (lower, upper) => listings.extend(lower.or(upper).map(|(_, dir)| dir.clone())),
                }
            }
        }
        if !covered.is_empty() {
            listings.retain(|dir| {
                let mut above = std::iter::successors(Some(dir.path.clone()), RelPath::parent);
                !above.any(|path| covered.contains(&path))
            });
        }
        Self { top: winner.top.clone(), top_origin: winner.top_origin, listings }
    }
}

pub fn entry_in<'a>(listings: &'a mut [Listing], dir: &[u8], name: &[u8]) -> Option<&'a mut Found> {
    let dir = listings.binary_search_by(|listing| listing.path[..].cmp(dir)).ok()?;
    let entries = listings[dir].entries.as_mut().ok()?;
    let at = entries.binary_search_by(|entry| entry.name[..].cmp(name)).ok()?;
    Some(&mut entries[at].found)
}

/// The last layer wins, but what is excepted is no part of its layer. What cannot be read may be a
/// directory, and then the upper one is only a part of what belongs there.
fn upper_wins(lower: &Found, upper: &Found) -> bool {
    match (lower, upper) {
        (_, Found::Excepted) => false,
        (Found::Unreadable(_), upper) => upper.state().is_some_and(|state| !state.kind.is_dir()),
        _ => true,
    }
}

/// Adds to `covered` the directories of either layer that give way to something else.
fn merge(lower: &SourceDir, upper: &SourceDir, covered: &mut HashSet<RelPath>) -> Arc<SourceDir> {
    let (mut entries, mut origins) = (Vec::<Entry>::new(), Vec::new());
    for pair in side_by_side(lower.readable(), upper.readable(), |a, b| a.name.cmp(&b.name)) {
        let (dir, (at, entry)) = match pair {
            (Some(low), Some(up)) if !upper_wins(&low.1.found, &up.1.found) => (lower, low),
            (_, Some(up)) => (upper, up),
            (Some(low), None) => (lower, low),
            (None, None) => continue,
        };
        let any_is_dir = [pair.0, pair.1].iter().flatten().any(|(_, entry)| entry.found.is_dir());
        if any_is_dir && !entry.found.is_dir() {
            covered.insert(dir.path.child(&entry.name));
        }
        entries.push(entry.clone());
        origins.push(dir.origin_of(at));
    }
    SourceDir::new(
        Listing { path: upper.path.clone(), entries: Ok(entries) },
        DirOrigin::Merged(origins),
    )
}

type Numbered<'a, T> = Option<(usize, &'a T)>;

/// The items of two sorted lists in order, each with its index, and equal ones together.
fn side_by_side<'a, T>(
    left: &'a [T],
    right: &'a [T],
    compare: impl Fn(&T, &T) -> Ordering,
) -> impl Iterator<Item = (Numbered<'a, T>, Numbered<'a, T>)> {
    let [mut left, mut right] = [left, right].map(|list| list.iter().enumerate().peekable());
    std::iter::from_fn(move || {
        let order = match (left.peek(), right.peek()) {
            (None, None) => return None,
            (Some((_, a)), Some((_, b))) => compare(a, b),
            _ => Ordering::Equal,
        };
        Some((left.next_if(|_| order.is_le()), right.next_if(|_| order.is_ge())))
    })
}

#[cfg(test)]
mod tests;
