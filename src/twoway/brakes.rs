//! Plans that look more like an accident than like what somebody meant.

use super::ledger::{Ledger, NodeId, Seen};
use super::reconcile::{Act, Plan, Step};
use crate::content::key_of;
use crate::job::{PathSet, Pattern};
use crate::report::Side;
use crate::tree::{Bytes, Version, join};
use std::collections::{HashMap, HashSet};

pub enum Brakes {
    Distfile,
    /// filesync has two more: for a directory with contents, and for a listed one that is swapped.
    PackingRules {
        listed: Vec<Pattern>,
    },
}

pub(super) enum Warning {
    /// Much would be deleted.
    Extent(String),
    /// A directory is another than it was, so what it lacks may never have been deleted by anybody.
    Stranger(String),
}

impl Brakes {
    /// The flag that goes on past them.
    pub fn release(&self) -> &'static str {
        match self {
            Self::Distfile => "--yes",
            Self::PackingRules { .. } => "-y",
        }
    }

    pub(super) fn listed(&self) -> &[Pattern] {
        match self {
            Self::Distfile => &[],
            Self::PackingRules { listed } => listed,
        }
    }

    pub(super) fn warning(
        &self,
        ledger: &Ledger,
        plan: &Plan,
        names: &[Bytes; 2],
    ) -> Option<Warning> {
        const FEWEST: usize = 4;
        let deletions = deletions(ledger, plan);
        let removed = || deletions.iter();
        // In a directory that is another one, what looks like a rename is a coincidence.
        let leaving =
            plan.steps.iter().filter(|step| matches!(step.act, Act::Remove | Act::Rename(_)));
        let leaving = Some(leaving.count()).filter(|count| *count > 0)?;
        let (deleted, known) = (removed().count(), ledger.known());
        let listed = PathSet::new(self.listed());
        let places = || ledger.nodes().flat_map(|node| Side::BOTH.map(|side| (node, side)));
        let name = |node, side: Side| Bytes::from(join(&names[side], &ledger.path(node)));
        let is_swapped = |&(node, side): &(NodeId, Side)| {
            let versions = ledger
                .base(node, side)
                .zip(ledger.now(node, side))
                .filter(|(base, _)| base.state.kind.is_dir());
            versions.is_some_and(|(base, now)| {
                !now.state.kind.is_dir() || base.state.stamp.inode != now.state.stamp.inode
            }) && (node == NodeId::ROOT || listed.holds(&ledger.path(node)))
        };
        if let Some((node, side)) = places().find(is_swapped) {
            return Some(Warning::Stranger(format!(
                "{} is not the directory that it was, and {leaving} of {known} entries would be deleted",
                name(node, side)
            )));
        }
        // A mount point that has lost all that it held is not mounted.
        let is_unmounted = |&(node, side): &(NodeId, Side)| {
            let device = |node| ledger.base(node, side).map(|base| base.state.stamp.device);
            let mut held = ledger
                .children(node)
                .iter()
                .filter(|child| ledger.accord(**child).is_some())
                .peekable();
            ledger.was_dir(node)
                && ledger.is_dir(node, side)
                && ledger.parent(node).is_some_and(|parent| device(parent) != device(node))
                && held.peek().is_some()
                && held.all(|child| ledger[*child].seen[side] == Seen::Absent)
        };
        if let Some((node, side)) = places().find(is_unmounted).filter(|_| deleted > 0) {
            return Some(Warning::Stranger(format!(
                "{} was a mount point and is empty, and {deleted} of {known} entries would be deleted",
                name(node, side)
            )));
        }
        let emptied: HashSet<_> = removed().filter_map(|step| ledger.parent(step.node)).collect();
        let dirs = removed().filter(|step| emptied.contains(&step.node)).count();
        match self {
            _ if deleted >= FEWEST && deleted * 4 >= known => {
                Some(Warning::Extent(format!("{deleted} of {known} entries would be deleted")))
            }
            Self::PackingRules { .. } if dirs > 0 => {
                Some(Warning::Extent(format!("{dirs} non-empty directories would be deleted")))
            }
            _ => None,
        }
    }
}

/// The removals, less those of what has only moved. A move onto another file, or one that comes with
/// a new time or mode, crosses as a copy and a removal.
fn deletions<'a>(ledger: &Ledger, plan: &'a Plan) -> Vec<&'a Step> {
    // Inode numbers are reused, so the contents must agree too, and be some.
    let print = |step: &Step, version: Option<&Version>| {
        let Version { state, digest } = version.filter(|it| it.state.kind.size() != Some(0))?;
        Some((step.to, state.stamp.identity(), key_of(&(&state.kind, digest))))
    };
    let mut removals: Vec<_> = plan.steps.iter().filter(|step| step.act == Act::Remove).collect();
    let mut arrivals = HashMap::<_, usize>::new();
    let is_copy = |step: &&Step| matches!(step.act, Act::Put(_) | Act::Link(_));
    for step in plan.steps.iter().filter(is_copy).take_while(|_| !removals.is_empty()) {
        print(step, ledger.now(step.node, step.to.other()))
            .inspect(|print| *arrivals.entry(*print).or_default() += 1);
    }
    removals.retain(|step| {
        let arrived = print(step, ledger.base(step.node, step.to.other()))
            .and_then(|print| arrivals.get_mut(&print));
        arrived.filter(|count| **count > 0).map(|count| *count -= 1).is_none()
    });
    removals
}
