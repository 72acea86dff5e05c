//! Finds the renames and hard links among a plan's copies and removals.

use super::plan::{Reuse, SyncAction, SyncPlan, SyncStep, Winners};
use super::tree::{NodeId, SyncTree};
use crate::content::key_of;
use crate::content::v1::V1;
use crate::model::{Displaced, Side, Version};
use std::collections::{HashMap, HashSet};

type Fingerprint = [u8; 16];

/// A fingerprint for each of `nodes` whose whole subtree is among them: of the names, contents,
/// attributes and times as `version` has them. Contents come before their directory in `nodes`.
fn fingerprints(
    tree: &SyncTree,
    nodes: impl Iterator<Item = NodeId>,
    version: impl Fn(NodeId) -> Option<Version>,
) -> HashMap<NodeId, Fingerprint> {
    let mut prints = HashMap::new();
    for node in nodes {
        let inside = tree
            .children(node)
            .iter()
            .map(|child| Some((serde_bytes::Bytes::new(tree.name(*child)), *prints.get(child)?)));
        if let Some((Version { state, digest }, inside)) =
            version(node).zip(inside.collect::<Option<Vec<(_, Fingerprint)>>>())
        {
            let mtime = (!state.kind.is_dir()).then_some(state.mtime);
            prints.insert(
                node,
                key_of(&(V1(&state.kind), V1(&digest), V1(&state.attrs), V1(&mtime), inside)),
            );
        }
    }
    prints
}

/// A tree that one side has lost in one place and gained, identical, in another is renamed on the
/// other side. If anything in a directory changed as well, its files are renamed one by one.
pub fn find_renames(tree: &SyncTree, plan: &mut SyncPlan) {
    for to in Side::BOTH {
        let from = to.other();
        let with = |test: &dyn Fn(&SyncStep) -> bool| -> Vec<NodeId> {
            plan.steps
                .iter()
                .filter(|step| step.to == to && step.displaced == Displaced::Drop && test(step))
                .map(|step| step.node)
                .collect()
        };
        let removed = with(&|step| step.action == SyncAction::Remove);
        if removed.is_empty() {
            continue;
        }
        let made = with(&|step| {
            matches!(step.action, SyncAction::Put(_)) && tree.now_id(step.node, to).is_none()
        });
        if made.is_empty() {
            continue;
        }
        let old_prints = fingerprints(tree, removed.iter().copied(), |node| tree.base(node, from));
        let new_prints =
            fingerprints(tree, made.iter().rev().copied(), |node| tree.now(node, from));
        let (mut by_print, mut by_inode) =
            (HashMap::<Fingerprint, Vec<NodeId>>::new(), HashMap::new());
        for (node, print) in
            removed.iter().rev().filter_map(|node| Some((*node, *old_prints.get(node)?)))
        {
            by_print.entry(print).or_default().push(node);
            by_inode
                .insert((print, tree.base(node, from).map(|base| base.state.stamp.inode)), node);
        }
        let (mut sources, mut moved, mut broken_up) =
            (HashMap::new(), HashSet::new(), HashSet::new());
        let (dirs, files): (Vec<NodeId>, Vec<NodeId>) =
            made.iter().partition(|node| tree.is_dir(**node, from));
        for new in dirs.into_iter().chain(files) {
            let Some(print) = new_prints.get(&new).filter(|_| !moved.contains(&new)) else {
                continue;
            };
            let is_free = |old: &NodeId| !moved.contains(old) && !broken_up.contains(old);
            let same_inode = by_inode
                .get(&(*print, tree.now(new, from).map(|now| now.state.stamp.inode)))
                .copied()
                .filter(is_free);
            let any = || std::iter::from_fn(|| by_print.get_mut(print)?.pop()).find(is_free);
            if let Some(old) = same_inode.or_else(any) {
                moved.extend(tree.subtree(old).chain(tree.subtree(new)));
                broken_up.extend(tree.lineage(old));
                sources.insert(new, old);
            }
        }
        plan.steps.retain_mut(|step| match sources.get(&step.node) {
            Some(old) => {
                step.action = SyncAction::Rename(*old);
                true
            }
            None => !moved.contains(&step.node),
        });
    }
}

/// A file that is to be copied, and has another name whose contents the receiving side has or is
/// getting, is linked to that.
pub fn find_links(tree: &SyncTree, plan: &mut SyncPlan) {
    for to in Side::BOTH {
        let linked = |node| {
            tree.now(node, to.other())
                .filter(|now| now.state.is_hard_linked() && now.state.kind.size().is_some())
        };
        let family = |node| linked(node).map(|now| (now.state.stamp.identity(), now.digest));
        if !plan.steps.iter().any(|step| {
            step.to == to
                && matches!(step.action, SyncAction::Put(_))
                && linked(step.node).is_some()
        }) {
            continue;
        }
        let replaced = plan
            .steps
            .iter()
            .filter(|step| matches!(step.action, SyncAction::Put(_)))
            .map(|step| step.node);
        let disputed: HashSet<_> =
            plan.conflicts.iter().map(|(node, _)| *node).chain(replaced).collect();
        let has_it = |node: &NodeId| {
            linked(*node).zip(tree.now(*node, to)).is_some_and(|(a, b)| a.same_contents(&b))
                && !disputed.contains(node)
        };
        let mut leaders: HashMap<_, _> =
            tree.nodes().filter(has_it).filter_map(|node| Some((family(node)?, node))).collect();
        let renamed = plan
            .steps
            .iter()
            .filter(|step| step.to == to && matches!(step.action, SyncAction::Rename(_)))
            .flat_map(|step| tree.subtree(step.node));
        leaders.extend(renamed.filter_map(|node| Some((family(node)?, node))));
        for step in plan
            .steps
            .iter_mut()
            .filter(|step| step.to == to && matches!(step.action, SyncAction::Put(_)))
        {
            let leader =
                family(step.node).map(|family| *leaders.entry(family).or_insert(step.node));
            if let Some(leader) = leader.filter(|leader| *leader != step.node) {
                step.action = SyncAction::Link(leader);
            }
        }
    }
}

/// Has the copies take their contents from files that the same side is about to remove, as after a
/// move onto another file, or one that came with a new time or mode. It comes after all else that
/// changes the steps, since it moves those removals to the end.
pub fn find_reuse(tree: &SyncTree, steps: &mut [SyncStep]) {
    let contents = |node, side| {
        let Version { state, digest } = tree.now(node, side)?;
        Some((state.kind.size().filter(|size| *size > 0)?, digest.0))
    };
    for to in Side::BOTH {
        // A directory that gives way to a file cannot wait.
        let is_replaced =
            |dir| tree.now_id(dir, to.other()).is_some() && !tree.is_dir(dir, to.other());
        let removed = steps.iter().filter(|it| it.to == to && it.action == SyncAction::Remove);
        let removed = removed.filter(|it| {
            it.displaced != Displaced::Keep && !tree.lineage(it.node).any(is_replaced)
        });
        let mut sources: HashMap<_, _> =
            removed.filter_map(|it| Some((contents(it.node, to)?, it.node))).collect();
        let mut awaited = HashSet::new();
        for step in
            steps.iter_mut().filter(|it| it.to == to && matches!(it.action, SyncAction::Put(_)))
        {
            if !sources.is_empty()
                && let Some(old) =
                    contents(step.node, to.other()).and_then(|it| sources.remove(&it))
            {
                step.reuse = Reuse::From(old);
                awaited.extend(tree.lineage(old));
            }
        }
        for step in steps.iter_mut().filter(|it| it.to == to && it.action == SyncAction::Remove) {
            if awaited.contains(&step.node) {
                // Its contents stay under the new name, so there is nothing to keep.
                (step.reuse, step.displaced) = (Reuse::Awaited, Displaced::Drop);
            }
        }
    }
}

/// The copies and removals that do the work of a rename which the side could not make.
pub fn by_copying(tree: &SyncTree, rename: &SyncStep) -> Vec<SyncStep> {
    let SyncAction::Rename(old) = rename.action else { return Vec::new() };
    let copies = tree.subtree(rename.node).map(|node| SyncStep {
        node,
        action: SyncAction::Put(Winners::all(rename.to.other())),
        ..*rename
    });
    let mut removals: Vec<_> = tree
        .subtree(old)
        .map(|node| SyncStep { node, action: SyncAction::Remove, ..*rename })
        .collect();
    removals.reverse();
    copies.chain(removals).collect()
}
