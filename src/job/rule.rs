//! A rule, as it is to be run.

use super::filter::Exceptions;
use super::focus::Narrowing;
use super::hook::Hook;
use super::host::Host;
use super::options::Flag;
use super::pattern::Pattern;
use super::run::{RuleIdentity, RuleKey};
use super::target::{SourceKind, Target, WildSource};
use crate::model::{Bytes, RelPath, RootId, tidy};
use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

/// Whom a rule concerns.
#[derive(Clone, Debug)]
pub enum Recipients {
    Hosts(Vec<Host>),
    /// A `::` rule, with its time stamp file.
    Stamp(Bytes),
}

impl Default for Recipients {
    fn default() -> Self {
        Self::Hosts(Vec::new())
    }
}

/// Where a one-way rule's sources are. A two-way rule counts as going to the hosts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Direction {
    #[default]
    ToHosts,
    /// A gathering rule, written with `<-`.
    FromHosts,
}

/// One rule, with its names expanded.
#[derive(Clone, Debug, Default)]
pub struct Job {
    pub label: Option<Bytes>,
    pub key: RuleKey,
    pub recipients: Recipients,
    pub direction: Direction,
    pub targets: Vec<Target>,
    pub wild_sources: Vec<WildSource>,
    pub exceptions: Exceptions,
    pub hooks: Vec<Hook>,
    /// The addresses of each `notify` command.
    pub notify: Vec<Vec<Bytes>>,
    /// The wildcards among the local sources, whatever they match, with `~` expanded.
    pub wildcards: Vec<Pattern>,
    /// If a watcher has left targets out, the identity of the whole rule.
    pub part_of: Option<RuleIdentity>,
}

impl Job {
    /// Whether any `install` of the rule has the option.
    pub fn any(&self, flag: Flag) -> bool {
        self.targets.iter().any(|target| target.root.options.has(flag))
    }

    /// Whether the rule is to change nothing at all.
    pub fn only_verifies(&self) -> bool {
        self.targets.iter().all(|target| target.root.options.has(Flag::Verify))
    }

    /// The rule for one host alone, with the sources still to be added.
    pub fn without_sources(&self, host: &Host) -> Self {
        Self {
            label: self.label.clone(),
            key: self.key,
            recipients: Recipients::Hosts(vec![host.clone()]),
            direction: self.direction,
            targets: Vec::new(),
            wild_sources: Vec::new(),
            exceptions: self.exceptions.clone(),
            hooks: self.hooks.clone(),
            notify: self.notify.clone(),
            wildcards: Vec::new(),
            part_of: self.part_of.clone(),
        }
    }

    /// The rule with only the targets that `narrow` has a part of.
    pub fn narrowed(&self, mut narrow: impl FnMut(RootId) -> Option<Narrowing>) -> Self {
        let part = |(id, target): (RootId, &Target)| {
            Some(Target { narrowing: Some(Arc::new(narrow(id)?)), ..target.clone() })
        };
        Self {
            label: self.label.clone(),
            key: self.key,
            recipients: self.recipients.clone(),
            direction: self.direction,
            targets: (0..).map(RootId).zip(&self.targets).filter_map(part).collect(),
            wild_sources: Vec::new(),
            exceptions: self.exceptions.clone(),
            hooks: self.hooks.clone(),
            notify: self.notify.clone(),
            wildcards: Vec::new(),
            part_of: Some(self.identity()),
        }
    }

    /// A rule with layers as one host has it: with that host's name for each `%h`.
    pub fn layered_for(&self, host: &Host) -> Self {
        let mut job = Self { targets: self.targets.clone(), ..self.without_sources(host) };
        let exceptions = std::mem::take(&mut job.exceptions);
        for target in &mut job.targets {
            if let SourceKind::Layers(layers) = &mut target.kind {
                **layers = layers.for_host(&host.name, &exceptions);
                if let Some(lowest) = layers.list.first() {
                    target.root.source = lowest.local.clone();
                }
            }
        }
        // Every install of a rule has the same sources.
        if let Some(layers) = job.targets.first().and_then(Target::layers) {
            for names in job.hooks.iter_mut().flat_map(|hook| &mut hook.names) {
                *names =
                    names.iter().flat_map(|name| layers.in_every_layer(name, &host.name)).collect();
            }
        }
        job
    }

    pub fn identity(&self) -> RuleIdentity {
        /// A rule may have a million roots, and an edit leaves most of the first in place.
        const MOST_ROOTS: usize = 256;
        if let Some(whole) = &self.part_of {
            return whole.clone();
        }
        let digest = |target: &Target| {
            let name = target.root.name(&RelPath::ROOT);
            let hash = blake3::hash(&tidy(name.strip_prefix(b"~/").unwrap_or(&name)));
            std::array::from_fn(|at| hash.as_bytes()[at])
        };
        let mut sources: Vec<&[u8]> =
            self.targets.iter().take(3).map(|target| &target.written[..]).collect();
        sources.dedup();
        sources.extend((self.targets.len() > 3).then_some(&b"..."[..]));
        RuleIdentity {
            key: self.key,
            label: self.label.clone(),
            title: self.label.clone().unwrap_or_else(|| sources.join(&b' ').into()),
            roots: self.targets.iter().take(MOST_ROOTS).map(digest).collect(),
        }
    }

    /// Whether a run of the rule may have left a journal.
    pub fn can_be_undone(&self) -> bool {
        matches!(self.recipients, Recipients::Hosts(_))
            && self.direction == Direction::ToHosts
            && !self.any(Flag::TwoWay)
            && !self.only_verifies()
    }

    /// Cuts a rule's targets into runs whose destinations do not overlap. Each run sees what the
    /// one before has done, so the last source to name a path wins on every run.
    pub fn passes(&self) -> Vec<Range<u32>> {
        let mut passes = vec![Range::default()];
        let (mut taken, mut above) = (HashSet::new(), HashSet::new());
        for (index, target) in (0..).zip(&self.targets) {
            let name = target.root.name(&RelPath::ROOT);
            let name = tidy(
                name.strip_prefix(b"~/")
                    .or(name.strip_prefix(b"~").filter(|rest| rest.is_empty()))
                    .unwrap_or(&name),
            );
            let slashes = memchr::memchr_iter(b'/', &name).map(|slash| slash.max(1));
            let ancestors: Vec<_> = slashes
                .chain((!name.starts_with(b"/")).then_some(0))
                .map(|end| name[..end].to_vec())
                .collect();
            if taken.contains(&name)
                || above.contains(&name)
                || ancestors.iter().any(|dir| taken.contains(dir))
            {
                passes.push(index..index);
                (taken, above) = Default::default();
            }
            if let Some(pass) = passes.last_mut() {
                pass.end = index + 1;
            }
            above.extend(ancestors);
            taken.insert(name);
        }
        passes
    }

    pub fn hosts(&self) -> &[Host] {
        match &self.recipients {
            Recipients::Hosts(hosts) => hosts,
            Recipients::Stamp(_) => &[],
        }
    }
}

/// What must stay free on a file system that is written to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reserve {
    pub bytes: u64,
    pub files: u64,
}
