//! What has happened on one host so far, in numbers, and what it is doing now.

use crate::model::{Bytes, lock};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Instant;

/// Each host by name, in the order in which the distfile first names them.
pub type Hosts = [(String, Arc<Counters>)];

/// What a host is busy with, for the progress display.
#[derive(Clone, PartialEq)]
pub enum HostActivity {
    Connecting,
    Comparing,
    /// With the file that was last begun.
    Transferring(Bytes),
    Running(Bytes),
    /// For the other hosts of an atomic or two-way rule.
    Waiting,
}

/// What is counted for each host. `Bytes` must stay last: it gives `Counters` its size.
#[derive(Clone, Copy)]
pub enum Count {
    Connected,
    Finished,
    /// The host was left out because others failed.
    Skipped,
    Installed,
    Updated,
    Removed,
    /// Changes that were found to be needed and not made.
    Drift,
    Conflicts,
    FileErrors,
    CommandErrors,
    HostErrors,
    /// The bytes of the files to send, and a few more for each change.
    WorkPlanned,
    /// Of that, the changes that the host has answered for.
    WorkAnswered,
    /// Of file contents, before compression.
    Bytes,
}

/// One host's counts. They only grow, and any thread may read them while the host is worked on.
#[derive(Default)]
pub struct Counters {
    counts: [AtomicU64; Count::Bytes as usize + 1],
    /// With the time at which the host's first activity began.
    activity: Mutex<Option<(Instant, HostActivity)>>,
}

impl Counters {
    pub fn get(&self, count: Count) -> u64 {
        self.counts[count as usize].load(Relaxed)
    }

    pub fn add(&self, count: Count, more: u64) {
        self.counts[count as usize].fetch_add(more, Relaxed);
    }

    /// The work of one change, which sends a file of this size if it has one. The size may be a
    /// host's word, so it is capped to keep sums from overflowing.
    pub fn work_of_change(size: Option<u64>) -> u64 {
        const PER_CHANGE: u64 = 4096;
        size.unwrap_or(0).saturating_add(PER_CHANGE).min(1 << 38)
    }

    /// A large file is answered for only at its end, and a delta sends few of its bytes, so
    /// whichever of the two counts is ahead is the nearer to the truth.
    pub(super) fn work_done(&self) -> u64 {
        self.get(Count::WorkAnswered).max(self.get(Count::Bytes)).min(self.get(Count::WorkPlanned))
    }

    pub fn begin(&self, activity: HostActivity) {
        let mut current = lock(&self.activity);
        *current =
            Some((current.as_ref().map_or_else(Instant::now, |(since, _)| *since), activity));
    }

    pub(super) fn activity(&self) -> Option<(Instant, HostActivity)> {
        lock(&self.activity).clone()
    }

    pub fn changes(&self) -> u64 {
        self.get(Count::Installed) + self.get(Count::Updated) + self.get(Count::Removed)
    }

    pub fn errors(&self) -> u64 {
        self.get(Count::FileErrors) + self.get(Count::CommandErrors) + self.get(Count::HostErrors)
    }

    /// The host's result in one word, for the closing table and for JSON.
    pub fn status(&self) -> &'static str {
        match () {
            () if self.get(Count::Skipped) > 0 => "skipped",
            () if self.errors() > 0 => "failed",
            () if self.get(Count::Conflicts) > 0 => "conflicts",
            () if self.get(Count::Drift) > 0 => "drift",
            () => "ok",
        }
    }
}
