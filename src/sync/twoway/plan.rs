//! What reconciling decides: the steps for each side, and the conflicts.

use super::tree::NodeId;
use crate::model::{Displaced, Losses, Meta, Role, Side, Version};

/// For each attribute, the side whose value both are to have. Otherwise each keeps its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Winners(pub(super) [Option<Side>; 4]);

impl Winners {
    pub fn all(side: Side) -> Self {
        Self([Some(side); 4])
    }

    /// The attributes for side `to`, given what the sides have now and whose contents it gets.
    pub fn meta(self, to: Side, contents: Side, now: &[Option<Version>; 2]) -> Meta {
        let now = now.each_ref().map(Option::as_ref);
        let attrs = |at: usize| {
            let side = self.0[at].unwrap_or(to);
            now[side].or(now[side.other()]).map(|version| &version.state.attrs)
        };
        // A program runs with an owner's rights only if both it and its mode come from that owner.
        let is_lent =
            |(at, role): &(usize, Role)| {
                let givers = now[contents]
                    .filter(|version| !version.state.kind.is_dir())
                    .map(|version| [Some(&version.state.attrs), attrs(0)]);
                givers.into_iter().flatten().flatten().any(|giver| {
                    Some(giver.owner(*role)) != attrs(*at).map(|attrs| attrs.owner(*role))
                })
            };
        let lent = [(1, Role::User), (2, Role::Group)].into_iter().filter(is_lent);
        Meta {
            mode: attrs(0)
                .map(|attrs| lent.fold(attrs.mode, |mode, (_, role)| mode.without_setid(role))),
            user: attrs(1).map(|attrs| attrs.user),
            group: attrs(2).map(|attrs| attrs.group),
            mtime: None,
            xattrs: attrs(3).and_then(|attrs| attrs.xattrs.clone()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncAction {
    /// Gives the side what the other has.
    Put(Winners),
    Adjust(Winners),
    Remove,
    /// Moves this node, with all beneath it, here.
    Rename(NodeId),
    /// Makes it a further name for this node.
    Link(NodeId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SyncStep {
    pub node: NodeId,
    pub to: Side,
    pub action: SyncAction,
    pub displaced: Displaced,
    pub reuse: Reuse,
}

/// A move that is no plain rename is a copy and a removal, but the contents need not cross.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    None,
    /// The side has the contents for this copy at another node.
    From(NodeId),
    /// This removal has to wait for such a copy.
    Awaited,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConflictKind {
    Versions,
    DeletedAndChanged,
    Modes,
    Owners,
    Xattrs,
    /// A directory would have to go that holds what is excepted or unreadable.
    Pinned,
    /// The change would have to cross to a side that must not be changed.
    Blocked,
    ChangedMeanwhile,
}

impl ConflictKind {
    pub fn words(self) -> &'static str {
        match self {
            Self::Versions => "two different versions",
            Self::DeletedAndChanged => "deleted and changed",
            Self::Modes => "different protections",
            Self::Owners => "different owners",
            Self::Xattrs => "different extended attributes",
            Self::Pinned => "a directory in the way holds excepted or unreadable files",
            Self::Blocked => "blocked by -o switch",
            Self::ChangedMeanwhile => "changed during the run",
        }
    }
}

#[derive(Debug, Default)]
pub struct SyncPlan {
    /// A directory's `Put` comes before its contents, and its `Remove` after them.
    pub steps: Vec<SyncStep>,
    pub conflicts: Vec<(NodeId, ConflictKind)>,
    /// Paths that need nothing but to be recorded.
    pub agreed: Vec<NodeId>,
    /// Paths that lost a step because the user said no.
    pub declined: Vec<NodeId>,
    /// What each side will not keep of that which the steps bring it.
    pub losses: [Losses; 2],
}
