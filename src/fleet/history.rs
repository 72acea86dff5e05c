//! Asks hosts for their journals: for `--history`, and before an `--undo`.

use super::host_run::{HostError, HostRun, RunTarget, framed, hang_up};
use super::schedule::{self};
use super::settings::Settings;
use super::settings::Unselected;
use crate::fs::machine;
use crate::job::{Flag, Job, JournalSummary, Root, RunId, Timing, UndoProgress};
use crate::model::lock;
use crate::protocol::framed::{Features, Link, Reply, Request, RuleError, Sender, out_of_turn};
use crate::report::{Event, Fault, HostLog, Log, RunSummary};
use crate::transport::Connection;
use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};

/// A journal, with the place among its host's rules of the one that it belongs to.
pub(super) type MatchedJournal = (JournalSummary, usize);

/// The journals that concern `job`, or all of them.
fn journals(link: &mut Link, job: Option<&Job>) -> Result<Vec<JournalSummary>, RuleError> {
    /// Nothing else would stop a server that lists for ever.
    const MOST: usize = 100_000;
    let to_read = |root: &Root| Root { options: root.options.with(Flag::Verify), ..root.clone() };
    let roots: Vec<_> =
        job.iter().flat_map(|job| &job.targets).map(|target| to_read(&target.root)).collect();
    let (opening, mut all) =
        (job.map(|job| link.opening(job, &roots, Timing::AsReady)), Vec::new());
    let ask = |sender: &mut Sender| {
        opening.map_or(Ok(()), |opening| opening(sender))?;
        sender.send(&Request::Journals)
    };
    link.exchange(ask, |reply, _| {
        match reply {
            Reply::Journals(more) if all.len() < MOST => all.extend(more),
            // The lines of the host's own log.
            Reply::Notices(_) => {}
            _ => return Err(out_of_turn()),
        }
        Ok(())
    })?;
    Ok(all)
}

/// The journals of the host's rules, newest first. Each goes to the rule that it is most like.
pub(super) fn matches(
    host_run: &HostRun,
    link: &mut Link,
    unselected: Option<&Unselected>,
) -> Result<Vec<MatchedJournal>, RuleError> {
    let mut found = HashMap::new();
    for (task, job) in host_run.tasks.iter().map(|task| &task.rule.job).enumerate() {
        let ours = job.identity();
        let likeness = |journal: &JournalSummary| match &journal.origin {
            Some((_, theirs)) => [
                theirs.key == ours.key,
                ours.label.is_some() && theirs.label == ours.label,
                theirs.resembles(&ours),
            ],
            None => [true; 3],
        };
        let mut journals = journals(link, Some(job))?;
        // A label picks one rule's part of a run, and not what other rules did in its destination.
        if let Some(unselected) = unselected {
            journals.retain(|journal| {
                journal
                    .origin
                    .as_ref()
                    .is_none_or(|(_, rule)| rule.key == ours.key || !unselected.has(rule))
            });
            let run =
                |journal: &JournalSummary| journal.origin.as_ref().map(|(run, _)| run.id.clone());
            let all: Vec<_> =
                journals.iter().map(|journal| (run(journal), likeness(journal))).collect();
            journals.retain(|journal| {
                !all.iter().any(|(id, other)| *id == run(journal) && *other > likeness(journal))
            });
        }
        for journal in journals {
            let likeness = likeness(&journal);
            if found.get(&journal.id).is_none_or(|(best, _)| *best < likeness) {
                found.insert(journal.id, (likeness, (journal, task)));
            }
        }
    }
    let mut found: Vec<MatchedJournal> = found.into_values().map(|(_, found)| found).collect();
    found.sort_by_key(|(journal, _)| std::cmp::Reverse((journal.opened, journal.id.number)));
    Ok(found)
}

/// Logs in for the sake of the host's journals, which a classic server does not keep.
pub(super) fn connect(host_run: &HostRun, settings: &Settings) -> Result<Connection, HostError> {
    let RunTarget::Host(host) = &host_run.target else {
        return Err(HostError::Stamp);
    };
    settings
        .dialer
        .connect(host, &|_| false, &host_run.log)
        .map_err(HostError::Start)
        .inspect_err(|why| host_run.log.fatal(&why.to_string()))
}

fn journals_of_host(
    host_run: &HostRun,
    settings: &Settings,
    unselected: Option<&Unselected>,
) -> Vec<JournalSummary> {
    let Ok(mut connection) = connect(host_run, settings) else { return Vec::new() };
    let listed = framed(&mut connection, "--history").and_then(|link| match unselected {
        _ if !link.features.has(Features::RUNS) => Err(link.too_old_for("--history")),
        Some(_) => Ok(matches(host_run, link, unselected)?
            .into_iter()
            .map(|(journal, _)| journal)
            .collect()),
        None => journals(link, None),
    });
    match listed {
        Ok(journals) => {
            connection.close(&host_run.log);
            journals
        }
        Err(stop) => {
            let _ = hang_up(Ok(connection), stop, &host_run.log)
                .inspect_err(|why| host_run.log.rules([]).failure(Fault::Host, &why.to_string()));
            Vec::new()
        }
    }
}

/// Puts the journals of all hosts together, newest run first. One without an id stands alone.
fn summarise(hosts: &[(String, Vec<JournalSummary>)]) -> Vec<RunSummary> {
    let (mut runs, mut by_id) = (Vec::<RunSummary>::new(), HashMap::<RunId, usize>::new());
    for (host, journals) in hosts {
        for JournalSummary { origin, opened, counts, undo, .. } in journals {
            let run = origin.as_ref().map(|(run, _)| run);
            let at =
                run.map_or(runs.len(), |run| *by_id.entry(run.id.clone()).or_insert(runs.len()));
            if at == runs.len() {
                let time = run.map_or(*opened, |run| run.started);
                runs.push(RunSummary {
                    run: run.cloned(),
                    time,
                    undo: *undo,
                    ..RunSummary::default()
                });
            }
            let summary = &mut runs[at];
            if summary.hosts.last() != Some(host) {
                summary.hosts.push(host.clone());
            }
            if let Some((_, rule)) =
                origin.as_ref().filter(|(_, rule)| !summary.rules.contains(&rule.title))
            {
                summary.rules.push(rule.title.clone());
            }
            summary.counts.installed = summary.counts.installed.saturating_add(counts.installed);
            summary.counts.updated = summary.counts.updated.saturating_add(counts.updated);
            summary.counts.removed = summary.counts.removed.saturating_add(counts.removed);
            if summary.undo != *undo {
                summary.undo = UndoProgress::Begun;
            }
        }
    }
    runs.sort_by_key(|summary| std::cmp::Reverse(summary.time));
    runs
}

/// Lists the journalled runs of the jobs' hosts: all of them, or with labels those of the jobs.
pub fn list_history(
    mut jobs: Vec<Job>,
    unselected: Option<Unselected>,
    settings: Settings,
    log: &Arc<Log>,
) -> io::Result<Vec<HostLog>> {
    jobs.retain(|job| !job.hosts().is_empty());
    let host_runs = schedule::host_runs(jobs, log);
    let logs: Vec<_> = host_runs.iter().map(|host_run| host_run.log.clone()).collect();
    let shared = Arc::new((settings, unselected, Mutex::new(HashMap::new())));
    let start = |host_run: HostRun,
                 slot,
                 running: &mut tokio::task::JoinSet<()>,
                 end: schedule::HostEnd| {
        let shared = shared.clone();
        running.spawn_blocking(move || {
            let ((settings, unselected, found), _slot) = (&*shared, slot);
            end.after(|| {
                let journals = journals_of_host(&host_run, settings, unselected.as_ref());
                lock(found).insert(host_run.log.name.clone(), journals);
            });
        });
    };
    schedule::block_on(
        &shared.0.dialer.cancel,
        schedule::conduct(vec![host_runs], |host_run| &host_run.log, &shared.0, start),
    )?;
    let mut found = lock(&shared.2);
    let hosts: Vec<_> = logs.iter().filter_map(|log| found.remove_entry(&log.name)).collect();
    let own = log.unlisted(machine::host_name().into());
    for summary in summarise(&hosts) {
        own.emit(&Event::Run(&summary));
    }
    Ok(logs)
}
