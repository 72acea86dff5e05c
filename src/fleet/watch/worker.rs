//! One host's thread: it keeps a connection up, and runs what it is given over that.

use super::assignment::{Assignment, Occasion, Report, RoundResult, ServerKind, Task};
use super::backlog::{Backlog, RuleNumber};
use super::retry::{FIRST_RETRY, LONGEST_RETRY};
use super::rules::{HostNumber, RuleSet, TreeRole};
use crate::fleet::host_run::run_watched;
use crate::fleet::notify::notify_of_host;
use crate::fleet::settings::Settings;
use crate::fleet::slot::{HostSlot, HostSlots};
use crate::fs::machine;
use crate::job::{Extent, Flag, Host, RuleFocus};
use crate::model::{RelPath, RootId, join, lock, printable, tidy};
use crate::protocol::framed::{Features, IdleEnd, Link, RuleError, WatchNews};
use crate::report::{Count, Event, Fault, HostLog, Log};
use crate::sync::deletion_brake::DeletionBrake;
use crate::sync::push::Preview;
use crate::sync::push::classic::lacking;
use crate::sync::twoway::{PairMemory, WatchedPairs};
use crate::sync::watched::{Coverage, Remainder, WatchedRun};
use crate::sys::Waker;
use crate::transport::{Connection, Dialer, Peer, StartError};
use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

/// What all the workers have in common.
#[derive(Clone)]
pub struct WorkerContext {
    pub log: Arc<Log>,
    pub slots: HostSlots,
    /// For the first logins. A later one waits for nobody.
    pub logins: HostSlots,
    pub reports: mpsc::Sender<(WorkerId, Report)>,
    pub coordinator: Arc<Waker>,
}

/// A host that is dropped from the rules and then added again gets a new worker, while the old one may
/// still be at work. So a host's name does not tell whose report it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct WorkerId(u64);

/// The coordinator's end of a worker, which ends when it is dropped.
pub struct WorkerHandle {
    pub id: WorkerId,
    orders: Option<mpsc::Sender<Assignment>>,
    waker: Arc<Waker>,
}

impl WorkerHandle {
    pub fn start(
        (rules, host): (&Arc<RuleSet>, HostNumber),
        dialer: Dialer,
        brake: Arc<Mutex<DeletionBrake>>,
        shared: &WorkerContext,
    ) -> io::Result<Self> {
        let ((sender, orders), waker) = (mpsc::channel(), Waker::new()?);
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let id = WorkerId(COUNT.fetch_add(1, Ordering::Relaxed));
        let mut worker = Worker {
            id,
            name: rules.hosts[host].name.clone(),
            rules: (rules.clone(), host),
            dialer,
            shared: shared.clone(),
            orders,
            waker: waker.clone(),
            brake,
            pairs: Mutex::default(),
            watched: None,
            unsettled: Vec::new(),
            retry: FIRST_RETRY,
        };
        let runtime = tokio::runtime::Handle::current();
        std::thread::Builder::new().stack_size(machine::STACK).spawn(move || {
            let _entered = runtime.enter();
            worker.live();
            worker.report(Report::Ended);
        })?;
        Ok(Self { id, orders: Some(sender), waker })
    }

    pub fn assign(&self, assignment: Assignment) {
        // A worker outlives its handle.
        let _ = self.orders.as_ref().map(|orders| orders.send(assignment));
        self.waker.wake();
    }
}

impl Drop for WorkerHandle {
    fn drop(&mut self) {
        self.orders = None;
        self.waker.wake();
    }
}

/// The coordinator has no more use for the worker.
struct Dismissed;

struct Worker {
    id: WorkerId,
    name: String,
    /// As of the last assignment.
    rules: (Arc<RuleSet>, HostNumber),
    dialer: Dialer,
    shared: WorkerContext,
    orders: mpsc::Receiver<Assignment>,
    waker: Arc<Waker>,
    brake: Arc<Mutex<DeletionBrake>>,
    pairs: Mutex<PairMemory>,
    /// The trees that the server watches, and their generation.
    watched: Option<(u64, Vec<(RuleNumber, TreeRole)>)>,
    unsettled: Vec<(RuleNumber, RootId, RelPath)>,
    retry: Duration,
}

impl Worker {
    fn report(&self, report: Report) {
        let _ = self.shared.reports.send((self.id, report));
        self.shared.coordinator.wake();
    }

    fn log(&self) -> HostLog {
        self.shared.log.unlisted(self.name.clone())
    }

    fn live(&mut self) {
        let mut login_slot = Some(self.shared.logins.take_blocking());
        let mut last_complaint = None;
        loop {
            let connected = self.connect();
            login_slot.take();
            let complaint = match connected {
                Err(why) => why.to_string(),
                Ok(mut connection) => {
                    last_complaint = None;
                    let served = std::panic::AssertUnwindSafe(|| self.serve(&mut connection));
                    let broken = || Err(io::Error::other("internal error"));
                    match std::panic::catch_unwind(served).unwrap_or_else(|_| broken()) {
                        Ok(Dismissed) => return connection.close(&self.log()),
                        Err(error) => connection.abandon(error).to_string(),
                    }
                }
            };
            if self.dialer.cancel.is_cancelled() {
                return;
            }
            if last_complaint.replace(complaint.clone()).as_ref() != Some(&complaint) {
                self.log().fatal(&complaint);
            }
            self.report(Report::Away);
            if self.pause().is_err() {
                return;
            }
        }
    }

    fn connect(&self) -> Result<Connection, StartError> {
        let (rules, host) = (&self.rules.0, &self.rules.0.hosts[self.rules.1]);
        let will_do = |dialect| {
            host.rules
                .keys()
                .all(|rule| lacking(&rules.jobs[*rule], Preview::Lines, dialect).is_none())
        };
        self.dialer.connect(&host.login, &will_do, &self.log())
    }

    /// Waits before the next login. Whatever was assigned before the loss was known is dropped.
    fn pause(&mut self) -> Result<(), Dismissed> {
        let until = Instant::now() + self.retry;
        self.retry = LONGEST_RETRY.min(self.retry * 2);
        loop {
            self.waker.clear();
            while self.next_order()?.is_some() {}
            let Some(left) = until.checked_duration_since(Instant::now()) else { return Ok(()) };
            self.waker.wait(left);
        }
    }

    fn next_order(&self) -> Result<Option<Assignment>, Dismissed> {
        match self.orders.try_recv() {
            Err(mpsc::TryRecvError::Disconnected) => Err(Dismissed),
            other => Ok(other.ok()),
        }
    }

    fn serve(&mut self, connection: &mut Connection) -> io::Result<Dismissed> {
        while let Ok(Some(_)) = self.next_order() {}
        (self.watched, self.unsettled) = (None, Vec::new());
        let kind =
            watching_link(connection).map_or(ServerKind::FullRunsOnly, |_| ServerKind::Watching);
        self.report(Report::Connected(kind));
        loop {
            self.waker.clear();
            match self.next_order() {
                Err(dismissed) => return Ok(dismissed),
                Ok(Some(assignment)) => {
                    let (rules, started) = (assignment.rules.clone(), Instant::now());
                    let result = self.run(assignment, connection)?;
                    self.retry = FIRST_RETRY;
                    self.report(Report::Done(
                        rules,
                        RoundResult { took: started.elapsed(), ..result },
                    ));
                }
                Ok(None) => match &mut connection.peer {
                    Peer::Classic(client) => client.idle(self.waker.as_fd())?,
                    Peer::Framed(link) => {
                        if link.idle(self.waker.as_fd())? == IdleEnd::News {
                            self.take_news(link)?
                        }
                    }
                },
            }
        }
    }

    /// Passes on what has changed on the host, and notes what is being written there.
    fn take_news(&mut self, link: &mut Link) -> io::Result<()> {
        let Some((_, roles)) = self.watched.as_ref().filter(|(_, roles)| !roles.is_empty()) else {
            return Ok(());
        };
        let (rules, log) = (&self.rules.0, self.log());
        let (mut changed, mut unsettled) = (BTreeMap::<_, RuleFocus>::new(), Vec::new());
        link.news(|news| match news {
            WatchNews::Warning(text) => log.warn(&printable(text.as_bytes()).to_string()),
            WatchNews::Unsettled(tree, path) => {
                if let Some((rule, TreeRole::Target(target))) = roles.get(tree.index()) {
                    unsettled.push((*rule, *target, path));
                }
            }
            WatchNews::Changed(tree, path, extent) => match roles.get(tree.index()) {
                Some((rule, TreeRole::Target(target))) => {
                    changed.entry(*rule).or_default().add(*target, &path, extent)
                }
                Some((rule, _))
                    if extent == Extent::Tree && !is_known_match(rules, *rule, &path) =>
                {
                    changed.insert(*rule, RuleFocus::Whole);
                }
                _ => {}
            },
        })?;
        self.unsettled = unsettled;
        let mut backlog = Backlog::default();
        for (rule, focus) in changed {
            backlog.add(rule, &focus);
        }
        if !backlog.is_empty() {
            self.report(Report::Changed(rules.clone(), backlog));
        }
        Ok(())
    }

    /// Has the server watch before anything is compared, so that no change falls between the two.
    fn renew_watches(&mut self, link: &mut Link, generation: u64, log: &HostLog) -> io::Result<()> {
        if self.watched.as_ref().is_some_and(|(current, _)| *current == generation) {
            return Ok(());
        }
        let (roles, trees): (Vec<_>, Vec<_>) =
            self.rules.0.host_trees(self.rules.1).into_iter().unzip();
        let had_any = self.watched.take().is_some_and(|(_, roles)| !roles.is_empty());
        match if had_any || !trees.is_empty() { link.watch(trees) } else { Ok(()) } {
            Ok(()) => self.watched = Some((generation, roles)),
            Err(RuleError::Refused(why)) => log.rules([]).failure(Fault::File, &why),
            Err(RuleError::Broken(error)) => return Err(error),
        }
        Ok(())
    }

    fn run(
        &mut self,
        assignment: Assignment,
        connection: &mut Connection,
    ) -> io::Result<RoundResult> {
        let Assignment { rules, host, generation, settings, tasks, occasion, mut coverage } =
            assignment;
        if !Arc::ptr_eq(&self.rules.0, &rules) {
            (self.rules, self.pairs) = ((rules.clone(), host), Mutex::default());
        }
        let (log, mut result) = (self.log(), RoundResult::default());
        if let Some(link) = connection.link() {
            link.begin_run(settings.dialer.run.clone());
        }
        if let Some(link) = watching_link(connection) {
            self.renew_watches(link, generation, &log)?;
            // This also keeps a host that hangs from taking the turn with the client's files.
            self.take_news(link)?;
        }
        let is_unwatched = log.counters.errors() > 0;
        // A host that has gone silent is found out before it takes what others have to wait for.
        let is_in_company = rules.hosts.len() > settings.concurrency.unwrap_or(1)
            || settings.waves.is_some()
            || tasks.iter().any(|task| task.ticket.is_some());
        if let Some(link) = connection.link().filter(|_| is_in_company) {
            link.ping()?;
        }
        let mut slot = self.shared.slots.take_blocking();
        for task in tasks {
            let (number, focus, before) =
                (task.common.number, task.focus.clone(), log.counters.errors());
            let Some(host) =
                rules.hosts[host].rules.get(&number).filter(|_| result.again.is_empty())
            else {
                // The rules keep their order.
                result.again.add(number, &focus);
                if let Some(ticket) = task.ticket {
                    ticket.postpone();
                }
                continue;
            };
            slot.regain();
            let remainder =
                self.run_task(task, (host, connection), (&settings, &mut slot), occasion, &log)?;
            result.held.add(number, &remainder.held);
            if !remainder.wider.is_empty() || remainder.is_postponed {
                result.again.add(number, &focus);
                result.again.add(number, &remainder.wider);
            } else if log.counters.errors() > before || is_unwatched {
                result.failed.add(number, &focus);
                result.has_faults |= log.counters.errors() > before + remainder.outdated;
            }
        }
        if !result.again.is_empty() || !result.failed.is_empty() {
            coverage = Coverage::Part;
        }
        self.review_brake(coverage, &mut result, &log);
        log.warn_of_losses();
        if log.counters.errors() + log.counters.changes() + log.counters.get(Count::Conflicts) > 0 {
            log.emit(&Event::Summary { counters: &log.counters, run: &settings.dialer.run.id });
        }
        Ok(RoundResult { has_conflicts: lock(&self.pairs).has_conflicts(), ..result })
    }

    fn run_task(
        &self,
        Task { coverage, common, ticket, guards, .. }: Task,
        (host, connection): (&Host, &mut Connection),
        place: (&Settings, &mut HostSlot),
        occasion: Occasion,
        host_log: &HostLog,
    ) -> io::Result<Remainder> {
        let rule = common.for_host(host);
        let (log, before) = (host_log.rule(&rule.job), host_log.counters.changes());
        let run = WatchedRun {
            coverage,
            brake: &self.brake,
            guards: &guards,
            remainder: Mutex::default(),
        };
        let own = self.unsettled.iter().filter(|(number, ..)| *number == rule.number);
        let unsettled_there: Vec<_> =
            own.map(|(_, target, path)| (*target, path.clone())).collect();
        let watched =
            WatchedPairs { run: &run, memory: &self.pairs, unsettled_there: &unsettled_there };
        match run_watched((&rule, ticket), (host, connection), place, watched, &log) {
            Ok(()) => {}
            Err(RuleError::Refused(why)) => log.failure(Fault::File, &why),
            Err(RuleError::Broken(error)) => return Err(error),
        }
        if occasion == Occasion::Changes || host_log.counters.changes() > before {
            notify_of_host(&rule.job, &log, host);
        }
        Ok(std::mem::take(&mut *lock(&run.remainder)))
    }

    fn review_brake(&self, coverage: Coverage, result: &mut RoundResult, log: &HostLog) {
        let mut brake = lock(&self.brake);
        let trip = brake.take_trip();
        match coverage {
            Coverage::Whole => brake.end_complete_run(),
            Coverage::Part => brake.end_partial_run(),
        }
        match trip {
            _ if !brake.is_holding() => result.again.absorb(&mut result.held),
            Some(trip) => log.rules([]).failure(
                Fault::File,
                &format!("deletions are held: {trip}; SIGHUP or a run by hand lets them go on"),
            ),
            None => {}
        }
    }
}

fn watching_link(connection: &mut Connection) -> Option<&mut Link> {
    connection.link().filter(|link| link.features.has(Features::WATCH))
}

/// Whether a match of a wildcard is a target already, and so has a watch of its own.
fn is_known_match(rules: &RuleSet, rule: RuleNumber, path: &RelPath) -> bool {
    let job = &rules.jobs[rule];
    let is_target =
        |name: Vec<u8>| job.targets.iter().any(|it| tidy(&it.root.source) == tidy(&name));
    job.any(Flag::TwoWay) && job.wild_sources.iter().all(|wild| is_target(join(&wild.dir[1], path)))
}
