//! Decides which hosts run when.
//!
//! Most hosts are a group of their own, and wait for nobody. With `--waves` all the hosts are one
//! group, and otherwise so are those of the atomic rules. A round of such a group takes all that any
//! member is owed, so that what reaches a later wave has been through the earlier ones.

use super::assignment::{RoundResult, ServerKind, Task};
use super::backlog::Backlog;
use super::host::{Presence, WatchedHost};
use super::rules::{HostNumber, RuleSet};
use super::tasks::{Planned, SharedJobs, TaskMaker};
use crate::fleet::barrier::{Barrier, BarrierTicket};
use crate::fleet::host_run::ScheduledRule;
use crate::fleet::settings::Settings;
use crate::job::{Flag, RuleFocus};
use crate::sync::watched::Coverage;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

struct GroupRound {
    work: Backlog,
    server: ServerKind,
    next_wave: usize,
    /// The hosts that have failed, or have not been given all that is owed.
    failed: BTreeSet<HostNumber>,
    /// A later wave gets what was scanned for the first, so the jobs are kept to the end.
    jobs: SharedJobs,
    kept: Vec<Arc<ScheduledRule>>,
    /// All its waves are one run.
    run: Option<Arc<Settings>>,
}

pub struct Group {
    waves: Vec<Vec<HostNumber>>,
    round: Option<GroupRound>,
}

/// What a host is to do now.
pub struct Start {
    pub host: HostNumber,
    pub tasks: Vec<Task>,
    pub coverage: Coverage,
}

impl Group {
    pub fn of_hosts(rules: &RuleSet, settings: &Settings) -> Vec<Self> {
        let (hosts, group) = (0..rules.hosts.len(), |waves| Self { waves, round: None });
        if let Some(waves) = &settings.waves {
            return vec![group(waves.split(hosts.collect()))];
        }
        let is_atomic = |rule: &usize| rules.jobs[*rule].any(Flag::Atomic);
        let (mut groups, mut by_rule) = (Vec::<Vec<HostNumber>>::new(), BTreeMap::new());
        for host in hosts {
            let (own, mut members) = (groups.len(), vec![host]);
            for rule in rules.hosts[host].rules.keys().filter(|rule| is_atomic(rule)) {
                if let Some(other) = by_rule.insert(*rule, own).filter(|other| *other != own) {
                    members.append(&mut groups[other]);
                    by_rule.values_mut().filter(|at| **at == other).for_each(|at| *at = own);
                }
            }
            members.sort_unstable();
            groups.push(members);
        }
        groups.into_iter().filter(|it| !it.is_empty()).map(|it| group(vec![it])).collect()
    }

    pub fn members(&self) -> impl Iterator<Item = HostNumber> {
        self.waves.iter().flatten().copied()
    }

    fn is_alone(&self) -> bool {
        self.members().nth(1).is_none()
    }

    pub fn is_in_round(&self) -> bool {
        self.round.is_some()
    }

    /// The run of the round under way, which is `current` if it has none yet.
    pub fn run(&mut self, current: impl FnOnce() -> Arc<Settings>) -> Arc<Settings> {
        match &mut self.round {
            Some(round) => round.run.get_or_insert_with(current).clone(),
            None => current(),
        }
    }

    /// Nothing for a host that was lost. One that has to look further ends the round: what it would
    /// then send has not been through the earlier waves.
    pub fn note_result(&mut self, host: HostNumber, result: Option<&RoundResult>) {
        if let Some(round) = &mut self.round {
            if result.is_none_or(|it| it.has_faults || !it.held.is_empty()) {
                round.failed.insert(host);
            }
            if result.is_some_and(|it| !it.again.is_empty()) {
                round.next_wave = self.waves.len();
            }
        }
    }

    fn begin(&self, hosts: &mut [WatchedHost], rules: &RuleSet) -> Option<GroupRound> {
        let calls =
            |at: HostNumber| hosts[at].presence.server().is_some() && !hosts[at].pending.is_empty();
        self.members().find(|at| calls(*at))?;
        let (mut work, mut server) = (Backlog::default(), ServerKind::Watching);
        for at in self.members() {
            let host = &mut hosts[at];
            host.waiting.absorb(&mut host.pending);
            if !self.is_alone() {
                work.merge(&host.failed);
            }
            work.merge(&host.waiting);
            work.merge(&host.held);
            if host.presence.server() == Some(ServerKind::FullRunsOnly) {
                server = ServerKind::FullRunsOnly;
            }
        }
        let (work, jobs, kept) = (rules.with_overlaps(&work), SharedJobs::default(), Vec::new());
        Some(GroupRound {
            work,
            server,
            next_wave: 0,
            failed: BTreeSet::new(),
            jobs,
            kept,
            run: None,
        })
    }

    /// Begins a round or its next wave, if it is time.
    pub fn advance(
        &mut self,
        hosts: &mut [WatchedHost],
        maker: &mut TaskMaker<'_>,
        shared: &mut SharedJobs,
        settings: &Settings,
    ) -> Vec<Start> {
        while !self.members().any(|at| hosts[at].presence.is_busy()) {
            let Some(mut round) = self.round.take().or_else(|| self.begin(hosts, maker.rules))
            else {
                break;
            };
            let is_halted = round.failed.len() > settings.max_failures.unwrap_or(0);
            let Some(wave) = self.waves.get(round.next_wave).filter(|_| !is_halted) else {
                continue;
            };
            if wave.iter().any(|at| matches!(hosts[*at].presence, Presence::Expected(_))) {
                self.round = Some(round);
                break;
            }
            let starts =
                round.start_wave(wave, hosts, maker, self.is_alone().then_some(shared), settings);
            self.round = Some(round);
            if !starts.is_empty() {
                return starts;
            }
        }
        Vec::new()
    }
}

impl GroupRound {
    fn start_wave(
        &mut self,
        wave: &[HostNumber],
        hosts: &mut [WatchedHost],
        maker: &mut TaskMaker<'_>,
        shared: Option<&mut SharedJobs>,
        settings: &Settings,
    ) -> Vec<Start> {
        let (rules, is_alone) = (maker.rules, shared.is_some());
        let shared = shared.unwrap_or(&mut self.jobs);
        // A server that has come since the round began may be unable to take a part of a rule.
        let is_there = |kind: &ServerKind| *kind == self.server || *kind == ServerKind::Watching;
        let (present, absent): (Vec<_>, Vec<_>) = wave
            .iter()
            .partition(|at: &&usize| hosts[**at].presence.server().as_ref().is_some_and(is_there));
        self.next_wave += 1;
        self.failed.extend(&absent);
        let start = |host| Start { host, tasks: Vec::new(), coverage: Coverage::Whole };
        let mut starts: Vec<_> = present.into_iter().map(start).collect();
        for (rule, focus) in self.work.iter() {
            let has_it = |host: HostNumber| rules.hosts[host].rules.contains_key(&rule);
            let members = starts.iter_mut().filter(|start| has_it(start.host));
            let planned: Vec<_> = members
                .map(|start| (maker.task(shared, (rule, focus), (start.host, self.server)), start))
                .collect();
            let barrier =
                rules.jobs[rule].any(Flag::Atomic).then(|| Barrier::new(&settings.dialer.cancel));
            let is_blocked = barrier.is_some()
                && (absent.iter().any(|host| has_it(*host))
                    || planned.iter().any(|(it, _)| matches!(it, Planned::Incomplete(_))));
            for (planned, start) in planned {
                let host = &mut hosts[start.host];
                let task = match planned {
                    Planned::Complete(task) if !is_blocked => {
                        host.held.remove(rule);
                        if !is_alone || task.focus == RuleFocus::Whole {
                            host.failed.remove(rule);
                        }
                        Some(task)
                    }
                    Planned::Complete(_) => None,
                    Planned::Incomplete(task) => {
                        start.coverage = Coverage::Part;
                        task.filter(|_| !is_blocked)
                    }
                };
                if is_blocked {
                    start.coverage = Coverage::Part;
                    continue;
                }
                // A source that returns is compared whole, so nothing is kept for it.
                host.waiting.remove(rule);
                let Some(task) = task else { continue };
                let ticket = barrier
                    .as_ref()
                    .map(|it| BarrierTicket::new(it, host.log.name.clone(), start.host));
                self.kept.extend((!is_alone).then(|| task.common.clone()));
                start.tasks.push(Task { ticket, ..task });
            }
        }
        let short = starts.iter().filter(|start| start.coverage == Coverage::Part);
        self.failed.extend(short.map(|start| start.host));
        starts.retain(|start| !start.tasks.is_empty());
        starts
    }
}
