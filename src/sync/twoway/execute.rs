//! Carries out a plan on both sides, and records in the tree what was confirmed.

use super::events::SyncEvent;
use super::moves;
use super::pair::{Ends, OnFailure, Pair};
use super::plan::{SyncAction, SyncPlan, SyncStep};
use super::review::PairFrontEnd;
use super::tree::{NodeId, SyncTree};
use super::update::{self, SideUpdate, StepResult, SyncPhase};
use crate::model::Side;
use crate::protocol::framed::RuleError;
use crate::state::Agreement;
use std::collections::{HashSet, VecDeque};

/// Steps that go in one exchange, in their order. Renames go ahead of the rest, since one that
/// fails turns into copies.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Round {
    Host,
    HostAfterRenames,
    Client,
    ClientAfterRenames,
    /// A file on the host gets its attributes last, since that makes it look changed to a fetch.
    HostAttributes,
}

fn round(tree: &SyncTree, step: &SyncStep, renames: [bool; 2]) -> Round {
    let after_renames = renames[step.to] && update::phase(tree, step) > SyncPhase::Renames;
    match (step.to, step.action) {
        (Side::There, SyncAction::Adjust(_)) if !tree.is_dir(step.node, Side::There) => {
            Round::HostAttributes
        }
        (Side::There, _) if after_renames => Round::HostAfterRenames,
        (Side::There, _) => Round::Host,
        (Side::Here, _) if after_renames => Round::ClientAfterRenames,
        (Side::Here, _) => Round::Client,
    }
}

pub fn put_in_order(tree: &SyncTree, steps: &mut [SyncStep]) {
    steps.sort_by_cached_key(|step| (round(tree, step, [false; 2]), update::phase(tree, step)));
}

pub fn execute(
    pair: &Pair<'_>,
    tree: &mut SyncTree,
    plan: SyncPlan,
    ends: Ends<'_>,
    front_end: &mut dyn PairFrontEnd,
) -> Result<(), RuleError> {
    let [Some(here), Some(there)] = ends else {
        return Err(RuleError::Refused("a side is away".into()));
    };
    let renames = Side::BOTH.map(|to| {
        plan.steps.iter().any(|step| step.to == to && matches!(step.action, SyncAction::Rename(_)))
    });
    let mut unsettled: HashSet<NodeId> =
        plan.conflicts.iter().map(|(node, _)| *node).chain(plan.declined).collect();
    let (mut done, mut left, mut failed) = (plan.agreed, VecDeque::from(plan.steps), false);
    // Rounds are cut into parts to bound memory, and into single steps to stop at a failure.
    let most = if pair.on_failure == OnFailure::Halt { 1 } else { 1 << 13 };
    while let Some(first) =
        left.front().copied().filter(|_| !failed || pair.on_failure == OnFailure::GoOn)
    {
        let together =
            |step: &&SyncStep| round(tree, step, renames) == round(tree, &first, renames);
        let count = left.iter().take(most).take_while(together).count();
        let steps: Vec<_> = left.drain(..count).collect();
        let (origin, target) = if first.to == Side::There {
            (&mut *here, &mut *there)
        } else {
            (&mut *there, &mut *here)
        };
        let mut update = SideUpdate {
            root: pair.root,
            options: &pair.policy.options,
            times: pair.times,
            counters: pair.counters,
            origin,
            target,
        };
        let results = update.carry_out(tree, &steps, &mut |sync_event| {
            failed |= matches!(sync_event, SyncEvent::Failed { .. });
            front_end.report(sync_event);
        })?;
        let mut instead = Vec::new();
        for (step, result) in steps.iter().zip(results) {
            match result {
                StepResult::Made(state) => match update::record(tree, step, state) {
                    Some(nodes) => done.extend(nodes),
                    None => _ = unsettled.insert(step.node),
                },
                StepResult::Unmovable => instead.extend(moves::by_copying(tree, step)),
                StepResult::NotMade => _ = unsettled.insert(step.node),
            }
        }
        if !instead.is_empty() {
            left = instead.into_iter().chain(left).collect();
            put_in_order(tree, left.make_contiguous());
        }
    }
    unsettled.extend(left.iter().map(|step| step.node));
    for node in done.into_iter().filter(|node| !unsettled.contains(node)) {
        tree.settle(node, Agreement::Full);
    }
    for node in unsettled {
        settle_contents(tree, node);
    }
    Ok(())
}

/// Where only the attributes remain in dispute, the contents are recorded all the same: a later
/// edit is then no conflict, and what is in a directory has a place in the baseline.
fn settle_contents(tree: &mut SyncTree, node: NodeId) {
    let [Some(here), Some(there)] = Side::BOTH.map(|side| tree.now(node, side)) else {
        return;
    };
    if here.same_contents(&there) && tree.contents_changed(node, Side::Here) {
        match tree.base(node, Side::Here) {
            Some(base) if base.state.kind.is_dir() == here.state.kind.is_dir() => {
                tree.settle_contents(node, &here.state.kind, here.digest)
            }
            _ => tree.settle(node, Agreement::Contents),
        }
    }
}
