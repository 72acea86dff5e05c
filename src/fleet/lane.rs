//! One host's rules, in order, over one connection.

use super::meeting::Ticket;
use super::schedule::{Mode, Settings};
use crate::disk::machine;
use crate::disk::undo::Undone;
use crate::job::{Flag, Host, Job};
use crate::push::{self, Preview, Push, Sources, Vote};
use crate::report::{Event, Fault, HostLog, Letter, RuleLog};
use crate::transport::{Connection, Peer};
use crate::tree::{Bytes, cause};
use crate::twoway::{self, HeadStart};
use crate::wire::{Link, Stop};
use std::sync::{Arc, OnceLock};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A job, with what its hosts share. It is freed when the last of them is done with it.
pub struct Rule {
    pub number: usize,
    pub job: Job,
    pub sources: OnceLock<Sources>,
    pub shared: twoway::Shared,
}

#[derive(Clone)]
pub enum Owner {
    Host(Host),
    Stamp(Bytes),
}

impl Owner {
    pub fn name(&self) -> String {
        match self {
            Self::Host(host) => host.to_string(),
            Self::Stamp(stamp) => stamp.to_string(),
        }
    }
}

pub struct Task {
    pub rule: Arc<Rule>,
    /// As this rule writes it.
    pub owner: Owner,
    pub ticket: Option<Ticket>,
}

/// One of the `-M` places for a host at work.
pub struct Slot {
    all: Arc<Semaphore>,
    permit: Option<OwnedSemaphorePermit>,
}

impl Slot {
    pub async fn take(all: &Arc<Semaphore>) -> Self {
        Self { all: all.clone(), permit: all.clone().acquire_owned().await.ok() }
    }

    /// Lets another host have the place while this one waits.
    fn lend<T>(&mut self, wait: impl FnOnce() -> T) -> T {
        self.permit = None;
        let result = wait();
        *self = tokio::runtime::Handle::current().block_on(Self::take(&self.all));
        result
    }
}

pub struct Lane {
    pub owner: Owner,
    pub log: HostLog,
    pub tasks: Vec<Task>,
    /// Whether it is an error that `--undo` finds none.
    pub expects_journal: bool,
}

impl Lane {
    pub fn run(mut self, settings: &Settings, slot: &mut Slot) {
        let first = self.tasks.first().map(|task| task.rule.clone());
        let frame = self.log.rules(self.tasks.iter().map(|task| &task.rule.job));
        if let Owner::Host(host) = &self.owner {
            frame.emit(&Event::Start { name: &host.name });
        }
        // The first rule's sources are scanned while the login is under way.
        if let (Some(rule), Owner::Host(_), Mode::Update(_)) =
            (first.clone().filter(|rule| !rule.job.any(Flag::TwoWay)), &self.owner, settings.mode)
            && rule.sources.get().is_none()
        {
            tokio::task::spawn_blocking(move || {
                _ = rule.sources.get_or_init(|| Sources::scan(&rule.job))
            });
        }
        let tasks = std::mem::take(&mut self.tasks);
        match &self.owner {
            Owner::Host(host) => {
                let two_way =
                    first.filter(|rule| rule.job.any(Flag::TwoWay) && settings.mode != Mode::Undo);
                std::thread::scope(|scope| {
                    let head_start = two_way.as_ref().and_then(|rule| {
                        HeadStart::begin(scope, &rule.job, host, &settings.dialer, &self.log)
                    });
                    self.serve(host, tasks, settings, slot, head_start)
                })
            }
            Owner::Stamp(stamp) => {
                tasks.iter().for_each(|task| self.compare_dates(&task.rule.job, stamp, settings))
            }
        }
        if settings.concurrency.is_some() {
            frame.emit(&Event::Finish { name: &self.log.name });
        }
    }

    fn compare_dates(&self, job: &Job, stamp: &Bytes, settings: &Settings) {
        let log = self.log.rule(job);
        let since = push::run_stamp_rule(job, stamp, settings.dialer.patience(), &log);
        let since = since.map_err(|error| log.failure(Fault::File, &cause(&error)));
        notify(
            job,
            &log,
            None,
            &since.map_or(format!("files updated after {stamp}"), |since| {
                format!("files updated after {since}")
            }),
        );
    }

    fn serve(
        &self,
        host: &Host,
        mut tasks: Vec<Task>,
        settings: &Settings,
        slot: &mut Slot,
        head_start: Option<HeadStart<'_>>,
    ) {
        let will_do = |dialect| match settings.mode {
            Mode::Update(preview) => {
                tasks.iter().all(|task| push::lacking(&task.rule.job, preview, dialect).is_none())
            }
            Mode::Undo => false,
        };
        let mut line = settings
            .dialer
            .connect(host, &will_do, &self.log)
            .inspect_err(|why| self.log.fatal(why));
        let mut work = Work {
            settings,
            slot,
            may_remove: settings.max_delete,
            undone: Undone::NoJournal,
            head_start,
        };
        if let (Ok(connection), Mode::Update(_), Some(most)) =
            (&mut line, settings.mode, settings.max_delete)
            && let Err(stop) = self.check_removals(host, &tasks, connection, most)
        {
            line = self.hang_up(line, stop).inspect_err(|why| self.log.fatal(why));
        }
        if settings.mode == Mode::Undo {
            tasks.reverse();
        }
        for Task { rule, owner, ticket } in tasks {
            let (mut log, job) = (self.log.rule(&rule.job), &rule.job);
            let host = if let Owner::Host(host) = &owner { host } else { host };
            match line.as_mut().map(|connection| work.run(&rule, host, connection, ticket, &log)) {
                Ok(Ok(())) => {}
                Ok(Err(Stop::Refused(why))) => log.failure(Fault::File, &why),
                Ok(Err(stop)) => {
                    line = self.hang_up(line, stop).inspect_err(|why| log.failure(Fault::Host, why))
                }
                Err(why) => log.recall(why),
            }
            notify(
                job,
                &log,
                Some(&host.name),
                &format!("files updated by rdist from {} to {host}", machine::host_name()),
            );
        }
        if let Ok(connection) = line {
            if settings.mode == Mode::Undo
                && self.expects_journal
                && work.undone == Undone::NoJournal
                && self.log.tally.errors() == 0
            {
                self.log.rules([]).failure(
                    Fault::File,
                    "nothing to undo: the host has no journal of these rules; -ojournal keeps one",
                );
            }
            connection.close(None, &self.log);
        }
    }

    fn hang_up(&self, line: Result<Connection, String>, stop: Stop) -> Result<Connection, String> {
        Err(match stop {
            Stop::Broken(error) => line?.close(Some(error), &self.log).unwrap_or_default(),
            Stop::Refused(why) => line?.close(None, &self.log).unwrap_or(why),
        })
    }

    /// A host with several rules must not be changed by the first before the last is refused.
    fn check_removals(
        &self,
        host: &Host,
        tasks: &[Task],
        connection: &mut Connection,
        most: usize,
    ) -> Result<(), Stop> {
        if matches!(tasks, [only] if only.rule.job.targets.len() == 1) {
            return Ok(());
        }
        let mut count = 0;
        for Rule { job, .. } in tasks
            .iter()
            .map(|task| &*task.rule)
            .filter(|rule| rule.job.any(Flag::Remove) && !rule.job.any(Flag::TwoWay))
        {
            // An earlier rule may yet change the sources, so this scan is not the one that is shared.
            let push = Push {
                job,
                sources: &OnceLock::new(),
                host,
                log: &self.log.rule(job),
                preview: Preview::Lines,
            };
            count += match push.count_removals(&mut connection.peer) {
                // The rule's own turn will report it.
                Err(Stop::Refused(_)) => 0,
                counted => counted?,
            };
        }
        if count > most { Err(Push::too_many_removals(count)) } else { Ok(()) }
    }
}

struct Work<'a, 's> {
    /// For the first rule.
    head_start: Option<HeadStart<'s>>,
    settings: &'a Settings,
    slot: &'a mut Slot,
    may_remove: Option<usize>,
    undone: Undone,
}

fn framed<'a>(connection: &'a mut Connection, feature: &str) -> Result<&'a mut Link, Stop> {
    match &mut connection.peer {
        Peer::Framed(link) => Ok(link),
        Peer::Classic(_) => Err(push::needs_our_server(feature)),
    }
}

impl Work<'_, '_> {
    fn run(
        &mut self,
        rule: &Rule,
        host: &Host,
        connection: &mut Connection,
        ticket: Option<Ticket>,
        log: &RuleLog<'_>,
    ) -> Result<(), Stop> {
        let (job, slot, head_start) = (&rule.job, &mut *self.slot, self.head_start.take());
        let Mode::Update(preview) = self.settings.mode else {
            if push::undo(framed(connection, "--undo")?, job, log)? == Undone::LastRun {
                self.undone = Undone::LastRun;
            }
            return Ok(());
        };
        if job.targets.is_empty() {
            return Err(Stop::Refused("the rule has no files to update".into()));
        }
        if job.any(Flag::TwoWay) {
            let run = twoway::RuleRun {
                job,
                host,
                log,
                shared: &rule.shared,
                manner: self.settings.manner,
                preview,
            };
            let gather = || ticket.into_iter().for_each(|ticket| slot.lend(|| ticket.gather()));
            return run.run(
                &self.settings.dialer,
                framed(connection, "twoway")?,
                self.may_remove.as_mut(),
                head_start,
                gather,
            );
        }
        let vote =
            ticket.map(|ticket| Box::new(|ready| slot.lend(|| ticket.vote(ready))) as Vote<'_>);
        Push { job, sources: &rule.sources, host, log, preview }.run(
            &mut connection.peer,
            self.may_remove.as_mut(),
            vote,
        )
    }
}

fn notify(job: &Job, log: &RuleLog<'_>, host: Option<&str>, subject: &str) {
    let Some(body) = log.news().filter(|_| !job.only_verifies()) else { return };
    for to in job.notify.iter().filter(|to| !to.is_empty()) {
        log.emit(&Event::Notify { host, to });
        if let Err(why) = (Letter { to, host, subject, body: &body }).send() {
            log.failure(Fault::Command, &why);
        }
    }
}
