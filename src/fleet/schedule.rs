//! Decides which lanes run when.

use super::lane::{Lane, Owner, Rule, Task};
use super::meeting::{Meeting, Ticket};
use super::slot::{Slot, Slots};
use super::waves::Waves;
use crate::disk::run_record::Recorder;
use crate::disk::{machine, pulse};
use crate::job::{Audience, Flag, Job, Prefer, RunId};
use crate::push::Preview;
use crate::report::{Count, Event, HostLog, Log};
use crate::transport::Dialer;
use crate::twoway::Manner;
use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};
use tokio::task::JoinSet;

pub struct Settings {
    pub dialer: Dialer,
    pub preview: Preview,
    pub recorder: Recorder,
    /// `-M`; absent for `-F`, which also drops the line that ends each host, as in rdist 6.
    pub concurrency: Option<usize>,
    pub waves: Option<Waves>,
    pub max_failures: Option<usize>,
    pub max_delete: Option<usize>,
    pub manner: Manner,
}

impl Settings {
    pub fn new(dialer: Dialer, concurrency: usize) -> Self {
        let (waves, max_failures, max_delete, manner) = Default::default();
        Self {
            recorder: Recorder::new(dialer.run.clone()),
            dialer,
            preview: Preview::Lines,
            concurrency: Some(concurrency),
            waves,
            max_failures,
            max_delete,
            manner,
        }
    }
}

pub(super) fn block_on<T>(work: impl Future<Output = T>) -> io::Result<T> {
    /// How long an interrupted run may take to clear up, in case a thread hangs on a dead mount.
    const GRACE: Duration = Duration::from_secs(10);
    pulse::catch_signals();
    machine::allow_many_files();
    machine::start_workers();
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder
        .enable_all()
        .max_blocking_threads(1 << 20)
        .thread_stack_size(machine::STACK)
        .build()?;
    let given_up = async {
        while !pulse::is_interrupted() {
            tokio::time::sleep(pulse::SLICE).await;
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
pub fn in_runtime<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
    block_on(async { tokio::task::spawn_blocking(work).await })?.map_err(io::Error::other)
}

/// Runs the jobs, and returns the log of each host and time stamp file with its tally.
pub fn run(jobs: Vec<Job>, settings: Settings, log: &Arc<Log>) -> io::Result<Vec<HostLog>> {
    let (lanes, settings) = (lanes(jobs, log), Arc::new(settings));
    let logs = lanes.iter().map(|lane| lane.log.clone()).collect();
    let mut waves = into_waves(lanes, settings.waves.as_ref());
    for wave in &mut waves {
        hand_out_tickets(wave);
    }
    let start = |lane: Lane, mut slot, running: &mut JoinSet<()>, end: HostEnd| {
        let settings = settings.clone();
        running.spawn_blocking(move || end.after(|| lane.run(&settings, &mut slot)));
    };
    let ended = block_on(conduct(waves, |lane| &lane.log, &settings, start));
    settings.recorder.close();
    ended.map(|()| logs)
}

/// One lane for each host, in the order in which the distfile first names them.
pub(super) fn lanes(jobs: Vec<Job>, log: &Arc<Log>) -> Vec<Lane> {
    let (mut lanes, mut by_name) = (Vec::<Lane>::new(), HashMap::new());
    // If no rule asks for a journal, the command line of the run must have.
    let none_asks = !jobs.iter().any(|job| job.any(Flag::Journal));
    for (number, job) in jobs.into_iter().enumerate() {
        let owners: Vec<_> = match &job.audience {
            Audience::Hosts(hosts) => hosts.iter().cloned().map(Owner::Host).collect(),
            Audience::Stamp(stamp) => vec![Owner::Stamp(stamp.clone())],
        };
        let rule =
            Arc::new(Rule { number, job, sources: Default::default(), shared: Default::default() });
        for owner in owners {
            let at = *by_name.entry((owner.name(), std::mem::discriminant(&owner))).or_insert_with(
                || {
                    lanes.push(Lane {
                        log: log.host(owner.name()),
                        owner: owner.clone(),
                        tasks: Vec::new(),
                        expects_journal: none_asks,
                    });
                    lanes.len() - 1
                },
            );
            lanes[at].expects_journal |= rule.job.any(Flag::Journal);
            lanes[at].tasks.push(Task { rule: rule.clone(), owner, ticket: None });
        }
    }
    lanes
}

/// Time stamp files are no hosts: they count toward no wave, and go with the last.
fn into_waves(lanes: Vec<Lane>, waves: Option<&Waves>) -> Vec<Vec<Lane>> {
    let Some(waves) = waves else { return vec![lanes] };
    let (hosts, stamps): (Vec<_>, Vec<_>) =
        lanes.into_iter().partition(|lane| matches!(lane.owner, Owner::Host(_)));
    let mut waves = waves.split(hosts);
    let last = waves.pop().unwrap_or_default().into_iter().chain(stamps).collect();
    waves.into_iter().chain([last]).collect()
}

/// The hosts of a two-way rule take their turns in the rule's order. Whoever comes first wins a
/// conflict among them, except where the host's side is preferred, so there the order is reversed.
fn hand_out_tickets(wave: &mut [Lane]) {
    let mut meetings: HashMap<usize, (Arc<Meeting>, HashMap<String, usize>)> = HashMap::new();
    for Lane { tasks, log, .. } in wave {
        for task in tasks {
            let job = &task.rule.job;
            if !(job.any(Flag::Atomic) || job.any(Flag::TwoWay)) || job.only_verifies() {
                continue;
            }
            let (meeting, places) = meetings.entry(task.rule.number).or_insert_with(|| {
                let mut names: Vec<_> = job.hosts().iter().map(ToString::to_string).collect();
                if job.targets.iter().any(|target| target.root.options.prefer == Some(Prefer::Dst))
                {
                    names.reverse();
                }
                (Arc::default(), names.into_iter().zip(0..).collect())
            });
            let place = places.get(&log.name).copied().unwrap_or_default();
            task.ticket = Some(Ticket::new(meeting, log.name.clone(), place));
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
        self.failures.fetch_add(usize::from(self.log.tally.errors() > 0), Ordering::SeqCst);
        self.close();
    }

    fn skip(self, why: &str) {
        self.log.tally.add(Count::Skipped, 1);
        self.log.fatal(why);
        self.close();
    }

    fn close(self) {
        self.log.tally.add(Count::Finished, 1);
        self.log.emit(&Event::Summary { tally: &self.log.tally, run: &self.run });
    }
}

/// Starts the hosts wave by wave and as slots come free, until too many have failed.
pub(super) async fn conduct<H>(
    waves: Vec<Vec<H>>,
    log_of: fn(&H) -> &HostLog,
    settings: &Settings,
    start: impl Fn(H, Slot, &mut JoinSet<()>, HostEnd),
) {
    let slots = Slots::new(settings.concurrency.unwrap_or(1));
    let failures = Arc::new(AtomicUsize::new(0));
    for wave in waves {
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
            } else if pulse::is_interrupted() {
                end.skip("skipped: interrupted");
            } else {
                start(host, slot, &mut running, end);
            }
        }
        running.join_all().await;
    }
}
