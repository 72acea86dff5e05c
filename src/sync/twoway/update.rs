//! Carries out steps on one side, with contents fetched from the other as they are passed on.

use super::events::SyncEvent;
use super::losses;
use super::pair::Times;
use super::plan::{ConflictKind, Reuse, SyncAction, SyncStep};
use super::tree::{NodeId, Seen, SyncTree};
use crate::content::{NameKey, Recipe, delta};
use crate::job::{Flag, Notice, Options, Timing};
use crate::model::{
    Action, Change, ChangeId, Expect, Meta, Op, Outcome, Place, RootId, Side, State, Version,
};
use crate::protocol::framed::{Features, Link, ListedFile, RuleError, out_of_turn};
use crate::report::{Completion, Count, Counters};
use crate::sync::relay::relay;
use crate::sync::transfer::{Attempt, ChangeRole, Transfer};
use std::collections::{HashMap, HashSet};
use std::io;

/// Whether a step's contents have to come from the other side.
fn needs_contents(tree: &SyncTree, step: &SyncStep) -> Option<u64> {
    tree.now(step.node, step.to.other())
        .filter(|_| matches!(step.action, SyncAction::Put(_)))?
        .state
        .kind
        .size()
}

/// The order in which one side's steps are carried out. Steps of one phase keep their order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum SyncPhase {
    Directories,
    Renames,
    Removals,
    LinksAndNodes,
    Files,
    HardLinks,
    /// Of files that have been reused, and of their directories.
    LateRemovals,
    Attributes,
}

pub fn phase(tree: &SyncTree, step: &SyncStep) -> SyncPhase {
    match step.action {
        SyncAction::Put(_) if tree.is_dir(step.node, step.to.other()) => SyncPhase::Directories,
        SyncAction::Rename(_) => SyncPhase::Renames,
        SyncAction::Remove if step.reuse == Reuse::Awaited => SyncPhase::LateRemovals,
        SyncAction::Remove => SyncPhase::Removals,
        SyncAction::Put(_) if needs_contents(tree, step).is_none() => SyncPhase::LinksAndNodes,
        SyncAction::Put(_) => SyncPhase::Files,
        SyncAction::Link(_) => SyncPhase::HardLinks,
        SyncAction::Adjust(_) => SyncPhase::Attributes,
    }
}

pub struct SideUpdate<'a> {
    pub root: RootId,
    pub options: &'a Options,
    pub times: Times,
    pub counters: Option<&'a Counters>,
    pub origin: &'a mut Link,
    pub target: &'a mut Link,
}

#[derive(Clone)]
pub enum StepResult {
    /// With what the target has now.
    Made(Option<State>),
    /// A rename that has to be done by copying.
    Unmovable,
    NotMade,
}

fn place(tree: &SyncTree, root: RootId, node: NodeId) -> Place {
    Place { root, path: tree.path(node) }
}

fn listed(tree: &SyncTree, root: RootId, step: &SyncStep) -> Option<ListedFile> {
    Some(ListedFile {
        place: place(tree, root, step.node),
        state: tree.now(step.node, step.to.other())?.state.clone(),
    })
}

fn reused(step: &SyncStep, attempt: Attempt) -> Option<NodeId> {
    if let (Reuse::From(old), Attempt::WithShortcuts) = (step.reuse, attempt) {
        Some(old)
    } else {
        None
    }
}

fn change(
    tree: &SyncTree,
    root: RootId,
    times: Times,
    (id, attempt): (usize, Attempt),
    step: &SyncStep,
) -> (usize, Op) {
    let expect =
        |node| tree.now(node, step.to).map_or(Expect::Absent, |now| Expect::Version(Box::new(now)));
    let now = Side::BOTH.map(|side| tree.now(step.node, side));
    let keep_own = |meta| losses::keep_own(tree, step.node, step.to, meta);
    let action = match (step.action, &now[step.to.other()]) {
        (SyncAction::Put(winners), Some(new)) => {
            let mtime = (times == Times::Kept).then_some(new.state.mtime);
            let meta = keep_own(Meta { mtime, ..winners.meta(step.to, step.to.other(), &now) });
            match reused(step, attempt) {
                Some(old) => {
                    Action::Reuse { from: place(tree, root, old), digest: new.digest, meta }
                }
                None => Action::Put(new.state.kind.clone(), meta),
            }
        }
        (SyncAction::Adjust(winners), _) => {
            Action::Adjust(keep_own(winners.meta(step.to, step.to, &now)))
        }
        (SyncAction::Rename(from), _) => {
            Action::Rename { from: place(tree, root, from), expect: expect(from) }
        }
        (SyncAction::Link(leader), _) => Action::HardLink(place(tree, root, leader)),
        (SyncAction::Remove | SyncAction::Put(_), _) => Action::Remove,
    };
    let change = Change {
        id: ChangeId(id as u32),
        place: place(tree, root, step.node),
        action,
        expect: expect(step.node),
        displaced: step.displaced,
    };
    (change.max_encoded_len(), Op::Change(change))
}

impl SideUpdate<'_> {
    fn recipes(
        &mut self,
        tree: &SyncTree,
        steps: &[SyncStep],
    ) -> Result<HashMap<usize, Recipe>, RuleError> {
        let features = [self.origin.features, self.target.features];
        let is_remote = features.iter().any(|features| features.has(Features::DELTA));
        if self.options.has(Flag::NoDelta) {
            return Ok(HashMap::new());
        }
        let is_large = |step: &SyncStep| {
            let old = tree.now(step.node, step.to).and_then(|old| old.state.kind.size());
            // The name of a root is not in the tree.
            let partials = &tree.partials[step.to];
            let is_cut = || {
                step.node == NodeId::ROOT && !partials.is_empty()
                    || partials.contains(&NameKey::of(tree.name(step.node)))
            };
            step.reuse == Reuse::None
                && needs_contents(tree, step).is_some_and(delta::suits)
                && (is_remote && old.is_some_and(delta::suits)
                    || !self.options.has(Flag::NoResume) && is_cut())
        };
        let (large, files): (Vec<_>, Vec<_>) = steps
            .iter()
            .enumerate()
            .filter(|(_, step)| is_large(step))
            .filter_map(|(at, step)| Some((at, listed(tree, self.root, step)?)))
            .unzip();
        if files.is_empty() {
            return Ok(HashMap::new());
        }
        let signatures = self.origin.signatures(&files)?;
        let signed = large
            .into_iter()
            .zip(files)
            .zip(signatures)
            .filter_map(|((at, file), signature)| Some((at, file.place, signature?)));
        Ok(self.target.recipes(signed)?.into_iter().collect())
    }

    /// `steps` are all for one side, in the order of their phases.
    pub fn carry_out(
        &mut self,
        tree: &SyncTree,
        steps: &[SyncStep],
        report: &mut dyn FnMut(SyncEvent<'_>),
    ) -> Result<Vec<StepResult>, RuleError> {
        let recipes = self.recipes(tree, steps)?;
        let mut results = vec![StepResult::NotMade; steps.len()];
        let Self { root, times, counters, .. } = *self;
        let mut found = None;
        let count_work = |count, step: &SyncStep| {
            if let Some(counters) = counters {
                counters.add(count, Counters::work_of_change(needs_contents(tree, step)));
            }
        };
        for step in steps {
            count_work(Count::WorkPlanned, step);
        }
        let mut above_failures = HashSet::new();
        let hear = &mut |notice| {
            match notice {
                Notice::FoundInstead(id, state) => found = Some((id, state)),
                Notice::Outcome(id @ ChangeId(at), outcome) => {
                    let step = &steps[at as usize];
                    count_work(Count::WorkAnswered, step);
                    let found = found.take().filter(|found| found.0 == id).map(|found| found.1);
                    if let Outcome::Failed(_) = outcome {
                        above_failures.extend(tree.lineage(step.node).skip(1));
                    }
                    results[at as usize] = match outcome {
                        // A directory that could not be emptied has not been changed by anybody.
                        Outcome::Changed if above_failures.contains(&step.node) => {
                            StepResult::NotMade
                        }
                        outcome => conclude(tree, step, outcome, found, report)?,
                    }
                }
                other => report(SyncEvent::Notice(&other)),
            }
            Ok(())
        };
        let role = |at| match steps[at as usize].action {
            _ if recipes.contains_key(&(at as usize)) => ChangeRole::Shortcut,
            _ if reused(&steps[at as usize], Attempt::WithShortcuts).is_some() => {
                ChangeRole::Shortcut
            }
            SyncAction::Link(_) => ChangeRole::Link,
            _ => ChangeRole::Plain,
        };
        let (all, origin) = (Vec::from_iter(0..steps.len() as u32), &mut *self.origin);
        let mut transfer = Transfer {
            link: self.target,
            counters,
            timing: Timing::AsReady,
            count: steps.len(),
            hear,
        };
        transfer.send(&all, role, |chosen, attempt, packer| {
            let recipe = |at| recipes.get(&at).filter(|_| attempt == Attempt::WithShortcuts);
            let chosen = chosen.iter().map(|at| *at as usize);
            let changes = chosen.clone().map(|at| {
                (change(tree, root, times, (at, attempt), &steps[at]), recipe(at).is_some())
            });
            let files = chosen
                .filter(|at| needs_contents(tree, &steps[*at]).is_some())
                .filter(|at| reused(&steps[*at], attempt).is_none())
                .filter_map(|at| Some((listed(tree, root, &steps[at])?, recipe(at).cloned())));
            relay(origin, files, changes, packer)
        })?;
        Ok(results)
    }
}

/// `found` is what the server has said is at the path, if it has.
fn conclude(
    tree: &SyncTree,
    step: &SyncStep,
    outcome: Outcome,
    found: Option<Option<Box<State>>>,
    report: &mut dyn FnMut(SyncEvent<'_>),
) -> io::Result<StepResult> {
    let (side, path) = (step.to, || tree.path(step.node));
    match outcome {
        Outcome::Landed(applied) => {
            report(SyncEvent::of_step(tree, step, Completion::Done));
            if let Some(at) = &applied.kept {
                report(SyncEvent::Kept { side, path: path(), at, why: step.displaced });
            }
            return Ok(StepResult::Made(applied.state));
        }
        Outcome::Changed => {
            let mut sync_event =
                SyncEvent::of_conflict(tree, step.node, ConflictKind::ChangedMeanwhile);
            if let (SyncEvent::Conflict { states, .. }, Some(found)) = (&mut sync_event, found) {
                states[side] = found.map(|state| *state);
            }
            report(sync_event)
        }
        Outcome::Failed(why) => report(SyncEvent::Failed { side, path: path(), why: &why }),
        Outcome::Refused => {}
        Outcome::Stale if matches!(step.action, SyncAction::Rename(_)) => {
            return Ok(StepResult::Unmovable);
        }
        Outcome::Done | Outcome::Stale => return Err(out_of_turn()),
    }
    Ok(StepResult::NotMade)
}

/// Notes in the tree what a step has left on its side. Returns the nodes that it concerns, or
/// nothing if what is there is not what the step put there.
pub fn record(tree: &mut SyncTree, step: &SyncStep, state: Option<State>) -> Option<Vec<NodeId>> {
    let SyncStep { node, to, action, .. } = *step;
    let mut nodes = vec![node];
    // The file that it was linked to, or copied from, may have been replaced since the scan.
    if let SyncAction::Link(leader) = action {
        let (leader, made) = (&tree.now(leader, to)?.state, state.as_ref()?);
        let is_copy = !made.is_hard_linked()
            && made.mtime.in_nanos().abs_diff(leader.mtime.in_nanos())
                < tree.volume(node, to).keeps.times.step.into();
        if leader.stamp.inode != made.stamp.inode && !is_copy {
            return None;
        }
    }
    let model = match action {
        SyncAction::Remove => None,
        SyncAction::Adjust(_) => tree.now(node, to),
        _ => tree.now(node, to.other()),
    };
    let version = match model {
        Some(model) => Some(Version {
            state: state.filter(|state| state.kind == model.state.kind)?,
            digest: model.digest,
        }),
        None => None,
    };
    if let SyncAction::Rename(from) = action {
        let pairs: Vec<_> = tree.subtree(from).zip(tree.subtree(node)).collect();
        for (old, new) in pairs {
            tree[new].seen[to] = tree.now_id(old, to).map_or(Seen::Absent, Seen::Now);
            tree[old].seen[to] = Seen::Absent;
            nodes.extend([old, new]);
        }
    }
    tree[node].seen[to] =
        version.map_or(Seen::Absent, |version| Seen::Now(tree.store(node, version)));
    Some(nodes)
}
