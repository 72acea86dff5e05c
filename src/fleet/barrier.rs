//! Where the hosts of one rule wait for each other: to vote, or to take turns.
//!
//! Every host takes its rules in the distfile's order and gives up its slot while it waits, so
//! the meetings cannot deadlock, however many hosts there are to a slot.

use crate::model::lock;
use crate::sync::push::AbortReason;
use crate::sys::{CANCEL_LATENCY, Cancel};
use std::collections::BTreeMap;
use std::sync::{Arc, Condvar, Mutex, PoisonError};

/// An atomic rule's votes. A host that leaves before the last has failed.
const VOTES: u32 = 3;

#[derive(Default)]
struct BarrierState {
    /// How many rounds each host that has not left is through with, by its place in the order.
    rounds: BTreeMap<usize, u32>,
    /// The first reason not to go on.
    abort_reason: Option<AbortReason>,
}

pub struct Barrier {
    cancel: Cancel,
    state: Mutex<BarrierState>,
    changed: Condvar,
}

impl Barrier {
    pub fn new(cancel: &Cancel) -> Arc<Self> {
        Arc::new(Self { cancel: cancel.clone(), state: Mutex::default(), changed: Condvar::new() })
    }
}

/// One host's place at a barrier.
pub struct BarrierTicket {
    barrier: Arc<Barrier>,
    host: String,
    place: usize,
    rounds: u32,
}

impl BarrierTicket {
    /// No two hosts have the same `place`.
    pub fn new(barrier: &Arc<Barrier>, host: String, place: usize) -> Self {
        let earlier = lock(&barrier.state).rounds.insert(place, 0);
        assert!(earlier.is_none(), "two hosts in one place would vote for each other");
        Self { barrier: barrier.clone(), host, place, rounds: 0 }
    }

    fn end_round(&mut self, ready: bool) {
        self.rounds += 1;
        let mut state = lock(&self.barrier.state);
        state.rounds.insert(self.place, self.rounds);
        if !ready {
            state.abort_reason.get_or_insert(AbortReason::Host(self.host.clone()));
        }
        self.barrier.changed.notify_all();
    }

    fn wait(&self, until: impl Fn(&BarrierState) -> bool) -> Result<(), AbortReason> {
        let mut state = lock(&self.barrier.state);
        while !until(&state) {
            // All hosts get the same answer: an interruption counts only while one is awaited.
            if self.barrier.cancel.is_cancelled() {
                return Err(state.abort_reason.get_or_insert(AbortReason::Interruption).clone());
            }
            let woken = self.barrier.changed.wait_timeout(state, CANCEL_LATENCY);
            state = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
        state.abort_reason.clone().map_or(Ok(()), Err)
    }

    fn have_all_come(&self, state: &BarrierState) -> bool {
        state.rounds.values().rev().all(|rounds| *rounds >= self.rounds)
    }

    /// Waits until all are ready, or one is not.
    pub fn vote(&mut self, ready: bool) -> Result<(), AbortReason> {
        self.end_round(ready);
        self.wait(|state| state.abort_reason.is_some() || self.have_all_come(state))
    }

    pub fn postpone(self) {
        lock(&self.barrier.state).abort_reason.get_or_insert(AbortReason::Postponement);
    }

    /// Ends this host's round, and waits until all have ended theirs or left.
    pub fn gather(&mut self) {
        self.end_round(true);
        let _ = self.wait(|state| self.have_all_come(state));
    }

    /// Waits until the hosts before this one have ended the round or left.
    pub fn await_turn(&self) {
        let _ = self.wait(|state| {
            state.rounds.range(..self.place).rev().all(|(_, rounds)| *rounds > self.rounds)
        });
    }
}

impl Drop for BarrierTicket {
    fn drop(&mut self) {
        let mut state = lock(&self.barrier.state);
        state.rounds.remove(&self.place);
        if self.rounds < VOTES {
            state.abort_reason.get_or_insert(AbortReason::Host(self.host.clone()));
        }
        self.barrier.changed.notify_all();
    }
}
