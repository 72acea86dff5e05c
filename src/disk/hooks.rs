//! Runs a rule's `prespecial`, `special` and `cmdspecial` commands for what changed.

use super::command::{Ending, Shell};
use super::file_list::FileList;
use super::ground::Located;
use super::owed::Owed;
use crate::job::{HookKind, Hooks, Notice};
use crate::report::Deed;
use crate::tree::{Bytes, Outcome, base_name, cause, printable};
use serde::{Deserialize, Serialize};
use std::collections::HashSet;
use std::io;

/// Where notices go.
pub trait Tell {
    fn tell(&mut self, notice: Notice);
    /// Sends what has been told on its way.
    fn flush(&mut self) {}
    /// For the host's own log: what became of a path.
    fn record(&mut self, _: &Located, _: Deed<'_>, _: &Outcome) {}
}

impl Tell for Vec<Notice> {
    fn tell(&mut self, notice: Notice) {
        self.push(notice);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Effect {
    /// A file was installed or updated: `special` runs, and `FILES` lists it.
    File,
    /// A removal, or a change to a directory.
    Other,
}

/// One thing that changed, by the client's name and by the host's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subject {
    pub source: Bytes,
    pub path: Bytes,
    pub effect: Effect,
}

impl Subject {
    pub fn variables(&self) -> [(&'static str, &[u8]); 3] {
        [("FILE", &self.source), ("REMFILE", &self.path), ("BASEFILE", base_name(&self.path))]
    }

    /// Each `cmdspecial` that `changed` calls for, with the files to list for it.
    pub fn closing_commands<'a>(
        hooks: &'a Hooks,
        changed: &'a [Self],
    ) -> impl Iterator<Item = (&'a Bytes, Vec<&'a [u8]>)> {
        hooks.of(HookKind::Cmdspecial).filter_map(|hook| {
            let mut subjects =
                changed.iter().filter(|subject| hook.is_for(&subject.source)).peekable();
            subjects.peek()?;
            let mut listed = HashSet::new();
            let files = subjects
                .filter(|subject| subject.effect == Effect::File && listed.insert(&subject.path));
            Some((&hook.command, files.map(|subject| &subject.path[..]).collect()))
        })
    }
}

pub struct Runner {
    hooks: Hooks,
    shell: Shell,
    owed: Owed,
    changed: Vec<Subject>,
}

fn broken() -> io::Error {
    io::Error::other("interrupted")
}

impl Runner {
    pub fn new(hooks: Hooks, shell: Shell, owed: Owed) -> Self {
        Self { hooks, shell, owed, changed: Vec::new() }
    }

    pub fn is_idle(&self) -> bool {
        self.hooks.is_empty()
    }

    /// `Ok(Some(_))` says how the command failed.
    fn run(
        &self,
        kind: HookKind,
        command: &Bytes,
        preamble: &[u8],
        variables: &[(&str, Option<&[u8]>)],
        tell: &mut dyn Tell,
    ) -> io::Result<Option<String>> {
        tell.tell(Notice::Command(kind, command.clone()));
        tell.flush();
        let ending =
            self.shell.run(&[preamble, command].concat().into(), variables, &mut |stream, line| {
                tell.tell(Notice::Output(stream, line.into()));
                tell.flush();
            });
        match ending {
            Ending::Success => Ok(None),
            Ending::Failure(how) => {
                Ok(Some(format!("{} \"{}\" {how}", kind.keyword(), printable(command))))
            }
            Ending::Abandoned => Err(broken()),
        }
    }

    pub fn wants_to_vet(&self, subject: &Subject) -> bool {
        subject.effect == Effect::File
            && self.hooks.matching(HookKind::Prespecial, &subject.source).next().is_some()
    }

    /// Whether the staged copy at `new` may be put in place. A refusal has been told.
    pub fn vet(&self, subject: &Subject, new: &[u8], tell: &mut dyn Tell) -> io::Result<bool> {
        let variables = subject.variables().into_iter().chain([("NEWFILE", new)]);
        let variables: Vec<_> = variables.map(|(name, value)| (name, Some(value))).collect();
        for hook in self.hooks.matching(HookKind::Prespecial, &subject.source) {
            if let Some(failure) = self.run(hook.kind, &hook.command, b"", &variables, tell)? {
                tell.tell(Notice::CommandFailedOn(
                    subject.path.clone(),
                    format!("refused: {failure}"),
                ));
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn calls_for_a_command(&self, subject: &Subject) -> bool {
        let any = |kind| self.hooks.matching(kind, &subject.source).next().is_some();
        any(HookKind::Cmdspecial) || subject.effect == Effect::File && any(HookKind::Special)
    }

    /// Notes, before they are made, the changes whose commands will be owed if the run breaks.
    pub fn promise(&mut self, subjects: impl Iterator<Item = Subject>) {
        let subjects: Vec<_> =
            subjects.filter(|subject| self.calls_for_a_command(subject)).collect();
        self.owed.promise(subjects);
    }

    /// A promised change was not made.
    pub fn withdraw(&mut self, subject: &Subject) {
        if self.calls_for_a_command(subject) {
            self.owed.withdraw(subject);
        }
    }

    /// A change was made: runs its `special` commands.
    pub fn landed(&mut self, subject: Subject, tell: &mut dyn Tell) -> io::Result<()> {
        if !self.calls_for_a_command(&subject) {
            return Ok(());
        }
        let variables = subject.variables().map(|(name, value)| (name, Some(value)));
        let specials = self.hooks.matching(HookKind::Special, &subject.source);
        for hook in specials.filter(|_| subject.effect == Effect::File) {
            if let Some(failure) = self.run(hook.kind, &hook.command, b"", &variables, tell)? {
                tell.tell(Notice::CommandFailedOn(subject.path.clone(), failure));
            }
        }
        self.owed.served(&subject);
        self.changed.push(subject);
        Ok(())
    }

    /// Pays what earlier runs owe, then runs the `cmdspecial` commands.
    pub fn finish(&mut self, tell: &mut dyn Tell) -> io::Result<()> {
        let (unserved, served) = self.owed.inherited(tell);
        self.changed.extend(served);
        unserved.into_iter().try_for_each(|subject| self.landed(subject, tell))?;
        for (command, files) in Subject::closing_commands(&self.hooks, &self.changed) {
            let list = FileList::new(&files);
            if let Some(error) = list.fault() {
                tell.tell(Notice::Remark(format!(
                    "cannot write the file for FILES_LIST: {}",
                    cause(error)
                )));
            }
            let (preamble, variables) = (list.preamble(), list.variables());
            if let Some(failure) =
                self.run(HookKind::Cmdspecial, command, preamble, &variables, tell)?
            {
                tell.tell(Notice::CommandFailed(failure));
            }
        }
        self.changed.clear();
        self.owed.settle();
        Ok(())
    }
}
