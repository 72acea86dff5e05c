//! Runs, and what a host knows a rule by from one run to the next.

use crate::model::{Bytes, Time};
use serde::{Deserialize, Serialize};
use std::fmt;

/// Names one start of the client. It has only letters, digits and hyphens, so it is safe as a file
/// name and in a message, whoever sent it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct RunId(String);

#[derive(Debug, thiserror::Error)]
#[error("expected the id of a run, as --history lists them")]
pub struct BadRunId;

impl RunId {
    /// The time in UTC, and random digits that tell apart the runs of one second.
    pub fn new(started: Time, random: u64) -> Self {
        let time = jiff::Timestamp::from_second(started.seconds).unwrap_or_default();
        Self(format!("{}-{:06x}", time.strftime("%Y%m%d-%H%M%S"), random & 0xff_ffff))
    }
}

impl TryFrom<String> for RunId {
    type Error = BadRunId;

    fn try_from(text: String) -> Result<Self, BadRunId> {
        let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        if is_plain && (1..=64).contains(&text.len()) { Ok(Self(text)) } else { Err(BadRunId) }
    }
}

impl std::str::FromStr for RunId {
    type Err = BadRunId;

    fn from_str(text: &str) -> Result<Self, BadRunId> {
        text.to_owned().try_into()
    }
}

impl fmt::Display for RunId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One start of the client.
#[derive(Clone, Debug, PartialEq)]
pub struct Run {
    pub id: RunId,
    /// By the client's clock.
    pub started: Time,
    /// `login@machine`.
    pub who: Bytes,
}

/// What a run does about the commands that failed in earlier runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Retry {
    #[default]
    Warn,
    /// Other hosts depend on this one's health, so they have to pass.
    Repeat,
}

/// Enough of a rule to know it again after it has been edited.
#[derive(Clone, Debug, PartialEq)]
pub struct RuleIdentity {
    pub key: RuleKey,
    pub label: Option<Bytes>,
    /// What `--history` calls the rule: its label, else its first sources.
    pub title: Bytes,
    /// A digest of the name of each of its first roots.
    pub roots: Vec<[u8; 16]>,
}

impl RuleIdentity {
    /// Whether the two may be one rule, before and after an edit.
    pub fn resembles(&self, other: &Self) -> bool {
        self.key == other.key || self.roots.iter().any(|root| other.roots.contains(root))
    }
}

/// What a host is told of the run and the rule before anything else.
#[derive(Clone, Debug, PartialEq)]
pub struct RunInfo {
    pub run: Run,
    pub rule: RuleIdentity,
    pub retry: Retry,
}

/// One journal on a host: the changes of one rule in one run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct JournalId {
    /// The rule's folder in the state directory.
    pub folder: [u8; 16],
    pub number: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ChangeCounts {
    pub installed: u64,
    pub updated: u64,
    pub removed: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum UndoProgress {
    #[default]
    NotBegun,
    Begun,
    Finished,
}

/// What a host tells of a journal.
#[derive(Clone, Debug, PartialEq)]
pub struct JournalSummary {
    pub id: JournalId,
    /// Absent if release 7.0 wrote the journal, or was the client.
    pub origin: Option<(Run, RuleIdentity)>,
    /// By the host's clock. It orders one host's journals.
    pub opened: Time,
    pub counts: ChangeCounts,
    pub undo: UndoProgress,
}

/// Whether an undo is carried out, or only shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UndoMode {
    Revert,
    Preview,
    PreviewWithDiffs,
}

/// When staged changes take effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timing {
    AsReady,
    /// Not before the client says so.
    Atomic,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UndoResult {
    NoJournal,
    /// Whatever could not be reverted has been told.
    LastRun,
}

/// Names a rule from run to run, for the journals and owed commands that a host keeps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct RuleKey(pub [u8; 16]);
