//! filesync's output: actions as shell commands, commentary, and the summary.

use super::args::FilesyncArgs;
use super::status::ExitBits;
use crate::cli::common::{complain, print};
use crate::config::packing_rules::Base;
use crate::model::{FileError, Kind, Meta, RelPath, Side, State, join, shell_quote, shown};
use crate::report::{Completion, Event, because_of};
use crate::sync::twoway::{ConflictKind, PairFrontEnd, SideChange, SyncEvent, Terminal};
use std::io::Write;

#[derive(Clone, Copy, Default)]
struct ActionCounts {
    copies: usize,
    deletes: usize,
    ownership: usize,
}

pub struct FilesyncReporter<'a> {
    arguments: &'a FilesyncArgs,
    base: &'a Base,
    /// By the side that is changed.
    counts: [ActionCounts; 2],
    unresolved: Vec<(RelPath, String)>,
    pub status: ExitBits,
}

fn side_word(side: Side) -> &'static str {
    ["src", "dst"][side]
}

/// A word for the shell. Within double quotes, as the old program had it, where that is safe.
fn word(name: &[u8]) -> String {
    let quoted = shell_quote(name);
    let harmless = name.iter().all(|byte| !b"\"$`\\!".contains(byte));
    if quoted != name && harmless {
        format!("\"{}\"", shown(name))
    } else {
        shown(&quoted).to_string()
    }
}

impl<'a> FilesyncReporter<'a> {
    pub fn new(arguments: &'a FilesyncArgs, base: &'a Base) -> Self {
        Self {
            arguments,
            base,
            counts: Default::default(),
            unresolved: Vec::new(),
            status: ExitBits::default(),
        }
    }

    fn full(&self, side: Side, path: &RelPath) -> String {
        word(&join(&self.base.sides[side].name(), path))
    }

    fn comment(&self, path: &RelPath, what: &str) {
        if self.arguments.verbose {
            let path: &[u8] = if path.is_empty() { b"." } else { path };
            print(format!("# file {} {what}\n", shown(path)).as_bytes());
        }
    }

    fn commands(
        &self,
        to: Side,
        path: &RelPath,
        change: &SideChange,
        old: Option<&State>,
        new: Option<&State>,
    ) -> Vec<String> {
        let target = self.full(to, path);
        let remove =
            |old: &State| format!("{} {target}", if old.kind.is_dir() { "rmdir" } else { "rm" });
        let made = match (change, new.map(|new| (&new.kind, new.attrs.mode.bits()))) {
            (SideChange::Adjust(meta), _) => {
                return old.map(|old| adjustments(old, meta, &target)).unwrap_or_default();
            }
            (SideChange::Remove, _) | (_, None) => return old.map(remove).into_iter().collect(),
            (SideChange::Rename { from }, _) => format!("mv {} {target}", self.full(to, from)),
            (SideChange::Link { leader }, _) => format!("ln {} {target}", self.full(to, leader)),
            (_, Some((Kind::Dir, mode))) => format!("mkdir {target}; chmod {mode:o} {target};"),
            (_, Some((Kind::Link(name), _))) => format!("ln -s {} {target};", word(name)),
            (_, Some((Kind::Fifo, _))) => format!("mknod {target} p"),
            (_, Some((Kind::CharDevice(major, minor), _))) => {
                format!("mknod {target} c {major} {minor}")
            }
            (_, Some((Kind::BlockDevice(major, minor), _))) => {
                format!("mknod {target} b {major} {minor}")
            }
            (_, Some(_)) => format!("cp {} {target}", self.full(to.other(), path)),
        };
        let overwrites =
            made.starts_with("cp ") && old.is_some_and(|old| old.kind.size().is_some());
        old.filter(|_| !overwrites).map(remove).into_iter().chain([made]).collect()
    }

    fn change(
        &mut self,
        to: Side,
        path: &RelPath,
        change: &SideChange,
        [old, new]: [Option<&State>; 2],
    ) {
        let (counts, from) = (&mut self.counts[to], side_word(to.other()));
        let (count, why) = match change {
            SideChange::Remove => (&mut counts.deletes, format!("deleted from {from}")),
            SideChange::Adjust(_) => (&mut counts.ownership, "has changed modes/ownership".into()),
            SideChange::Rename { .. } => {
                (&mut counts.copies, format!("has been renamed to {}", shown(path)))
            }
            _ if old.is_none() => (&mut counts.copies, format!("created on {from}")),
            _ => (&mut counts.copies, "has been modified".into()),
        };
        *count += 1;
        self.comment(if let SideChange::Rename { from } = change { from } else { path }, &why);
        if !self.arguments.quiet {
            for command in self.commands(to, path, change, old, new) {
                print(format!("{command}\n").as_bytes());
            }
        }
    }

    pub fn summarise(&self, files: usize) {
        let [source, destination] = self.base.sides.each_ref().map(|side| side.name());
        let mut text = format!("RECONCILE {source} and {destination} ({files} files)\n");
        for (arrow, ActionCounts { copies, deletes, ownership }) in
            [("->", self.counts[Side::There]), ("<-", self.counts[Side::Here])]
        {
            text += &format!(
                "\t{arrow} {copies:4} copies, {deletes:4} deletes, {ownership:4} ownership\n"
            );
        }
        if !self.unresolved.is_empty() {
            text += &format!("\tUNRESOLVED CONFLICTS: {}\n", self.unresolved.len());
            text.extend(
                self.unresolved.iter().map(|(path, why)| format!("\t\t{} ({why})\n", shown(path))),
            );
        }
        let _ = writeln!(std::io::stderr(), "{text}");
    }
}

fn adjustments(old: &State, meta: &Meta, target: &str) -> Vec<String> {
    let (old, new) = (&old.attrs, meta.over(&old.attrs));
    let commands = [
        (old.mode != new.mode).then(|| format!("chmod {:o} {target}", new.mode.bits())),
        (old.user != new.user).then(|| format!("chown {} {target}", new.user)),
        (old.group != new.group).then(|| format!("chgrp {} {target}", new.group)),
        (old.xattrs != new.xattrs).then(|| format!("# set the ACL and attributes of {target}")),
    ];
    commands.into_iter().flatten().collect()
}

impl PairFrontEnd for FilesyncReporter<'_> {
    fn report(&mut self, sync_event: SyncEvent<'_>) {
        match sync_event {
            SyncEvent::Acted { to, path, change, old, new, completion } => {
                self.status.add(if completion == Completion::Needed {
                    ExitBits::PENDING
                } else {
                    ExitBits::default()
                });
                self.change(to, &path, &change, [old.as_ref(), new.as_ref()]);
            }
            SyncEvent::Conflict { path, conflict, causes, .. } => {
                match conflict {
                    ConflictKind::Versions => self.comment(&path, "has two different versions"),
                    ConflictKind::DeletedAndChanged => {
                        self.comment(&path, "has been deleted and changed")
                    }
                    other => self.comment(&path, &format!("is left: {}", other.words())),
                }
                self.status.add(ExitBits::CONFLICTS);
                let causes: Vec<_> = causes.iter().map(|path| path[..].into()).collect();
                self.unresolved
                    .push((path, format!("{}{}", conflict.words(), because_of(&causes))));
            }
            SyncEvent::Failed { side, path, why } => {
                let kind = match why {
                    FileError::Denied(_) => ExitBits::PERMISSION,
                    FileError::NoRoom(_) | FileError::Other(_) => ExitBits::FILES,
                };
                self.status.add(kind.because(format!(
                    "{}: {}",
                    self.full(side, &path),
                    shown(why.text().as_bytes())
                )));
            }
            SyncEvent::Kept { side, path, at, .. } => {
                complain(
                    "filesync",
                    &format!("the losing version of {} is kept in {at}", self.full(side, &path)),
                );
            }
            SyncEvent::Unsupported { path, kind, .. } => {
                self.comment(&path, &format!("is a {}, and is skipped", kind.noun()))
            }
            SyncEvent::Agreed(path) => self.comment(&path, "has two identical versions"),
            SyncEvent::Notice(notice) => {
                if let Some(event) = Event::of_notice(notice) {
                    complain("filesync", &event);
                }
            }
            SyncEvent::WouldStop(warning) => {
                complain("filesync", &format!("WARNING: a real run would ask first: {warning}"))
            }
            SyncEvent::Lost(side, losses) => complain(
                "filesync",
                &format!("WARNING: {} cannot keep {losses}", self.full(side, &RelPath::ROOT)),
            ),
            SyncEvent::Diff { .. } | SyncEvent::Unknown(_) => {}
        }
    }

    fn confirm(&mut self, warning: &str) -> bool {
        let question =
            format!("WARNING: {warning}\nPress Enter to confirm, or interrupt to abort\n");
        Terminal::open(&self.arguments.cancel)
            .and_then(|terminal| terminal.ask(&question))
            .is_some_and(|answer| !answer.starts_with(['n', 'q']))
    }
}
