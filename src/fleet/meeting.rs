//! Where the hosts of one rule wait for each other.
//!
//! Every host takes its rules in the distfile's order and gives up its slot while it waits, so
//! the meetings cannot deadlock, however many hosts there are to a slot.

use crate::disk::pulse;
use crate::tree::lock;
use std::sync::{Arc, Condvar, Mutex, PoisonError};

#[derive(Default)]
struct Attendance {
    awaited: usize,
    /// The first host that failed, or that will never come.
    failed: Option<String>,
}

#[derive(Default)]
pub struct Meeting {
    attendance: Mutex<Attendance>,
    changed: Condvar,
}

/// One host's place at a meeting. Dropping it unused counts as failing.
pub struct Ticket {
    meeting: Arc<Meeting>,
    host: Option<String>,
}

impl Ticket {
    pub fn new(meeting: &Arc<Meeting>, host: String) -> Self {
        lock(&meeting.attendance).awaited += 1;
        Self { meeting: meeting.clone(), host: Some(host) }
    }

    fn arrive(&mut self, ready: bool) {
        let Some(host) = self.host.take() else { return };
        let mut attendance = lock(&self.meeting.attendance);
        attendance.awaited -= 1;
        if !ready {
            attendance.failed.get_or_insert(host);
        }
        if !ready || attendance.awaited == 0 {
            self.meeting.changed.notify_all();
        }
    }

    fn wait(&self, until: impl Fn(&Attendance) -> bool) -> Result<(), String> {
        let mut attendance = lock(&self.meeting.attendance);
        while !until(&attendance) {
            // All hosts get the same answer: an interruption counts only while one is awaited.
            if pulse::is_interrupted() {
                return Err(attendance.failed.get_or_insert("an interruption".into()).clone());
            }
            attendance = self
                .meeting
                .changed
                .wait_timeout(attendance, pulse::SLICE)
                .unwrap_or_else(PoisonError::into_inner)
                .0;
        }
        attendance.failed.clone().map_or(Ok(()), Err)
    }

    /// Waits until all are ready, or one is not, whom the error names.
    pub fn vote(mut self, ready: bool) -> Result<(), String> {
        self.arrive(ready);
        self.wait(|attendance| attendance.awaited == 0 || attendance.failed.is_some())
    }

    /// Waits until all have come or failed.
    pub fn gather(mut self) {
        self.arrive(true);
        let _ = self.wait(|attendance| attendance.awaited == 0);
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.arrive(false);
    }
}
