//! A rule's commands on a classic host. Its server keeps no note of what is owed, so the client does.

use crate::content::key_of;
use crate::fs::machine;
use crate::hooks::{Failures, LONGEST_FILES, Owed, READ_FILES, files_list};
use crate::job::{ChangeEffect, ChangedPath, HookKind, Hooks};
use crate::model::{hex, printable, shell_quote};
use crate::report::{Event, Fault, RuleLog};
use crate::sync::push::session::Push;
use crate::transport::classic::{Answered, ClassicClient};
use std::io;

pub struct ClassicCommands<'a> {
    log: &'a RuleLog<'a>,
    hooks: Hooks,
    owed: Owed,
    failures: Failures,
    changed: Vec<ChangedPath>,
}

impl<'a> ClassicCommands<'a> {
    pub fn new(push @ Push { job, host, log, .. }: Push<'a>) -> Self {
        let owed = if job.hooks.is_empty() {
            Owed::default()
        } else {
            Owed::of_rule(hex(&key_of(&(job.key.0, host.to_string()))))
        };
        let hooks = Hooks::new(&job.hooks);
        Self { log, failures: push.failures(&hooks), hooks, owed, changed: Vec::new() }
    }

    pub fn warn_of_outstanding(&mut self) {
        self.owed.warn(&self.hooks, &mut self.log);
        self.failures.warn(&mut self.log);
    }

    /// To be called before changes are made.
    pub fn promise(&mut self, changed_paths: impl Iterator<Item = ChangedPath>) {
        if !self.hooks.is_empty() {
            self.owed.promise(changed_paths.collect());
        }
    }

    pub fn withdraw(&mut self, changed_path: &ChangedPath) {
        self.owed.withdraw(changed_path);
    }

    pub fn applied(
        &mut self,
        client: &mut ClassicClient,
        changed_path: ChangedPath,
    ) -> io::Result<()> {
        if self.hooks.is_empty() {
            return Ok(());
        }
        let (changed_paths, mut all_passed) = (std::slice::from_ref(&changed_path), true);
        let specials = self.hooks.matching(HookKind::Special, &changed_path.source);
        for hook in specials.filter(|_| changed_path.effect == ChangeEffect::File) {
            let passed = self.run(client, hook.kind, &hook.command, changed_paths)?;
            self.failures.note(hook.kind, &hook.command, changed_paths, passed);
            all_passed &= passed;
        }
        self.owed.served(&changed_path, all_passed);
        self.changed.push(changed_path);
        Ok(())
    }

    /// Runs a `special` for its file or a `cmdspecial` for its changes. Returns whether it passed.
    fn run(
        &self,
        client: &mut ClassicClient,
        kind: HookKind,
        command: &[u8],
        changed_paths: &[ChangedPath],
    ) -> io::Result<bool> {
        self.log.emit(&Event::Command { kind, command });
        let ran = match (kind, changed_paths) {
            (HookKind::Special, [file]) => {
                client
                    .run(command, &file.variables(), None, &mut |notice| self.log.pass_on(notice))?
            }
            _ => self.cmdspecial(client, command, &ChangedPath::files(changed_paths))?,
        };
        if let Err(how) = &ran {
            self.log.failure(
                Fault::Command,
                &format!("{} \"{}\" {how}", kind.keyword(), printable(command)),
            );
        }
        Ok(ran.is_ok())
    }

    pub fn finish(&mut self, client: &mut ClassicClient) -> io::Result<()> {
        let (unserved, served) = self.owed.inherited(&mut self.log);
        self.changed.extend(served);
        for changed_path in unserved {
            self.applied(client, changed_path)?;
        }
        for (command, changed_paths) in ChangedPath::closing_commands(&self.hooks, &self.changed) {
            let passed = self.run(client, HookKind::Cmdspecial, command, &changed_paths)?;
            self.failures.note(HookKind::Cmdspecial, command, &changed_paths, passed);
        }
        let (mut failures, mut log) = (std::mem::take(&mut self.failures), self.log);
        failures.settle(&mut log, |failed, _| {
            self.run(client, failed.kind, &failed.command, &failed.changed_paths)
        })?;
        self.owed.settle();
        Ok(())
    }

    /// The protocol has no `FILES_LIST`, so the list goes as a file of its own where it is needed.
    fn cmdspecial(
        &self,
        client: &mut ClassicClient,
        command: &[u8],
        files: &[&[u8]],
    ) -> Answered<()> {
        let output = &mut |notice: &_| self.log.pass_on(notice);
        let fits = files.iter().map(|file| 2 * file.len() + 3).sum::<usize>() <= LONGEST_FILES;
        if fits && memchr::memmem::find(command, b"FILES_LIST").is_none() {
            return client.run(command, &[], Some(files), output);
        }
        let list = format!("~/.rdist-files.{:x}", machine::random());
        if let Err(why) = client.put_bytes(list.as_bytes(), &files_list(files))? {
            return Ok(Err(
                format!("was not run: cannot write the file for FILES_LIST: {why}").into()
            ));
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
