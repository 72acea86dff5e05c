//! Carries out a plan on both sides, and records in the ledger what was confirmed.

use super::carry::{self, Carrier, Landing};
use super::happening::Happening;
use super::ledger::{Accord, Ledger, NodeId};
use super::pair::{Audience, Ends, OnFailure, Pair};
use super::reconcile::{Act, Plan, Step};
use crate::report::Side;
use crate::wire::Stop;
use std::collections::{HashSet, VecDeque};

/// Steps that go in one exchange. The host is changed first, then the client. Renames go ahead of
/// the rest, since one that fails turns into copies. A file on the host gets its attributes last
/// of all, since that would make it look changed to a fetch.
fn round(ledger: &Ledger, step: &Step, renames: [bool; 2]) -> (u8, bool) {
    let after_renames = renames[step.to] && carry::phase(ledger, step) > carry::RENAMES;
    match (step.to, step.act) {
        (Side::There, Act::Adjust(_)) if !ledger.is_dir(step.node, Side::There) => (2, false),
        (Side::There, _) => (0, after_renames),
        (Side::Here, _) => (1, after_renames),
    }
}

pub fn put_in_order(ledger: &Ledger, steps: &mut [Step]) {
    steps.sort_by_cached_key(|step| (round(ledger, step, [false; 2]), carry::phase(ledger, step)));
}

pub fn execute(
    pair: &Pair<'_>,
    ledger: &mut Ledger,
    plan: Plan,
    ends: Ends<'_>,
    audience: &mut dyn Audience,
) -> Result<(), Stop> {
    let [Some(here), Some(there)] = ends else {
        return Err(Stop::Refused("a side is away".into()));
    };
    let renames = Side::BOTH.map(|to| {
        plan.steps.iter().any(|step| step.to == to && matches!(step.act, Act::Rename(_)))
    });
    let mut unsettled: HashSet<NodeId> =
        plan.conflicts.iter().map(|(node, _)| *node).chain(plan.declined).collect();
    let (mut done, mut left, mut failed) = (plan.agreed, VecDeque::from(plan.steps), false);
    // Rounds are cut into parts to bound memory, and into single steps to stop at a failure.
    let most = if pair.on_failure == OnFailure::Halt { 1 } else { 1 << 16 };
    while let Some(first) =
        left.front().copied().filter(|_| !failed || pair.on_failure == OnFailure::GoOn)
    {
        let together =
            |step: &&Step| round(ledger, step, renames) == round(ledger, &first, renames);
        let count = left.iter().take(most).take_while(together).count();
        let steps: Vec<_> = left.drain(..count).collect();
        let (origin, target) = if first.to == Side::There {
            (&mut *here, &mut *there)
        } else {
            (&mut *there, &mut *here)
        };
        let mut carrier = Carrier {
            root: pair.root,
            options: &pair.policy.options,
            times: pair.times,
            tally: pair.tally,
            origin,
            target,
        };
        let landings = carrier.carry(ledger, &steps, &mut |happening| {
            failed |= matches!(happening, Happening::Failed { .. });
            audience.tell(happening);
        })?;
        let mut instead = Vec::new();
        for (step, landing) in steps.iter().zip(landings) {
            match landing {
                Landing::Made(state) => carry::record(ledger, step, state)
                    .map_or_else(|| _ = unsettled.insert(step.node), |nodes| done.extend(nodes)),
                Landing::Unmovable => instead.extend(super::moves::by_copying(ledger, step)),
                Landing::NotMade => _ = unsettled.insert(step.node),
            }
        }
        if !instead.is_empty() {
            left = instead.into_iter().chain(left).collect();
            put_in_order(ledger, left.make_contiguous());
        }
    }
    unsettled.extend(left.iter().map(|step| step.node));
    done.into_iter()
        .filter(|node| !unsettled.contains(node))
        .for_each(|node| ledger.settle(node, Accord::Full));
    unsettled.into_iter().for_each(|node| settle_contents(ledger, node));
    Ok(())
}

/// Where only the attributes remain in dispute, the contents are recorded all the same: a later
/// edit is then no conflict, and what is in a directory has a place in the baseline.
fn settle_contents(ledger: &mut Ledger, node: NodeId) {
    let [Some(here), Some(there)] = Side::BOTH.map(|side| ledger.now(node, side).cloned()) else {
        return;
    };
    if here.same_contents(&there) && ledger.contents_changed(node, Side::Here) {
        match ledger.base(node, Side::Here) {
            Some(base) if base.state.kind.is_dir() == here.state.kind.is_dir() => {
                ledger.settle_contents(node, &here.state.kind, here.digest)
            }
            _ => ledger.settle(node, Accord::Contents),
        }
    }
}
