//! `::` rules: which sources are newer than a time stamp file. Their commands run here.

use super::scans::SharedScans;
use super::source::Sources;
use crate::hooks::{HookRunner, NoticeSink, Owed, Shell};
use crate::job::{ChangeEffect, ChangedPath, HookKind, Hooks, Job, Notice};
use crate::model::{Bytes, Found, Time, cause};
use crate::report::{Event, RuleLog};
use crate::sys::{self, Heartbeat};
use crate::transport::Dialer;
use std::io;
use std::os::unix::fs::MetadataExt;

/// rdist 6 shows these commands with the assignment that it pastes before them.
struct StampSink<'a> {
    log: &'a RuleLog<'a>,
    assignment: Vec<u8>,
}

impl NoticeSink for StampSink<'_> {
    fn notify(&mut self, notice: Notice) {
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
    dialer: &Dialer,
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
        sys::touch(stamp.as_path()).map_err(named)?;
    }
    let sources = Sources::scan(job, SharedScans::for_rule(job), &dialer.cancel);
    sources.report_errors(log);
    let is_newer = |found: &Found| {
        found.state().is_some_and(|state| state.kind.size().is_some() && state.mtime > since)
    };
    let names =
        sources.items().filter(|(_, found)| is_newer(found)).map(|(item, _)| sources.name(item));
    let newer: Vec<_> = names
        .map(|name| ChangedPath { source: name.clone(), path: name, effect: ChangeEffect::File })
        .collect();
    let hooks = Hooks::new(&job.hooks);
    let mut runner = HookRunner::new(
        Hooks::new(&job.hooks),
        Shell {
            silence: dialer.idle_timeout(),
            heartbeat: Heartbeat::new(&dialer.cancel),
            ..Shell::default()
        },
        Owed::default(),
    );
    let mut local = StampSink { log, assignment: Vec::new() };
    for changed_path in &newer {
        log.emit(&Event::Newer { source: &changed_path.source });
        local.assignment = [b"FILE=", &changed_path.source[..], b";"].concat();
        match job.only_verifies() {
            true => {
                for hook in hooks.matching(HookKind::Special, &changed_path.source) {
                    local.notify(Notice::Command(hook.kind, hook.command.clone()));
                }
            }
            false => runner.applied(changed_path.clone(), &mut local)?,
        }
    }
    local.assignment.clear();
    match job.only_verifies() {
        true => {
            for (command, _) in ChangedPath::closing_commands(&hooks, &newer) {
                local.notify(Notice::Command(HookKind::Cmdspecial, command.clone()))
            }
        }
        false => runner.finish(&mut local)?,
    }
    Ok(since)
}
