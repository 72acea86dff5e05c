//! How a rule's hosts take turns with the client's files.

use super::interactive::RemainingSteps;
use super::rollout::RolloutContents;
use crate::fs::machine;
use crate::job::{Flag, Job};
use crate::model::Bytes;
use crate::model::join;
use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex};

/// What the hosts of one rule share.
#[derive(Default)]
pub struct SharedRuleState {
    /// How many pairs have changed the client's files.
    pub changes: AtomicU64,
    /// The client's files that hosts have brought, if conflicts are settled by time.
    pub arrived: Mutex<HashSet<Bytes>>,
    pub(super) rollout: Mutex<RolloutContents>,
    /// One for all the rules.
    pub(super) remaining_steps: Arc<Mutex<RemainingSteps>>,
    /// Held for a turn, by rules that have some of the client's files in common with another.
    pub client_files: Option<Arc<Mutex<()>>>,
}

impl SharedRuleState {
    /// One for each job.
    pub fn of_rules(jobs: &[Job]) -> Vec<Self> {
        let mut users = HashMap::<PathBuf, Vec<usize>>::new();
        for (number, job) in jobs.iter().enumerate().filter(|(_, job)| job.any(Flag::TwoWay)) {
            let sources = job.targets.iter().map(|target| &target.root.source);
            for source in sources.chain(job.wild_sources.iter().map(|wild| &wild.dir[1])) {
                if let Ok(path) = machine::absolute(&join(source, b".")) {
                    users.entry(path.as_path().into()).or_default().push(number);
                }
            }
        }
        let mut overlapping = HashSet::<usize>::new();
        for (path, rules) in &users {
            let all: HashSet<_> =
                path.ancestors().filter_map(|dir| users.get(dir)).flatten().collect();
            if all.iter().any(|rule| **rule != rules[0]) {
                overlapping.extend(all);
            }
        }
        let (lock, remaining_steps) = Default::default();
        let state = |number| Self {
            client_files: overlapping.contains(&number).then(|| Arc::clone(&lock)),
            remaining_steps: Arc::clone(&remaining_steps),
            ..Self::default()
        };
        (0..jobs.len()).map(state).collect()
    }

    /// For a watcher, whose hosts take their turns as they come, by this lock.
    pub fn taking_turns_by(lock: &Arc<Mutex<()>>) -> Self {
        Self { client_files: Some(lock.clone()), ..Self::default() }
    }

    /// Whether the client's side may be scanned before the rule's turn.
    pub fn stands_alone(&self) -> bool {
        self.client_files.is_none()
    }
}

/// The hosts of a rule take turns with the client's files, always in the same order.
pub trait Turns {
    /// Returns when the hosts before this one have had their turn in this round.
    fn await_turn(&mut self);
    /// Ends this host's turn, and returns when all have had theirs.
    fn end_round(&mut self);
}
