//! What a terminal gets besides the lines: one line of progress, and a closing table.

use super::counters::{Count, Counters};
use indicatif::{HumanBytes, HumanCount, ProgressBar, ProgressStyle};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Each host by name, in the order of the closing table.
pub type Hosts = [(String, Arc<Counters>)];

/// What progress has to ask of the terminal on standard error. This module makes no such calls.
#[derive(Clone, Copy)]
pub struct TerminalProbe {
    pub columns: fn() -> usize,
    pub echoes: fn() -> bool,
}

/// The progress line on standard error. Whatever else is written there must go through `aside`.
pub struct Progress {
    terminal: TerminalProbe,
    bar: ProgressBar,
    started: Instant,
}

impl Progress {
    pub fn new(terminal: TerminalProbe) -> Self {
        let style = ProgressStyle::with_template("{wide_msg}")
            .unwrap_or_else(|_| ProgressStyle::default_spinner());
        Self {
            terminal,
            bar: ProgressBar::new_spinner().with_style(style),
            started: Instant::now(),
        }
    }

    /// Takes the progress line away while `write` has the terminal.
    pub fn aside<T>(&self, write: impl FnOnce() -> T) -> T {
        if self.bar.message().is_empty() { write() } else { self.bar.suspend(write) }
    }

    pub fn draw(&self, hosts: &Hosts) {
        let total = |count| hosts.iter().map(|(_, counters)| counters.get(count)).sum::<u64>();
        let elapsed = self.started.elapsed();
        // ssh may be asking about a host key or for a password, and the line would overwrite it.
        let echoing = (self.terminal.echoes)();
        if elapsed < Duration::from_millis(300) || total(Count::Connected) == 0 || !echoing {
            return;
        }
        let files = HumanCount(hosts.iter().map(|(_, counters)| counters.changes()).sum());
        let bytes = total(Count::Bytes);
        let rate = HumanBytes((bytes as f64 / elapsed.as_secs_f64()) as u64);
        let (done, all) = (total(Count::Finished), hosts.len());
        self.bar.set_message(format!(
            "{done}/{all} hosts, {files} files, {}, {rate}/s",
            HumanBytes(bytes)
        ));
    }

    pub fn close(&self, hosts: &Hosts) {
        self.bar.finish_and_clear();
        if hosts.is_empty() {
            return;
        }
        let coloured = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        /// The columns that a row needs after the name.
        const FIGURES: usize = 60;
        let room = (self.terminal.columns)().max(80) - FIGURES;
        let lengths = hosts.iter().map(|(name, _)| name.chars().count());
        let width = lengths.filter(|length| *length <= room).fold(4, usize::max);
        let mut table = format!(
            "\n{:width$}  installed  updated  removed  errors        sent  result\n",
            "host"
        );
        for (name, counters) in hosts {
            let [installed, updated, removed] =
                [Count::Installed, Count::Updated, Count::Removed].map(|count| counters.get(count));
            let (errors, sent) =
                (counters.errors(), HumanBytes(counters.get(Count::Bytes)).to_string());
            let status = match counters.status() {
                status if !coloured => status.to_owned(),
                status @ "ok" => format!("\x1b[32m{status}\x1b[0m"),
                status @ "failed" => format!("\x1b[31m{status}\x1b[0m"),
                status => format!("\x1b[33m{status}\x1b[0m"),
            };
            // A name that is too long has a line to itself.
            let (above, name) = if name.chars().count() > width {
                (format!("{name}\n"), "")
            } else {
                (String::new(), &name[..])
            };
            table += &format!(
                "{above}{name:width$}  {installed:9}  {updated:7}  {removed:7}  {errors:6}  {sent:>10}  {status}\n"
            );
        }
        let _ = std::io::Write::write_all(&mut std::io::stderr(), table.as_bytes());
    }
}
