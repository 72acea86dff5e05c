//! From the baseline and two scans to actions and conflicts. A pure function: nothing else decides
//! what crosses.

use super::plan::{ConflictKind, Reuse, SyncAction, SyncPlan, SyncStep, Winners};
use super::tree::{NodeId, Seen, SyncTree};
use super::{losses, moves};
use crate::job::{Flag, Options, Prefer};
use crate::model::{Attrs, Displaced, Privileges, Role, Side, Time, Version};
use crate::state::Agreement;
use std::collections::{HashMap, HashSet};

/// Which differences in attributes are conflicts although neither side has changed them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unify {
    Never,
    /// Those of a path that has no baseline.
    AtFirst,
    Always,
}

#[derive(Clone, Debug)]
pub struct ReconcilePolicy {
    pub options: Options,
    pub unify: Unify,
    pub privileges: [Privileges; 2],
    /// The side that must not be changed, if one must not.
    pub frozen: Option<Side>,
    /// Who wins these conflicts, whatever `prefer` says.
    pub choices: HashMap<NodeId, Side>,
    /// When these versions were edited, where their own times may say when they were copied.
    pub edit_times: HashMap<(NodeId, Side), Time>,
    /// Files that an earlier host of the rule has just brought. They win where the times are equal.
    pub precedent: HashSet<NodeId>,
}

impl ReconcilePolicy {
    pub fn new(
        options: Options,
        unify: Unify,
        privileges: [Privileges; 2],
        frozen: Option<Side>,
    ) -> Self {
        let (choices, edit_times, precedent) = Default::default();
        Self { options, unify, privileges, frozen, choices, edit_times, precedent }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum AttrField {
    Mode,
    Owner(Role),
    Xattrs,
}

impl AttrField {
    const ALL: [Self; 4] =
        [Self::Mode, Self::Owner(Role::User), Self::Owner(Role::Group), Self::Xattrs];

    fn differs(self, a: &Attrs, b: &Attrs) -> bool {
        match self {
            Self::Mode => a.mode != b.mode,
            Self::Owner(role) => a.owner(role) != b.owner(role),
            Self::Xattrs => a.xattrs != b.xattrs,
        }
    }
}

pub fn reconcile(tree: &SyncTree, policy: &ReconcilePolicy) -> SyncPlan {
    let mut walk = Reconciler { tree, policy, plan: SyncPlan::default() };
    walk.node(NodeId::ROOT);
    let mut plan = walk.plan;
    moves::find_renames(tree, &mut plan);
    moves::find_links(tree, &mut plan);
    losses::note(tree, &policy.options, &policy.privileges, &mut plan);
    let blocked = plan.steps.extract_if(.., |step| Some(step.to) == policy.frozen);
    plan.conflicts.extend(blocked.map(|step| (step.node, ConflictKind::Blocked)));
    plan
}

struct Reconciler<'a> {
    tree: &'a SyncTree,
    policy: &'a ReconcilePolicy,
    plan: SyncPlan,
}

impl Reconciler<'_> {
    fn step(&mut self, node: NodeId, to: Side, action: SyncAction, displaced: Displaced) {
        self.plan.steps.push(SyncStep { node, to, action, displaced, reuse: Reuse::None });
    }

    fn node(&mut self, node: NodeId) {
        let tree = self.tree;
        if tree.is_hidden(node) {
            return;
        }
        // Most paths are as they were agreed, and there is nothing to decide about them.
        if tree[node].seen == [Seen::AsBefore; 2]
            && tree.agreement(node) == Some(Agreement::Full)
            && self.policy.unify != Unify::Always
            && !self.policy.options.has(Flag::Xattrs)
        {
            for child in tree.children_of_old_dir(node) {
                self.node(*child);
            }
            return;
        }
        match Side::BOTH.map(|side| tree.now(node, side)) {
            [None, None] => self.plan.agreed.extend(tree.agreement(node).map(|_| node)),
            [Some(here), Some(there)] if here.same_contents(&there) => {
                self.same_contents(node);
                if here.state.kind.is_dir() {
                    for child in tree.children(node).iter() {
                        self.node(*child);
                    }
                }
            }
            _ => self.different_contents(node),
        }
    }

    fn same_contents(&mut self, node: NodeId) {
        let winners = match self.merge(node) {
            Ok(winners) => winners,
            Err(conflict) => return self.plan.conflicts.push((node, conflict)),
        };
        if let Some(from) = Side::BOTH.into_iter().find(|from| self.is_relinked(node, *from)) {
            return self.edit(node, from, winners);
        }
        let before = self.plan.steps.len();
        for to in Side::BOTH.into_iter().filter(|to| winners.0.contains(&Some(to.other()))) {
            self.step(node, to, SyncAction::Adjust(winners), Displaced::Drop);
        }
        let is_news = self.tree[node].seen != [Seen::AsBefore; 2]
            || self.tree.agreement(node) != Some(Agreement::Full);
        self.plan.agreed.extend((is_news && self.plan.steps.len() == before).then_some(node));
    }

    /// Whether `from` alone has made the name part of a hard link, or taken it out of one.
    fn is_relinked(&self, node: NodeId, from: Side) -> bool {
        let states = |side| {
            self.tree
                .base(node, side)
                .zip(self.tree.now(node, side))
                .map(|(base, now)| (base.state, now.state))
        };
        let (Some((was, is)), Some((their_base, theirs))) = (states(from), states(from.other()))
        else {
            return false;
        };
        is.kind.size().is_some()
            && was.stamp.inode != is.stamp.inode
            && their_base.stamp.inode == theirs.stamp.inode
            && (is.is_hard_linked() || was.is_hard_linked() && theirs.is_hard_linked())
    }

    fn different_contents(&mut self, node: NodeId) {
        let tree = self.tree;
        let changed = Side::BOTH.map(|side| tree.contents_changed(node, side));
        let from = if changed[Side::Here] { Side::Here } else { Side::There };
        let [new, old] = [from, from.other()].map(|side| tree.now(node, side));
        let is_edit = new.as_ref().zip(old.as_ref()).is_some_and(|(new, old)| {
            std::mem::discriminant(&new.state.kind) == std::mem::discriminant(&old.state.kind)
        });
        let conflict = match () {
            () if changed == [true; 2] || !is_edit && self.has_changes(node, from.other()) => {
                if new.is_some() && old.is_some() {
                    ConflictKind::Versions
                } else {
                    ConflictKind::DeletedAndChanged
                }
            }
            () if !is_edit => return self.impose(node, from, Displaced::Drop),
            () => match self.merge(node) {
                Ok(winners) => return self.edit(node, from, winners),
                Err(conflict) => conflict,
            },
        };
        match self.winner(node) {
            Some(winner) => self.impose(node, winner, Displaced::Keep),
            None => self.plan.conflicts.push((node, conflict)),
        }
    }

    /// The contents cross one way, and attributes may cross the other.
    fn edit(&mut self, node: NodeId, from: Side, winners: Winners) {
        self.step(node, from.other(), SyncAction::Put(winners), Displaced::Drop);
        if winners.0.contains(&Some(from.other())) {
            self.step(node, from, SyncAction::Adjust(winners), Displaced::Drop);
        }
    }

    /// Whether removing this from `side`, with all beneath it, would lose something done there.
    fn has_changes(&self, top: NodeId, side: Side) -> bool {
        let changed = |node| match (self.tree.base(node, side), self.tree.now(node, side)) {
            (_, None) => false,
            (None, Some(_)) => true,
            (Some(base), Some(now)) => {
                !base.same_contents(&now)
                    || self
                        .fields(node, &now)
                        .any(|(_, field)| self.has_changed(field, node, side) == Some(true))
            }
        };
        self.tree.subtree(top).any(changed)
    }

    /// Makes the other side's tree at `node` the same as that of `from`.
    fn impose(&mut self, node: NodeId, from: Side, displaced: Displaced) {
        let (tree, to) = (self.tree, from.other());
        let pinned = tree.subtree(node).any(|node| tree[node].seen[to] == Seen::Hidden);
        match tree.now(node, from) {
            Some(_) if pinned => self.plan.conflicts.push((node, ConflictKind::Pinned)),
            Some(_) => {
                for child in tree.children(node).iter() {
                    let _ = self.remove(*child, to, displaced);
                }
                let present = |node: &NodeId| tree.now_id(*node, from).is_some();
                for node in tree.subtree(node).filter(present) {
                    self.step(node, to, SyncAction::Put(Winners::all(from)), displaced)
                }
            }
            None => _ = self.remove(node, to, displaced),
        }
    }

    /// Returns whether nothing stays. A directory stays for what is hidden in it.
    fn remove(&mut self, node: NodeId, to: Side, displaced: Displaced) -> bool {
        let tree = self.tree;
        if tree.now_id(node, to).is_none() {
            let gone = !tree.is_hidden(node) && tree.now_id(node, to.other()).is_none();
            self.plan.agreed.extend(gone.then_some(node));
            return tree[node].seen[to] != Seen::Hidden;
        }
        let staying =
            tree.children(node).iter().filter(|child| !self.remove(**child, to, displaced)).count();
        if staying == 0 {
            self.step(node, to, SyncAction::Remove, displaced);
        }
        staying == 0
    }

    /// The attributes that count for something of this type, and that both sides can keep.
    fn fields(
        &self,
        node: NodeId,
        version: &Version,
    ) -> impl Iterator<Item = (usize, AttrField)> + use<> {
        let (options, is_link) = (self.policy.options, version.state.kind.is_link());
        let keeps = Side::BOTH.map(|side| self.tree.volume(node, side).keeps);
        AttrField::ALL.into_iter().enumerate().filter(move |(_, field)| match *field {
            AttrField::Mode => {
                !options.has(Flag::NoChkMode)
                    && !is_link
                    && keeps.iter().all(|keeps| keeps.modes.has(0o777))
            }
            AttrField::Owner(role) => {
                options.checks(role) && keeps.iter().all(|keeps| keeps.only_owner(role).is_none())
            }
            AttrField::Xattrs => options.has(Flag::Xattrs),
        })
    }

    /// `attrs` without the extended attributes that one of the sides cannot keep.
    fn shareable(&self, node: NodeId, attrs: &Attrs) -> Attrs {
        let keeps = Side::BOTH.map(|side| self.tree.volume(node, side).keeps);
        let kept = |xattrs| keeps[0].kept_attributes(&keeps[1].kept_attributes(xattrs));
        Attrs { xattrs: attrs.xattrs.as_ref().map(kept), ..*attrs }
    }

    /// Nothing if the baseline cannot tell.
    fn has_changed(&self, field: AttrField, node: NodeId, side: Side) -> Option<bool> {
        let (base, now) = (&self.tree.base(node, side)?.state, &self.tree.now(node, side)?.state);
        let comparable = std::mem::discriminant(&base.kind) == std::mem::discriminant(&now.kind)
            && self.tree.agreement(node) == Some(Agreement::Full)
            && (field != AttrField::Xattrs || base.attrs.xattrs.is_some());
        comparable.then(|| {
            field.differs(&self.shareable(node, &base.attrs), &self.shareable(node, &now.attrs))
        })
    }

    fn merge(&self, node: NodeId) -> Result<Winners, ConflictKind> {
        let mut winners = Winners::default();
        let [Some(here), Some(there)] = Side::BOTH.map(|side| self.tree.now(node, side)) else {
            return Ok(winners);
        };
        if here.state.attrs == there.state.attrs {
            return Ok(winners);
        }
        let attrs = [&here, &there].map(|version| self.shareable(node, &version.state.attrs));
        for (at, field) in
            self.fields(node, &here).filter(|(_, field)| field.differs(&attrs[0], &attrs[1]))
        {
            let can_take = |from: Side| match field {
                AttrField::Owner(role) => {
                    self.policy.privileges[from.other()].allow(role, attrs[from].owner(role))
                }
                AttrField::Mode | AttrField::Xattrs => true,
            };
            let conflict = match field {
                AttrField::Mode => ConflictKind::Modes,
                AttrField::Owner(_) => ConflictKind::Owners,
                AttrField::Xattrs => ConflictKind::Xattrs,
            };
            // Two roots are chosen by the user, and need not be alike.
            let unify = if node == NodeId::ROOT && here.state.kind.is_dir() {
                Unify::Never
            } else {
                self.policy.unify
            };
            let winner = match (Side::BOTH.map(|side| self.has_changed(field, node, side)), unify) {
                ([Some(true), Some(false)], _) => Some(Side::Here),
                ([Some(false), Some(true)], _) => Some(Side::There),
                // Where they were not carried before, the side that has any has made them.
                ([None, _] | [_, None], _) if field == AttrField::Xattrs => {
                    let has_none = |side: &Side| {
                        attrs[*side].xattrs.as_ref().is_none_or(|xattrs| xattrs.0.is_empty())
                    };
                    Side::BOTH
                        .into_iter()
                        .find(has_none)
                        .map(Side::other)
                        .or_else(|| self.winner(node))
                }
                ([Some(false), Some(false)], Unify::Never | Unify::AtFirst)
                | ([None, _] | [_, None], Unify::Never) => continue,
                (_, Unify::Never | Unify::AtFirst) if !Side::BOTH.into_iter().all(can_take) => {
                    continue;
                }
                _ => self.winner(node),
            };
            winners.0[at] = match winner.ok_or(conflict)? {
                winner if can_take(winner) => Some(winner),
                _ if unify == Unify::Always => return Err(conflict),
                _ => None,
            };
        }
        Ok(winners)
    }

    /// Who wins a conflict here, if anybody. A deletion has no time, and loses to any version.
    fn winner(&self, node: NodeId) -> Option<Side> {
        let time = |side| {
            let own = self.tree.now(node, side)?.state.mtime;
            Some(self.policy.edit_times.get(&(node, side)).copied().unwrap_or(own))
        };
        let by_time = |wanted| match Side::BOTH.map(time) {
            [Some(here), Some(there)] if here == there => {
                self.policy.precedent.contains(&node).then_some(Side::Here)
            }
            [Some(here), Some(there)] => {
                Some(if here.cmp(&there) == wanted { Side::Here } else { Side::There })
            }
            [here, _] => Some(if here.is_some() { Side::Here } else { Side::There }),
        };
        self.policy.choices.get(&node).copied().or_else(|| match self.policy.options.prefer? {
            Prefer::Src => Some(Side::Here),
            Prefer::Dst => Some(Side::There),
            Prefer::Newer => by_time(std::cmp::Ordering::Greater),
            Prefer::Older => by_time(std::cmp::Ordering::Less),
        })
    }
}

#[cfg(test)]
mod tests;
