//! One host's rules, in order, over one connection.

use super::barrier::BarrierTicket;
use super::notify::{notify, notify_of_host};
use super::settings::Settings;
use super::slot::HostSlot;
use crate::job::{Direction, Flag, Host, Job, RunInfo, Target};
use crate::model::{Bytes, cause};
use crate::protocol::framed::{Features, Link, RuleError};
use crate::report::{Counters, Event, Fault, HostActivity, HostLog, RuleLog};
use crate::sync::gather::gather;
use crate::sync::push::classic::{lacking, needs_our_server};
use crate::sync::push::{
    AbortReason, LazySources, PreviewedDirs, Push, RuleStatus, SentVersions, SharedScans, Voter,
    run_stamp_rule,
};
use crate::sync::twoway::{HeadStart, LateEdits, RuleRun, SharedRuleState, Turns, WatchedPairs};
use crate::transport::{Connection, Disconnect, Peer, StartError};
use std::sync::Arc;

/// A job, with what its hosts share. It is freed when the last of them is done with it. With
/// layers, each host has one of its own.
pub struct ScheduledRule {
    pub number: usize,
    pub job: Job,
    pub sources: LazySources,
    pub shared: SharedRuleState,
    /// One for all the hosts of a rule, even where their layers differ. Absent if it has only one.
    pub sent: Option<Arc<SentVersions>>,
}

impl ScheduledRule {
    pub fn new(number: usize, job: Job, shared: SharedRuleState) -> Arc<Self> {
        let sources = LazySources::new(SharedScans::for_rule(&job));
        let sent = (job.hosts().len() > 1).then(Arc::default);
        Arc::new(Self { number, job, sources, shared, sent })
    }

    /// With layers, the job of the result names only this host, so it cannot tell of the others.
    pub fn for_host(self: &Arc<Self>, host: &Host) -> Arc<Self> {
        if self.job.targets.first().and_then(Target::layers).is_none() {
            return self.clone();
        }
        Arc::new(Self {
            number: self.number,
            job: self.job.layered_for(host),
            sources: self.sources.for_other_layers(),
            shared: SharedRuleState::default(),
            sent: self.sent.clone(),
        })
    }
}

#[derive(Clone)]
pub enum RunTarget {
    Host(Host),
    Stamp(Bytes),
}

impl RunTarget {
    pub fn name(&self) -> String {
        match self {
            Self::Host(host) => host.to_string(),
            Self::Stamp(stamp) => stamp.to_string(),
        }
    }
}

pub struct HostRule {
    pub rule: Arc<ScheduledRule>,
    /// As this rule writes it.
    pub target: RunTarget,
    /// Where the target stands in the rule's list.
    pub position: usize,
    pub ticket: Option<BarrierTicket>,
}

/// A host at a rule's barrier, with the slot that it gives up while it waits.
struct BarrierMember<'a> {
    ticket: BarrierTicket,
    slot: &'a mut HostSlot,
    counters: &'a Counters,
}

impl Voter for BarrierMember<'_> {
    /// The slot is not taken again between the votes, so that all hosts commit at the same time.
    fn vote(&mut self, ready: bool) -> Result<(), AbortReason> {
        self.counters.begin(HostActivity::Waiting);
        self.slot.release();
        self.ticket.vote(ready)
    }

    fn postpone(self: Box<Self>) {
        self.ticket.postpone();
    }

    fn resume(self: Box<Self>) {
        let Self { ticket, slot, .. } = *self;
        drop(ticket);
        slot.regain();
    }
}

impl Turns for BarrierMember<'_> {
    fn await_turn(&mut self) {
        self.counters.begin(HostActivity::Waiting);
        self.slot.lend(|| self.ticket.await_turn());
        self.counters.begin(HostActivity::Comparing);
    }

    fn end_round(&mut self) {
        self.counters.begin(HostActivity::Waiting);
        self.slot.lend(|| self.ticket.gather());
    }
}

pub struct HostRun {
    pub target: RunTarget,
    pub log: HostLog,
    pub tasks: Vec<HostRule>,
    /// Whether it is an error that `--undo` finds none.
    pub expects_journal: bool,
}

impl HostRun {
    pub fn run(mut self, settings: &Settings, slot: &mut HostSlot) {
        let first = self.tasks.first().map(|task| task.rule.clone());
        let frame = self.log.rules(self.tasks.iter().map(|task| &task.rule.job));
        if let RunTarget::Host(host) = &self.target {
            frame.emit(&Event::Start { name: &host.name });
        }
        // The first rule's sources are scanned while the login is under way.
        if let (Some(rule), RunTarget::Host(_)) =
            (first.clone().filter(|rule| !rule.job.any(Flag::TwoWay)), &self.target)
            && rule.job.direction == Direction::ToHosts
            && !rule.sources.is_scanned()
        {
            let cancel = settings.dialer.cancel.clone();
            tokio::task::spawn_blocking(move || rule.sources.get(&rule.job, &cancel).sign_ahead());
        }
        let tasks = std::mem::take(&mut self.tasks);
        match &self.target {
            RunTarget::Host(host) => {
                let two_way = first.filter(|rule| {
                    rule.job.any(Flag::TwoWay)
                        && rule.shared.stands_alone()
                        && settings.max_delete.is_none()
                });
                std::thread::scope(|scope| {
                    let head_start = two_way.as_ref().and_then(|rule| {
                        HeadStart::begin(scope, &rule.job, host, &settings.dialer, &self.log)
                    });
                    self.serve(host, tasks, settings, slot, head_start)
                })
            }
            RunTarget::Stamp(stamp) => {
                for task in tasks.iter() {
                    self.compare_dates(&task.rule.job, stamp, settings);
                }
            }
        }
        self.log.warn_of_losses();
        if settings.concurrency.is_some() {
            frame.emit(&Event::Finish { name: &self.log.name });
        }
    }

    fn compare_dates(&self, job: &Job, stamp: &Bytes, settings: &Settings) {
        let log = self.log.rule(job);
        let since = run_stamp_rule(job, stamp, &settings.dialer, &log);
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
        tasks: Vec<HostRule>,
        settings: &Settings,
        slot: &mut HostSlot,
        head_start: Option<HeadStart<'_>>,
    ) {
        let will_do = |dialect| {
            tasks.iter().all(|task| lacking(&task.rule.job, settings.preview, dialect).is_none())
        };
        let mut line = settings
            .dialer
            .connect(host, &will_do, &self.log)
            .map_err(HostError::Start)
            .inspect_err(|why| self.log.fatal(&why.to_string()));
        let mut work = HostSession {
            settings,
            slot,
            may_remove: settings.max_delete,
            head_start,
            previewed_dirs: PreviewedDirs::default(),
            watched: None,
        };
        if let Ok(connection) = &mut line
            && let Err(stop) = work.check_removals(host, &tasks, connection, &self.log)
        {
            line =
                hang_up(line, stop, &self.log).inspect_err(|why| self.log.fatal(&why.to_string()));
        }
        for HostRule { rule, target, ticket, .. } in tasks {
            work.slot.regain();
            let (mut log, job) = (self.log.rule(&rule.job), &rule.job);
            let host = if let RunTarget::Host(host) = &target { host } else { host };
            match line.as_mut().map(|connection| work.run(&rule, host, connection, ticket, &log)) {
                Ok(Ok(())) => {}
                Ok(Err(RuleError::Refused(why))) => log.failure(Fault::File, &why),
                Ok(Err(stop)) => {
                    line = hang_up(line, stop, &self.log)
                        .inspect_err(|why| log.failure(Fault::Host, &why.to_string()))
                }
                Err(why) => log.recall(&why.to_string()),
            }
            notify_of_host(job, &log, host);
        }
        if let Ok(connection) = line {
            connection.close(&self.log);
        }
    }
}

/// Why a host takes no further part in the run.
#[derive(Debug, thiserror::Error)]
pub enum HostError {
    #[error(transparent)]
    Start(StartError),
    #[error(transparent)]
    Lost(Disconnect),
    /// The connection was sound, but the refusal holds for all of the host's rules.
    #[error(transparent)]
    Refused(RuleError),
    #[error("a time stamp file has no journal")]
    Stamp,
}

/// Ends a connection that cannot go on, and says why.
pub fn hang_up(
    line: Result<Connection, HostError>,
    stop: RuleError,
    log: &HostLog,
) -> Result<Connection, HostError> {
    let connection = line?;
    Err(match stop {
        RuleError::Broken(error) => HostError::Lost(connection.abandon(error)),
        refusal => {
            connection.close(log);
            HostError::Refused(refusal)
        }
    })
}

struct HostSession<'a, 's> {
    /// For the first rule.
    head_start: Option<HeadStart<'s>>,
    settings: &'a Settings,
    slot: &'a mut HostSlot,
    may_remove: Option<usize>,
    previewed_dirs: PreviewedDirs,
    watched: Option<WatchedPairs<'a>>,
}

/// Runs one rule for a watcher, which keeps the connection and counts the deletions.
pub fn run_watched(
    (rule, ticket): (&ScheduledRule, Option<BarrierTicket>),
    (host, connection): (&Host, &mut Connection),
    (settings, slot): (&Settings, &mut HostSlot),
    watched: WatchedPairs<'_>,
    log: &RuleLog<'_>,
) -> Result<(), RuleError> {
    let (head_start, may_remove, previewed_dirs) = Default::default();
    let watched = Some(watched);
    HostSession { head_start, settings, slot, may_remove, previewed_dirs, watched }
        .run(rule, host, connection, ticket, log)
}

pub fn framed<'a>(
    connection: &'a mut Connection,
    feature: &str,
) -> Result<&'a mut Link, RuleError> {
    match &mut connection.peer {
        Peer::Framed(link) => Ok(link),
        Peer::Classic(_) => Err(needs_our_server(feature)),
    }
}

impl HostSession<'_, '_> {
    /// A host with several rules must not be changed by the first before the last is refused.
    fn check_removals(
        &mut self,
        host: &Host,
        tasks: &[HostRule],
        connection: &mut Connection,
        log: &HostLog,
    ) -> Result<(), RuleError> {
        let (Some(allowance), [first, others @ ..]) = (&mut self.may_remove, tasks) else {
            return Ok(());
        };
        let first = &first.rule.job;
        let is_one_pass = first.targets.len() == 1
            && first.wild_sources.is_empty()
            && first.direction == Direction::ToHosts;
        if others.is_empty() && is_one_pass {
            return Ok(());
        }
        let mut count = 0;
        for rule in tasks.iter().map(|task| &task.rule) {
            count +=
                match count_removals(rule, host, connection, self.settings, &log.rule(&rule.job)) {
                    // The rule's own turn will report it.
                    Err(RuleError::Refused(_)) => 0,
                    counted => counted?,
                };
        }
        if count <= *allowance {
            return Ok(());
        }
        let changes = tasks.iter().map(|task| &task.rule.job).find(|job| !job.only_verifies());
        Push::spend(allowance, count, changes.unwrap_or(first), &log.rules([]))
    }

    fn run(
        &mut self,
        rule: &ScheduledRule,
        host: &Host,
        connection: &mut Connection,
        ticket: Option<BarrierTicket>,
        log: &RuleLog<'_>,
    ) -> Result<(), RuleError> {
        let (job, settings, head_start) = (&rule.job, self.settings, self.head_start.take());
        if job.targets.is_empty() {
            return Err(RuleError::Refused("the rule has no files to update".into()));
        }
        if let Peer::Framed(link) = &connection.peer
            && job.direction == Direction::ToHosts
            && !link.features.has(Features::HOSTS)
            && let Some(flag) =
                [Flag::InPlace, Flag::KeepDirLinks].into_iter().find(|flag| job.any(*flag))
        {
            return Err(link.too_old_for(flag.name()));
        }
        let counters = &*log.host.counters;
        counters.begin(HostActivity::Comparing);
        let member = ticket.map(|ticket| BarrierMember { ticket, slot: self.slot, counters });
        if job.any(Flag::TwoWay) {
            return RuleRun { watched: self.watched, ..two_way(rule, host, settings, log) }.run(
                framed(connection, "twoway")?,
                self.may_remove.as_mut(),
                head_start,
                member.map(|member| Box::new(member) as _),
            );
        }
        let (run_info, status) = (run_info(job, settings), RuleStatus::default());
        let push = one_way(rule, host, settings, log, &run_info, &status, &self.previewed_dirs);
        let push = Push { watched: self.watched.map(|watched| watched.run), ..push };
        let (may_remove, voter) =
            (self.may_remove.as_mut(), member.map(|member| Box::new(member) as _));
        with_peer(push, connection, settings, |push, peer| push.run(peer, may_remove, voter))
    }
}

/// Gives `work` the push and the server that is to apply it: the host's or, in gathering, our own.
fn with_peer<T>(
    push: Push<'_>,
    connection: &mut Connection,
    settings: &Settings,
    work: impl FnOnce(Push<'_>, &mut Peer) -> Result<T, RuleError>,
) -> Result<T, RuleError> {
    match push.job.direction {
        Direction::ToHosts => work(push, &mut connection.peer),
        Direction::FromHosts => {
            gather(push, framed(connection, "gathering")?, &settings.dialer, work)
        }
    }
}

pub fn run_info(job: &Job, settings: &Settings) -> RunInfo {
    RunInfo { run: settings.dialer.run.clone(), rule: job.identity(), retry: settings.dialer.retry }
}

fn one_way<'a>(
    rule: &'a ScheduledRule,
    host: &'a Host,
    settings: &'a Settings,
    log: &'a RuleLog<'a>,
    run_info: &'a RunInfo,
    status: &'a RuleStatus,
    previewed_dirs: &'a PreviewedDirs,
) -> Push<'a> {
    let (preview, recorder) = (settings.preview, &settings.recorder);
    Push {
        job: &rule.job,
        sources: &rule.sources,
        sent: rule
            .sent
            .as_deref()
            .filter(|_| settings.waves.is_some() || rule.job.any(Flag::Atomic)),
        remote: None,
        host,
        log,
        preview,
        run_info,
        recorder,
        status,
        previewed_dirs,
        cancel: &settings.dialer.cancel,
        watched: None,
    }
}

fn two_way<'a>(
    rule: &'a ScheduledRule,
    host: &'a Host,
    settings: &'a Settings,
    log: &'a RuleLog<'a>,
) -> RuleRun<'a> {
    let Settings { dialer, prompting, preview, .. } = settings;
    RuleRun {
        job: &rule.job,
        host,
        log,
        dialer,
        shared: &rule.shared,
        prompting: *prompting,
        preview: *preview,
        late_edits: if settings.waves.is_some() { LateEdits::Refused } else { LateEdits::Sent },
        watched: None,
    }
}

fn count_removals(
    rule: &ScheduledRule,
    host: &Host,
    connection: &mut Connection,
    settings: &Settings,
    log: &RuleLog<'_>,
) -> Result<usize, RuleError> {
    let job = &rule.job;
    if job.any(Flag::TwoWay) {
        return two_way(rule, host, settings, log).count_removals(framed(connection, "twoway")?);
    }
    if !job.any(Flag::Remove) && !job.any(Flag::Force) {
        return Ok(0);
    }
    let (run_info, status) = (run_info(job, settings), RuleStatus::default());
    let previewed_dirs = PreviewedDirs::default();
    // An earlier rule may yet change the sources, so this scan is not the one that is shared.
    let push = Push {
        sources: &LazySources::new(SharedScans::for_rule(job)),
        ..one_way(rule, host, settings, log, &run_info, &status, &previewed_dirs)
    };
    with_peer(push, connection, settings, |push, peer| push.count_removals(peer))
}
