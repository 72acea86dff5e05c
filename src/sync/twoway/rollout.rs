//! With waves, every host gets the same contents of a client's file, or an error.
//!
//! The client's side is scanned anew for each host, so an edit during the run would reach the later
//! waves without having been through the first. The first host's turn therefore fixes the contents.
//! After that, only what the hosts themselves bring is passed on.

use super::plan::{SyncAction, SyncPlan};
use super::tree::{NodeId, Seen, SyncTree};
use crate::fs::stat;
use crate::model::{Age, Digest, Side, Time};
use crate::sys;
use std::collections::HashSet;

/// What becomes of the client's edits once a host has had its turn.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LateEdits {
    Sent,
    Refused,
}

pub struct RolloutContents {
    /// A file that was last changed before this has the same contents for all hosts.
    started: Time,
    /// The contents of the other files that may be sent.
    admitted: HashSet<Digest>,
    is_fixed: bool,
}

impl Default for RolloutContents {
    fn default() -> Self {
        Self { started: sys::now(), admitted: HashSet::new(), is_fixed: false }
    }
}

impl RolloutContents {
    /// To be called when a host has had its turn.
    pub fn fix(&mut self) {
        self.is_fixed = true;
    }

    /// The contents of the client's file, if it may have changed since the start.
    fn recent(&self, tree: &SyncTree, node: NodeId) -> Option<Digest> {
        let now = tree.now(node, Side::Here).filter(|now| now.state.kind.size().is_some())?;
        let changed = Time::from_nanos(now.state.stamp.ctime);
        (stat::age(changed, self.started) == Age::Young).then_some(now.digest)
    }

    /// Takes the files that have changed too late out of `plan`, and returns them.
    pub fn hold_back(&mut self, tree: &SyncTree, plan: &mut SyncPlan) -> Vec<NodeId> {
        if !self.is_fixed {
            let looked_at = |node: &NodeId| matches!(tree[*node].seen[Side::Here], Seen::Now(_));
            let recent: Vec<_> =
                tree.nodes().filter(looked_at).filter_map(|node| self.recent(tree, node)).collect();
            self.admitted.extend(recent);
        }
        let fetched = plan.steps.iter().filter(|step| step.to == Side::Here);
        let fetched = fetched.filter_map(|step| tree.now(step.node, Side::There));
        self.admitted.extend(fetched.map(|version| version.digest));
        let late = plan.steps.extract_if(.., |step| {
            self.is_fixed
                && step.to == Side::There
                && matches!(step.action, SyncAction::Put(_) | SyncAction::Link(_))
                && self.recent(tree, step.node).is_some_and(|it| !self.admitted.contains(&it))
        });
        let late: Vec<_> = late.map(|step| step.node).collect();
        plan.declined.extend(&late);
        late
    }
}
