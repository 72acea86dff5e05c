//! Where the hosts of one rule wait for each other: to vote, or to take turns.
//!
//! Every host takes its rules in the distfile's order and gives up its slot while it waits, so
//! the meetings cannot deadlock, however many hosts there are to a slot.

use crate::disk::pulse;
use crate::push::Veto;
use crate::tree::lock;
use std::collections::BTreeMap;
use std::sync::{Arc, Condvar, Mutex, PoisonError};

/// An atomic rule's votes. A host that leaves before the last has failed.
const VOTES: u32 = 3;

#[derive(Default)]
struct Attendance {
    /// How many rounds each host that has not left is through with, by its place in the order.
    rounds: BTreeMap<usize, u32>,
    /// The first reason not to go on.
    veto: Option<Veto>,
}

#[derive(Default)]
pub struct Meeting {
    attendance: Mutex<Attendance>,
    changed: Condvar,
}

/// One host's place at a meeting.
pub struct Ticket {
    meeting: Arc<Meeting>,
    host: String,
    place: usize,
    rounds: u32,
}

impl Ticket {
    /// No two hosts have the same `place`.
    pub fn new(meeting: &Arc<Meeting>, host: String, place: usize) -> Self {
        lock(&meeting.attendance).rounds.insert(place, 0);
        Self { meeting: meeting.clone(), host, place, rounds: 0 }
    }

    fn end_round(&mut self, ready: bool) {
        self.rounds += 1;
        let mut attendance = lock(&self.meeting.attendance);
        attendance.rounds.insert(self.place, self.rounds);
        if !ready {
            attendance.veto.get_or_insert(Veto::Host(self.host.clone()));
        }
        self.meeting.changed.notify_all();
    }

    fn wait(&self, until: impl Fn(&Attendance) -> bool) -> Result<(), Veto> {
        let mut attendance = lock(&self.meeting.attendance);
        while !until(&attendance) {
            // All hosts get the same answer: an interruption counts only while one is awaited.
            if pulse::is_interrupted() {
                return Err(attendance.veto.get_or_insert(Veto::Interruption).clone());
            }
            let woken = self.meeting.changed.wait_timeout(attendance, pulse::SLICE);
            attendance = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
        attendance.veto.clone().map_or(Ok(()), Err)
    }

    fn have_all_come(&self, attendance: &Attendance) -> bool {
        attendance.rounds.values().rev().all(|rounds| *rounds >= self.rounds)
    }

    /// Waits until all are ready, or one is not.
    pub fn vote(&mut self, ready: bool) -> Result<(), Veto> {
        self.end_round(ready);
        self.wait(|attendance| attendance.veto.is_some() || self.have_all_come(attendance))
    }

    /// Ends this host's round, and waits until all have ended theirs or left.
    pub fn gather(&mut self) {
        self.end_round(true);
        let _ = self.wait(|attendance| self.have_all_come(attendance));
    }

    /// Waits until the hosts before this one have ended the round or left.
    pub fn await_turn(&self) {
        let _ = self.wait(|attendance| {
            attendance.rounds.range(..self.place).rev().all(|(_, rounds)| *rounds > self.rounds)
        });
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut attendance = lock(&self.meeting.attendance);
        attendance.rounds.remove(&self.place);
        if self.rounds < VOTES {
            attendance.veto.get_or_insert(Veto::Host(self.host.clone()));
        }
        self.meeting.changed.notify_all();
    }
}
