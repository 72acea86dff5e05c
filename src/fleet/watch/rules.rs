//! The jobs that are watched: whose they are, which trees they read, and where they overlap.

use super::backlog::{Backlog, RuleNumber};
use crate::fs::ResolvedRoot;
use crate::fs::watch::{Pace, TreeToWatch};
use crate::job::{
    Direction, Exceptions, Extent, Filter, Flag, Focus, Host, Job, Landing, LayerSharing, Options,
    Origin, Recipients, Root, RuleFocus, Target, WatchDepth, WatchedTree,
};
use crate::model::{Bytes, RelPath, RootId, join};
use crate::sync::twoway::watched_on_host;
use crate::sys::Cancel;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

#[derive(Debug, thiserror::Error)]
pub enum Unwatchable {
    #[error(
        "--watch does not go with {what}, as in the rule {title}; name the other rules by their labels"
    )]
    Kind { what: &'static str, title: Bytes },
    #[error(
        "with --watch, {0} needs -ointo: as a wildcard's only match it would become the destination, and with a second match land within it"
    )]
    LoneMatch(Bytes),
}

/// The source that takes the place of its destination only because a wildcard has no other match.
pub fn lone_match(job: &Job) -> Option<&Target> {
    job.targets.iter().find(|it| it.origin != Origin::Named && it.landing == Landing::Renamed)
}

pub fn check_watchable(jobs: &[Job]) -> Result<(), Unwatchable> {
    for job in jobs {
        let what = match (&job.recipients, lone_match(job)) {
            (Recipients::Stamp(_), _) => "a time stamp file (::)",
            _ if job.direction == Direction::FromHosts => "gathering (<-)",
            _ if job.any(Flag::Verify) => "verify",
            (_, Some(target)) => return Err(Unwatchable::LoneMatch(target.written.clone())),
            _ => continue,
        };
        return Err(Unwatchable::Kind { what, title: job.identity().title });
    }
    Ok(())
}

/// A host's place in `RuleSet::hosts`.
pub type HostNumber = usize;

pub struct HostRules {
    pub name: String,
    /// As the first of its rules writes it.
    pub login: Host,
    /// Each with the host as that rule writes it.
    pub rules: BTreeMap<RuleNumber, Host>,
}

/// What a change in a watched tree means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TreeRole {
    Target(RootId),
    /// A layer with `%h`, which may be absent.
    HostLayer(RootId, HostNumber),
    Wildcard,
}

impl TreeRole {
    pub fn target(self) -> Option<RootId> {
        match self {
            Self::Target(target) | Self::HostLayer(target, _) => Some(target),
            Self::Wildcard => None,
        }
    }

    pub fn concerns(self, host: HostNumber) -> bool {
        !matches!(self, Self::HostLayer(_, owner) if owner != host)
    }
}

pub struct RuleSet {
    pub jobs: Vec<Job>,
    /// In the order in which the distfile first names them.
    pub hosts: Vec<HostRules>,
    /// The targets by where they land.
    destinations: BTreeMap<RelPath, Vec<(RuleNumber, RootId)>>,
}

/// Where a target lands, beneath one name for `/` and another for the home directory.
fn destination(target: &Target) -> Option<RelPath> {
    let name = target.root.name(&RelPath::ROOT);
    let full = match &name[..] {
        [b'/', ..] => join(b"root", &name),
        [b'~'] | [b'~', b'/', ..] => join(b"home", &name[1..]),
        _ => join(b"home", &name),
    };
    RelPath::lenient(&full).ok()
}

fn targets(job: &Job) -> impl Iterator<Item = (RootId, &Target)> {
    (0..).map(RootId).zip(&job.targets)
}

impl RuleSet {
    pub fn new(jobs: Vec<Job>) -> Self {
        let (mut hosts, mut numbers) = (Vec::<HostRules>::new(), HashMap::new());
        let mut destinations = BTreeMap::<_, Vec<_>>::new();
        for (rule, job) in jobs.iter().enumerate() {
            for host in job.hosts() {
                let at = *numbers.entry(host.to_string()).or_insert_with_key(|name: &String| {
                    hosts.push(HostRules {
                        name: name.clone(),
                        login: host.clone(),
                        rules: BTreeMap::new(),
                    });
                    hosts.len() - 1
                });
                hosts[at].rules.insert(rule, host.clone());
            }
            for (id, target) in targets(job).filter(|_| !job.any(Flag::TwoWay)) {
                if let Some(place) = destination(target) {
                    destinations.entry(place).or_default().push((rule, id));
                }
            }
        }
        Self { jobs, hosts, destinations }
    }

    /// Whether the jobs have the same sources, as far as wildcards can change them.
    pub fn has_same_sources(&self, jobs: &[Job]) -> bool {
        let sources = |job: &Job| -> Vec<Bytes> {
            job.targets.iter().flat_map(Target::source_names).cloned().collect()
        };
        self.jobs.iter().map(sources).eq(jobs.iter().map(sources))
    }

    pub fn pace(&self) -> Pace {
        let is_costly = |job: &Job| {
            !job.hooks.is_empty()
                || !job.notify.is_empty()
                || job.any(Flag::Journal)
                || job.any(Flag::Atomic)
        };
        if self.jobs.iter().any(is_costly) { Pace::Patient } else { Pace::Prompt }
    }

    /// The trees to watch on the client.
    pub fn local_trees(&self, cancel: &Cancel) -> Vec<((RuleNumber, TreeRole), TreeToWatch)> {
        // The reader has compiled the exceptions once already.
        let compile = |exceptions| Arc::new(Filter::new(exceptions).unwrap_or_default());
        let mut trees = Vec::new();
        for (rule, job) in self.jobs.iter().enumerate().filter(|(_, job)| !job.hosts().is_empty()) {
            let mut add = |role, root, filter: &Arc<Filter>| {
                let depth = if role == TreeRole::Wildcard {
                    WatchDepth::Matches
                } else {
                    WatchDepth::Everything
                };
                trees.push(((rule, role), TreeToWatch { root, filter: filter.clone(), depth }));
            };
            let within = |dir: &Bytes, like: &Root| {
                let mut root = ResolvedRoot::source(
                    &Root { source: join(dir, b".").into(), ..like.clone() },
                    cancel,
                );
                root.root.source = dir.clone();
                root
            };
            let filter = compile(&job.exceptions);
            for pattern in &job.wildcards {
                let (dir, rest) = pattern.split_at_wildcard();
                let like = Root {
                    only: vec![vec![rest]],
                    ..Root::at(b"", Bytes::default(), Options::default())
                };
                add(TreeRole::Wildcard, within(&dir.plain(), &like), &Arc::default());
            }
            for (id, target) in targets(job).filter(|(_, target)| target.layers().is_none()) {
                add(TreeRole::Target(id), ResolvedRoot::source(&target.root, cancel), &filter);
            }
            let hosts = self
                .hosts
                .iter()
                .enumerate()
                .filter_map(|(at, it)| Some((at, it.rules.get(&rule)?)));
            let is_layered = job.targets.iter().any(|target| target.layers().is_some());
            for (turn, (number, host)) in hosts.filter(|_| is_layered).enumerate() {
                for (id, target) in targets(&job.layered_for(host)) {
                    let Some(layers) = target.layers() else { continue };
                    let own = Arc::new(Filter::new(&layers.exceptions).unwrap_or_default());
                    for layer in &layers.list {
                        let root = within(&layer.local, &target.root);
                        match layer.sharing {
                            LayerSharing::PerHost => {
                                add(TreeRole::HostLayer(id, number), root, &own)
                            }
                            _ if turn > 0 => {}
                            LayerSharing::Common => add(TreeRole::Target(id), root, &own),
                            LayerSharing::FilteredPerHost => {
                                add(TreeRole::Target(id), root, &filter)
                            }
                        }
                    }
                }
            }
        }
        trees
    }

    /// The trees that a host's server is to watch.
    pub fn host_trees(&self, host: HostNumber) -> Vec<((RuleNumber, TreeRole), WatchedTree)> {
        let mut trees = Vec::new();
        for rule in self.two_way_rules(host) {
            let job = &self.jobs[rule];
            for (id, target) in targets(job) {
                let root = Root { options: target.root.options.durable(), ..target.root.clone() };
                let (exceptions, depth) = (job.exceptions.clone(), WatchDepth::Everything);
                trees.push(((rule, TreeRole::Target(id)), WatchedTree { root, exceptions, depth }));
            }
            for root in job.wild_sources.iter().filter_map(watched_on_host) {
                let (exceptions, depth) = (Exceptions::default(), WatchDepth::Matches);
                trees.push(((rule, TreeRole::Wildcard), WatchedTree { root, exceptions, depth }));
            }
        }
        trees
    }

    pub fn two_way_rules(&self, host: HostNumber) -> impl Iterator<Item = RuleNumber> {
        self.hosts[host].rules.keys().copied().filter(|rule| self.jobs[*rule].any(Flag::TwoWay))
    }

    pub fn everything(&self, host: HostNumber) -> Backlog {
        let mut backlog = Backlog::default();
        for rule in self.hosts[host].rules.keys() {
            backlog.add(*rule, &RuleFocus::Whole);
        }
        backlog
    }

    /// The other one-way targets that land above this one, at it or beneath it, each with its place.
    pub fn overlapping(&self, own: (RuleNumber, RootId)) -> Vec<(&RelPath, (RuleNumber, RootId))> {
        let job = &self.jobs[own.0];
        let target = job.targets.get(own.1.index()).filter(|it| !it.root.options.has(Flag::TwoWay));
        let Some(top) = target.and_then(destination) else { return Vec::new() };
        let above = std::iter::successors(top.parent(), RelPath::parent);
        let above = above.filter_map(|dir| self.destinations.get_key_value(&dir));
        let near =
            self.destinations.range(top.clone()..).take_while(|(it, _)| it.starts_with(&top));
        let all = above.chain(near.filter(|(it, _)| it.beneath(&top).is_some()));
        let all = all.flat_map(|(place, users)| users.iter().map(move |user| (place, *user)));
        all.filter(|(_, user)| *user != own).collect()
    }

    /// Where several sources land on one path, the last wins only if all are compared there. So this
    /// adds the same places for the other targets.
    pub fn with_overlaps(&self, work: &Backlog) -> Backlog {
        let (mut all, mut more) = (work.clone(), BTreeMap::<RuleNumber, RuleFocus>::new());
        for (rule, focus) in work.iter() {
            let job = &self.jobs[rule];
            for (id, target) in targets(job).filter(|_| !job.any(Flag::TwoWay)) {
                let Some((focus, top)) =
                    focus.of_target(id).and_then(|it| Some((it, destination(target)?)))
                else {
                    continue;
                };
                for (other, (rule, id)) in self.overlapping((rule, id)) {
                    translate(focus, &top, other, |path, extent| {
                        more.entry(rule).or_default().add(id, path, extent)
                    });
                }
            }
        }
        for (rule, focus) in more {
            all.add(rule, &focus);
        }
        all
    }

    /// Whether `focus` amounts to all of the rule. A two-way wildcard's match that has come or gone
    /// is judged with the other matches.
    pub fn is_whole(&self, rule: RuleNumber, focus: &RuleFocus) -> bool {
        let job = &self.jobs[rule];
        let is_whole = |(id, _): (RootId, _)| focus.of_target(id).is_some_and(Focus::is_whole);
        targets(job).all(is_whole) || !job.wild_sources.is_empty() && targets(job).any(is_whole)
    }
}

/// Gives the part of `focus`, which is beneath `from`, that lies beneath `to`.
fn translate(focus: &Focus, from: &RelPath, to: &RelPath, mut add: impl FnMut(&RelPath, Extent)) {
    for (path, extent) in focus.paths() {
        let full = from.join(&path);
        match full.beneath(to) {
            Some(path) => add(&path, extent),
            None if extent == Extent::Tree && to.beneath(&full).is_some() => {
                add(&RelPath::ROOT, extent)
            }
            None => {}
        }
    }
}
