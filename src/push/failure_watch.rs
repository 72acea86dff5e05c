//! Failed commands on a host with the server of release 7.0, which keeps no record of them.
//! The client reads them off the host's notices, keeps the record itself, and has them repeated.

use super::run::Push;
use crate::disk::{Effect, FailedCommand, Subject, Tell};
use crate::job::{HookKind, Hooks, Notice, Stream};
use crate::tree::{Bytes, RelPath, printable, shell_quote};
use crate::wire::{Link, Stop};
use std::collections::HashSet;
use std::io;

#[derive(Default)]
pub struct FailureWatch {
    pub changed: Vec<Subject>,
    /// Each command that has run, in order.
    ran: Vec<(HookKind, Bytes)>,
    /// With the path, for a `special`.
    failed: HashSet<(Bytes, Option<Bytes>)>,
}

impl FailureWatch {
    pub fn see(&mut self, notice: &Notice) {
        match (notice, self.ran.last()) {
            (Notice::Command(kind, command), _) => self.ran.push((*kind, command.clone())),
            (Notice::CommandFailedOn(path, _), Some((HookKind::Special, command))) => {
                self.failed.insert((command.clone(), Some(path.clone())));
            }
            (Notice::CommandFailed(_), Some((_, command))) => {
                _ = self.failed.insert((command.clone(), None))
            }
            _ => {}
        }
    }

    /// Brings the record up to date once the rule has ended on the host.
    pub fn finish(self, push: Push<'_>, link: &mut Link) -> Result<(), Stop> {
        let hooks = Hooks::new(&push.job.hooks);
        let (mut failures, mut log) = (push.failures(&hooks), push.log);
        if push.job.only_verifies() {
            failures.warn(&mut log);
            return Ok(());
        }
        for subject in self.changed.iter().filter(|subject| subject.effect == Effect::File) {
            for hook in hooks.matching(HookKind::Special, &subject.source) {
                let failed =
                    self.failed.contains(&(hook.command.clone(), Some(subject.path.clone())));
                failures.note(hook.kind, &hook.command, std::slice::from_ref(subject), !failed);
            }
        }
        for hook in hooks.of(HookKind::Cmdspecial) {
            if !self.ran.contains(&(hook.kind, hook.command.clone())) {
                continue;
            }
            let mut subjects: Vec<_> = self
                .changed
                .iter()
                .filter(|subject| hook.is_for(&subject.source))
                .cloned()
                .collect();
            // It was owed by an earlier run, for changes that only the host knows.
            if let (true, Some(first)) = (subjects.is_empty(), push.job.targets.first()) {
                let (source, path) = (first.root.source.clone(), first.root.name(&RelPath::ROOT));
                subjects.push(Subject { source, path, effect: Effect::Other });
            }
            let failed = self.failed.contains(&(hook.command.clone(), None));
            failures.note(hook.kind, &hook.command, &subjects, !failed);
        }
        Ok(failures.settle(&mut log, |failed, tell| repeat(link, failed, tell))?)
    }
}

/// That server runs a command on request only without variables, so the text sets them.
fn repeat(link: &mut Link, failed: &FailedCommand, tell: &mut dyn Tell) -> io::Result<bool> {
    let export = |(name, value): (&str, &[u8])| {
        [b"export ", name.as_bytes(), b"=", &shell_quote(value), b"; "].concat()
    };
    let preamble = match (failed.kind, &failed.subjects[..]) {
        (HookKind::Special, [file]) => file.variables().map(export).concat(),
        (_, subjects) => {
            let files = Subject::files(subjects);
            let words: Vec<_> = files.iter().map(|file| shell_quote(file)).collect();
            let list = [
                &b"export FILES_LIST=\"$(mktemp)\"; trap 'rm -f \"$FILES_LIST\"' 0; for f in "[..],
                &words.join(&b' '),
                b"; do printf '%s\\0' \"$f\"; done > \"$FILES_LIST\"; ",
            ];
            [export(("FILES", &files.join(&b':'))), list.concat()].concat()
        }
    };
    let text = [&preamble[..], b"(eval ", &shell_quote(&failed.command), b") 2>&1"].concat();
    tell.tell(Notice::Command(failed.kind, failed.command.clone()));
    let (lines, ended) = link.output_of(&Bytes::default(), &text.into(), |_| {});
    for line in lines {
        tell.tell(Notice::Output(Stream::Out, line));
    }
    match ended {
        Ok(()) => Ok(true),
        Err(Stop::Refused(_)) => {
            let (keyword, command) = (failed.kind.keyword(), printable(&failed.command));
            tell.tell(Notice::CommandFailed(format!("{keyword} \"{command}\" failed again")));
            Ok(false)
        }
        Err(Stop::Broken(error)) => Err(error),
    }
}
