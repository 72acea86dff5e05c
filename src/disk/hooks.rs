//! Runs a rule's `prespecial`, `special` and `cmdspecial` commands for what changed.

use super::command::{Ending, Shell};
use super::failed::Failures;
use super::file_list::FileList;
use super::ground::Located;
use super::machine;
use super::owed::Owed;
use crate::content::key_of;
use crate::job::{HookKind, Hooks, Notice, RuleContext, RunId};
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

impl Tell for &crate::report::RuleLog<'_> {
    fn tell(&mut self, notice: Notice) {
        self.pass_on(&notice);
    }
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

    /// Each `cmdspecial` that `changed` calls for, with the changes that it is for.
    pub fn closing_commands<'a>(
        hooks: &'a Hooks,
        changed: &'a [Self],
    ) -> impl Iterator<Item = (&'a Bytes, Vec<Self>)> {
        hooks.of(HookKind::Cmdspecial).filter_map(|hook| {
            let subjects = changed.iter().filter(|subject| hook.is_for(&subject.source));
            Some((&hook.command, subjects.cloned().collect::<Vec<_>>()))
                .filter(|(_, all)| !all.is_empty())
        })
    }

    /// The names that a `cmdspecial` gets for these changes.
    pub fn files(subjects: &[Self]) -> Vec<&[u8]> {
        let mut listed = HashSet::new();
        let files = subjects
            .iter()
            .filter(|subject| subject.effect == Effect::File && listed.insert(&subject.path));
        files.map(|subject| &subject.path[..]).collect()
    }
}

pub struct Runner {
    failures: Failures,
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
        Self { hooks, shell, owed, failures: Failures::default(), changed: Vec::new() }
    }

    /// From here on, failed commands are kept on this host's record.
    pub fn record_failures(&mut self, context: RuleContext) {
        let host = key_of(&(machine::host_name(), machine::home()));
        self.failures = Failures::open(host, context, &self.hooks);
        self.forget_vanished_files();
    }

    fn forget_vanished_files(&mut self) {
        self.failures.forget_files(|path| {
            let found = machine::home().as_path().join(path.as_path()).symlink_metadata();
            found.is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
        });
    }

    /// Takes off the record the commands that the rule no longer has.
    pub fn update_record(&mut self) {
        // Whoever reads the record drops them again.
        let _ = self.failures.save();
    }

    /// The run has been undone, and what failed in it counts no more.
    pub fn forgive(&mut self, run: &RunId) {
        self.failures.forgive(run);
    }

    /// For a preview: warns of the commands that earlier runs owe, or failed.
    pub fn warn_of_outstanding(&mut self, tell: &mut dyn Tell) {
        self.owed.warn(&self.hooks, tell);
        self.failures.warn(tell);
    }

    /// For a preview: names the commands that these changes would run.
    pub fn foretell(&self, changed: &[Subject], tell: &mut dyn Tell) {
        for subject in changed.iter().filter(|subject| subject.effect == Effect::File) {
            for hook in self.hooks.matching(HookKind::Special, &subject.source) {
                tell.tell(Notice::Command(hook.kind, hook.command.clone()));
            }
        }
        for (command, _) in Subject::closing_commands(&self.hooks, changed) {
            tell.tell(Notice::Command(HookKind::Cmdspecial, command.clone()));
        }
    }

    pub fn vets(&self) -> bool {
        self.hooks.of(HookKind::Prespecial).next().is_some()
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
        let specials = self.hooks.matching(HookKind::Special, &subject.source);
        let (subjects, mut all_passed) = (std::slice::from_ref(&subject), true);
        for hook in specials.filter(|_| subject.effect == Effect::File) {
            let passed = self.run_for(hook.kind, &hook.command, subjects, tell)?;
            self.failures.note(hook.kind, &hook.command, subjects, passed);
            all_passed &= passed;
        }
        self.owed.served(&subject, all_passed);
        self.changed.push(subject);
        Ok(())
    }

    /// Runs a `special` for its file or a `cmdspecial` for its changes. Returns whether it passed.
    fn run_for(
        &self,
        kind: HookKind,
        command: &Bytes,
        subjects: &[Subject],
        tell: &mut dyn Tell,
    ) -> io::Result<bool> {
        let failure = if let (HookKind::Special, [file]) = (kind, subjects) {
            let variables = file.variables().map(|(name, value)| (name, Some(value)));
            let failure = self.run(kind, command, b"", &variables, tell)?;
            failure.map(|failure| Notice::CommandFailedOn(file.path.clone(), failure))
        } else {
            let list = FileList::new(&Subject::files(subjects));
            if let Some(error) = list.fault() {
                let why = cause(error);
                tell.tell(Notice::Remark(format!("cannot write the file for FILES_LIST: {why}")));
            }
            self.run(kind, command, list.preamble(), &list.variables(), tell)?
                .map(Notice::CommandFailed)
        };
        let Some(failure) = failure else { return Ok(true) };
        tell.tell(failure);
        Ok(false)
    }

    /// Pays what earlier runs owe, runs the `cmdspecial` commands, and then sees to those that
    /// failed in earlier runs.
    pub fn finish(&mut self, tell: &mut dyn Tell) -> io::Result<()> {
        let (unserved, served) = self.owed.inherited(tell);
        self.changed.extend(served);
        for subject in unserved {
            self.landed(subject, tell)?;
        }
        for (command, subjects) in Subject::closing_commands(&self.hooks, &self.changed) {
            let passed = self.run_for(HookKind::Cmdspecial, command, &subjects, tell)?;
            self.failures.note(HookKind::Cmdspecial, command, &subjects, passed);
        }
        self.changed.clear();
        self.forget_vanished_files();
        let mut failures = std::mem::take(&mut self.failures);
        failures.settle(tell, |failed, tell| {
            self.run_for(failed.kind, &failed.command, &failed.subjects, tell)
        })?;
        self.owed.settle();
        Ok(())
    }
}
