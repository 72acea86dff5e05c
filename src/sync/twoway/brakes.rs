//! Plans that look more like an accident than like what somebody meant.

use super::baseline::BaselineDoubt;
use super::plan::{SyncAction, SyncPlan, SyncStep};
use super::tree::{NodeId, Seen, SyncTree};
use crate::content::key_of;
use crate::content::v1::V1;
use crate::job::{Extent, Focus, PathSet, Pattern};
use crate::model::{Bytes, Side, Version, join};
use crate::sync::deletion_brake::is_large_share;
use std::collections::{HashMap, HashSet};

pub enum Brakes {
    Distfile,
    /// A watcher counts deletions by itself, over time. Its runs may have only this part of the tree.
    Watch(Option<Focus>),
    /// filesync has two more: for a directory with contents, and for a listed one that is swapped.
    PackingRules {
        listed: Vec<Pattern>,
    },
}

impl Brakes {
    /// The flag that goes on past them.
    pub fn release(&self) -> &'static str {
        match self {
            Self::Distfile => "--yes",
            Self::Watch(_) => "a run by hand with --yes",
            Self::PackingRules { .. } => "-y",
        }
    }

    pub(super) fn listed(&self) -> &[Pattern] {
        match self {
            Self::Distfile | Self::Watch(_) => &[],
            Self::PackingRules { listed } => listed,
        }
    }

    /// Why the plan needs the user's consent, if it does. `doubt` is asked only if the plan would
    /// displace something.
    pub(super) fn warning(
        &self,
        tree: &SyncTree,
        plan: &SyncPlan,
        names: &[Bytes; 2],
        doubt: impl FnOnce() -> Option<BaselineDoubt>,
    ) -> Option<String> {
        // In a directory that is another one, what looks like a rename is a coincidence.
        let leaving = plan
            .steps
            .iter()
            .filter(|step| matches!(step.action, SyncAction::Remove | SyncAction::Rename(_)))
            .count();
        let overwritten = plan.steps.iter().filter(|step| overwrites(tree, step)).count();
        if leaving + overwritten == 0 {
            return None;
        }
        let deletions = deletions(tree, plan);
        let removed = || deletions.iter();
        let (deleted, known) = (removed().count(), tree.known());
        let loss = match leaving {
            0 => format!("{overwritten} of {known} entries would be overwritten"),
            _ => format!("{leaving} of {known} entries would be deleted"),
        };
        let listed = PathSet::new(self.listed());
        let both = |node| Side::BOTH.map(|side| (node, side));
        let name = |node, side: Side| Bytes::from(join(&names[side], &tree.path(node)));
        let is_swapped = |&(node, side): &(NodeId, Side)| {
            let versions = tree
                .base(node, side)
                .zip(tree.now(node, side))
                .filter(|(base, _)| base.state.kind.is_dir());
            versions.is_some_and(|(base, now)| {
                let (was, is) = (base.state.stamp, now.state.stamp);
                // The first write on an overlay makes the directory again in the upper layer. Only such a
                // merged directory goes from several links to one.
                let is_copied_up = was.device == is.device && was.links > 1 && is.links == 1;
                !now.state.kind.is_dir() || was.inode != is.inode && !is_copied_up
            }) && (node == NodeId::ROOT || listed.holds(&tree.path(node)))
        };
        // Beneath the root, a directory that is another one matters only if something would go.
        let beneath = tree.nodes().skip(1).take_while(|_| leaving > 0);
        let dirs = [NodeId::ROOT].into_iter().chain(beneath.filter(|node| tree.was_dir(*node)));
        if let Some((node, side)) = dirs.flat_map(both).find(is_swapped) {
            return Some(format!(
                "{} is not the directory that it was, and {loss}",
                name(node, side)
            ));
        }
        if let Some(doubt) = doubt() {
            return Some(format!("{} {doubt}, and {loss}", names[Side::There]));
        }
        // A mount point that has lost all that it held is not mounted.
        let is_unmounted = |&(node, side): &(NodeId, Side)| {
            let device = |node| tree.base(node, side).map(|base| base.state.stamp.device);
            let mut held = tree
                .children(node)
                .iter()
                .filter(|child| tree.agreement(**child).is_some())
                .peekable();
            tree.was_dir(node)
                && tree.is_dir(node, side)
                && tree.parent(node).is_some_and(|parent| device(parent) != device(node))
                && held.peek().is_some()
                && held.all(|child| tree[*child].seen[side] == Seen::Absent)
                && !matches!(self, Self::Watch(Some(focus)) if focus.extent_of(&tree.path(node)) == Some(Extent::Entry))
        };
        let mut places = tree.parents().take_while(|_| deleted > 0).flat_map(both);
        if let Some((node, side)) = places.find(is_unmounted) {
            let name = name(node, side);
            return Some(format!(
                "{name} was a mount point and is empty, and {deleted} of {known} entries would be deleted"
            ));
        }
        let is_mount_point = |step: &&&SyncStep| {
            let device = |node| tree.now(node, step.to).map(|now| now.state.stamp.device);
            tree.is_dir(step.node, step.to)
                && tree.parent(step.node).is_some_and(|parent| device(parent) != device(step.node))
        };
        if let Some(step) = removed().find(is_mount_point) {
            return Some(format!(
                "{} is a mount point, and would be emptied",
                name(step.node, step.to)
            ));
        }
        let emptied: HashSet<_> = removed().filter_map(|step| tree.parent(step.node)).collect();
        let dirs = removed().filter(|step| emptied.contains(&step.node)).count();
        match self {
            Self::Watch(_) => None,
            _ if is_large_share(deleted, known) => {
                Some(format!("{deleted} of {known} entries would be deleted"))
            }
            Self::PackingRules { .. } if dirs > 0 => {
                Some(format!("{dirs} non-empty directories would be deleted"))
            }
            _ => None,
        }
    }
}

fn overwrites(tree: &SyncTree, step: &SyncStep) -> bool {
    matches!(step.action, SyncAction::Put(_) | SyncAction::Link(_))
        && tree.now(step.node, step.to).is_some_and(|old| !old.state.kind.is_dir())
}

/// Whether a step replaces a file by one that is older than the last that the sides agreed on, as
/// when a backup has been restored over it.
pub(super) fn goes_back_in_time(tree: &SyncTree, step: &SyncStep) -> bool {
    let from = step.to.other();
    let versions = tree.base(step.node, from).zip(tree.now(step.node, from));
    overwrites(tree, step)
        && versions.is_some_and(|(base, now)| {
            !base.same_contents(&now) && now.state.mtime < base.state.mtime
        })
}

/// The removals, less those of what has only moved. A move onto another file, or one that comes with
/// a new time or mode, crosses as a copy and a removal. So does a file that was edited after its
/// directory was renamed.
pub(super) fn deletions<'a>(tree: &SyncTree, plan: &'a SyncPlan) -> Vec<&'a SyncStep> {
    // Inode numbers are reused, so the contents must agree too, and be some.
    let fingerprint = |step: &SyncStep, version: Option<Version>| {
        let Version { state, digest } = version.filter(|it| it.state.kind.size() != Some(0))?;
        Some((step.to, state.stamp.identity(), key_of(&(V1(&state.kind), V1(&digest)))))
    };
    let mut removals: Vec<_> =
        plan.steps.iter().filter(|step| step.action == SyncAction::Remove).collect();
    let renamed = renamed_dirs(tree, plan, &removals);
    removals.retain(|step| {
        let mut names = Vec::new();
        for node in tree.lineage(step.node) {
            if let Some(new) = renamed.get(&(node, step.to)) {
                let successor =
                    names.iter().rev().try_fold(*new, |dir, name: &&[u8]| tree.child(dir, name));
                return successor.is_none_or(|node| tree.now_id(node, step.to.other()).is_none());
            }
            names.push(tree.name(node));
        }
        true
    });
    let mut arrivals = HashMap::<_, usize>::new();
    let is_copy =
        |step: &&SyncStep| matches!(step.action, SyncAction::Put(_) | SyncAction::Link(_));
    for step in plan.steps.iter().filter(is_copy).take_while(|_| !removals.is_empty()) {
        if let Some(key) = fingerprint(step, tree.now(step.node, step.to.other())) {
            *arrivals.entry(key).or_default() += 1;
        }
    }
    removals.retain(|step| {
        let arrived = fingerprint(step, tree.base(step.node, step.to.other()))
            .and_then(|key| arrivals.get_mut(&key));
        arrived.filter(|count| **count > 0).map(|count| *count -= 1).is_none()
    });
    removals
}

/// The new place of each directory that is to be removed from a side because the other has renamed it.
fn renamed_dirs(
    tree: &SyncTree,
    plan: &SyncPlan,
    removals: &[&SyncStep],
) -> HashMap<(NodeId, Side), NodeId> {
    let identity = |step: &SyncStep, version: Option<Version>| {
        let dir = version.filter(|version| version.state.kind.is_dir())?;
        Some((step.to, dir.state.stamp.identity()))
    };
    let old = |step: &&SyncStep| {
        Some((identity(step, tree.base(step.node, step.to.other()))?, step.node))
    };
    let gone: HashMap<_, _> = removals.iter().filter_map(old).collect();
    let made = plan
        .steps
        .iter()
        .filter(|step| !gone.is_empty() && matches!(step.action, SyncAction::Put(_)));
    let renamed = |step: &SyncStep| {
        let old = gone.get(&identity(step, tree.now(step.node, step.to.other()))?)?;
        Some(((*old, step.to), step.node))
    };
    made.filter_map(renamed).collect()
}

#[cfg(test)]
mod tests;
