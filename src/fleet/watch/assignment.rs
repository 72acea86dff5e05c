//! What the coordinator and a worker tell each other.

use super::backlog::Backlog;
use super::rules::{HostNumber, RuleSet};
use crate::fleet::barrier::BarrierTicket;
use crate::fleet::host_run::ScheduledRule;
use crate::fleet::settings::Settings;
use crate::fs::watch::SourceGuard;
use crate::job::RuleFocus;
use crate::sync::watched::Coverage;
use std::sync::Arc;
use std::time::Duration;

/// One rule of a round, as one host is to run it.
pub struct Task {
    pub focus: RuleFocus,
    pub coverage: Coverage,
    /// The narrowed rule, before any host's layers are filled in.
    pub common: Arc<ScheduledRule>,
    pub ticket: Option<BarrierTicket>,
    pub guards: Vec<Arc<SourceGuard>>,
}

/// Why a host is given a round.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    Changes,
    /// Nothing is new, so nobody is mailed about the same failure again.
    Retry,
}

pub struct Assignment {
    pub rules: Arc<RuleSet>,
    pub host: HostNumber,
    /// The server's watches are made anew when this grows.
    pub generation: u64,
    pub settings: Arc<Settings>,
    pub tasks: Vec<Task>,
    pub occasion: Occasion,
    /// `Part` if something that the host is owed has been left out.
    pub coverage: Coverage,
}

#[derive(Default)]
pub struct RoundResult {
    pub failed: Backlog,
    /// Whether anything has failed for another reason than that its source has changed again.
    pub has_faults: bool,
    /// What has to be run again at once, with a wider focus or with deletions that are free now.
    pub again: Backlog,
    pub held: Backlog,
    pub has_conflicts: bool,
    pub took: Duration,
}

/// Whether a server can survey a part of a tree, and watch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ServerKind {
    Watching,
    FullRunsOnly,
}

pub enum Report {
    Connected(ServerKind),
    Away,
    /// On the host. The rule numbers are those of this set.
    Changed(Arc<RuleSet>, Backlog),
    Done(Arc<RuleSet>, RoundResult),
    Ended,
}
