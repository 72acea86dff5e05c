//! What one rule on one host has to do with the watcher that runs it.

use super::deletion_brake::{Admission, DeletionBrake, PairSize, PathKey};
use crate::fs::watch::SourceGuard;
use crate::job::{Extent, Narrowing, RuleFocus};
use crate::model::{RelPath, lock};
use crate::protocol::framed::RuleError;
use std::sync::{Arc, Mutex};
use std::time::Instant;

/// Whether a run is about all of its rule, as far as the sources are there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coverage {
    Whole,
    Part,
}

/// What a run leaves for the next.
#[derive(Default)]
pub struct Remainder {
    /// The run has stopped short, since it cannot decide without looking at these paths too.
    pub wider: RuleFocus,
    /// It has stopped short because the run of an atomic rule on another host has.
    pub is_postponed: bool,
    /// Where deletions were held.
    pub held: RuleFocus,
    /// How many files have failed only because their sources have changed again since the scan.
    pub outdated: u64,
}

pub struct WatchedRun<'a> {
    pub coverage: Coverage,
    pub brake: &'a Mutex<DeletionBrake>,
    pub guards: &'a [Arc<SourceGuard>],
    pub remainder: Mutex<Remainder>,
}

fn add(focus: &mut RuleFocus, part: Option<&Narrowing>, path: &RelPath) {
    match part {
        Some(part) => focus.add(part.target, path, Extent::Tree),
        None => *focus = RuleFocus::Whole,
    }
}

impl WatchedRun<'_> {
    /// Asks for a run that has all of `path` in focus or, without a target, all of the rule.
    pub fn widen(&self, part: Option<&Narrowing>, path: &RelPath) {
        add(&mut lock(&self.remainder).wider, part, path);
    }

    pub fn postpone(&self) {
        lock(&self.remainder).is_postponed = true;
    }

    pub fn note_outdated(&self) {
        lock(&self.remainder).outdated += 1;
    }

    pub fn is_too_narrow(&self) -> bool {
        !lock(&self.remainder).wider.is_empty()
    }

    pub fn note_held(&self, part: Option<&Narrowing>, path: &RelPath) {
        add(&mut lock(&self.remainder).held, part, path);
    }

    /// Whether these deletions may go on. It is asked after the scan, so a source that has vanished
    /// during that is noticed.
    pub fn admit(
        &self,
        paths: Vec<PathKey>,
        size: Option<PairSize>,
    ) -> Result<Admission, RuleError> {
        for guard in self.guards.iter().filter(|_| !paths.is_empty()) {
            guard.check().map_err(|why| RuleError::Refused(format!("{}: {why}", guard.path)))?;
        }
        Ok(lock(self.brake).admit(paths, size, Instant::now()))
    }
}
