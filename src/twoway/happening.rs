//! What a two-way run has to tell. rdist and filesync each put it into their own words.

use super::ledger::{Ledger, NodeId};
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
        }
    }
}
