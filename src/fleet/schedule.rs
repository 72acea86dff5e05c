//! Decides which lanes run when.

use super::lane::{Lane, Owner, Rule, Slot, Task};
use super::meeting::{Meeting, Ticket};
use super::waves::Waves;
use crate::disk::{machine, pulse};
use crate::job::{Audience, Flag, Job};
use crate::push::Preview;
use crate::report::{Count, Event, HostLog, Log};
use crate::transport::Dialer;
use crate::twoway::Manner;
use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Update(Preview),
    Undo,
}

pub struct Settings {
    pub dialer: Dialer,
    pub mode: Mode,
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
            dialer,
            mode: Mode::Update(Preview::Lines),
            concurrency: Some(concurrency),
            waves,
            max_failures,
            max_delete,
            manner,
        }
    }
}

fn block_on<T>(work: impl Future<Output = T>) -> io::Result<T> {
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
pub fn run(mut jobs: Vec<Job>, settings: Settings, log: &Arc<Log>) -> io::Result<Vec<HostLog>> {
    if settings.mode == Mode::Undo {
        jobs.retain(Job::can_be_undone);
    }
    let lanes = lanes(jobs, log);
    let logs = lanes.iter().map(|lane| lane.log.clone()).collect();
    block_on(conduct(lanes, Arc::new(settings))).map(|()| logs)
}

/// One lane for each host, in the order in which the distfile first names them.
fn lanes(jobs: Vec<Job>, log: &Arc<Log>) -> Vec<Lane> {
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
    let (sizes, mut hosts) = (waves.sizes(hosts.len()), hosts.into_iter());
    let mut waves: Vec<Vec<_>> =
        sizes.into_iter().map(|size| hosts.by_ref().take(size).collect()).collect();
    let last = waves.pop().unwrap_or_default().into_iter().chain(stamps).collect();
    waves.into_iter().chain([last]).collect()
}

fn hand_out_tickets(wave: &mut [Lane]) {
    let mut meetings: HashMap<usize, Arc<Meeting>> = HashMap::new();
    for Lane { tasks, log, .. } in wave {
        for task in tasks {
            let job = &task.rule.job;
            if (job.any(Flag::Atomic) || job.any(Flag::TwoWay)) && !job.only_verifies() {
                task.ticket = Some(Ticket::new(
                    meetings.entry(task.rule.number).or_default(),
                    log.name.clone(),
                ));
            }
        }
    }
}

async fn conduct(lanes: Vec<Lane>, settings: Arc<Settings>) {
    let slots =
        Arc::new(Semaphore::new(settings.concurrency.unwrap_or(1).min(Semaphore::MAX_PERMITS)));
    let failures = Arc::new(AtomicUsize::new(0));
    for mut wave in into_waves(lanes, settings.waves.as_ref()) {
        let before = failures.load(Ordering::SeqCst);
        let mut running = JoinSet::new();
        hand_out_tickets(&mut wave);
        for lane in wave {
            let slot = Slot::take(&slots).await;
            let failed = failures.load(Ordering::SeqCst);
            let halted = match (&settings.waves, settings.max_failures) {
                (Some(_), tolerated) => before > tolerated.unwrap_or(0),
                (None, most) => most.is_some_and(|most| failed >= most.max(1)),
            };
            if halted || pulse::is_interrupted() {
                skip(
                    &lane.log,
                    &if halted {
                        format!("skipped, since {failed} of the hosts before it failed")
                    } else {
                        "skipped: interrupted".into()
                    },
                );
                continue;
            }
            let (settings, failures) = (settings.clone(), failures.clone());
            running.spawn_blocking(move || {
                let (log, mut slot) = (lane.log.clone(), slot);
                if std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                    lane.run(&settings, &mut slot)
                }))
                .is_err()
                {
                    log.fatal("internal error");
                }
                // Before the slot is free, so that the next host is not started in ignorance.
                failures.fetch_add(usize::from(log.tally.errors() > 0), Ordering::SeqCst);
                close(&log);
            });
        }
        running.join_all().await;
    }
}

fn skip(log: &HostLog, why: &str) {
    log.tally.add(Count::Skipped, 1);
    log.fatal(why);
    close(log);
}

fn close(log: &HostLog) {
    log.tally.add(Count::Finished, 1);
    log.emit(&Event::Summary(&log.tally));
}
