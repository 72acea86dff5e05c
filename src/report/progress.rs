//! The progress display on a terminal: a line for the run, a bar, and the slowest hosts.
//!
//! A host's work is known once it has been compared. One that has not begun is taken to need what
//! the others do on average, so the bar appears as soon as the first hosts know theirs.

use super::counters::{Count, Counters, HostActivity, Hosts};
use crate::model::{lock, printable};
use console::{measure_text_width, pad_str, truncate_str};
use indicatif::{HumanBytes, HumanCount, ProgressBar, ProgressStyle};
use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// How many hosts get a line.
const SLOWEST: usize = 4;
/// Below this many columns, a host's line has no time.
const NARROW: usize = 60;
/// The rate and the time left go by this much of the recent past.
const WINDOW: Duration = Duration::from_secs(10);
/// What it takes to log in and compare, in the units of `Count::WorkPlanned`.
const WORK_PER_HOST: u64 = 256 << 10;

/// What progress has to ask of the terminal on standard error. This module makes no such calls.
#[derive(Clone, Copy)]
pub struct TerminalProbe {
    pub columns: fn() -> usize,
    pub echoes: fn() -> bool,
}

/// The display on standard error. Whatever else is written there must go through `aside`.
pub struct Progress {
    terminal: TerminalProbe,
    area: ProgressBar,
    started: Instant,
    /// The wave that is under way, and how many there are.
    wave: Mutex<(usize, usize)>,
    samples: Mutex<VecDeque<Sample>>,
    /// A watcher's lines, which take the place of the rest.
    pub status: Mutex<Option<Vec<String>>>,
}

/// How far the run had come at one moment.
#[derive(Clone, Copy)]
struct Sample {
    at: Instant,
    bytes: u64,
    work: u64,
}

impl Progress {
    pub fn new(terminal: TerminalProbe) -> Self {
        let style =
            ProgressStyle::with_template("{msg}").unwrap_or_else(|_| ProgressStyle::default_bar());
        let (area, started) = (ProgressBar::no_length().with_style(style), Instant::now());
        let samples = Mutex::new([Sample { at: started, bytes: 0, work: 0 }].into());
        Self { terminal, area, started, wave: Mutex::default(), samples, status: Mutex::default() }
    }

    /// Takes the display away while `write` has the terminal.
    pub fn aside<T>(&self, write: impl FnOnce() -> T) -> T {
        if self.area.message().is_empty() { write() } else { self.area.suspend(write) }
    }

    pub fn begin_wave(&self, number: usize, waves: usize) {
        *lock(&self.wave) = (number, waves);
    }

    pub fn columns(&self) -> usize {
        Some((self.terminal.columns)()).filter(|columns| *columns > 0).unwrap_or(80)
    }

    /// Says whether it has to be drawn again even if nothing happens.
    pub fn draw(&self, hosts: &Hosts) -> bool {
        let Some(lines) = &*lock(&self.status) else {
            self.draw_run(hosts);
            return true;
        };
        let is_asking = !(self.terminal.echoes)();
        if !is_asking && !self.area.is_finished() {
            let lines: Vec<_> =
                lines.iter().map(|it| truncate_str(it, self.columns() - 1, "")).collect();
            self.area.set_message(lines.join("\n"));
        }
        is_asking
    }

    fn draw_run(&self, hosts: &Hosts) {
        let total = |count| hosts.iter().map(|(_, counters)| counters.get(count)).sum::<u64>();
        let (work, all_work) = work_of_run(hosts);
        let now = Sample { at: Instant::now(), bytes: total(Count::Bytes), work };
        let then = self.remember(now);
        // ssh may be asking about a host key or for a password, and the display would overwrite it.
        if self.started.elapsed() < Duration::from_millis(300)
            || total(Count::Connected) == 0
            || !(self.terminal.echoes)()
            || self.area.is_finished()
        {
            return;
        }
        // A line that fills the last column makes some terminals wrap.
        let (width, seconds) = (self.columns() - 1, (now.at - then.at).as_secs_f64());
        let rate = ((now.bytes - then.bytes) as f64 / seconds) as u64;
        let mut lines = vec![self.headline(hosts, rate, width)];
        if let Some(all_work) = all_work {
            let speed = now.work.saturating_sub(then.work) as f64 / seconds;
            let left = Duration::try_from_secs_f64((all_work - work) as f64 / speed).ok();
            lines.push(bar(work as f64 / all_work as f64, left.filter(|_| seconds >= 1.0), width));
        }
        lines.extend(slowest(hosts, width));
        let lines: Vec<_> = lines.iter().map(|line| truncate_str(line, width, "")).collect();
        self.area.set_message(lines.join("\n"));
    }

    /// Adds a sample, and returns the oldest that still counts.
    fn remember(&self, now: Sample) -> Sample {
        let mut samples = lock(&self.samples);
        samples.retain(|sample| now.at - sample.at <= WINDOW);
        samples.push_back(now);
        samples[0]
    }

    /// The figures of the run. Those at the end are left out where they do not fit.
    fn headline(&self, hosts: &Hosts, rate: u64, width: usize) -> String {
        let sum = |of: &dyn Fn(&Counters) -> u64| hosts.iter().map(|(_, c)| of(c)).sum::<u64>();
        let (number, waves) = *lock(&self.wave);
        let failed = sum(&|counters| u64::from(counters.status() == "failed"));
        let mut parts: Vec<_> = [
            (waves > 1).then(|| format!("wave {number}/{waves}")),
            Some(format!("{}/{} hosts", sum(&|c| c.get(Count::Finished)), hosts.len())),
            (failed > 0).then(|| format!("{failed} failed")),
            Some(format!("{} files", HumanCount(sum(&Counters::changes)))),
            Some(HumanBytes(sum(&|c| c.get(Count::Bytes))).to_string()),
            Some(format!("{}/s", HumanBytes(rate))),
        ]
        .into_iter()
        .flatten()
        .collect();
        while parts.len() > 1 && parts.join(", ").len() > width {
            parts.pop();
        }
        parts.join(", ")
    }

    pub fn close(&self) {
        self.area.finish_and_clear();
    }
}

/// The work that is done and, once it can be told, all that there is.
fn work_of_run(hosts: &Hosts) -> (u64, Option<u64>) {
    let (mut done, mut planned, mut known, mut unknown) = (0, 0, 0, 0);
    for (_, counters) in hosts.iter().filter(|(_, counters)| counters.get(Count::Skipped) == 0) {
        let own = counters.get(Count::WorkPlanned);
        match (counters.get(Count::Finished), own) {
            (0, 0) => {
                unknown += 1;
                continue;
            }
            (0, _) => done += counters.work_done(),
            _ => done += own + WORK_PER_HOST,
        }
        planned += own + WORK_PER_HOST;
        known += 1;
    }
    (done, planned.checked_div(known).map(|average| planned + average * unknown))
}

fn bar(fraction: f64, left: Option<Duration>, width: usize) -> String {
    /// A longer bar is no easier to read.
    const LONGEST: usize = 60;
    const SHORTEST: usize = 5;
    let left = left.map_or(String::new(), |left| format!(", {} left", clock(left)));
    let figures = format!("{:2}%{left}", (fraction * 100.0) as u32);
    // Room for the longest figures keeps the bar from changing its length.
    let cells = width.saturating_sub("[] 99%, 59:59 left".len()).min(LONGEST);
    if cells < SHORTEST {
        return figures;
    }
    let filled = ((fraction * cells as f64) as usize).min(cells);
    format!("[{}{}] {figures}", "#".repeat(filled), "-".repeat(cells - filled))
}

fn clock(time: Duration) -> String {
    let seconds = time.as_secs();
    match seconds / 3600 {
        0 => format!("{}:{:02}", seconds / 60, seconds % 60),
        hours => format!("{hours}:{:02}:{:02}", seconds / 60 % 60, seconds % 60),
    }
}

/// A line for each of the hosts that have been at work the longest. Those that only wait come last.
fn slowest(hosts: &Hosts, width: usize) -> Vec<String> {
    let at_work = hosts.iter().filter(|(_, counters)| counters.get(Count::Finished) == 0);
    let mut at_work: Vec<_> = at_work
        .filter_map(|(name, counters)| Some((name, counters, counters.activity()?)))
        .collect();
    at_work.sort_by_key(|(.., (since, activity))| (*activity == HostActivity::Waiting, *since));
    let more = at_work.len().saturating_sub(SLOWEST);
    at_work.truncate(SLOWEST);
    let names = at_work.iter().map(|(name, ..)| measure_text_width(name));
    let is_narrow = width < NARROW;
    let name_width = names.max().unwrap_or(0).min(width / if is_narrow { 4 } else { 3 });
    let mut lines = Vec::new();
    for (name, counters, (since, activity)) in at_work {
        let name = pad_str(name, name_width, console::Alignment::Left, Some("~"));
        let share =
            counters.work_done().saturating_mul(100).checked_div(counters.get(Count::WorkPlanned));
        let share = share.map_or(String::new(), |share| format!("{share}%"));
        let head = match is_narrow {
            true => format!("{name} {share:>4} "),
            false => format!("  {name} {:>5} {share:>4}  ", clock(since.elapsed())),
        };
        let room = width.saturating_sub(measure_text_width(&head));
        lines.push(head + &describe(&activity, room));
    }
    lines.extend((more > 0).then(|| format!("  and {more} more")));
    lines
}

fn describe(activity: &HostActivity, room: usize) -> String {
    let (verb, path) = match activity {
        HostActivity::Connecting => return "connecting".into(),
        HostActivity::Comparing => return "comparing".into(),
        HostActivity::Waiting => return "waiting for other hosts".into(),
        HostActivity::Running(command) => {
            return format!("running {}", printable(command)).replace('\t', " ");
        }
        HostActivity::Transferring(path) if path.is_empty() => return "copying".into(),
        HostActivity::Transferring(path) => ("copying", path.to_string()),
    };
    // The end of a path says the most.
    let room = room.saturating_sub(verb.len() + 1);
    let fits = |at: &usize| measure_text_width(&path[*at..]) + if *at > 0 { 3 } else { 0 } <= room;
    match path.char_indices().map(|(at, _)| at).find(fits) {
        Some(0) => format!("{verb} {path}"),
        Some(at) => format!("{verb} ...{}", &path[at..]),
        None => verb.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::Arc;

    fn host(counts: &[(Count, u64)]) -> (String, Arc<Counters>) {
        let counters = Counters::default();
        for (count, amount) in counts {
            counters.add(*count, *amount);
        }
        ("web01.example.org".into(), Arc::new(counters))
    }

    #[test]
    fn hosts_that_have_not_begun_count_as_the_average() {
        assert_eq!(work_of_run(&[host(&[])]), (0, None));
        let busy = host(&[(Count::WorkPlanned, 900), (Count::Bytes, 300)]);
        let done = host(&[(Count::WorkPlanned, 100), (Count::Finished, 1)]);
        assert_eq!(
            work_of_run(&[busy, done, host(&[])]),
            (400 + WORK_PER_HOST, Some(1500 + 3 * WORK_PER_HOST))
        );
    }

    #[test]
    fn what_does_not_fit_gives_way() {
        let left = Some(Duration::from_secs(75));
        assert_eq!(bar(0.5, left, 28), "[#####-----] 50%, 1:15 left");
        assert_eq!(bar(0.5, left, 20), "50%, 1:15 left");
        let busy = host(&[(Count::WorkPlanned, 4), (Count::Bytes, 1)]);
        busy.1.begin(HostActivity::Transferring("a/long/way/down/file".into()));
        assert_eq!(slowest(&[busy], 44), ["web01.exam~  25% copying ...ng/way/down/file"]);
    }
}
