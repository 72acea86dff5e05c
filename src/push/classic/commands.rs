//! A rule's commands on a classic host. Its server keeps no note of what is owed, so the client does.

use crate::classic::Client;
use crate::content::key_of;
use crate::disk::{
    Effect, Failures, LONGEST_FILES, Owed, READ_FILES, Subject, files_list, machine,
};
use crate::job::{HookKind, Hooks};
use crate::push::Push;
use crate::report::{Event, Fault, RuleLog};
use crate::tree::{hex, printable, shell_quote};
use std::io;

pub struct Commands<'a> {
    log: &'a RuleLog<'a>,
    hooks: Hooks,
    owed: Owed,
    failures: Failures,
    changed: Vec<Subject>,
}

impl<'a> Commands<'a> {
    pub fn new(push @ Push { job, host, log, .. }: Push<'a>) -> Self {
        let owed = if job.hooks.is_empty() {
            Owed::default()
        } else {
            Owed::of_rule(hex(&key_of(&(job.key, host.to_string()))))
        };
        let hooks = Hooks::new(&job.hooks);
        Self { log, failures: push.failures(&hooks), hooks, owed, changed: Vec::new() }
    }

    pub fn warn_of_outstanding(&mut self) {
        self.owed.warn(&self.hooks, &mut self.log);
        self.failures.warn(&mut self.log);
    }

    /// To be called before changes are made.
    pub fn promise(&mut self, subjects: impl Iterator<Item = Subject>) {
        if !self.hooks.is_empty() {
            self.owed.promise(subjects.collect());
        }
    }

    pub fn withdraw(&mut self, subject: &Subject) {
        self.owed.withdraw(subject);
    }

    pub fn landed(&mut self, client: &mut Client, subject: Subject) -> io::Result<()> {
        if self.hooks.is_empty() {
            return Ok(());
        }
        let (subjects, mut all_passed) = (std::slice::from_ref(&subject), true);
        let specials = self.hooks.matching(HookKind::Special, &subject.source);
        for hook in specials.filter(|_| subject.effect == Effect::File) {
            let passed = self.run(client, hook.kind, &hook.command, subjects)?;
            self.failures.note(hook.kind, &hook.command, subjects, passed);
            all_passed &= passed;
        }
        self.owed.served(&subject, all_passed);
        self.changed.push(subject);
        Ok(())
    }

    /// Runs a `special` for its file or a `cmdspecial` for its changes. Returns whether it passed.
    fn run(
        &self,
        client: &mut Client,
        kind: HookKind,
        command: &[u8],
        subjects: &[Subject],
    ) -> io::Result<bool> {
        self.log.emit(&Event::Command { kind, command });
        let ran = match (kind, subjects) {
            (HookKind::Special, [file]) => {
                client
                    .run(command, &file.variables(), None, &mut |notice| self.log.pass_on(notice))?
            }
            _ => self.cmdspecial(client, command, &Subject::files(subjects))?,
        };
        if let Err(how) = &ran {
            self.log.failure(
                Fault::Command,
                &format!("{} \"{}\" {how}", kind.keyword(), printable(command)),
            );
        }
        Ok(ran.is_ok())
    }

    pub fn finish(&mut self, client: &mut Client) -> io::Result<()> {
        let (unserved, served) = self.owed.inherited(&mut self.log);
        self.changed.extend(served);
        for subject in unserved {
            self.landed(client, subject)?;
        }
        for (command, subjects) in Subject::closing_commands(&self.hooks, &self.changed) {
            let passed = self.run(client, HookKind::Cmdspecial, command, &subjects)?;
            self.failures.note(HookKind::Cmdspecial, command, &subjects, passed);
        }
        let (mut failures, mut log) = (std::mem::take(&mut self.failures), self.log);
        failures.settle(&mut log, |failed, _| {
            self.run(client, failed.kind, &failed.command, &failed.subjects)
        })?;
        self.owed.settle();
        Ok(())
    }

    /// The protocol has no `FILES_LIST`, so the list goes as a file of its own where it is needed.
    fn cmdspecial(
        &self,
        client: &mut Client,
        command: &[u8],
        files: &[&[u8]],
    ) -> crate::classic::Verdict<()> {
        let output = &mut |notice: &_| self.log.pass_on(notice);
        let fits = files.iter().map(|file| 2 * file.len() + 3).sum::<usize>() <= LONGEST_FILES;
        if fits && memchr::memmem::find(command, b"FILES_LIST").is_none() {
            return client.run(command, &[], Some(files), output);
        }
        let list = format!("~/.rdist-files.{:x}", machine::random());
        if let Err(why) = client.put_bytes(list.as_bytes(), &files_list(files))? {
            return Ok(Err(format!("was not run: cannot write the file for FILES_LIST: {why}")));
        }
        let preamble = if fits { b"" } else { READ_FILES };
        // In a subshell, the command may set a trap of its own, or exec.
        let text =
            [b"trap 'rm -f \"$FILES_LIST\"' 0; ", preamble, b"(eval ", &shell_quote(command), b")"]
                .concat();
        client.run(
            &text,
            &[("FILES_LIST", list.as_bytes())],
            Some(if fits { files } else { &[] }),
            output,
        )
    }
}
