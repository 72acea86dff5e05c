//! What a pair's run does besides when a watcher makes it.

use super::brakes;
use super::excerpts::BaselineIndex;
use super::plan::{SyncAction, SyncPlan, SyncStep};
use super::tree::{NodeId, Seen, SyncTree};
use crate::job::{Extent, Focus, Narrowing};
use crate::model::{Bytes, RelPath, RootId, Side, join, lock};
use crate::protocol::framed::RuleError;
use crate::sync::deletion_brake::{Admission, MatchCounts, PairSize, PathKey};
use crate::sync::watched::WatchedRun;
use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

/// What a watcher remembers of one host's pairs, each by the path of its baseline.
#[derive(Default)]
pub struct PairMemory {
    pub(super) indexes: HashMap<PathBuf, BaselineIndex>,
    conflicts: HashMap<PathBuf, HashSet<RelPath>>,
}

impl PairMemory {
    pub fn has_conflicts(&self) -> bool {
        self.conflicts.values().any(|paths| !paths.is_empty())
    }
}

/// A watcher's part in a two-way rule on one host.
#[derive(Clone, Copy)]
pub struct WatchedPairs<'a> {
    pub run: &'a WatchedRun<'a>,
    pub memory: &'a Mutex<PairMemory>,
    /// The files that are being written on the host, each with its target's place in the whole rule.
    pub unsettled_there: &'a [(RootId, RelPath)],
}

#[derive(Clone, Copy)]
pub struct PairWatch<'a> {
    pub pairs: WatchedPairs<'a>,
    /// Absent for a match of a wildcard that the watcher does not know yet.
    pub narrowing: Option<&'a Narrowing>,
}

impl<'a> PairWatch<'a> {
    /// Absent if all of the pair is meant.
    pub(super) fn focus(&self) -> Option<&'a Focus> {
        self.narrowing.map(|part| &part.focus).filter(|focus| !focus.is_whole())
    }

    pub(super) fn widen(&self, path: &RelPath) {
        self.pairs.run.widen(self.narrowing, path);
    }

    pub(super) fn hide_unsettled(&self, tree: &mut SyncTree) {
        let Some(part) = self.narrowing else { return };
        let there = self.pairs.unsettled_there.iter().filter(|(target, _)| *target == part.target);
        for path in there.map(|(_, path)| path).chain(&part.unsettled) {
            let is_file = |node: &NodeId| !Side::BOTH.iter().any(|side| tree.is_dir(*node, *side));
            if let Some(node) = tree.find(path).filter(is_file) {
                tree[node].seen = [Seen::Hidden; 2];
            }
        }
    }

    /// Widens the run where the paths in focus are not enough to decide by, and says whether they are.
    pub(super) fn check_focus(&self, tree: &SyncTree) -> bool {
        let Some(focus) = self.focus() else { return true };
        for node in tree.nodes() {
            let versions = Side::BOTH.map(|side| [tree.base(node, side), tree.now(node, side)]);
            let is_same_dir = versions.iter().all(|versions| match versions {
                [Some(base), Some(now)] => {
                    base.state.kind.is_dir()
                        && now.state.kind.is_dir()
                        && base.state.stamp.inode == now.state.stamp.inode
                }
                _ => false,
            });
            let is_linked = versions.iter().flatten().flatten().any(|it| it.state.is_hard_linked());
            let path = tree.path(node);
            match focus.extent_of(&path) {
                // A side takes it for a name that is in focus.
                None => self.widen(&path.parent().unwrap_or_default()),
                _ if tree.is_hidden(node) => {}
                Some(Extent::Entry) if !is_same_dir => self.widen(&path),
                // Its other names may be anywhere.
                _ if is_linked && tree[node].seen != [Seen::AsBefore; 2] => {
                    self.widen(&RelPath::ROOT)
                }
                _ => {}
            }
        }
        !self.pairs.run.is_too_narrow()
    }

    /// Puts the plan's deletions to the brake, and takes them out of the plan if it holds them.
    pub(super) fn hold_deletions(
        &self,
        tree: &SyncTree,
        plan: &mut SyncPlan,
        names: &[Bytes; 2],
        deleted_match: Option<MatchCounts>,
    ) -> Result<Admission, RuleError> {
        let deletions = brakes::deletions(tree, plan);
        let key_of = |step: &SyncStep| PathKey::of(&join(&names[step.to], &tree.path(step.node)));
        let keys = deletions.iter().map(|step| key_of(step));
        let size = PairSize { pair: PathKey::of(&names[Side::There]), known: tree.known() };
        let mut admission = self.pairs.run.admit(keys.collect(), Some(size))?;
        // A match is a pair of its own, and also one entry among those of its wildcard.
        if let Some(MatchCounts { wildcard, known, .. }) = deleted_match
            && let Some(root) = plan.steps.iter().find(|step| step.node == NodeId::ROOT)
            && admission == Admission::Go
        {
            let (key, size) = (key_of(root), PairSize { pair: wildcard, known });
            admission = self.pairs.run.admit(vec![key], Some(size))?;
        }
        if admission == Admission::Held {
            let is_removal = |action| action == SyncAction::Remove;
            let removed = plan.steps.iter().filter(|step| is_removal(step.action));
            let emptied: HashSet<_> =
                removed.filter_map(|it| Some((tree.parent(it.node)?, it.to))).collect();
            // A directory that keeps its contents cannot give way to a file.
            for step in plan.steps.extract_if(.., |step| {
                is_removal(step.action)
                    || emptied.contains(&(step.node, step.to))
                        && !tree.is_dir(step.node, step.to.other())
            }) {
                self.pairs.run.note_held(self.narrowing, &tree.path(step.node));
                plan.declined.push(step.node);
            }
        }
        Ok(admission)
    }

    /// The conflicts that are out of focus still stand.
    pub(super) fn note_conflicts(&self, baseline: &Path, tree: &SyncTree, plan: &SyncPlan) {
        let mut memory = lock(self.pairs.memory);
        let paths = memory.conflicts.entry(baseline.to_owned()).or_default();
        paths.retain(|path| self.focus().is_some_and(|focus| focus.extent_of(path).is_none()));
        paths.extend(plan.conflicts.iter().map(|(node, _)| tree.path(*node)));
    }
}
