//! What a two-way run has to tell. rdist and filesync each put it into their own words.

use super::plan::{ConflictKind, SyncAction, SyncStep};
use super::tree::{NodeId, Seen, SyncTree};
use crate::job::Notice;
use crate::model::{Bytes, Displaced, FileError, Kind, Losses, Meta, RelPath, Side, State};
use crate::report::Completion;

pub enum SideChange {
    Put,
    /// With the attributes that the side gets.
    Adjust(Meta),
    Remove,
    Rename {
        from: RelPath,
    },
    Link {
        leader: RelPath,
    },
}

pub enum SyncEvent<'a> {
    /// `old` is what the side had, and `new` what the other has.
    Acted {
        to: Side,
        path: RelPath,
        change: SideChange,
        old: Option<State>,
        new: Option<State>,
        completion: Completion,
    },
    Diff {
        path: RelPath,
        text: String,
    },
    Conflict {
        path: RelPath,
        conflict: ConflictKind,
        states: [Option<State>; 2],
        causes: Vec<RelPath>,
    },
    Kept {
        side: Side,
        path: RelPath,
        at: &'a Bytes,
        why: Displaced,
    },
    Failed {
        side: Side,
        path: RelPath,
        why: &'a FileError,
    },
    Unsupported {
        side: Side,
        path: RelPath,
        kind: &'a Kind,
    },
    Lost(Side, Losses),
    /// In a preview: a brake would stop the run, for this reason.
    WouldStop(&'a str),
    /// A path on the command line that neither side has.
    Unknown(RelPath),
    /// Both sides have come to the same by themselves.
    Agreed(RelPath),
    Notice(&'a Notice),
}

impl<'a> SyncEvent<'a> {
    pub(super) fn of_step(tree: &'a SyncTree, step: &SyncStep, completion: Completion) -> Self {
        let now = Side::BOTH.map(|side| tree.now(step.node, side));
        let change = match step.action {
            SyncAction::Put(_) => SideChange::Put,
            SyncAction::Adjust(winners) => SideChange::Adjust(winners.meta(step.to, step.to, &now)),
            SyncAction::Remove => SideChange::Remove,
            SyncAction::Rename(from) => SideChange::Rename { from: tree.path(from) },
            SyncAction::Link(leader) => SideChange::Link { leader: tree.path(leader) },
        };
        let [old, new] =
            [step.to, step.to.other()].map(|side| now[side].clone().map(|version| version.state));
        Self::Acted { to: step.to, path: tree.path(step.node), change, old, new, completion }
    }

    pub(super) fn of_conflict(tree: &'a SyncTree, node: NodeId, conflict: ConflictKind) -> Self {
        Self::Conflict {
            path: tree.path(node),
            conflict,
            states: Side::BOTH.map(|side| tree.now(node, side).map(|now| now.state)),
            causes: causes(tree, node, conflict),
        }
    }
}

/// What it is in a directory that one side has deleted or replaced, that keeps the other's there.
fn causes(tree: &SyncTree, dir: NodeId, conflict: ConflictKind) -> Vec<RelPath> {
    let side = match Side::BOTH.map(|side| tree.is_dir(dir, side)) {
        [true, false] if tree.was_dir(dir) => Side::Here,
        [false, true] if tree.was_dir(dir) => Side::There,
        _ => return Vec::new(),
    };
    let is_cause = |node: &NodeId| match (tree.base(*node, side), tree.now(*node, side)) {
        _ if conflict == ConflictKind::Pinned => tree[*node].seen[side] == Seen::Hidden,
        (Some(base), Some(now)) => !base.same_contents(&now) || base.state.attrs != now.state.attrs,
        (_, now) => now.is_some(),
    };
    let mut causes: Vec<_> = tree.subtree(dir).skip(1).filter(is_cause).collect();
    causes.sort_by_key(|node| tree.is_dir(*node, side));
    causes.into_iter().map(|node| tree.path(node)).collect()
}
