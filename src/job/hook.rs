//! A rule's commands, and what a server tells of its work.

use super::{PathSet, Pattern};
use crate::tree::{Bytes, ChangeId, Outcome, tidy};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum HookKind {
    Prespecial,
    Special,
    Cmdspecial,
}

impl HookKind {
    pub fn keyword(self) -> &'static str {
        match self {
            Self::Prespecial => "prespecial",
            Self::Special => "special",
            Self::Cmdspecial => "cmdspecial",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hook {
    pub kind: HookKind,
    /// The source names that it is for; absent if it is for all.
    pub names: Option<Vec<Pattern>>,
    pub command: Bytes,
}

pub struct ReadyHook {
    pub kind: HookKind,
    pub command: Bytes,
    names: Option<PathSet>,
}

impl ReadyHook {
    /// A directory's name stands for what it holds, except in a `special`, where rdist 6 never
    /// took it so and old distfiles would start to run commands that they did not run before.
    pub fn is_for(&self, source: &[u8]) -> bool {
        self.names.as_ref().is_none_or(|names| match self.kind {
            HookKind::Special => names.holds(&tidy(source)),
            HookKind::Prespecial | HookKind::Cmdspecial => names.covers(&tidy(source)),
        })
    }
}

#[derive(Default)]
pub struct Hooks(Vec<ReadyHook>);

impl Hooks {
    pub fn new(hooks: &[Hook]) -> Self {
        let ready = |hook: &Hook| ReadyHook {
            kind: hook.kind,
            command: hook.command.clone(),
            names: hook.names.as_deref().map(PathSet::new),
        };
        Self(hooks.iter().map(ready).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn of(&self, kind: HookKind) -> impl Iterator<Item = &ReadyHook> {
        self.0.iter().filter(move |hook| hook.kind == kind)
    }

    pub fn matching(&self, kind: HookKind, source: &[u8]) -> impl Iterator<Item = &ReadyHook> {
        self.of(kind).filter(move |hook| hook.is_for(source))
    }
}

/// Whether a command's standard error is told apart from its output, at the price of their order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Streams {
    #[default]
    Merged,
    Apart,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stream {
    Out,
    Err,
}

/// One thing that happened on a host.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Notice {
    Outcome(ChangeId, Outcome),
    /// A directory above a destination had to be made.
    Made(Bytes),
    Remark(String),
    Failure(String),
    Command(HookKind, Bytes),
    Output(Stream, Bytes),
    CommandFailed(String),
    /// Undo put the old version back.
    Restored(Bytes),
    /// Undo removed what the run had made.
    Withdrawn(Bytes),
    /// A line of the server's log that `-L` sends to the client's standard output.
    Print(String),
    /// A line of the server's log that `-L` sends to the rule's mail.
    Mail(String),
    FailureOn(Bytes, String),
    CommandFailedOn(Bytes, String),
    /// An undo would put the old version back.
    WouldRestore(Bytes),
    /// An undo would remove what the run has made.
    WouldWithdraw(Bytes),
    /// A unified diff of what an undo would change.
    Diff(Bytes, String),
    Warning(Bytes, String),
}
