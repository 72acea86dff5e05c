//! What has happened on one host so far, in numbers.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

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
    /// Of file contents, before compression.
    Bytes,
}

/// One host's counts. They only grow, and any thread may read them while the host is worked on.
#[derive(Default)]
pub struct Counters([AtomicU64; Count::Bytes as usize + 1]);

impl Counters {
    pub fn get(&self, count: Count) -> u64 {
        self.0[count as usize].load(Relaxed)
    }

    pub fn add(&self, count: Count, more: u64) {
        self.0[count as usize].fetch_add(more, Relaxed);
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
