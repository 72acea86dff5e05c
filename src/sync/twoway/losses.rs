//! What one side of a pair cannot keep is noted, and never carried back to the other.

use super::plan::{SyncAction, SyncPlan, SyncStep};
use super::tree::{NodeId, SyncTree};
use crate::job::Options;
use crate::model::{Loss, Losses, Meta, Mode, Privileges, Role, Side};

/// Notes the losses of the plan's steps, and leaves out the symbolic links that cannot be made.
pub fn note(tree: &SyncTree, options: &Options, privileges: &[Privileges; 2], plan: &mut SyncPlan) {
    let SyncPlan { steps, losses, declined, .. } = plan;
    steps.retain(|&SyncStep { node, to, action, .. }| {
        let (Some(new), volume) = (tree.now(node, to.other()), tree.volume(node, to)) else {
            return true;
        };
        let lost = match action {
            SyncAction::Remove | SyncAction::Rename(_) => return true,
            _ if !volume.keeps.can_make(&new.state.kind) => {
                losses[to] = losses[to].with(Loss::SymbolicLinks);
                declined.push(node);
                return false;
            }
            SyncAction::Link(leader)
                if volume.keeps.lacks.has(Loss::HardLinks)
                    || tree.volume(leader, to).mount != volume.mount =>
            {
                Losses::NONE.with(Loss::HardLinks)
            }
            _ => volume.keeps.losses(&new.state, |role, owner| privileges[to].allow(role, owner)),
        };
        losses[to] = losses[to].and(options.minded(lost));
        true
    });
}

/// Corrects the attributes for side `to` where the other side only shows what it must. They are
/// then those that the path has on `to`, or the usual ones for something new.
pub fn keep_own(tree: &SyncTree, node: NodeId, to: Side, mut meta: Meta) -> Meta {
    let (keeps, is_dir) = (tree.volume(node, to.other()).keeps, tree.is_dir(node, to.other()));
    let own = tree
        .now(node, to)
        .filter(|own| own.state.kind.is_dir() == is_dir && !own.state.kind.is_link());
    let own = own.as_ref().map(|own| &own.state.attrs);
    if !keeps.modes.has(0o777) {
        let usual = Mode::new(if is_dir { 0o755 } else { 0o644 });
        meta.mode = meta.mode.map(|_| own.map_or(usual, |own| own.mode));
    }
    let Some(own) = own else { return meta };
    for (role, owner) in [(Role::User, &mut meta.user), (Role::Group, &mut meta.group)] {
        if owner.is_some() && *owner == keeps.only_owner(role) && *owner != Some(own.owner(role)) {
            *owner = Some(own.owner(role));
            meta.mode = meta.mode.map(|mode| if is_dir { mode } else { mode.without_setid(role) });
        }
    }
    if let (Some(xattrs), Some(own)) = (&mut meta.xattrs, &own.xattrs) {
        let unshared = own.0.iter().filter(|xattr| {
            !keeps.keeps_attribute(&xattr.name) && xattrs.get(&xattr.name).is_none()
        });
        *xattrs = xattrs.with(unshared.cloned().collect::<Vec<_>>());
    }
    meta
}
