//! A rule's commands, and what a server tells of its work.

use super::pattern::{PathSet, Pattern};
use crate::model::{Bytes, ChangeId, Outcome, State, base_name, tidy};
use std::collections::HashSet;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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

#[derive(Clone, Debug, PartialEq)]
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
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Streams {
    #[default]
    Merged,
    Apart,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    Out,
    Err,
}

/// One thing that happened on a host.
#[derive(Clone, Debug, PartialEq)]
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
    /// What is at the path of a change whose outcome will be `Changed`.
    FoundInstead(ChangeId, Option<Box<State>>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChangeEffect {
    /// A file was installed or updated: `special` runs, and `FILES` lists it.
    File,
    /// A removal, or a change to a directory.
    Other,
}

/// One thing that changed, by the client's name and by the host's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ChangedPath {
    pub source: Bytes,
    pub path: Bytes,
    pub effect: ChangeEffect,
}

impl ChangedPath {
    pub fn variables(&self) -> [(&'static str, &[u8]); 3] {
        [("FILE", &self.source), ("REMFILE", &self.path), ("BASEFILE", base_name(&self.path))]
    }

    /// Each `cmdspecial` that `changed` calls for, with the changes that it is for.
    pub fn closing_commands<'a>(
        hooks: &'a Hooks,
        changed: &'a [Self],
    ) -> impl Iterator<Item = (&'a Bytes, Vec<Self>)> {
        hooks.of(HookKind::Cmdspecial).filter_map(|hook| {
            let changed_paths =
                changed.iter().filter(|changed_path| hook.is_for(&changed_path.source));
            Some((&hook.command, changed_paths.cloned().collect::<Vec<_>>()))
                .filter(|(_, all)| !all.is_empty())
        })
    }

    /// The names that a `cmdspecial` gets for these changes.
    pub fn files(changed_paths: &[Self]) -> Vec<&[u8]> {
        let mut listed = HashSet::new();
        let files = changed_paths.iter().filter(|changed_path| {
            changed_path.effect == ChangeEffect::File && listed.insert(&changed_path.path)
        });
        files.map(|changed_path| &changed_path.path[..]).collect()
    }
}
