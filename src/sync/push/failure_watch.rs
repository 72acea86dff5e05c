//! Failed commands on a host with the server of release 7.0, which keeps no record of them.
//! The client reads them off the host's notices, keeps the record itself, and has them repeated.

use super::session::Push;
use crate::hooks::{FailedCommand, NoticeSink};
use crate::job::{ChangeEffect, ChangedPath, HookKind, Hooks, Notice, Stream};
use crate::model::{Bytes, RelPath, printable, shell_quote};
use crate::protocol::framed::{Features, Link, RuleError};
use std::collections::HashSet;
use std::io;

#[derive(Default)]
pub struct FailureWatch {
    pub changed: Vec<ChangedPath>,
    /// Each command that has run, in order.
    ran: Vec<(HookKind, Bytes)>,
    /// With the path, for a `special`.
    failed: HashSet<(Bytes, Option<Bytes>)>,
}

impl FailureWatch {
    /// It is needed for such a server, and for what failed before a host's was upgraded.
    pub fn if_needed(push: Push<'_>, link: &Link) -> Option<Self> {
        let is_outstanding = || !push.failures(&Hooks::new(&push.job.hooks)).is_empty();
        (!link.features.has(Features::RUNS) || is_outstanding()).then(Self::default)
    }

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
    pub fn finish(self, push: Push<'_>, link: &mut Link) -> Result<(), RuleError> {
        let hooks = Hooks::new(&push.job.hooks);
        let (mut failures, mut log) = (push.failures(&hooks), push.log);
        if push.job.only_verifies() {
            failures.warn(&mut log);
            return Ok(());
        }
        for changed_path in
            self.changed.iter().filter(|changed_path| changed_path.effect == ChangeEffect::File)
        {
            for hook in hooks.matching(HookKind::Special, &changed_path.source) {
                let failed =
                    self.failed.contains(&(hook.command.clone(), Some(changed_path.path.clone())));
                failures.note(
                    hook.kind,
                    &hook.command,
                    std::slice::from_ref(changed_path),
                    !failed,
                );
            }
        }
        for hook in hooks.of(HookKind::Cmdspecial) {
            if !self.ran.contains(&(hook.kind, hook.command.clone())) {
                continue;
            }
            let mut changed_paths: Vec<_> = self
                .changed
                .iter()
                .filter(|changed_path| hook.is_for(&changed_path.source))
                .cloned()
                .collect();
            // It was owed by an earlier run, for changes that only the host knows.
            if let (true, Some(first)) = (changed_paths.is_empty(), push.job.targets.first()) {
                let (source, path) = (first.root.source.clone(), first.root.name(&RelPath::ROOT));
                changed_paths.push(ChangedPath { source, path, effect: ChangeEffect::Other });
            }
            let failed = self.failed.contains(&(hook.command.clone(), None));
            failures.note(hook.kind, &hook.command, &changed_paths, !failed);
        }
        Ok(failures.settle(&mut log, |failed, sink| repeat(link, failed, sink))?)
    }
}

/// That server runs a command on request only without variables, so the text sets them.
fn repeat(link: &mut Link, failed: &FailedCommand, sink: &mut dyn NoticeSink) -> io::Result<bool> {
    let export = |(name, value): (&str, &[u8])| {
        [b"export ", name.as_bytes(), b"=", &shell_quote(value), b"; "].concat()
    };
    let preamble = match (failed.kind, &failed.changed_paths[..]) {
        (HookKind::Special, [file]) => file.variables().map(export).concat(),
        (_, changed_paths) => {
            let files = ChangedPath::files(changed_paths);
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
    sink.notify(Notice::Command(failed.kind, failed.command.clone()));
    let (lines, ended) = link.output_of(&Bytes::default(), &text.into(), |_| {});
    for line in lines {
        sink.notify(Notice::Output(Stream::Out, line));
    }
    match ended {
        Ok(()) => Ok(true),
        Err(RuleError::Refused(_)) => {
            let (keyword, command) = (failed.kind.keyword(), printable(&failed.command));
            sink.notify(Notice::CommandFailed(format!("{keyword} \"{command}\" failed again")));
            Ok(false)
        }
        Err(RuleError::Broken(error)) => Err(error),
    }
}
