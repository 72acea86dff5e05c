//! What can be reported, and its line of text. Scripts parse these lines: the wording is fixed.

use super::counters::{Count, Counters, HostActivity};
use super::host_state::HostState;
use super::spec::Class;
use crate::job::{ChangeCounts, HookKind, Notice, Run, RunId, Stream, UndoMode, UndoProgress};
use crate::model::{
    Account, Attrs, Bytes, Displaced, Losses, Mode, Side, State, Time, printable, shown,
};
use std::fmt;

/// Whether a change was made, or only found to be needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Completion {
    Done,
    Needed,
}

/// What is done to one path. A pair of accounts is the user and then the group.
#[derive(Clone, Copy, Debug)]
pub enum ChangeKind<'a> {
    Install,
    Update,
    /// An update that rdist 6 leaves to the server to find, and so words differently.
    Replace,
    Mkdir,
    Remove,
    Rename {
        from: &'a [u8],
    },
    Chmod {
        from: Mode,
        to: Mode,
    },
    Chown {
        from: [Account; 2],
        to: [Account; 2],
    },
    /// A file's mode, set in place.
    Adjust(Mode),
    Restore,
}

impl<'a> ChangeKind<'a> {
    /// What it takes to get from one set of attributes to another.
    pub fn between(from: &Attrs, to: &Attrs) -> impl Iterator<Item = Self> + use<'a> {
        let owners = [from, to].map(|attrs| [attrs.user, attrs.group]);
        let change_kinds = [
            (from.mode != to.mode).then_some(ChangeKind::Chmod { from: from.mode, to: to.mode }),
            (owners[0] != owners[1])
                .then_some(ChangeKind::Chown { from: owners[0], to: owners[1] }),
            (from.xattrs != to.xattrs).then_some(ChangeKind::Replace),
        ];
        change_kinds.into_iter().flatten()
    }
}

/// What failed: one file, one command, or all the rest of the work on a host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    File,
    Command,
    Host,
}

/// One thing that happened, or that a preview found. It borrows its names and is never stored. The
/// names are raw bytes: each way out escapes them for itself.
#[derive(Clone, Copy)]
pub enum Event<'a> {
    Start {
        name: &'a str,
    },
    Finish {
        name: &'a str,
    },
    /// `source` is the client's name for the file and `path` the host's.
    Change {
        change_kind: ChangeKind<'a>,
        completion: Completion,
        side: Side,
        source: &'a [u8],
        path: &'a [u8],
    },
    Diff {
        path: &'a [u8],
        text: &'a str,
    },
    Conflict {
        source: &'a [u8],
        path: &'a [u8],
        why: &'a str,
        states: [Option<&'a State>; 2],
        /// What it is in a directory that keeps the directory from being deleted or replaced.
        causes: &'a [Bytes],
    },
    Kept {
        side: Side,
        path: &'a [u8],
        at: &'a [u8],
        why: Displaced,
    },
    /// A `::` rule's source is newer than its stamp.
    Newer {
        source: &'a [u8],
    },
    Command {
        kind: HookKind,
        command: &'a [u8],
    },
    Output {
        stream: Stream,
        line: &'a [u8],
    },
    Notify {
        host: Option<&'a str>,
        to: &'a [Bytes],
    },
    Notice(&'a str),
    /// A directory takes the place of a symbolic link.
    LinkReplaced {
        path: &'a [u8],
        completion: Completion,
    },
    /// What the side could not keep of all that it was sent.
    Lost {
        side: Side,
        losses: Losses,
    },
    Warning {
        path: &'a [u8],
        message: &'a str,
    },
    Error {
        fault: Fault,
        path: Option<&'a [u8]>,
        message: &'a str,
    },
    Debug(&'a str),
    /// The host's part of this run is about to be undone.
    Undoing {
        run: &'a RunId,
        mode: UndoMode,
    },
    Run(&'a RunSummary),
    Status(HostState),
    /// A warning about the watching itself.
    WatchWarning(&'a str),
    Summary {
        counters: &'a Counters,
        run: &'a RunId,
    },
}

impl<'a> Event<'a> {
    /// A change on a host that needs no name from the client.
    pub fn on_host(change_kind: ChangeKind<'a>, completion: Completion, path: &'a [u8]) -> Self {
        Self::Change { change_kind, completion, side: Side::There, source: b"", path }
    }

    /// The event in what a server told, if it needs nothing from the client to be one.
    pub fn of_notice(notice: &'a Notice) -> Option<Self> {
        Some(match notice {
            Notice::Outcome(..) | Notice::FoundInstead(..) => return None,
            Notice::Print(_) | Notice::Mail(_) => return None,
            Notice::Made(path) => Self::on_host(ChangeKind::Mkdir, Completion::Done, path),
            Notice::Restored(path) => Self::on_host(ChangeKind::Restore, Completion::Done, path),
            Notice::Withdrawn(path) => Self::on_host(ChangeKind::Remove, Completion::Done, path),
            Notice::WouldRestore(path) => {
                Self::on_host(ChangeKind::Restore, Completion::Needed, path)
            }
            Notice::WouldWithdraw(path) => {
                Self::on_host(ChangeKind::Remove, Completion::Needed, path)
            }
            Notice::Diff(path, text) => Self::Diff { path, text },
            Notice::Warning(path, message) => Self::Warning { path, message },
            Notice::Remark(text) => Self::Notice(text),
            Notice::Failure(message) => Self::Error { fault: Fault::File, path: None, message },
            Notice::CommandFailed(message) => {
                Self::Error { fault: Fault::Command, path: None, message }
            }
            Notice::FailureOn(path, message) => {
                Self::Error { fault: Fault::File, path: Some(path), message }
            }
            Notice::CommandFailedOn(path, message) => {
                Self::Error { fault: Fault::Command, path: Some(path), message }
            }
            Notice::Command(kind, command) => Self::Command { kind: *kind, command },
            Notice::Output(stream, line) => Self::Output { stream: *stream, line },
        })
    }

    /// The message type by which `-l` and `-L` select it.
    pub fn class(&self) -> Class {
        use ChangeKind::*;
        match self {
            Self::Start { .. } | Self::Finish { .. } | Self::Summary { .. } => Class::Verbose,
            Self::Undoing { .. } | Self::Run(_) => Class::Info,
            Self::Change { change_kind: Mkdir | Chmod { .. } | Chown { .. }, .. } => Class::Notice,
            Self::Change { completion: Completion::Needed, .. } => Class::Info,
            Self::Change { change_kind: Remove, .. } | Self::Kept { .. } | Self::Notice(_) => {
                Class::Notice
            }
            Self::Change { .. }
            | Self::Command { .. }
            | Self::Output { stream: Stream::Out, .. } => Class::Change,
            Self::Diff { .. } | Self::Newer { .. } | Self::Notify { .. } => Class::Info,
            Self::LinkReplaced { .. } | Self::Status(_) => Class::Notice,
            Self::WatchWarning(_) => Class::Warning,
            Self::Conflict { .. } | Self::Warning { .. } | Self::Lost { .. } => Class::Warning,
            Self::Error { fault: Fault::Host, .. } => Class::Fatal,
            Self::Error { .. } | Self::Output { stream: Stream::Err, .. } => Class::Error,
            Self::Debug(_) => Class::Debug,
        }
    }

    /// Which of its host's counts it adds one to, if any.
    pub fn count(&self) -> Option<Count> {
        Some(match self {
            Self::Change { completion: Completion::Needed, .. } => Count::Drift,
            Self::Change { change_kind: ChangeKind::Mkdir, .. } => return None,
            Self::Change { change_kind: ChangeKind::Install, .. } => Count::Installed,
            Self::Change { change_kind: ChangeKind::Remove, .. } => Count::Removed,
            Self::Change { .. } | Self::Newer { .. } => Count::Updated,
            Self::Conflict { .. } => Count::Conflicts,
            Self::Error { fault: Fault::File, .. } => Count::FileErrors,
            Self::Error { fault: Fault::Command, .. } => Count::CommandErrors,
            Self::Error { fault: Fault::Host, .. } => Count::HostErrors,
            _ => return None,
        })
    }

    /// Whether it goes to standard error although it is no error. Scripts know the lines on standard
    /// output, and these are not among them.
    pub fn is_aside(&self) -> bool {
        matches!(
            self,
            Self::Kept { why: Displaced::KeepInCase, .. }
                | Self::LinkReplaced { .. }
                | Self::Lost { .. }
                | Self::WatchWarning(_)
        )
    }

    /// What it shows its host to be doing, if anything.
    pub(super) fn activity(&self) -> Option<HostActivity> {
        match *self {
            Self::Start { .. } => Some(HostActivity::Connecting),
            Self::Command { command, .. } => Some(HostActivity::Running(command.into())),
            _ => None,
        }
    }

    /// Whether `quiet` keeps it off standard output.
    pub fn is_routine(&self) -> bool {
        matches!(
            self,
            Self::Start { .. }
                | Self::Finish { .. }
                | Self::Notify { .. }
                | Self::Status(HostState::InStep)
                | Self::Change {
                    change_kind: ChangeKind::Install | ChangeKind::Update,
                    completion: Completion::Done,
                    ..
                }
        )
    }
}

fn change(
    f: &mut fmt::Formatter<'_>,
    change_kind: ChangeKind<'_>,
    completion: Completion,
) -> fmt::Result {
    use {ChangeKind::*, Completion::*};
    let need = if completion == Needed { "need to " } else { "" };
    match (change_kind, completion) {
        (Install, Done) => f.write_str("installing"),
        (Install, Needed) => f.write_str("need to install"),
        (Update, Done) => f.write_str("updating"),
        (Replace, Done) => f.write_str("updated"),
        (Update | Replace, Needed) => f.write_str("need to update"),
        (Mkdir, _) => write!(f, "{need}mkdir"),
        (Remove, Done) => f.write_str("removed"),
        (Remove, Needed) => f.write_str("need to remove"),
        (Rename { from }, Done) => write!(f, "renamed from {}", shown(from)),
        (Rename { from }, Needed) => write!(f, "need to rename from {}", shown(from)),
        (Chmod { from, to }, Done) => write!(f, "chmod from {:o} to {:o}", from.bits(), to.bits()),
        (Chmod { to, .. }, Needed) => write!(f, "need to chmod to {:o}", to.bits()),
        (Chown { from: [a, b], to: [c, d] }, _) => write!(f, "{need}chown from {a}.{b} to {c}.{d}"),
        (Adjust(mode), _) => write!(f, "{need}chmod to {:04o}", mode.bits()),
        (Restore, Done) => f.write_str("restored"),
        (Restore, Needed) => f.write_str("need to restore"),
    }
}

/// The first few causes of a conflict, ready to follow it.
pub fn because_of(causes: &[Bytes]) -> String {
    const SHOWN: usize = 3;
    let names: Vec<_> = causes.iter().take(SHOWN).map(Bytes::to_string).collect();
    match causes.len() {
        0 => String::new(),
        1..=SHOWN => format!(", because of {}", names.join(", ")),
        count => format!(", because of {} and {} more", names.join(", "), count - SHOWN),
    }
}

/// One run in `--history`.
#[derive(Default)]
pub struct RunSummary {
    /// Absent for a journal without a run id.
    pub run: Option<Run>,
    pub time: Time,
    pub hosts: Vec<String>,
    pub rules: Vec<Bytes>,
    pub counts: ChangeCounts,
    pub undo: UndoProgress,
}

impl fmt::Display for RunSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.run {
            Some(run) => write!(f, "{}  {}  {}", run.id, self.time, run.who)?,
            None => write!(f, "(no run id)  {}", self.time)?,
        }
        write!(f, "  hosts: {}", self.hosts.join(" "))?;
        if !self.rules.is_empty() {
            let titles: Vec<_> = self.rules.iter().map(Bytes::to_string).collect();
            write!(f, "  rules: {}", titles.join(", "))?;
        }
        let ChangeCounts { installed, updated, removed } = self.counts;
        write!(f, "  {installed} installed, {updated} updated, {removed} removed")?;
        f.write_str(match self.undo {
            UndoProgress::NotBegun => "",
            UndoProgress::Begun => "  partly undone",
            UndoProgress::Finished => "  undone",
        })
    }
}

/// One side of a conflict, in words.
fn describe(state: Option<&State>) -> String {
    let Some(State { kind, attrs, mtime, .. }) = state else { return "deleted".into() };
    let what = kind.size().map_or(kind.noun().to_owned(), |size| format!("{size} bytes"));
    format!("{what}, mode {:o}, {}:{}, {mtime}", attrs.mode.bits(), attrs.user, attrs.group)
}

impl fmt::Display for Event<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let here = |side| if side == Side::Here { " here" } else { "" };
        match *self {
            Self::Start { name } => write!(f, "updating host {name}"),
            Self::Status(state) => state.fmt(f),
            Self::WatchWarning(message) => write!(f, "Warning: {message}"),
            Self::Finish { name } => write!(f, "updating of {name} finished"),
            Self::Change { change_kind, completion, side, source, path } => {
                let by_source = matches!(
                    change_kind,
                    ChangeKind::Install | ChangeKind::Update | ChangeKind::Adjust(_)
                );
                let name = if side == Side::Here || by_source && !source.is_empty() {
                    source
                } else {
                    path
                };
                write!(f, "{}: ", shown(name))?;
                change(f, change_kind, completion)?;
                f.write_str(here(side))
            }
            // It may come from a host, so its lines are escaped here, if they have not been.
            Self::Diff { text, .. } => {
                let lines = text.trim_end_matches('\n').split('\n');
                let lines: Vec<_> =
                    lines.map(|line| printable(line.as_bytes()).to_string()).collect();
                f.write_str(&lines.join("\n"))
            }
            Self::Conflict { source, why, states, causes, .. } => {
                let [mine, theirs] = states.map(describe);
                write!(f, "{}: conflict: {why} (here: {mine}; there: {theirs})", shown(source))?;
                f.write_str(&because_of(causes))
            }
            Self::Kept { side, path, at, why: Displaced::KeepInCase } => write!(
                f,
                "{}: kept{} in {}, in case the other side was restored from a backup",
                shown(path),
                here(side),
                shown(at)
            ),
            Self::Kept { side, path, at, .. } => {
                write!(
                    f,
                    "{}: the losing version is kept{} in {}",
                    shown(path),
                    here(side),
                    shown(at)
                )
            }
            Self::LinkReplaced { path, completion } => write!(
                f,
                "{}: a directory {} this symbolic link; -okeepdirlinks follows it instead",
                shown(path),
                if completion == Completion::Done { "has replaced" } else { "would replace" }
            ),
            Self::Lost { side: Side::Here, losses } => {
                write!(f, "Warning: this machine cannot keep {losses}")
            }
            Self::Lost { losses, .. } => write!(f, "Warning: the host cannot keep {losses}"),
            Self::Newer { source } => write!(f, "{}: file is newer", shown(source)),
            Self::Command { kind, command } => {
                write!(f, "{} \"{}\"", kind.keyword(), printable(command))
            }
            Self::Output { line, .. } => printable(line).fmt(f),
            Self::Notify { host, to } => {
                f.write_str("notify ")?;
                if let Some(host) = host {
                    write!(f, "@{host}")?;
                }
                f.write_str(" (")?;
                for name in to {
                    write!(f, " {name}")?;
                }
                f.write_str(" )")
            }
            Self::Warning { path, message } => {
                write!(f, "{}: Warning: {}", shown(path), printable(message.as_bytes()))
            }
            Self::Error { path: Some(path), message, .. } => {
                write!(f, "{}: {}", shown(path), printable(message.as_bytes()))
            }
            Self::Error { message, .. } | Self::Notice(message) | Self::Debug(message) => {
                printable(message.as_bytes()).fmt(f)
            }
            Self::Undoing { run, mode: UndoMode::Revert } => write!(f, "undoing run {run}"),
            Self::Undoing { run, .. } => write!(f, "need to undo run {run}"),
            Self::Run(summary) => summary.fmt(f),
            Self::Summary { .. } => Ok(()),
        }
    }
}
