//! Runs a rule's `prespecial`, `special` and `cmdspecial` commands for what changed.

use super::failed::Failures;
use super::file_list::FileList;
use super::notice_sink::NoticeSink;
use super::owed::Owed;
use super::shell::{CommandExit, Shell};
use crate::content::key_of;
use crate::fs::machine;
use crate::job::{ChangeEffect, ChangedPath, HookKind, Hooks, Notice, RunId, RunInfo};
use crate::model::{Bytes, cause, printable};
use std::io;

pub struct HookRunner {
    failures: Failures,
    hooks: Hooks,
    shell: Shell,
    owed: Owed,
    changed: Vec<ChangedPath>,
}

fn broken() -> io::Error {
    io::Error::other("interrupted")
}

impl HookRunner {
    pub fn new(hooks: Hooks, shell: Shell, owed: Owed) -> Self {
        Self { hooks, shell, owed, failures: Failures::default(), changed: Vec::new() }
    }

    /// From here on, failed commands are kept on this host's record.
    pub fn record_failures(&mut self, run_info: RunInfo) {
        let host = key_of(&(machine::host_name(), machine::home()));
        self.failures = Failures::open(host, run_info, &self.hooks);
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
    pub fn forget_run(&mut self, run: &RunId) {
        self.failures.forget_run(run);
    }

    /// For a preview: warns of the commands that earlier runs owe, or failed.
    pub fn warn_of_outstanding(&mut self, sink: &mut dyn NoticeSink) {
        self.warn_of_owed(sink);
        self.failures.warn(sink);
    }

    pub fn warn_of_owed(&mut self, sink: &mut dyn NoticeSink) {
        self.owed.warn(&self.hooks, sink);
    }

    /// For a preview: names the commands that these changes would run.
    pub fn name_commands(&self, changed: &[ChangedPath], sink: &mut dyn NoticeSink) {
        for changed_path in
            changed.iter().filter(|changed_path| changed_path.effect == ChangeEffect::File)
        {
            for hook in self.hooks.matching(HookKind::Special, &changed_path.source) {
                sink.notify(Notice::Command(hook.kind, hook.command.clone()));
            }
        }
        for (command, _) in ChangedPath::closing_commands(&self.hooks, changed) {
            sink.notify(Notice::Command(HookKind::Cmdspecial, command.clone()));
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
        sink: &mut dyn NoticeSink,
    ) -> io::Result<Option<String>> {
        sink.notify(Notice::Command(kind, command.clone()));
        sink.flush();
        let ending =
            self.shell.run(&[preamble, command].concat().into(), variables, &mut |stream, line| {
                sink.notify(Notice::Output(stream, line.into()));
                sink.flush();
            });
        match ending {
            CommandExit::Success => Ok(None),
            CommandExit::Failure(how) => {
                Ok(Some(format!("{} \"{}\" {how}", kind.keyword(), printable(command))))
            }
            CommandExit::Abandoned => Err(broken()),
        }
    }

    pub fn wants_to_vet(&self, changed_path: &ChangedPath) -> bool {
        changed_path.effect == ChangeEffect::File
            && self.hooks.matching(HookKind::Prespecial, &changed_path.source).next().is_some()
    }

    /// Whether the staged copy at `new` may be put in place. A refusal has been told.
    pub fn vet(
        &self,
        changed_path: &ChangedPath,
        new: &[u8],
        sink: &mut dyn NoticeSink,
    ) -> io::Result<bool> {
        let variables = changed_path.variables().into_iter().chain([("NEWFILE", new)]);
        let variables: Vec<_> = variables.map(|(name, value)| (name, Some(value))).collect();
        for hook in self.hooks.matching(HookKind::Prespecial, &changed_path.source) {
            if let Some(failure) = self.run(hook.kind, &hook.command, b"", &variables, sink)? {
                sink.notify(Notice::CommandFailedOn(
                    changed_path.path.clone(),
                    format!("refused: {failure}"),
                ));
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn calls_for_a_command(&self, changed_path: &ChangedPath) -> bool {
        let any = |kind| self.hooks.matching(kind, &changed_path.source).next().is_some();
        any(HookKind::Cmdspecial)
            || changed_path.effect == ChangeEffect::File && any(HookKind::Special)
    }

    /// Notes, before they are made, the changes whose commands will be owed if the run breaks.
    pub fn promise(&mut self, changed_paths: impl Iterator<Item = ChangedPath>) {
        let changed_paths: Vec<_> =
            changed_paths.filter(|changed_path| self.calls_for_a_command(changed_path)).collect();
        self.shell.heartbeat.during(|| self.owed.promise(changed_paths));
    }

    /// A promised change was not made.
    pub fn withdraw(&mut self, changed_path: &ChangedPath) {
        if self.calls_for_a_command(changed_path) {
            self.owed.withdraw(changed_path);
        }
    }

    /// A change was made: runs its `special` commands.
    pub fn applied(
        &mut self,
        changed_path: ChangedPath,
        sink: &mut dyn NoticeSink,
    ) -> io::Result<()> {
        if !self.calls_for_a_command(&changed_path) {
            return Ok(());
        }
        let specials = self.hooks.matching(HookKind::Special, &changed_path.source);
        let (changed_paths, mut all_passed) = (std::slice::from_ref(&changed_path), true);
        for hook in specials.filter(|_| changed_path.effect == ChangeEffect::File) {
            let passed = self.run_for(hook.kind, &hook.command, changed_paths, sink)?;
            self.failures.note(hook.kind, &hook.command, changed_paths, passed);
            all_passed &= passed;
        }
        self.owed.served(&changed_path, all_passed);
        self.changed.push(changed_path);
        Ok(())
    }

    /// Runs a `special` for its file or a `cmdspecial` for its changes. Returns whether it passed.
    fn run_for(
        &self,
        kind: HookKind,
        command: &Bytes,
        changed_paths: &[ChangedPath],
        sink: &mut dyn NoticeSink,
    ) -> io::Result<bool> {
        let failure = if let (HookKind::Special, [file]) = (kind, changed_paths) {
            let variables = file.variables().map(|(name, value)| (name, Some(value)));
            let failure = self.run(kind, command, b"", &variables, sink)?;
            failure.map(|failure| Notice::CommandFailedOn(file.path.clone(), failure))
        } else {
            let list = FileList::new(&ChangedPath::files(changed_paths));
            if let Some(error) = list.fault() {
                let why = cause(error);
                sink.notify(Notice::Remark(format!("cannot write the file for FILES_LIST: {why}")));
            }
            self.run(kind, command, list.preamble(), &list.variables(), sink)?
                .map(Notice::CommandFailed)
        };
        let Some(failure) = failure else { return Ok(true) };
        sink.notify(failure);
        Ok(false)
    }

    /// Pays what earlier runs owe, runs the `cmdspecial` commands, and then sees to those that
    /// failed in earlier runs.
    pub fn finish(&mut self, sink: &mut dyn NoticeSink) -> io::Result<()> {
        let (unserved, served) = self.owed.inherited(sink);
        self.changed.extend(served);
        for changed_path in unserved {
            self.applied(changed_path, sink)?;
        }
        for (command, changed_paths) in ChangedPath::closing_commands(&self.hooks, &self.changed) {
            let passed = self.run_for(HookKind::Cmdspecial, command, &changed_paths, sink)?;
            self.failures.note(HookKind::Cmdspecial, command, &changed_paths, passed);
        }
        self.changed.clear();
        self.forget_vanished_files();
        let mut failures = std::mem::take(&mut self.failures);
        failures.settle(sink, |failed, sink| {
            self.run_for(failed.kind, &failed.command, &failed.changed_paths, sink)
        })?;
        self.owed.settle();
        Ok(())
    }
}
