//! Turns what is in focus into narrowed jobs, which hosts with the same focus share with their scans.

use super::assignment::{ServerKind, Task};
use super::backlog::RuleNumber;
use super::rules::{HostNumber, RuleSet};
use super::sources::{UnsettledFiles, WatchedSources};
use crate::fleet::host_run::ScheduledRule;
use crate::job::{Focus, Narrowing, RuleFocus};
use crate::model::RootId;
use crate::sync::twoway::SharedRuleState;
use crate::sync::watched::Coverage;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};

/// What a job is narrowed by. Hosts share a job only if all of this is the same for them.
#[derive(PartialEq)]
struct Parts {
    coverage: Coverage,
    focus: BTreeMap<RootId, Focus>,
    /// A file in one host's layer must not hold up that path for the others.
    unsettled: UnsettledFiles,
}

/// The narrowed jobs that some host is still at. A host may join one only if no change has been
/// reported since it was made, for its scan may be older than that change.
#[derive(Default)]
pub struct SharedJobs(Vec<(RuleNumber, Parts, Weak<ScheduledRule>)>);

pub struct TaskMaker<'a> {
    pub rules: &'a RuleSet,
    pub sources: &'a mut WatchedSources,
    /// Held by a two-way rule while it works on the client's files.
    pub client_files: &'a Arc<Mutex<()>>,
}

/// A task, as far as its sources are there.
pub enum Planned {
    Complete(Task),
    Incomplete(Option<Task>),
}

impl TaskMaker<'_> {
    pub fn task(
        &mut self,
        shared: &mut SharedJobs,
        (rule, focus): (RuleNumber, &RuleFocus),
        (host, server): (HostNumber, ServerKind),
    ) -> Planned {
        let job = &self.rules.jobs[rule];
        let (focus, coverage) =
            match server == ServerKind::FullRunsOnly || self.rules.is_whole(rule, focus) {
                true => (RuleFocus::Whole, Coverage::Whole),
                false => (focus.clone(), Coverage::Part),
            };
        let unsettled = self.sources.unsettled(rule, host);
        let mut parts = Parts { coverage, focus: BTreeMap::new(), unsettled };
        let (mut guards, mut is_complete) = (Vec::new(), true);
        for target in (0..job.targets.len() as u32).map(RootId) {
            let Some(part) = focus.of_target(target) else { continue };
            // Without one of the sources that share a place, the others would undo its work there.
            let others = self.rules.overlapping((rule, target)).into_iter().map(|(_, other)| other);
            let others = others.filter(|(rule, _)| self.rules.hosts[host].rules.contains_key(rule));
            let all = [(rule, target)].into_iter().chain(others);
            let found: Option<Vec<_>> =
                all.map(|it| self.sources.guards_if_present(it, host)).collect();
            match found.map(|guards| guards.concat()) {
                Some(more) => {
                    guards.extend(more);
                    parts.focus.insert(target, part.clone());
                }
                None => is_complete = false,
            }
        }
        if !is_complete && parts.focus.is_empty() {
            return Planned::Incomplete(None);
        }
        shared.0.retain(|(.., job)| job.strong_count() > 0);
        let found = shared.0.iter().find(|known| (known.0, &known.1) == (rule, &parts));
        let common = found.and_then(|(.., job)| job.upgrade()).unwrap_or_else(|| {
            let common = self.narrow(rule, &parts);
            shared.0.push((rule, parts, Arc::downgrade(&common)));
            common
        });
        let task = Task { focus, coverage, common, ticket: None, guards };
        if is_complete { Planned::Complete(task) } else { Planned::Incomplete(Some(task)) }
    }

    fn narrow(&self, rule: RuleNumber, parts: &Parts) -> Arc<ScheduledRule> {
        let whole = &self.rules.jobs[rule];
        let mut job = whole.narrowed(|target| {
            let unsettled = parts.unsettled.get(&target).into_iter().flatten().cloned().collect();
            Some(Narrowing { target, focus: parts.focus.get(&target)?.clone(), unsettled })
        });
        if parts.coverage == Coverage::Whole {
            job.wild_sources.clone_from(&whole.wild_sources);
        }
        ScheduledRule::new(rule, job, SharedRuleState::taking_turns_by(self.client_files))
    }
}
