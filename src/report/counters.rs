//! What has happened on one host so far, in numbers.

use super::event::{ChangeKind, Completion, Event, Fault};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy)]
pub enum Count {
    Connected,
    Finished,
    /// The host was left out because others failed.
    Skipped,
    Installed,
    Updated,
    Removed,
    /// Changes that were found wanting and not made.
    Drift,
    Conflicts,
    FileErrors,
    CommandErrors,
    HostErrors,
    /// Of file contents, before compression.
    Bytes,
}

#[derive(Default)]
pub struct Counters([AtomicU64; Count::Bytes as usize + 1]);

impl Counters {
    pub fn get(&self, count: Count) -> u64 {
        self.0[count as usize].load(Relaxed)
    }

    pub fn add(&self, count: Count, more: u64) {
        self.0[count as usize].fetch_add(more, Relaxed);
    }

    pub fn note(&self, event: &Event<'_>) {
        let count = match event {
            Event::Change { completion: Completion::Needed, .. } => Count::Drift,
            Event::Change { change_kind: ChangeKind::Mkdir, .. } => return,
            Event::Change { change_kind: ChangeKind::Install, .. } => Count::Installed,
            Event::Change { change_kind: ChangeKind::Remove, .. } => Count::Removed,
            Event::Change { .. } | Event::Newer { .. } => Count::Updated,
            Event::Conflict { .. } => Count::Conflicts,
            Event::Error { fault: Fault::File, .. } => Count::FileErrors,
            Event::Error { fault: Fault::Command, .. } => Count::CommandErrors,
            Event::Error { fault: Fault::Host, .. } => Count::HostErrors,
            _ => return,
        };
        self.add(count, 1);
    }

    pub fn changes(&self) -> u64 {
        self.get(Count::Installed) + self.get(Count::Updated) + self.get(Count::Removed)
    }

    pub fn errors(&self) -> u64 {
        self.get(Count::FileErrors) + self.get(Count::CommandErrors) + self.get(Count::HostErrors)
    }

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
