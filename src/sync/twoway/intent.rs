//! What a run was about to do, for the next one to know if it breaks off.
//!
//! A broken run leaves changes that the baseline does not have. Mostly both sides then have the
//! same, which is recorded as agreed. But if the user has changed the origin again, or taken the
//! change back, our own copy would look like an edit on the other side.

use super::plan::{SyncAction, SyncStep};
use super::tree::SyncTree;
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

    /// Brings the baseline up to date with the change, if it turns out to have been made.
    pub fn take_into_account(&self, tree: &mut SyncTree) {
        let Some(node) = tree.find(&self.path).filter(|node| !tree.is_hidden(*node)) else {
            return;
        };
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
            _ => {}
        }
    }
}
