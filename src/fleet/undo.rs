//! `--undo`: asks every host for its journals, chooses one run, and has the hosts revert it.
//!
//! Each host keeps its thread and its connection from the question to the revert.

use super::history::{self, needs_run_ids};
use super::lane::{Lane, Owner, context, framed, hang_up, notify_of_host};
use super::schedule::{self, HostEnd, Settings};
use super::slot::{Slot, Slots};
use super::undo_choice::{HostTraces, NoChoice, Order, Reach, Trace, TraceState, choose};
use crate::disk::run_record::{self, RecordedRun, Standing};
use crate::disk::undo::Undone;
use crate::disk::{Failures, Timing};
use crate::job::{Hooks, Job, Notice, RuleIdentity, RunId, UndoMode, UndoProgress};
use crate::report::{Event, Fault, HostLog, Log, RuleLog};
use crate::transport::Connection;
use crate::wire::{Features, Link, Reply, Request, Sender, Stop, out_of_turn};
use std::io;
use std::sync::Arc;
use tokio::sync::oneshot;
use tokio::task::{JoinHandle, JoinSet};

/// The rules of the distfile that the labels on the command line leave out.
pub struct Unselected(pub Vec<RuleIdentity>);

impl Unselected {
    pub(super) fn has(&self, rule: &RuleIdentity) -> bool {
        self.0
            .iter()
            .any(|other| other.key == rule.key || rule.label.is_some() && other.label == rule.label)
    }
}

struct Undo {
    settings: Settings,
    unselected: Option<Unselected>,
    mode: UndoMode,
    record: Vec<RecordedRun>,
}

/// What a host's thread waits for once it has told of its journals.
struct GoAhead {
    run: Option<RunId>,
    orders: Vec<Order>,
    slot: Slot,
    end: HostEnd,
}

/// A host that has been asked.
struct Waiting {
    log: HostLog,
    orders: Vec<Order>,
    go_ahead: oneshot::Sender<GoAhead>,
    thread: JoinHandle<()>,
}

/// Reverts the named run, or else the last, as far as it concerns these jobs.
pub fn undo(
    mut jobs: Vec<Job>,
    unselected: Option<Unselected>,
    (named, mode): (Option<RunId>, UndoMode),
    settings: Settings,
    log: &Arc<Log>,
) -> io::Result<Vec<HostLog>> {
    jobs.retain(Job::can_be_undone);
    let lanes = schedule::lanes(jobs, log);
    let logs = lanes.iter().map(|lane| lane.log.clone()).collect();
    let undo = Arc::new(Undo { settings, unselected, mode, record: run_record::all() });
    schedule::block_on(undo.conduct(lanes, named)).map(|()| logs)
}

impl Undo {
    async fn conduct(self: Arc<Self>, lanes: Vec<Lane>, named: Option<RunId>) {
        let (slots, mut hosts, mut answers) =
            (Slots::new(self.settings.concurrency.unwrap_or(1)), Vec::new(), Vec::new());
        for lane in lanes {
            let ((tell, answer), (go_ahead, told)) = (oneshot::channel(), oneshot::channel());
            let (undo, slot, log) = (self.clone(), slots.take().await, lane.log.clone());
            let thread = tokio::task::spawn_blocking(move || undo.serve(&lane, slot, tell, told));
            hosts.push(Waiting { log, orders: Vec::new(), go_ahead, thread });
            answers.push(answer);
        }
        let mut traces = Vec::new();
        for answer in answers {
            traces.push(answer.await.unwrap_or(HostTraces {
                reach: Reach::Silent,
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
        let start = |host: Waiting, slot, running: &mut JoinSet<()>, end| {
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
        lane: &Lane,
        slot: Slot,
        tell: oneshot::Sender<HostTraces>,
        told: oneshot::Receiver<GoAhead>,
    ) {
        let frame = lane.log.rules(lane.tasks.iter().map(|task| &task.rule.job));
        if let Owner::Host(host) = &lane.owner {
            frame.emit(&Event::Start { name: &host.name });
        }
        let mut line = history::connect(lane, &self.settings);
        let traces = match line.as_mut().map(|connection| self.ask(lane, connection)) {
            Ok(Ok(traces)) => traces,
            Ok(Err(stop)) => {
                line = hang_up(line, stop, &lane.log).inspect_err(|why| lane.log.fatal(why));
                self.recorded(lane, Reach::Silent)
            }
            Err(_) => self.recorded(lane, Reach::Silent),
        };
        drop(slot);
        let _ = tell.send(traces);
        let Ok(GoAhead { run, orders, slot: _slot, end }) = told.blocking_recv() else {
            let _ = line.map(|connection| connection.close(None, &lane.log));
            return;
        };
        end.after(|| {
            if let Ok(connection) = self.carry_out(lane, line, run.as_ref(), &orders) {
                connection.close(None, &lane.log);
            }
            if self.settings.concurrency.is_some() {
                frame.emit(&Event::Finish { name: &lane.log.name });
            }
        });
    }

    fn ask(&self, lane: &Lane, connection: &mut Connection) -> Result<HostTraces, Stop> {
        let link = match framed(connection, "--undo") {
            Ok(link) if link.features.has(Features::RUNS) => link,
            Ok(_) => return Ok(self.recorded(lane, Reach::Released)),
            // A classic server has kept no journal that the choice would have to allow for.
            Err(refusal) => {
                lane.log.rules([]).failure(Fault::File, &refusal.to_string());
                return Ok(HostTraces { reach: Reach::Answers, tasks: 0, traces: Vec::new() });
            }
        };
        let trace = |(journal, task): history::Match| Trace {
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
        let traces = history::matches(lane, link, self.unselected.as_ref())?
            .into_iter()
            .map(trace)
            .collect();
        Ok(HostTraces { reach: Reach::Answers, tasks: lane.tasks.len(), traces })
    }

    /// What the client's own record has of the lane's rules.
    fn recorded(&self, lane: &Lane, reach: Reach) -> HostTraces {
        let ours: Vec<_> = lane.tasks.iter().map(|task| task.rule.job.identity()).collect();
        // A server without run ids finds a journal only by the rule's key.
        let task_of = |rule: &RuleIdentity| {
            let is_selected =
                !self.unselected.as_ref().is_some_and(|unselected| unselected.has(rule));
            let edited = || {
                ours.iter()
                    .position(|ours| is_selected && reach == Reach::Silent && ours.resembles(rule))
            };
            ours.iter().position(|ours| ours.key == rule.key).or_else(edited)
        };
        let mut traces = Vec::new();
        for RecordedRun { run, rules, standings } in &self.record {
            let first = traces.len();
            for (number, rule) in (0..).zip(rules) {
                let state = match standings.get(&(lane.log.name.clone(), number)) {
                    Some(Standing::Changed) => TraceState::Due,
                    Some(Standing::Uncertain) => TraceState::Uncertain,
                    Some(Standing::Undone) => TraceState::Undone,
                    Some(Standing::Unchanged) | None => continue,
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
        lane: &Lane,
        mut line: Result<Connection, String>,
        run: Option<&RunId>,
        orders: &[Order],
    ) -> Result<Connection, String> {
        let Owner::Host(host) = &lane.owner else { return line };
        if let Some(run) = run.filter(|_| !orders.is_empty()) {
            lane.log.emit(&Event::Undoing { run, mode: self.mode });
        }
        let mut has_found = false;
        for order in orders {
            let Some(link) = line.as_mut().ok().and_then(Connection::link) else { break };
            let (task, request) = match *order {
                Order::Revert { task, journal } => (task, Request::Revert(journal, self.mode)),
                Order::RevertLast { task } if self.mode == UndoMode::Revert => {
                    (task, Request::Undo)
                }
                Order::RevertLast { .. } | Order::Unsure => {
                    let feature = if *order == Order::Unsure {
                        "telling this run from others"
                    } else {
                        "a preview of --undo"
                    };
                    lane.log.rules([]).failure(
                        Fault::File,
                        &format!("left alone: {}", needs_run_ids(feature, link)),
                    );
                    return line;
                }
            };
            let job = &lane.tasks[task].rule.job;
            let log = lane.log.rule(job);
            match revert(link, job, &request, &log) {
                Ok(reverted) => {
                    has_found |= reverted != Reverted::NoJournal;
                    if let Some(run) = run
                        .filter(|_| reverted != Reverted::Partly && self.mode == UndoMode::Revert)
                    {
                        run_record::mark_undone(run, &lane.log.name, &job.identity());
                        let mut failures = Failures::on_client(
                            host,
                            context(job, &self.settings),
                            &Hooks::new(&job.hooks),
                        );
                        failures.forgive(run);
                        let _ = failures.save();
                    }
                }
                Err(Stop::Refused(why)) => {
                    has_found = true;
                    log.failure(Fault::File, &why);
                }
                Err(stop) => {
                    line = hang_up(line, stop, &lane.log)
                        .inspect_err(|why| log.failure(Fault::Host, why))
                }
            }
            if self.mode == UndoMode::Revert {
                notify_of_host(job, &log, host);
            }
        }
        if line.is_ok() && !orders.is_empty() && !has_found && lane.expects_journal {
            let why =
                "nothing to undo: the host has no journal of these rules; -ojournal keeps one";
            lane.log.rules([]).failure(Fault::File, why);
        }
        line
    }
}

/// It concerns the whole run, so one host tells it. With none to answer, all has been said.
fn report_refusal(refusal: &NoChoice, hosts: &[Waiting], traces: &[HostTraces]) {
    let answering = hosts
        .iter()
        .zip(traces)
        .find(|(_, traces)| traces.reach != Reach::Silent && traces.tasks > 0);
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
) -> Result<Reverted, Stop> {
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
        Undone::NoJournal => Reverted::NoJournal,
        Undone::LastRun if has_left => Reverted::Partly,
        Undone::LastRun => Reverted::Wholly,
    })
}
