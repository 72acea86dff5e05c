//! What a two-way run has to tell. rdist and filesync each put it into their own words.

use super::ledger::{Ledger, NodeId, Seen};
use super::reconcile::{Act, Dispute, Step};
use crate::job::Notice;
use crate::report::{Side, Tense};
use crate::tree::{Bytes, Kind, Meta, RelPath, State};

pub enum Acted {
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

pub enum Happening<'a> {
    /// `old` is what the side had, and `new` what the other has.
    Acted {
        to: Side,
        path: RelPath,
        acted: Acted,
        old: Option<&'a State>,
        new: Option<&'a State>,
        tense: Tense,
    },
    Diff {
        path: RelPath,
        text: String,
    },
    Conflict {
        path: RelPath,
        dispute: Dispute,
        states: [Option<&'a State>; 2],
        causes: Vec<RelPath>,
    },
    Kept {
        side: Side,
        path: RelPath,
        at: &'a Bytes,
    },
    Failed {
        side: Side,
        path: RelPath,
        why: &'a str,
    },
    Unsupported {
        side: Side,
        path: RelPath,
        kind: &'a Kind,
    },
    /// In a preview: a brake would stop the run, for this reason.
    WouldStop(&'a str),
    /// A path on the command line that neither side has.
    Unknown(RelPath),
    /// Both sides have come to the same by themselves.
    Agreed(RelPath),
    Notice(&'a Notice),
}

impl<'a> Happening<'a> {
    pub(super) fn of_step(ledger: &'a Ledger, step: &Step, tense: Tense) -> Self {
        let now = Side::BOTH.map(|side| ledger.now(step.node, side));
        let acted = match step.act {
            Act::Put(_) => Acted::Put,
            Act::Adjust(winners) => Acted::Adjust(winners.meta(step.to, step.to, now)),
            Act::Remove => Acted::Remove,
            Act::Rename(from) => Acted::Rename { from: ledger.path(from) },
            Act::Link(leader) => Acted::Link { leader: ledger.path(leader) },
        };
        let [old, new] =
            [step.to, step.to.other()].map(|side| now[side].map(|version| &version.state));
        Self::Acted { to: step.to, path: ledger.path(step.node), acted, old, new, tense }
    }

    pub(super) fn of_conflict(ledger: &'a Ledger, node: NodeId, dispute: Dispute) -> Self {
        Self::Conflict {
            path: ledger.path(node),
            dispute,
            states: Side::BOTH.map(|side| ledger.now(node, side).map(|now| &now.state)),
            causes: causes(ledger, node, dispute),
        }
    }
}

/// What it is in a directory that one side has deleted or replaced, that keeps the other's there.
fn causes(ledger: &Ledger, dir: NodeId, dispute: Dispute) -> Vec<RelPath> {
    let side = match Side::BOTH.map(|side| ledger.is_dir(dir, side)) {
        [true, false] if ledger.was_dir(dir) => Side::Here,
        [false, true] if ledger.was_dir(dir) => Side::There,
        _ => return Vec::new(),
    };
    let is_cause = |node: &NodeId| match (ledger.base(*node, side), ledger.now(*node, side)) {
        _ if dispute == Dispute::Pinned => ledger[*node].seen[side] == Seen::Hidden,
        (Some(base), Some(now)) => !base.same_contents(now) || base.state.attrs != now.state.attrs,
        (_, now) => now.is_some(),
    };
    let mut causes: Vec<_> = ledger.subtree(dir).skip(1).filter(is_cause).collect();
    causes.sort_by_key(|node| ledger.is_dir(*node, side));
    causes.into_iter().map(|node| ledger.path(node)).collect()
}
