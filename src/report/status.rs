//! How each host of a watcher stands: as lines, on a terminal, and for systemd.

use super::event::Event;
use super::host_state::{HostState, Lag};
use super::log::{HostLog, Log};
use sd_notify::NotifyState;
use std::collections::HashMap;
use std::sync::Arc;

/// How many hosts get a line on a terminal.
const MOST_LINES: usize = 12;

pub struct StatusBoard {
    log: Arc<Log>,
    /// Each host's state, and the last of its states that was more than a passing update.
    states: HashMap<String, (HostState, Option<HostState>)>,
    is_ready: bool,
}

fn tell_systemd(state: NotifyState<'_>) {
    // Without a service manager there is nobody to tell.
    let _ = sd_notify::notify(&[state]);
}

impl StatusBoard {
    pub fn new(log: &Arc<Log>) -> Self {
        log.show_status(Vec::new());
        Self { log: log.clone(), states: HashMap::new(), is_ready: false }
    }

    pub fn show(&mut self, hosts: &[(HostLog, HostState)]) {
        let is_known = |(host, state): &(HostLog, HostState)| {
            self.states.get(&host.name).is_some_and(|(known, _)| known == state)
        };
        if hosts.len() == self.states.len() && hosts.iter().all(is_known) {
            return;
        }
        let mut before = std::mem::take(&mut self.states);
        for (host, state) in hosts {
            let (last, mut lasting) = before.remove(&host.name).unzip();
            let lasting = lasting.get_or_insert_default();
            let is_news = *state != HostState::Behind(Lag::Updating)
                && lasting.replace(*state) != Some(*state);
            // A line for each save would bury the rest, but a program wants to know at all times.
            if is_news || last != Some(*state) && self.log.is_json() {
                host.emit(&Event::Status(*state));
            }
            self.states.insert(host.name.clone(), (*state, *lasting));
        }
        let count = |word| hosts.iter().filter(|(_, state)| state.word() == word).count();
        let counts = ["in step", "behind", "away"].map(|word| format!("{} {word}", count(word)));
        let headline = format!("watching: {}", counts.join(", "));
        tell_systemd(NotifyState::Status(&headline));
        let mut shown: Vec<_> = hosts.iter().collect();
        if shown.len() > MOST_LINES {
            shown.retain(|(_, state)| *state != HostState::InStep);
            shown.sort_by_key(|(_, state)| *state);
            shown.truncate(MOST_LINES);
        }
        let width = shown.iter().map(|(host, _)| host.name.len()).max().unwrap_or(0);
        let lines = shown.iter().map(|(host, state)| format!("  {:width$}  {state}", host.name));
        self.log.show_status([headline].into_iter().chain(lines).collect());
    }

    pub fn ready(&mut self) {
        if !std::mem::replace(&mut self.is_ready, true) {
            tell_systemd(NotifyState::Ready);
        }
    }

    pub fn stopping(&self) {
        tell_systemd(NotifyState::Stopping);
    }
}
