//! Decides which hosts run when.

use super::barrier::{Barrier, BarrierTicket};
use super::host_run::{HostRule, HostRun, RunTarget, ScheduledRule};
use super::settings::Settings;
use super::slot::{HostSlot, HostSlots};
use super::waves::Waves;
use crate::fs::machine;
use crate::job::{Flag, Job, Prefer, Recipients, RunId, Target};
use crate::report::{Count, Event, HostLog, Log};

use crate::sync::twoway::SharedRuleState;
use crate::sys::{self, CANCEL_LATENCY, Cancel};
use crate::transport::SshConfigCache;
use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};
use tokio::task::JoinSet;

fn runtime() -> io::Result<tokio::runtime::Runtime> {
    sys::allow_many_files();
    machine::start_workers();
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_all().max_blocking_threads(1 << 20).thread_stack_size(machine::STACK).build()
}

/// Runs `work` on this thread, which may then start threads that open connections. It has to see to
/// signals by itself.
pub(super) fn with_runtime_beside<T>(work: impl FnOnce() -> T) -> io::Result<T> {
    let (runtime, (finished, finish)) = (runtime()?, tokio::sync::oneshot::channel::<()>());
    let result = std::thread::scope(|scope| {
        let (_entered, _finished) = (runtime.enter(), finished);
        scope.spawn(|| runtime.block_on(finish));
        work()
    });
    runtime.shutdown_background();
    Ok(result)
}

pub(super) fn block_on<T>(cancel: &Cancel, work: impl Future<Output = T>) -> io::Result<T> {
    /// How long an interrupted run may take to clear up, in case a thread hangs on a dead mount.
    const GRACE: Duration = Duration::from_secs(10);
    cancel.on_signals();
    let runtime = runtime()?;
    let given_up = async {
        while !cancel.is_cancelled() {
            tokio::time::sleep(CANCEL_LATENCY).await;
        }
        let since = Instant::now();
        tokio::time::sleep_until((since + GRACE).into()).await;
    };
    let result = runtime.block_on(async {
        tokio::select! {
            result = work => Ok(result),
            () = given_up => Err(io::Error::other("interrupted")),
        }
    });
    runtime.shutdown_background();
    result
}

/// Runs `work` on a thread that may open connections.
pub fn in_runtime<T: Send + 'static>(
    cancel: &Cancel,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    block_on(cancel, async { tokio::task::spawn_blocking(work).await })?.map_err(io::Error::other)
}

/// Runs the jobs, and returns the log of each host and time stamp file with its tally.
pub fn run_jobs(
    jobs: Vec<Job>,
    mut settings: Settings,
    log: &Arc<Log>,
) -> io::Result<Vec<HostLog>> {
    let host_runs = host_runs(jobs, log);
    settings.dialer.ssh_cache = Arc::new(SshConfigCache::for_hosts(host_runs.len()));
    let settings = Arc::new(settings);
    let logs = host_runs.iter().map(|host_run| host_run.log.clone()).collect();
    let mut waves = into_waves(host_runs, settings.waves.as_ref());
    for wave in &mut waves {
        hand_out_tickets(wave, &settings.dialer.cancel);
    }
    let start = |host_run: HostRun, mut slot, running: &mut JoinSet<()>, end: HostEnd| {
        let settings = settings.clone();
        running.spawn_blocking(move || end.after(|| host_run.run(&settings, &mut slot)));
    };
    let ended = block_on(
        &settings.dialer.cancel,
        conduct(waves, |host_run| &host_run.log, &settings, start),
    );
    settings.recorder.close();
    ended.map(|()| logs)
}

/// The rules of each host, in the order in which the distfile first names them.
pub(super) fn host_runs(jobs: Vec<Job>, log: &Arc<Log>) -> Vec<HostRun> {
    let (mut host_runs, mut by_name) = (Vec::<HostRun>::new(), HashMap::new());
    // If no rule asks for a journal, the command line of the run must have.
    let none_asks = !jobs.iter().any(|job| job.any(Flag::Journal));
    let shared = SharedRuleState::of_rules(&jobs);
    for (number, (job, shared)) in jobs.into_iter().zip(shared).enumerate() {
        let owners: Vec<_> = match &job.recipients {
            Recipients::Hosts(hosts) => hosts.iter().cloned().map(RunTarget::Host).collect(),
            Recipients::Stamp(stamp) => vec![RunTarget::Stamp(stamp.clone())],
        };
        let for_all = ScheduledRule::new(number, job, shared);
        for (position, target) in owners.into_iter().enumerate() {
            let rule = match &target {
                RunTarget::Host(host) => for_all.for_host(host),
                RunTarget::Stamp(_) => for_all.clone(),
            };
            let at = *by_name
                .entry((target.name(), std::mem::discriminant(&target)))
                .or_insert_with(|| {
                    host_runs.push(HostRun {
                        log: log.host(target.name()),
                        target: target.clone(),
                        tasks: Vec::new(),
                        expects_journal: none_asks,
                    });
                    host_runs.len() - 1
                });
            host_runs[at].expects_journal |= rule.job.any(Flag::Journal);
            host_runs[at].tasks.push(HostRule { rule, target, position, ticket: None });
        }
    }
    host_runs
}

/// Time stamp files are no hosts: they count toward no wave, and go with the last.
fn into_waves(host_runs: Vec<HostRun>, waves: Option<&Waves>) -> Vec<Vec<HostRun>> {
    let Some(waves) = waves else { return vec![host_runs] };
    let (hosts, stamps): (Vec<_>, Vec<_>) =
        host_runs.into_iter().partition(|host_run| matches!(host_run.target, RunTarget::Host(_)));
    let mut waves = waves.split(hosts);
    let last = waves.pop().unwrap_or_default().into_iter().chain(stamps).collect();
    waves.into_iter().chain([last]).collect()
}

/// The hosts of a two-way rule take their turns in the rule's order. Whoever comes first wins a
/// conflict among them, except where the host's side is preferred, so there the order is reversed.
fn hand_out_tickets(wave: &mut [HostRun], cancel: &Cancel) {
    let mut barriers: HashMap<usize, Arc<Barrier>> = HashMap::new();
    for HostRun { tasks, log, .. } in wave {
        for task in tasks {
            let job = &task.rule.job;
            if !(job.any(Flag::Atomic) || job.any(Flag::TwoWay)) || job.only_verifies() {
                continue;
            }
            let barrier = barriers.entry(task.rule.number).or_insert_with(|| Barrier::new(cancel));
            let prefers_host = |target: &Target| target.root.options.prefer == Some(Prefer::Dst);
            let place = match job.targets.iter().any(prefers_host) {
                true => usize::MAX - task.position,
                false => task.position,
            };
            task.ticket = Some(BarrierTicket::new(barrier, log.name.clone(), place));
        }
    }
}

/// What is to be done when a host's work is over.
pub(super) struct HostEnd {
    log: HostLog,
    run: RunId,
    failures: Arc<AtomicUsize>,
}

impl HostEnd {
    /// Does the host's work, and counts its failure. The host must still hold its slot, so that the
    /// next is not started in ignorance.
    pub fn after(self, work: impl FnOnce()) {
        if std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).is_err() {
            self.log.fatal("internal error");
        }
        self.failures.fetch_add(usize::from(self.log.counters.errors() > 0), Ordering::SeqCst);
        self.close();
    }

    fn skip(self, why: &str) {
        self.log.counters.add(Count::Skipped, 1);
        self.log.fatal(why);
        self.close();
    }

    fn close(self) {
        self.log.counters.add(Count::Finished, 1);
        self.log.emit(&Event::Summary { counters: &self.log.counters, run: &self.run });
    }
}

/// Starts the hosts wave by wave and as slots come free, until too many have failed.
pub(super) async fn conduct<H>(
    waves: Vec<Vec<H>>,
    log_of: fn(&H) -> &HostLog,
    settings: &Settings,
    start: impl Fn(H, HostSlot, &mut JoinSet<()>, HostEnd),
) {
    let slots = HostSlots::new(settings.concurrency.unwrap_or(1));
    let failures = Arc::new(AtomicUsize::new(0));
    let count = waves.len();
    for (number, wave) in (1..).zip(waves) {
        if let Some(host) = wave.first() {
            log_of(host).log.begin_wave(number, count);
        }
        let before = failures.load(Ordering::SeqCst);
        let mut running = JoinSet::new();
        for host in wave {
            let slot = slots.take().await;
            let failed = failures.load(Ordering::SeqCst);
            let halted = match (&settings.waves, settings.max_failures) {
                (Some(_), tolerated) => before > tolerated.unwrap_or(0),
                (None, most) => most.is_some_and(|most| failed >= most.max(1)),
            };
            let (log, run) = (log_of(&host).clone(), settings.dialer.run.id.clone());
            let end = HostEnd { log, run, failures: failures.clone() };
            if halted {
                end.skip(&format!("skipped, since {failed} of the hosts before it failed"));
            } else if settings.dialer.cancel.is_cancelled() {
                end.skip("skipped: interrupted");
            } else {
                start(host, slot, &mut running, end);
            }
        }
        running.join_all().await;
    }
}
