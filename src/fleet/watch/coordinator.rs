//! The watcher's main loop: it hears of changes, signals and hosts, and hands out the work.

use super::assignment::{Assignment, Occasion, Report, ServerKind};
use super::backlog::{Backlog, RuleNumber};
use super::host::{Presence, WatchedHost};
use super::rounds::{Group, Start};
use super::rules::{HostNumber, RuleSet, TreeRole};
use super::saved::SavedState;
use super::sources::WatchedSources;
use super::tasks::{SharedJobs, TaskMaker};
use super::worker::{WorkerContext, WorkerHandle, WorkerId};
use crate::fleet::schedule::with_runtime_beside;
use crate::fleet::settings::Settings;
use crate::fleet::slot::HostSlots;
use crate::fs::machine;
use crate::fs::watch::ChangedTrees;
use crate::job::{Job, RuleFocus};
use crate::model::{cause, lock};
use crate::report::{HostLog, Lag, Log, StatusBoard};
use crate::state::StateError;
use crate::state::watchers::WatcherFile;
use crate::sync::deletion_brake::DeletionBrake;
use crate::sync::watched::Coverage;
use crate::sys::{Cancel, Interrupt, ServiceRequest, ServiceSignals, Waker};
use crate::transport::Dialer;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

/// Where the rules come from. It reports its own mistakes, and then gives nothing.
pub trait RuleSource {
    fn read_again(&mut self) -> Option<Vec<Job>>;
    /// The rules as they were read, with what their wildcards match now.
    fn match_again(&mut self) -> Option<Vec<Job>>;
}

pub struct WatchSettings {
    /// How often everything is compared, if ever.
    pub rescan: Option<Duration>,
    /// Tells this watcher from others of the same user, and is the same after a restart.
    pub key: [u8; 16],
}

#[derive(Debug, thiserror::Error)]
pub enum WatchError {
    #[error("another rdist --watch is running for these rules")]
    Running,
    #[error("cannot use {}: {error}; without it, deletions that were held go on", path.display())]
    State { path: PathBuf, error: StateError },
    #[error("cannot watch: {}", cause(.0))]
    Io(#[from] io::Error),
}

/// Watches until it is told to stop.
pub fn watch(
    (jobs, source): (Vec<Job>, &mut dyn RuleSource),
    mut settings: Settings,
    WatchSettings { rescan, key }: WatchSettings,
    log: &Arc<Log>,
) -> Result<(), WatchError> {
    let file = WatcherFile::lock(key)?.ok_or(WatchError::Running)?;
    let path = file.path.clone();
    let saved = SavedState::read(file).map_err(|error| WatchError::State { path, error })?;
    let (waker, (sender, reports)) = (Waker::new()?, mpsc::channel());
    let signals = ServiceSignals::catch(&waker)?;
    settings.dialer.interrupt = Interrupt::SparesChild;
    let concurrency = settings.concurrency.unwrap_or(1);
    let context = WorkerContext {
        log: log.clone(),
        slots: HostSlots::new(concurrency),
        logins: HostSlots::new(concurrency.max(16)),
        reports: sender,
        coordinator: waker,
    };

    let (board, rules) = (StatusBoard::new(log), Arc::new(RuleSet::new(jobs)));
    let sources =
        WatchedSources::start(&rules, &saved.guards, log.own_files(), &settings.dialer.cancel);
    let mut coordinator = Coordinator {
        own_log: log.unlisted(machine::host_name().into()),
        rescan_at: rescan.map(|interval| Instant::now() + interval),
        source,
        settings,
        rescan,
        context,
        reports,
        signals,
        saved,
        board,
        rules,
        sources,
        hosts: Vec::new(),
        groups: Vec::new(),
        generation: 0,
        shared: SharedJobs::default(),
        client_files: Arc::default(),
        run: None,
        recheck_at: None,
        phase: Phase::Running,
        workers: 0,
    };
    Ok(with_runtime_beside(|| {
        let result = coordinator.take_on_hosts().and_then(|()| coordinator.run());
        coordinator.dismiss_workers();
        result
    })??)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Running,
    /// No further changes are taken.
    Finishing,
    Interrupted,
}

struct Coordinator<'a> {
    source: &'a mut dyn RuleSource,
    settings: Settings,
    rescan: Option<Duration>,
    context: WorkerContext,
    reports: mpsc::Receiver<(WorkerId, Report)>,
    signals: ServiceSignals,
    own_log: HostLog,
    board: StatusBoard,
    saved: SavedState,
    rules: Arc<RuleSet>,
    sources: WatchedSources,
    /// One for each of the rules' hosts.
    hosts: Vec<WatchedHost>,
    groups: Vec<Group>,
    generation: u64,
    shared: SharedJobs,
    client_files: Arc<Mutex<()>>,
    /// The run that hosts join, until another burst comes or all are idle.
    run: Option<Arc<Settings>>,
    rescan_at: Option<Instant>,
    recheck_at: Option<Instant>,
    phase: Phase,
    /// How many threads have not ended.
    workers: usize,
}

impl Coordinator<'_> {
    fn run(&mut self) -> io::Result<()> {
        loop {
            self.context.coordinator.clear();
            self.take_signals()?;
            while let Ok((worker, report)) = self.reports.try_recv() {
                self.take_report(worker, report);
            }
            if self.phase == Phase::Running {
                let changes = self.sources.watcher.take_changes();
                self.take_changes(changes)?;
                self.take_timers();
            }
            if self.sources.update_guards() {
                self.saved.note_guards(self.sources.guards());
            }
            self.saved.write(&self.own_log);
            self.start_rounds();
            self.show_state();
            let is_busy = self.hosts.iter().any(|host| host.presence.is_busy());
            if self.phase == Phase::Interrupted || self.phase == Phase::Finishing && !is_busy {
                return Ok(());
            }
            if !is_busy {
                self.run = None;
            }
            let waker = self.context.coordinator.clone();
            match self.phase {
                Phase::Running => {
                    let until = self.next_timer();
                    self.sources.watcher.wait(&[waker.as_fd()], until)?
                }
                _ => waker.wait(Duration::from_secs(3600)),
            }
        }
    }

    fn take_signals(&mut self) -> io::Result<()> {
        match (self.signals.take(), self.phase) {
            (Some(ServiceRequest::Stop), Phase::Running) => {
                self.board.stopping();
                let changes = self.sources.watcher.flush()?;
                self.take_changes(changes)?;
                self.phase = Phase::Finishing;
                for host in &mut self.hosts {
                    if let Presence::Expected(_) = host.presence {
                        host.presence = Presence::Away;
                    }
                }
            }
            (Some(ServiceRequest::Stop), _) => self.phase = Phase::Interrupted,
            (Some(ServiceRequest::Reload), Phase::Running) => {
                // After a mistake nothing is released: the edit may have been meant to protect it.
                let Some(jobs) = self.source.read_again() else { return Ok(()) };
                self.sources.accept_losses();
                for host in &self.hosts {
                    lock(&host.brake).release();
                    self.saved.note_brake(&host.log.name, &lock(&host.brake));
                }
                self.replace_rules(jobs)?;
            }
            _ => {}
        }
        Ok(())
    }

    fn replace_rules(&mut self, jobs: Vec<Job>) -> io::Result<()> {
        self.saved.note_guards(self.sources.guards());
        let (own_files, cancel) = (self.context.log.own_files(), &self.settings.dialer.cancel);
        self.rules = Arc::new(RuleSet::new(jobs));
        let sources = WatchedSources::start(&self.rules, &self.saved.guards, own_files, cancel);
        let old = std::mem::replace(&mut self.sources, sources);
        self.sources.watcher.take_over_from(old.watcher);
        self.take_on_hosts()
    }

    /// Gives each host of the rules a worker, or the one that it has, and owes it everything.
    fn take_on_hosts(&mut self) -> io::Result<()> {
        let mut old: HashMap<_, _> =
            self.hosts.drain(..).map(|it| (it.log.name.clone(), it)).collect();
        for number in 0..self.rules.hosts.len() {
            let mut host = match old.remove(&self.rules.hosts[number].name) {
                Some(host) => host,
                None => self.new_host(number)?,
            };
            host.start_over(&self.rules.everything(number));
            self.hosts.push(host);
        }
        for host in old.values().filter(|host| !host.presence.is_busy()) {
            host.cancel.cancel();
        }
        self.groups = Group::of_hosts(&self.rules, &self.settings);
        (self.shared, self.run, self.generation) =
            (SharedJobs::default(), None, self.generation + 1);
        self.saved.note_guards(self.sources.guards());
        Ok(())
    }

    fn new_host(&mut self, number: HostNumber) -> io::Result<WatchedHost> {
        let (name, cancel) = (&self.rules.hosts[number].name, Cancel::default());
        let held = self.saved.hold_of(name);
        let brake = Arc::new(Mutex::new(DeletionBrake::new(self.settings.max_delete, held)));
        let dialer = Dialer { cancel: cancel.clone(), ..self.settings.dialer.clone() };
        let worker =
            WorkerHandle::start((&self.rules, number), dialer, brake.clone(), &self.context)?;
        self.workers += 1;
        Ok(WatchedHost::new(worker, cancel, self.context.log.unlisted(name.clone()), brake))
    }

    fn take_report(&mut self, worker: WorkerId, report: Report) {
        /// A server that cannot watch is asked this often, or for a tenth of the time.
        const POLL_INTERVAL: Duration = Duration::from_secs(3);
        self.workers -= usize::from(matches!(report, Report::Ended));
        let Some(number) = self.hosts.iter().position(|host| host.worker.id == worker) else {
            return;
        };
        let (host, is_two_way) =
            (&mut self.hosts[number], self.rules.two_way_rules(number).next().is_some());
        let mut group =
            self.groups.iter_mut().filter(|it| it.members().any(|member| member == number));
        match report {
            Report::Connected(server) if self.phase == Phase::Running => {
                if server == ServerKind::FullRunsOnly && host.last_run.is_none() {
                    host.log.warn("its rdistd cannot watch, so each change takes a full run; a later rdistd mends that");
                }
                // At the first login it is owed everything already, perhaps by a round that waits for it.
                let before = std::mem::replace(&mut host.presence, Presence::Idle(server));
                if before == Presence::Away || server == ServerKind::FullRunsOnly {
                    host.start_over(&self.rules.everything(number));
                }
            }
            Report::Away => {
                if let Some(group) = group.next().filter(|_| host.presence.is_busy()) {
                    group.note_result(number, None);
                }
                (host.presence, host.has_started) = (Presence::Away, true);
                host.start_over(&Backlog::default());
            }
            Report::Changed(rules, changes)
                if Arc::ptr_eq(&rules, &self.rules) && self.phase == Phase::Running =>
            {
                host.add(&changes)
            }
            Report::Done(rules, result) => {
                let Presence::Busy(server) = host.presence else { return };
                host.presence = Presence::Idle(server);
                if Arc::ptr_eq(&rules, &self.rules) {
                    group.for_each(|group| group.note_result(number, Some(&result)));
                    host.poll_at = (server == ServerKind::FullRunsOnly && is_two_way)
                        .then(|| Instant::now() + POLL_INTERVAL.max(result.took * 10));
                    host.take_result(result, self.rescan.unwrap_or(Duration::from_secs(3600)));
                }
            }
            Report::Connected(_) | Report::Changed(..) | Report::Ended => {}
        }
        self.saved.note_brake(&host.log.name, &lock(&host.brake));
    }

    fn hosts_of(&self, (rule, role): (RuleNumber, TreeRole)) -> impl Iterator<Item = HostNumber> {
        let has_it = move |at: &HostNumber| {
            role.concerns(*at) && self.rules.hosts[*at].rules.contains_key(&rule)
        };
        (0..self.hosts.len()).filter(has_it)
    }

    fn take_changes(&mut self, changes: ChangedTrees) -> io::Result<()> {
        if changes.is_empty() {
            return Ok(());
        }
        if changes.keys().any(|tree| self.sources.role(*tree).1 == TreeRole::Wildcard)
            && let Some(jobs) =
                self.source.match_again().filter(|it| !self.rules.has_same_sources(it))
        {
            return self.replace_rules(jobs);
        }
        let mut by_host = BTreeMap::<HostNumber, Backlog>::new();
        for (tree, focus) in changes {
            let (rule, role) = self.sources.role(tree);
            let Some(target) = role.target() else { continue };
            let focus = RuleFocus::Targets([(target, focus)].into());
            for host in self.hosts_of((rule, role)) {
                by_host.entry(host).or_default().add(rule, &focus);
            }
        }
        for (host, changes) in by_host {
            self.hosts[host].add(&changes);
        }
        (self.shared, self.run) = Default::default();
        Ok(())
    }

    fn take_timers(&mut self) {
        let now = Instant::now();
        let is_due = |time: &mut Instant| *time <= now;
        if self.rescan_at.take_if(is_due).is_some() {
            self.sources.watcher.ids().for_each(|tree| self.sources.watcher.renew(tree));
            self.rescan_at = self.rescan.map(|interval| Instant::now() + interval);
            self.generation += 1;
        }
        if self.recheck_at.take_if(is_due).is_some() {
            for source in self.sources.look_for_vanished() {
                for host in self.hosts_of(source).collect::<Vec<_>>() {
                    self.hosts[host].add(&self.rules.everything(host));
                }
            }
        }
        for (number, host) in self.hosts.iter_mut().enumerate() {
            if host.retry_at.is_some_and(|time| time <= now) {
                host.retry();
            }
            if host.poll_at.take_if(is_due).is_some() {
                self.rules
                    .two_way_rules(number)
                    .for_each(|rule| host.pending.add(rule, &RuleFocus::Whole));
            }
            if matches!(host.presence, Presence::Expected(time) if time <= now) {
                (host.presence, host.has_started) = (Presence::Away, true);
                host.start_over(&Backlog::default());
            }
        }
    }

    fn next_timer(&self) -> Option<Instant> {
        let of_host = |host: &WatchedHost| {
            let expected =
                if let Presence::Expected(time) = host.presence { Some(time) } else { None };
            [host.retry_at, host.poll_at, expected]
        };
        self.hosts.iter().flat_map(of_host).chain([self.rescan_at, self.recheck_at]).flatten().min()
    }

    fn start_rounds(&mut self) {
        let (rules, client_files) = (&self.rules, &self.client_files);
        let mut maker = TaskMaker { rules, sources: &mut self.sources, client_files };
        for group in &mut self.groups {
            let starts =
                group.advance(&mut self.hosts, &mut maker, &mut self.shared, &self.settings);
            for Start { host: number, tasks, coverage } in starts {
                let host = &mut self.hosts[number];
                let is_deprived = |(rule, role): (_, TreeRole)| {
                    role.concerns(number) && rules.hosts[number].rules.contains_key(&rule)
                };
                let is_partial = !host.failed.is_empty()
                    || !host.pending.is_empty()
                    || maker.sources.vanished().any(is_deprived);
                let coverage = if is_partial { Coverage::Part } else { coverage };
                // A host has one journal for a run, and all its hosts are undone together.
                self.run.take_if(|run| host.last_run.as_ref() == Some(&run.dialer.run.id));
                let settings = group.run(|| {
                    self.run.get_or_insert_with(|| Arc::new(self.settings.for_next_run())).clone()
                });
                host.last_run = Some(settings.dialer.run.id.clone());
                host.presence = host.presence.server().map_or(host.presence, Presence::Busy);
                host.worker.assign(Assignment {
                    rules: rules.clone(),
                    host: number,
                    generation: self.generation,
                    settings,
                    tasks,
                    occasion: std::mem::replace(&mut host.occasion, Occasion::Retry),
                    coverage,
                });
            }
        }
        if self.sources.vanished().next().is_some() {
            self.recheck_at.get_or_insert_with(|| Instant::now() + Duration::from_secs(1));
        }
    }

    fn show_state(&mut self) {
        for warning in self.sources.watcher.take_warnings() {
            self.own_log.warn(&warning.to_string());
        }
        for (role, name, why) in self.sources.take_losses() {
            for host in self.hosts_of(role) {
                let message =
                    format!("{why}; nothing of it is changed on the host until it is back");
                self.hosts[host].log.rules([]).error(&name, &message);
            }
        }
        let changing =
            self.sources.watcher.trees_with_changes().map(|tree| self.sources.role(tree));
        let updating: HashSet<_> = changing.flat_map(|role| self.hosts_of(role)).collect();
        let deprived: HashSet<_> =
            self.sources.vanished().flat_map(|role| self.hosts_of(role)).collect();
        let in_round = self.groups.iter().filter(|group| group.is_in_round());
        let in_round: HashSet<_> = in_round.flat_map(Group::members).collect();
        let mut states = Vec::new();
        for (at, host) in self.hosts.iter_mut().enumerate() {
            let outside = deprived.contains(&at).then_some(Lag::SourceGone);
            let outside = outside.or(updating.contains(&at).then_some(Lag::Updating));
            host.has_started |=
                matches!(host.presence, Presence::Idle(_)) && !in_round.contains(&at);
            states.push((host.log.clone(), host.state(outside, in_round.contains(&at))));
        }
        self.board.show(&states);
        if self.hosts.iter().all(|host| host.has_started) {
            self.board.ready();
        }
    }

    fn dismiss_workers(&mut self) {
        /// How long they may take, in case one hangs on a dead mount.
        const GRACE: Duration = Duration::from_secs(10);
        for host in &self.hosts {
            self.saved.note_brake(&host.log.name, &lock(&host.brake));
        }
        self.saved.write(&self.own_log);
        self.settings.dialer.cancel.cancel();
        for host in self.hosts.drain(..).filter(|it| !matches!(it.presence, Presence::Idle(_))) {
            host.cancel.cancel();
        }
        let until = Instant::now() + GRACE;
        while self.workers > 0 {
            match self.reports.recv_timeout(until.saturating_duration_since(Instant::now())) {
                Ok((_, Report::Ended)) => self.workers -= 1,
                Ok(_) => {}
                Err(_) => break,
            }
        }
    }
}
