//! filesync's output: actions as shell commands, commentary, and the summary.

use super::{Arguments, Status};
use crate::cli::print;
use crate::packing::Base;
use crate::report::{Side, Tense, because_of};
use crate::tree::{Kind, RelPath, State, join, shell_quote, shown};
use crate::twoway::{Acted, Audience, Dispute, Happening, Terminal};
use std::io::Write;

#[derive(Clone, Copy, Default)]
struct Counts {
    copies: usize,
    deletes: usize,
    ownership: usize,
}

pub struct Words<'a> {
    arguments: &'a Arguments,
    base: &'a Base,
    /// By the side that is changed.
    counts: [Counts; 2],
    unresolved: Vec<(RelPath, String)>,
    pub status: Status,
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

impl<'a> Words<'a> {
    pub fn new(arguments: &'a Arguments, base: &'a Base) -> Self {
        Self {
            arguments,
            base,
            counts: Default::default(),
            unresolved: Vec::new(),
            status: Status::default(),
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
        acted: &Acted,
        old: Option<&State>,
        new: Option<&State>,
    ) -> Vec<String> {
        let target = self.full(to, path);
        let remove =
            |old: &State| format!("{} {target}", if old.kind.is_dir() { "rmdir" } else { "rm" });
        let made = match (acted, new.map(|new| (&new.kind, new.attrs.mode.bits()))) {
            (Acted::Adjust(meta), _) => {
                return old.map(|old| adjustments(old, meta, &target)).unwrap_or_default();
            }
            (Acted::Remove, _) | (_, None) => return old.map(remove).into_iter().collect(),
            (Acted::Rename { from }, _) => format!("mv {} {target}", self.full(to, from)),
            (Acted::Link { leader }, _) => format!("ln {} {target}", self.full(to, leader)),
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

    fn acted(&mut self, to: Side, path: &RelPath, acted: &Acted, [old, new]: [Option<&State>; 2]) {
        let (counts, from) = (&mut self.counts[to], side_word(to.other()));
        let (count, why) = match acted {
            Acted::Remove => (&mut counts.deletes, format!("deleted from {from}")),
            Acted::Adjust(_) => (&mut counts.ownership, "has changed modes/ownership".into()),
            Acted::Rename { .. } => {
                (&mut counts.copies, format!("has been renamed to {}", shown(path)))
            }
            _ if old.is_none() => (&mut counts.copies, format!("created on {from}")),
            _ => (&mut counts.copies, "has been modified".into()),
        };
        *count += 1;
        self.comment(if let Acted::Rename { from } = acted { from } else { path }, &why);
        if !self.arguments.quiet {
            self.commands(to, path, acted, old, new)
                .iter()
                .for_each(|command| print(format!("{command}\n").as_bytes()));
        }
    }

    pub fn summarise(&self, files: usize) {
        let [source, destination] = self.base.sides.each_ref().map(|side| side.name());
        let mut text = format!("RECONCILE {source} and {destination} ({files} files)\n");
        for (arrow, Counts { copies, deletes, ownership }) in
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

fn adjustments(old: &State, meta: &crate::tree::Meta, target: &str) -> Vec<String> {
    let (old, new) = (&old.attrs, meta.over(&old.attrs));
    let commands = [
        (old.mode != new.mode).then(|| format!("chmod {:o} {target}", new.mode.bits())),
        (old.user != new.user).then(|| format!("chown {} {target}", new.user)),
        (old.group != new.group).then(|| format!("chgrp {} {target}", new.group)),
        (old.xattrs != new.xattrs).then(|| format!("# set the ACL and attributes of {target}")),
    ];
    commands.into_iter().flatten().collect()
}

impl Audience for Words<'_> {
    fn tell(&mut self, happening: Happening<'_>) {
        match happening {
            Happening::Acted { to, path, acted, old, new, tense } => {
                self.status.add(if tense == Tense::Needed {
                    Status::PENDING
                } else {
                    Status::default()
                });
                self.acted(to, &path, &acted, [old, new]);
            }
            Happening::Conflict { path, dispute, causes, .. } => {
                match dispute {
                    Dispute::Versions => self.comment(&path, "has two different versions"),
                    Dispute::DeletedAndChanged => {
                        self.comment(&path, "has been deleted and changed")
                    }
                    other => self.comment(&path, &format!("is left: {}", other.words())),
                }
                self.status.add(Status::CONFLICTS);
                let causes: Vec<_> = causes.iter().map(|path| path[..].into()).collect();
                self.unresolved.push((path, format!("{}{}", dispute.words(), because_of(&causes))));
            }
            Happening::Failed { side, path, why } => {
                let refused = ["Permission denied", "Operation not permitted", "Read-only"]
                    .iter()
                    .any(|words| why.contains(words));
                let kind = if refused { Status::PERMISSION } else { Status::FILES };
                self.status.add(kind.because(format!(
                    "{}: {}",
                    self.full(side, &path),
                    shown(why.as_bytes())
                )));
            }
            Happening::Kept { side, path, at } => {
                super::complain(
                    "filesync",
                    &format!("the losing version of {} is kept in {at}", self.full(side, &path)),
                );
            }
            Happening::Unsupported { path, kind, .. } => {
                self.comment(&path, &format!("is a {}, and is skipped", kind.noun()))
            }
            Happening::Agreed(path) => self.comment(&path, "has two identical versions"),
            Happening::Notice(notice) => crate::report::Event::of_notice(notice)
                .iter()
                .for_each(|event| super::complain("filesync", &event.to_string())),
            Happening::WouldStop(warning) => super::complain(
                "filesync",
                &format!("WARNING: a real run would ask first: {warning}"),
            ),
            Happening::Diff { .. } | Happening::Unknown(_) => {}
        }
    }

    fn confirm(&mut self, warning: &str) -> bool {
        let question =
            format!("WARNING: {warning}\nPress Enter to confirm, or interrupt to abort\n");
        Terminal::open()
            .and_then(|terminal| terminal.ask(&question))
            .is_some_and(|answer| !answer.starts_with(['n', 'q']))
    }
}
