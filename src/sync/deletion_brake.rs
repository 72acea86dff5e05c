//! Counts one host's deletions over the last minute of watching, and holds them once they are too many.

use crate::content::key_of;
use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_secs(60);

/// Stands for a path, or for a two-way pair or wildcard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PathKey(pub [u8; 8]);

impl PathKey {
    pub fn of(name: &[u8]) -> Self {
        let key = key_of(&serde_bytes::Bytes::new(name));
        Self(std::array::from_fn(|at| key[at]))
    }
}

/// Whether deleting this many of the entries that a two-way pair has looks like an accident.
pub fn is_large_share(deleted: usize, known: usize) -> bool {
    const FEWEST: usize = 4;
    deleted >= FEWEST && deleted * 4 >= known
}

/// The pair that deletions are in, and how many entries its baseline has.
#[derive(Clone, Copy)]
pub struct PairSize {
    pub pair: PathKey,
    pub known: usize,
}

/// The matches of one two-way wildcard that have a baseline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MatchCounts {
    pub wildcard: PathKey,
    pub known: usize,
    /// Those that one side no longer has.
    pub lost: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Go,
    /// They go on because the user has said so.
    Released,
    Held,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Trip {
    #[error("{0} removals within a minute are more than --max-delete allows")]
    OverLimit(usize),
    #[error("{deleted} of {known} entries would be deleted within a minute")]
    LargeShare { deleted: usize, known: usize },
    #[error("they were held when the watcher last ran")]
    Earlier,
}

#[derive(Default)]
pub struct DeletionBrake {
    /// `--max-delete`.
    limit: Option<usize>,
    /// By path, so that a deletion which is tried again counts once.
    recent: HashMap<PathKey, (Instant, Option<PathKey>)>,
    /// The deletions that tripped it. All are held for as long as one of these is wanted.
    tripped_by: HashSet<PathKey>,
    /// What has been held in the run under way, and in the one before.
    wanted: HashSet<PathKey>,
    held: HashSet<PathKey>,
    released: HashSet<PathKey>,
    untold: Option<Trip>,
}

impl DeletionBrake {
    pub fn new(limit: Option<usize>, tripped_by: HashSet<PathKey>) -> Self {
        let untold = (!tripped_by.is_empty()).then_some(Trip::Earlier);
        Self { limit, tripped_by, untold, ..Self::default() }
    }

    pub fn is_holding(&self) -> bool {
        !self.tripped_by.is_empty()
    }

    pub fn tripped_by(&self) -> impl Iterator<Item = PathKey> {
        self.tripped_by.iter().copied()
    }

    pub fn admit(
        &mut self,
        paths: Vec<PathKey>,
        size: Option<PairSize>,
        now: Instant,
    ) -> Admission {
        let (released, new): (Vec<_>, Vec<_>) =
            paths.into_iter().partition(|it| self.released.contains(it));
        let verdict = if released.is_empty() { Admission::Go } else { Admission::Released };
        if new.is_empty() || !self.is_holding() && self.limit.is_none() && size.is_none() {
            return verdict;
        }
        if !self.is_holding() {
            self.recent.retain(|_, (time, _)| now - *time < WINDOW);
            self.recent.shrink_to(1024);
            for path in &new {
                self.recent.remove(path);
            }
            self.untold = self.judge(new.len(), size);
            if self.untold.is_none() {
                self.recent
                    .extend(new.into_iter().map(|path| (path, (now, size.map(|it| it.pair)))));
                return verdict;
            }
            self.tripped_by.extend(&new);
        }
        self.wanted.extend(new.into_iter().chain(released));
        Admission::Held
    }

    fn judge(&self, more: usize, size: Option<PairSize>) -> Option<Trip> {
        let all = self.recent.len() + more;
        if self.limit.is_some_and(|limit| all > limit) {
            return Some(Trip::OverLimit(all));
        }
        let PairSize { pair, known } = size?;
        let earlier = self.recent.values().filter(|(_, within)| *within == Some(pair)).count();
        let (deleted, known) = (earlier + more, earlier + known.max(more));
        is_large_share(deleted, known).then_some(Trip::LargeShare { deleted, known })
    }

    /// Why deletions are held, if that has not been told yet.
    pub fn take_trip(&mut self) -> Option<Trip> {
        self.untold.take_if(|_| !self.wanted.is_empty())
    }

    /// Ends a run that has looked at all that was held. If nothing that tripped the brake is left
    /// to delete, somebody has run rdist by hand or put the files back.
    pub fn end_complete_run(&mut self) {
        if self.is_holding() && self.tripped_by.is_disjoint(&self.wanted) {
            *self = Self::new(self.limit, HashSet::new());
        }
        (self.held, self.released) = (std::mem::take(&mut self.wanted), HashSet::new());
    }

    pub fn end_partial_run(&mut self) {
        self.held.extend(self.wanted.drain());
    }

    /// Lets the deletions that are held now go on, and no others.
    pub fn release(&mut self) {
        let held = [&self.held, &self.wanted, &self.released, &self.tripped_by];
        let released = held.into_iter().flatten().copied().collect();
        if self.is_holding() {
            *self = Self { released, ..Self::new(self.limit, HashSet::new()) };
        }
    }
}

#[test]
fn deletions_add_up_over_a_minute_and_stay_held() {
    use Admission::*;
    // Each step is a complete run at a second with these deletions, or `!` for a SIGHUP.
    for (limit, known, steps) in [
        (Some(3), None, vec![(0, "ab", Go), (30, "cd", Held), (200, "cde", Held)]),
        (Some(3), None, vec![(0, "ab", Go), (61, "cd", Go), (62, "cd", Go), (63, "e", Go)]),
        (
            Some(1),
            None,
            vec![(0, "ab", Held), (1, "abc", Held), (2, "!", Go), (3, "abc", Released)],
        ),
        (Some(1), None, vec![(0, "ab", Held), (2, "!", Go), (3, "abcd", Held)]),
        (Some(1), None, vec![(0, "ab", Held), (1, "c", Held), (2, "c", Go)]),
        (None, Some(14), vec![(0, "ab", Go), (1, "c", Go), (2, "d", Go), (3, "e", Held)]),
        (None, None, vec![(0, "abcdefgh", Go)]),
    ] {
        let (mut brake, start) = (DeletionBrake::new(limit, HashSet::new()), Instant::now());
        for (second, names, expected) in steps.clone() {
            if names == "!" {
                brake.release();
                continue;
            }
            let paths = names.bytes().map(|name| PathKey::of(&[name])).collect();
            let size = known.map(|known| PairSize { pair: PathKey::of(b""), known });
            let admission = brake.admit(paths, size, start + Duration::from_secs(second));
            assert_eq!(admission, expected, "{steps:?} at {second}");
            brake.end_complete_run();
        }
    }
}
