//! `--undo`: asks every host for its journals, chooses one run, and has the hosts revert it.
//!
//! Each host keeps its thread and its connection from the question to the revert.

use super::history;
use super::host_run::{HostError, HostRun, RunTarget, framed, hang_up, run_info};
use super::notify::notify_of_host;
use super::schedule::{self, HostEnd};
use super::settings::Settings;
use super::settings::Unselected;
use super::slot::{HostSlot, HostSlots};
use super::undo_choice::{HostReach, HostTraces, NoChoice, Trace, TraceState, UndoOrder, choose};
use crate::hooks::Failures;
use crate::job::{
    Hooks, Job, Notice, RuleIdentity, RuleKey, RunId, Timing, UndoMode, UndoProgress, UndoResult,
};
use crate::protocol::framed::{Features, Link, Reply, Request, RuleError, Sender, out_of_turn};
use crate::report::{Event, Fault, HostLog, Log, RuleLog};
use crate::state::{RecordedRun, RuleEffect, runs};
use crate::transport::Connection;
use std::io;
use std::sync::Arc;
use tokio::sync::oneshot;
use tokio::task::{JoinHandle, JoinSet};

struct UndoRun {
    settings: Settings,
    unselected: Option<Unselected>,
    mode: UndoMode,
    record: Vec<RecordedRun>,
}

/// What a host's thread waits for once it has told of its journals.
struct GoAhead {
    run: Option<RunId>,
    orders: Vec<UndoOrder>,
    slot: HostSlot,
    end: HostEnd,
}

/// A host that has been asked.
struct WaitingHost {
    rules: Vec<RuleKey>,
    log: HostLog,
    orders: Vec<UndoOrder>,
    go_ahead: oneshot::Sender<GoAhead>,
    thread: JoinHandle<()>,
}

/// Reverts the named run, or else the last, as far as it concerns these jobs.
pub fn undo_run(
    mut jobs: Vec<Job>,
    unselected: Option<Unselected>,
    (named, mode): (Option<RunId>, UndoMode),
    settings: Settings,
    log: &Arc<Log>,
) -> io::Result<Vec<HostLog>> {
    jobs.retain(Job::can_be_undone);
    let host_runs = schedule::host_runs(jobs, log);
    let logs = host_runs.iter().map(|host_run| host_run.log.clone()).collect();
    let undo = Arc::new(UndoRun { settings, unselected, mode, record: runs::all() });
    schedule::block_on(&undo.settings.dialer.cancel.clone(), undo.conduct(host_runs, named))
        .map(|()| logs)
}

impl UndoRun {
    async fn conduct(self: Arc<Self>, host_runs: Vec<HostRun>, named: Option<RunId>) {
        let (slots, mut hosts, mut answers) =
            (HostSlots::new(self.settings.concurrency.unwrap_or(1)), Vec::new(), Vec::new());
        for host_run in host_runs {
            let rules = host_run.tasks.iter().map(|task| task.rule.job.key).collect();
            let ((tell, answer), (go_ahead, told)) = (oneshot::channel(), oneshot::channel());
            let (undo, slot, log) = (self.clone(), slots.take().await, host_run.log.clone());
            let thread =
                tokio::task::spawn_blocking(move || undo.serve(&host_run, slot, tell, told));
            hosts.push(WaitingHost { log, rules, orders: Vec::new(), go_ahead, thread });
            answers.push(answer);
        }
        let mut traces = Vec::new();
        for answer in answers {
            traces.push(answer.await.unwrap_or(HostTraces {
                reach: HostReach::Silent,
                tasks: 0,
                traces: Vec::new(),
            }));
        }
        let is_recorded = |run: &RunId| self.record.iter().any(|recorded| recorded.run.id == *run);
        let mut run = None;
        match choose(&traces, named.as_ref(), is_recorded) {
            Ok(choice) => {
                run = choice.run;
                for (host, orders) in hosts.iter_mut().zip(choice.orders) {
                    host.orders = orders;
                }
            }
            Err(refusal) => report_refusal(&refusal, &hosts, &traces),
        }
        if let Some(recorded) =
            self.record.iter().find(|recorded| Some(&recorded.run.id) == run.as_ref())
        {
            report_lost_journals(recorded, &hosts, &traces);
        }
        let start = |host: WaitingHost, slot, running: &mut JoinSet<()>, end| {
            let _ =
                host.go_ahead.send(GoAhead { run: run.clone(), orders: host.orders, slot, end });
            running.spawn(async { _ = host.thread.await });
        };
        let waves = match &self.settings.waves {
            Some(waves) => waves.split(hosts),
            None => vec![hosts],
        };
        schedule::conduct(waves, |host| &host.log, &self.settings, start).await;
    }

    /// One host's thread.
    fn serve(
        &self,
        host_run: &HostRun,
        slot: HostSlot,
        tell: oneshot::Sender<HostTraces>,
        told: oneshot::Receiver<GoAhead>,
    ) {
        let frame = host_run.log.rules(host_run.tasks.iter().map(|task| &task.rule.job));
        if let RunTarget::Host(host) = &host_run.target {
            frame.emit(&Event::Start { name: &host.name });
        }
        let mut line = history::connect(host_run, &self.settings);
        let traces = match line.as_mut().map(|connection| self.ask(host_run, connection)) {
            Ok(Ok(traces)) => traces,
            Ok(Err(stop)) => {
                line = hang_up(line, stop, &host_run.log)
                    .inspect_err(|why| host_run.log.fatal(&why.to_string()));
                self.recorded(host_run, HostReach::Silent)
            }
            Err(_) => self.recorded(host_run, HostReach::Silent),
        };
        drop(slot);
        let _ = tell.send(traces);
        let Ok(GoAhead { run, orders, slot: _slot, end }) = told.blocking_recv() else {
            let _ = line.map(|connection| connection.close(&host_run.log));
            return;
        };
        end.after(|| {
            if let Ok(connection) = self.carry_out(host_run, line, run.as_ref(), &orders) {
                connection.close(&host_run.log);
            }
            if self.settings.concurrency.is_some() {
                frame.emit(&Event::Finish { name: &host_run.log.name });
            }
        });
    }

    fn ask(
        &self,
        host_run: &HostRun,
        connection: &mut Connection,
    ) -> Result<HostTraces, RuleError> {
        let link = match framed(connection, "--undo") {
            Ok(link) if link.features.has(Features::RUNS) => link,
            Ok(_) => return Ok(self.recorded(host_run, HostReach::Released)),
            // A classic server has kept no journal that the choice would have to allow for.
            Err(refusal) => {
                host_run.log.rules([]).failure(Fault::File, &refusal.to_string());
                return Ok(HostTraces { reach: HostReach::Answers, tasks: 0, traces: Vec::new() });
            }
        };
        let trace = |(journal, task): history::MatchedJournal| Trace {
            run: journal.origin.map(|(run, _)| run),
            opened: journal.opened,
            task,
            journal: Some(journal.id),
            state: if journal.undo == UndoProgress::Finished {
                TraceState::Undone
            } else {
                TraceState::Due
            },
        };
        let matched = history::matches(host_run, link, self.unselected.as_ref())?;
        let mut traces: Vec<_> = matched.into_iter().map(trace).collect();
        // The host has been upgraded since these runs, whose ids only the client's record has.
        let mut recorded = self.recorded(host_run, HostReach::Answers).traces;
        for trace in traces.iter_mut().filter(|trace| trace.run.is_none()) {
            if let Some(at) = recorded.iter().position(|known| known.task == trace.task) {
                trace.run = recorded.remove(at).run;
            }
        }
        Ok(HostTraces { reach: HostReach::Answers, tasks: host_run.tasks.len(), traces })
    }

    /// What the client's own record has of a host's rules. For a host that answers, that is only
    /// what it does not know itself.
    fn recorded(&self, host_run: &HostRun, reach: HostReach) -> HostTraces {
        let ours: Vec<_> = host_run.tasks.iter().map(|task| task.rule.job.identity()).collect();
        // A server without run ids finds a journal only by the rule's key.
        let task_of = |rule: &RuleIdentity| {
            let is_selected =
                !self.unselected.as_ref().is_some_and(|unselected| unselected.has(rule));
            let edited = || {
                ours.iter().position(|ours| {
                    is_selected && reach == HostReach::Silent && ours.resembles(rule)
                })
            };
            ours.iter().position(|ours| ours.key == rule.key).or_else(edited)
        };
        let mut traces = Vec::new();
        for RecordedRun { run, rules, effects } in &self.record {
            let first = traces.len();
            for (number, rule) in (0..).zip(rules) {
                let state = match effects.get(&(host_run.log.name.clone(), number)) {
                    Some(RuleEffect::ChangedWithoutId) => TraceState::Due,
                    _ if reach == HostReach::Answers => continue,
                    Some(RuleEffect::Changed) => TraceState::Due,
                    Some(RuleEffect::Uncertain) => TraceState::Uncertain,
                    Some(RuleEffect::Undone) => TraceState::Undone,
                    Some(RuleEffect::Unchanged) | None => continue,
                };
                let trace = |task| Trace {
                    run: Some(run.clone()),
                    opened: run.started,
                    task,
                    journal: None,
                    state,
                };
                traces.extend(task_of(rule).map(trace));
            }
            traces[first..].sort_by_key(|trace| std::cmp::Reverse(trace.task));
        }
        HostTraces { reach, tasks: ours.len(), traces }
    }

    fn carry_out(
        &self,
        host_run: &HostRun,
        mut line: Result<Connection, HostError>,
        run: Option<&RunId>,
        orders: &[UndoOrder],
    ) -> Result<Connection, HostError> {
        let RunTarget::Host(host) = &host_run.target else { return line };
        if let Some(run) = run.filter(|_| !orders.is_empty()) {
            host_run.log.emit(&Event::Undoing { run, mode: self.mode });
        }
        let mut has_found = false;
        for order in orders {
            let Some(link) = line.as_mut().ok().and_then(Connection::link) else { break };
            let (task, request) = match *order {
                UndoOrder::Revert { task, journal } => (task, Request::Revert(journal, self.mode)),
                UndoOrder::RevertLast { task } if self.mode == UndoMode::Revert => {
                    (task, Request::Undo)
                }
                UndoOrder::RevertLast { .. } | UndoOrder::Unsure => {
                    let feature = if *order == UndoOrder::Unsure {
                        "telling this run from others"
                    } else {
                        "a preview of --undo"
                    };
                    host_run.log.rules([]).failure(
                        Fault::File,
                        &format!("left alone: {}", link.too_old_for(feature)),
                    );
                    return line;
                }
            };
            let job = &host_run.tasks[task].rule.job;
            let log = host_run.log.rule(job);
            match revert(link, job, &request, &log) {
                Ok(reverted) => {
                    has_found |= reverted != Reverted::NoJournal;
                    if let Some(run) = run
                        .filter(|_| reverted != Reverted::Partly && self.mode == UndoMode::Revert)
                    {
                        runs::mark_undone(run, &host_run.log.name, &job.identity());
                        let mut failures = Failures::on_client(
                            host,
                            run_info(job, &self.settings),
                            &Hooks::new(&job.hooks),
                        );
                        failures.forget_run(run);
                        let _ = failures.save();
                    }
                }
                Err(RuleError::Refused(why)) => {
                    has_found = true;
                    log.failure(Fault::File, &why);
                }
                Err(stop) => {
                    line = hang_up(line, stop, &host_run.log)
                        .inspect_err(|why| log.failure(Fault::Host, &why.to_string()))
                }
            }
            if self.mode == UndoMode::Revert {
                notify_of_host(job, &log, host);
            }
        }
        if line.is_ok() && !orders.is_empty() && !has_found && host_run.expects_journal {
            let why =
                "nothing to undo: the host has no journal of these rules; -ojournal keeps one";
            host_run.log.rules([]).failure(Fault::File, why);
        }
        line
    }
}

/// A host that the run has changed may have dropped its journal for those of later runs.
fn report_lost_journals(recorded: &RecordedRun, hosts: &[WaitingHost], traces: &[HostTraces]) {
    let run = &recorded.run;
    for (host, found) in
        hosts.iter().zip(traces).filter(|(_, found)| found.reach == HostReach::Answers)
    {
        let is_lost = |(number, rule): (u32, &RuleIdentity)| {
            recorded.effects.get(&(host.log.name.clone(), number)) == Some(&RuleEffect::Changed)
                && host.rules.contains(&rule.key)
        };
        let is_found = found.traces.iter().any(|trace| trace.run.as_ref() == Some(run));
        if !is_found && found.tasks > 0 && (0..).zip(&recorded.rules).any(is_lost) {
            let why = format!("cannot undo: the host no longer has its journal of run {}", run.id);
            host.log.rules([]).failure(Fault::File, &why);
        }
    }
}

/// It concerns the whole run, so one host tells it. With none to answer, all has been said.
fn report_refusal(refusal: &NoChoice, hosts: &[WaitingHost], traces: &[HostTraces]) {
    let answering = hosts
        .iter()
        .zip(traces)
        .find(|(_, traces)| traces.reach != HostReach::Silent && traces.tasks > 0);
    if let Some((host, _)) = answering {
        host.log.rules([]).failure(Fault::File, &refusal.to_string());
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reverted {
    NoJournal,
    Partly,
    Wholly,
}

fn revert(
    link: &mut Link,
    job: &Job,
    request: &Request,
    log: &RuleLog<'_>,
) -> Result<Reverted, RuleError> {
    let (opening, mut undone, mut has_left) =
        (link.opening(job, &[], Timing::AsReady), None, false);
    let send = |sender: &mut Sender| {
        opening(sender)?;
        sender.send(request)?;
        sender.send(&Request::Finish)
    };
    link.exchange(send, |reply, _| {
        match reply {
            Reply::Notices(notices) => {
                for notice in &notices {
                    has_left |= matches!(notice, Notice::FailureOn(..));
                    log.pass_on(notice);
                }
            }
            Reply::Undone(result) => undone = Some(result),
            _ => return Err(out_of_turn()),
        }
        Ok(())
    })?;
    Ok(match undone.ok_or_else(out_of_turn)? {
        UndoResult::NoJournal => Reverted::NoJournal,
        UndoResult::LastRun if has_left => Reverted::Partly,
        UndoResult::LastRun => Reverted::Wholly,
    })
}
