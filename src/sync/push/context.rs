//! What the planner and the sessions know of one rule on one host.

use super::compare::Criteria;
use super::source::{SourceItem, Sources};
use crate::job::{Job, Options, Root};
use crate::model::{Account, Bytes, Place, Privileges, RootId};
use std::path::Component;
use std::sync::Arc;

/// One rule on one host.
pub struct PushContext<'a> {
    pub job: &'a Job,
    pub sources: &'a Sources,
    /// The roots as the host names them.
    pub roots: &'a [Root],
    /// Where relative names start on the host, if that is known.
    pub home: Option<Bytes>,
    criteria: Vec<Arc<Criteria>>,
}

impl<'a> PushContext<'a> {
    /// `resolved` has an answer for each of the sources' owners.
    pub fn new(
        job: &'a Job,
        sources: &'a Sources,
        roots: &'a [Root],
        privileges: &Privileges,
        resolved: &[Option<Account>],
    ) -> Self {
        let mut criteria: Vec<Arc<Criteria>> = Vec::new();
        for options in job.targets.iter().map(|target| target.root.options) {
            let shared = criteria.last().filter(|last| last.options == options).cloned();
            criteria.push(shared.unwrap_or_else(|| {
                let answers =
                    sources.owners.iter().zip(resolved).filter(|(asked, _)| asked.0 == options);
                let owners = answers
                    .filter_map(|((_, role, asked), answer)| Some(((*role, *asked), (*answer)?)))
                    .collect();
                Arc::new(Criteria { options, privileges: privileges.clone(), owners })
            }));
        }
        Self { job, sources, roots, home: None, criteria }
    }

    pub fn criteria(&self, root: RootId) -> &Criteria {
        &self.criteria[root.index()]
    }

    pub fn options(&self, root: RootId) -> &Options {
        &self.criteria(root).options
    }

    pub fn host_name(&self, place: &Place) -> Bytes {
        self.roots[place.root.index()].name(&place.path)
    }

    /// Whether it is a name in the host's `/`.
    pub fn is_directly_in_root(&self, place: &Place) -> bool {
        let name = self.host_name(place);
        let full = self.home.clone().unwrap_or_default().as_path().join(name.as_path());
        let mut depth = 0usize;
        for part in full.components() {
            match part {
                Component::Normal(_) => depth += 1,
                Component::ParentDir => depth = depth.saturating_sub(1),
                _ => {}
            }
        }
        full.is_absolute() && depth == 1
    }

    /// The root by which the server is told of a change to `item`. See `layer_roots`.
    pub fn declared_root(&self, item: SourceItem) -> RootId {
        let (targets, layer) = (self.job.targets.len() as u32, self.sources.layer_of(item));
        let is_file = || self.sources.state(item).is_some_and(|state| !state.kind.is_dir());
        match self.roots.len() > self.job.targets.len() && is_file() {
            true => RootId(layer * targets + item.root.0),
            false => item.root,
        }
    }

    pub fn source_name(&self, place: &Place) -> Bytes {
        self.roots[place.root.index()].source_name(&place.path)
    }
}

/// A server makes the `FILE` of a command from the source of the file's root. So a rule with layers
/// and commands declares its roots once more for each layer above the lowest, with that layer as
/// the source. These follow the rule's own roots, layer by layer.
pub fn layer_roots(job: &Job, roots: &[Root]) -> Vec<Root> {
    // Every install of a rule has the same sources.
    let layers =
        job.targets.first().filter(|_| !job.hooks.is_empty()).map(|target| target.source_names());
    let upper = layers.into_iter().flatten().skip(1);
    upper
        .flat_map(|source| roots.iter().map(|root| Root { source: source.clone(), ..root.clone() }))
        .collect()
}
