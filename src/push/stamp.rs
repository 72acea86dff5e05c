//! `::` rules: which sources are newer than a time stamp file. Their commands run here.

use super::source::Sources;
use crate::disk::command::Shell;
use crate::disk::{Effect, Owed, Runner, Subject, Tell};
use crate::job::{HookKind, Hooks, Job, Notice};
use crate::report::{Event, RuleLog};
use crate::tree::{Bytes, Time, cause};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

/// rdist 6 shows these commands with the assignment that it pastes before them.
struct Local<'a> {
    log: &'a RuleLog<'a>,
    assignment: Vec<u8>,
}

impl Tell for Local<'_> {
    fn tell(&mut self, notice: Notice) {
        match notice {
            Notice::Command(kind, command) => self.log.emit(&Event::Command {
                kind,
                command: &[&self.assignment[..], &command].concat(),
            }),
            other => self.log.pass_on(&other),
        }
    }
}

/// Returns the time that the stamp had.
pub fn run_stamp_rule(
    job: &Job,
    stamp: &Bytes,
    silence: Option<Duration>,
    log: &RuleLog<'_>,
) -> io::Result<Time> {
    let named = |error: io::Error| io::Error::other(format!("{stamp}: {}", cause(&error)));
    let meta = stamp.as_path().metadata().map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => {
            io::Error::other(format!("{}; make the time stamp with touch", named(error)))
        }
        _ => named(error),
    })?;
    let since = Time { seconds: meta.mtime(), nanos: meta.mtime_nsec() as u32 };
    // The stamp moves first, so that what changes during the scan is found next time.
    if !job.only_verifies() {
        crate::disk::machine::touch(stamp.as_path()).map_err(named)?;
    }
    let sources = Sources::scan(job);
    sources.report_errors(log);
    let is_newer = |found: &crate::tree::Found| {
        found.state().is_some_and(|state| state.kind.size().is_some() && state.mtime > since)
    };
    let names =
        sources.items().filter(|(_, found)| is_newer(found)).map(|(item, _)| sources.name(item));
    let newer: Vec<_> = names
        .map(|name| Subject { source: name.clone(), path: name, effect: Effect::File })
        .collect();
    let hooks = Hooks::new(&job.hooks);
    let mut runner =
        Runner::new(Hooks::new(&job.hooks), Shell { silence, ..Shell::default() }, Owed::default());
    let mut local = Local { log, assignment: Vec::new() };
    for subject in &newer {
        log.emit(&Event::Newer { source: &subject.source });
        local.assignment = [b"FILE=", &subject.source[..], b";"].concat();
        match job.only_verifies() {
            true => hooks
                .matching(HookKind::Special, &subject.source)
                .for_each(|hook| local.tell(Notice::Command(hook.kind, hook.command.clone()))),
            false => runner.landed(subject.clone(), &mut local)?,
        }
    }
    local.assignment.clear();
    match job.only_verifies() {
        true => Subject::closing_commands(&hooks, &newer).for_each(|(command, _)| {
            local.tell(Notice::Command(HookKind::Cmdspecial, command.clone()))
        }),
        false => runner.finish(&mut local)?,
    }
    Ok(since)
}
