//! What a run was about to do, for the next one to know if it breaks off.
//!
//! A broken run leaves changes that the baseline does not have. Mostly both sides then have the
//! same, which is recorded as agreed. But if the user has changed the origin again, or taken the
//! change back, our own copy would look like an edit on the other side.

use super::ledger::Ledger;
use super::reconcile::{Act, Step};
use crate::report::Side;
use crate::tree::{Digest, Kind, RelPath};
use serde::{Deserialize, Serialize};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Aim {
    Contents(Kind, Digest),
    Gone,
    Attributes,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Intent {
    pub side: Side,
    pub path: RelPath,
    pub aim: Aim,
}

impl Intent {
    /// A new path needs none: at worst a copy of it comes back.
    pub fn of(ledger: &Ledger, step: &Step) -> Option<Self> {
        let (node, aim) = match step.act {
            Act::Rename(from) => (from, Aim::Gone),
            Act::Remove => (step.node, Aim::Gone),
            Act::Adjust(_) => (step.node, Aim::Attributes),
            Act::Put(_) | Act::Link(_) => {
                let new = ledger.now(step.node, step.to.other())?;
                (step.node, Aim::Contents(new.state.kind.clone(), new.digest))
            }
        };
        ledger.accord(node).map(|_| Self { side: step.to, path: ledger.path(node), aim })
    }

    /// Brings the baseline up to date with the change, if it turns out to have been made.
    pub fn take_into_account(&self, ledger: &mut Ledger) {
        let Some(node) = ledger.find(&self.path).filter(|node| !ledger.is_hidden(*node)) else {
            return;
        };
        let attrs_changed = |ledger: &Ledger, side| {
            ledger
                .base(node, side)
                .zip(ledger.now(node, side))
                .is_some_and(|(base, now)| base.state.attrs != now.state.attrs)
        };
        match (&self.aim, ledger.now(node, self.side)) {
            (Aim::Gone, None) => ledger.forget(node),
            (Aim::Contents(kind, digest), Some(now))
                if now.state.kind == *kind && now.digest == *digest =>
            {
                ledger.settle_contents(node, kind, *digest);
            }
            (Aim::Attributes, _)
                if attrs_changed(ledger, self.side)
                    && !attrs_changed(ledger, self.side.other()) =>
            {
                ledger.doubt_attrs(node)
            }
            _ => {}
        }
    }
}
