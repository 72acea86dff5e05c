//! A rule's commands on a classic host. Its server keeps no note of what is owed, so the client does.

use crate::classic::Client;
use crate::content::key_of;
use crate::disk::{Effect, LONGEST_FILES, Owed, READ_FILES, Subject, files_list, machine};
use crate::job::{HookKind, Hooks};
use crate::push::Push;
use crate::report::{Event, Fault, RuleLog};
use crate::tree::{hex, printable, shell_quote};
use std::io;

pub struct Commands<'a> {
    log: &'a RuleLog<'a>,
    hooks: Hooks,
    owed: Owed,
    changed: Vec<Subject>,
}

impl<'a> Commands<'a> {
    pub fn new(Push { job, host, log, .. }: Push<'a>) -> Self {
        let owed = if job.hooks.is_empty() {
            Owed::default()
        } else {
            Owed::of_rule(hex(&key_of(&(job.key, host.to_string()))))
        };
        Self { log, hooks: Hooks::new(&job.hooks), owed, changed: Vec::new() }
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
        for hook in self
            .hooks
            .matching(HookKind::Special, &subject.source)
            .filter(|_| subject.effect == Effect::File)
        {
            self.log.emit(&Event::Command { kind: hook.kind, command: &hook.command });
            let ran = client.run(&hook.command, &subject.variables(), None, &mut |notice| {
                self.log.pass_on(notice)
            })?;
            self.check(hook.kind, &hook.command, ran);
        }
        self.owed.served(&subject);
        self.changed.push(subject);
        Ok(())
    }

    fn check(&self, kind: HookKind, command: &[u8], ran: Result<(), String>) {
        if let Err(how) = ran {
            self.log.failure(
                Fault::Command,
                &format!("{} \"{}\" {how}", kind.keyword(), printable(command)),
            );
        }
    }

    pub fn finish(&mut self, client: &mut Client) -> io::Result<()> {
        let mut notices = Vec::new();
        let (unserved, served) = self.owed.inherited(&mut notices);
        notices.iter().for_each(|notice| self.log.pass_on(notice));
        self.changed.extend(served);
        unserved.into_iter().try_for_each(|subject| self.landed(client, subject))?;
        for (command, files) in Subject::closing_commands(&self.hooks, &self.changed) {
            self.log.emit(&Event::Command { kind: HookKind::Cmdspecial, command });
            self.check(HookKind::Cmdspecial, command, self.cmdspecial(client, command, &files)?);
        }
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
