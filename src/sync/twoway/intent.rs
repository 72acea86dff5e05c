//! What a run was about to do, for the next one to know if it breaks off.
//!
//! A broken run leaves changes that the baseline does not have. Mostly both sides then have the
//! same, which is recorded as agreed. But if the user has changed the origin again, or taken the
//! change back, our own copy would look like an edit on the other side. And if the user has
//! taken it back on the side that received it, that would look as if the run had never got there.

use super::plan::{SyncAction, SyncStep};
use super::tree::{NodeId, SyncTree};
use crate::model::{Side, Version};
use crate::state::{IntendedState, Intent};

impl Intent {
    /// A new path needs none: at worst a copy of it comes back.
    pub fn of(tree: &SyncTree, step: &SyncStep) -> Option<Self> {
        let (node, intended) = match step.action {
            SyncAction::Rename(from) => (from, IntendedState::Gone),
            SyncAction::Remove => (step.node, IntendedState::Gone),
            SyncAction::Adjust(_) => (step.node, IntendedState::Attributes),
            SyncAction::Put(_) | SyncAction::Link(_) => {
                let new = tree.now(step.node, step.to.other())?;
                (step.node, IntendedState::Contents(new.state.kind.clone(), new.digest))
            }
        };
        tree.agreement(node).map(|_| Self { side: step.to, path: tree.path(node), intended })
    }

    /// Brings the baseline up to date with the change, if it turns out to have been made. Returns its
    /// node if that cannot be told, so that the baseline may be wrong there.
    pub fn take_into_account(&self, tree: &mut SyncTree) -> Option<NodeId> {
        let node = tree.find(&self.path).filter(|node| !tree.is_hidden(*node))?;
        let attrs_changed = |tree: &SyncTree, side| {
            tree.base(node, side)
                .zip(tree.now(node, side))
                .is_some_and(|(base, now)| base.state.attrs != now.state.attrs)
        };
        match (&self.intended, tree.now(node, self.side)) {
            (IntendedState::Gone, None) => tree.forget(node),
            (IntendedState::Contents(kind, digest), Some(now))
                if now.state.kind == *kind && now.digest == *digest =>
            {
                tree.settle_contents(node, kind, *digest);
            }
            (IntendedState::Attributes, _)
                if attrs_changed(tree, self.side) && !attrs_changed(tree, self.side.other()) =>
            {
                tree.doubt_attrs(node)
            }
            (IntendedState::Attributes, _) => {}
            _ => return (!is_untouched(tree, node, self.side)).then_some(node),
        }
        None
    }

    /// Whether a later run has yet to take it into account, since this one has not looked at the path,
    /// or has left it in doubt.
    pub fn is_open(&self, tree: &SyncTree) -> bool {
        let node = tree.find(&self.path).filter(|node| tree.agreement(*node).is_some());
        node.is_some_and(|node| {
            tree.is_hidden(node)
                || self.intended != IntendedState::Attributes
                    && !is_untouched(tree, node, self.side)
        })
    }
}

/// Whether `side` still has the very file or directory that the baseline knows.
fn is_untouched(tree: &SyncTree, node: NodeId, side: Side) -> bool {
    let both = tree.base(node, side).zip(tree.now(node, side));
    both.is_some_and(|(Version { state: was, .. }, Version { state: is, .. })| {
        was.looks_like(&is)
            || was.kind.is_dir() && is.kind.is_dir() && was.stamp.inode == is.stamp.inode
    })
}
