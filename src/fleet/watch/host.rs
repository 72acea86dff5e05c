//! What the coordinator knows of one host, and what that is owed.

use super::assignment::{Occasion, RoundResult, ServerKind};
use super::backlog::Backlog;
use super::retry::{FIRST_RETRY, LONGEST_RETRY};
use super::worker::WorkerHandle;
use crate::job::RunId;
use crate::model::lock;
use crate::report::{HostLog, HostState, Lag};
use crate::sync::deletion_brake::DeletionBrake;
use crate::sys::Cancel;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Presence {
    /// The first login is under way. Hosts that go together with it wait until this time.
    Expected(Instant),
    Idle(ServerKind),
    Busy(ServerKind),
    Away,
}

impl Presence {
    pub fn server(self) -> Option<ServerKind> {
        match self {
            Self::Idle(kind) | Self::Busy(kind) => Some(kind),
            Self::Expected(_) | Self::Away => None,
        }
    }

    pub fn is_busy(self) -> bool {
        matches!(self, Self::Busy(_))
    }
}

pub struct WatchedHost {
    pub worker: WorkerHandle,
    /// Ends its login, or its connection.
    pub cancel: Cancel,
    pub log: HostLog,
    pub brake: Arc<Mutex<DeletionBrake>>,
    pub presence: Presence,
    /// Calls for a round.
    pub pending: Backlog,
    pub occasion: Occasion,
    /// Was part of a round that has not reached this host.
    pub waiting: Backlog,
    /// These two are tried again at `retry_at`. What is held is also part of every round.
    pub failed: Backlog,
    pub held: Backlog,
    pub retry_at: Option<Instant>,
    retry_delay: Duration,
    /// How long the last run that failed took.
    retry_cost: Duration,
    /// When a server that cannot watch is next asked about its two-way rules.
    pub poll_at: Option<Instant>,
    has_conflicts: bool,
    pub last_run: Option<RunId>,
    /// Whether it has been through its first run, or could not be.
    pub has_started: bool,
}

impl WatchedHost {
    pub fn new(
        worker: WorkerHandle,
        cancel: Cancel,
        log: HostLog,
        brake: Arc<Mutex<DeletionBrake>>,
    ) -> Self {
        /// A login that takes longer is treated like one that has failed.
        const PATIENCE: Duration = Duration::from_secs(30);
        let (pending, waiting, failed, held) = Default::default();
        Self {
            worker,
            cancel,
            log,
            brake,
            presence: Presence::Expected(Instant::now() + PATIENCE),
            pending,
            occasion: Occasion::Changes,
            waiting,
            failed,
            held,
            retry_at: None,
            retry_delay: FIRST_RETRY,
            retry_cost: Duration::ZERO,
            poll_at: None,
            has_conflicts: false,
            last_run: None,
            has_started: false,
        }
    }

    /// A host that is away gets everything when it returns, so nothing is kept for it.
    pub fn add(&mut self, changes: &Backlog) {
        if self.presence != Presence::Away && !changes.is_empty() {
            self.pending.merge(changes);
            self.occasion = Occasion::Changes;
            // The change may be the mend.
            let soon = Instant::now() + FIRST_RETRY.max(self.retry_cost * 20);
            self.retry_at = self.retry_at.map(|time| time.min(soon));
        }
    }

    /// Forgets all that it is owed, and owes it `backlog` instead.
    pub fn start_over(&mut self, backlog: &Backlog) {
        (self.pending, self.waiting, self.failed, self.held) = Default::default();
        (self.retry_at, self.poll_at, self.retry_delay) = (None, None, FIRST_RETRY);
        self.add(backlog);
    }

    pub fn retry(&mut self) {
        if self.pending.is_empty() {
            self.occasion = Occasion::Retry;
        }
        self.pending.absorb(&mut self.failed);
        self.pending.absorb(&mut self.held);
        self.retry_at = None;
    }

    /// What has failed is tried ever more rarely, down to once in `longest`.
    pub fn take_result(&mut self, mut result: RoundResult, longest: Duration) {
        if !result.failed.is_empty() {
            self.retry_cost = result.took;
        }
        self.failed.absorb(&mut result.failed);
        self.held.absorb(&mut result.held);
        self.pending.absorb(&mut result.again);
        self.has_conflicts = result.has_conflicts;

        if self.failed.is_empty() && self.held.is_empty() {
            (self.retry_at, self.retry_delay) = (None, FIRST_RETRY);
        } else if self.retry_at.is_none() {
            let longest = if self.held.is_empty() { longest } else { LONGEST_RETRY };
            self.retry_at = Some(Instant::now() + self.retry_delay.min(longest));
            self.retry_delay = longest.min(self.retry_delay * 2);
        }
    }

    /// `outside` is what keeps it behind, if anything does that is not in this record.
    pub fn state(&self, outside: Option<Lag>, is_in_round: bool) -> HostState {
        let waits = if is_in_round { Lag::Updating } else { Lag::Waiting };
        let is_updating = !self.pending.is_empty() || !matches!(self.presence, Presence::Idle(_));
        let lags = [
            outside,
            (lock(&self.brake).is_holding()).then_some(Lag::DeletionsHeld),
            (!self.failed.is_empty()).then_some(Lag::Failed),
            self.has_conflicts.then_some(Lag::Conflicts),
            (!self.waiting.is_empty()).then_some(waits),
            is_updating.then_some(Lag::Updating),
        ];
        match (self.presence, lags.into_iter().flatten().min()) {
            (Presence::Away, _) => HostState::Away,
            (_, Some(lag)) => HostState::Behind(lag),
            (_, None) => HostState::InStep,
        }
    }
}
