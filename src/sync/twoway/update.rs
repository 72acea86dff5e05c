//! Carries out steps on one side, with contents fetched from the other as they are passed on.

use super::events::SyncEvent;
use super::pair::Times;
use super::reconcile::{ConflictKind, SyncAction, SyncStep};
use super::tree::{NodeId, Seen, SyncTree};
use crate::content::{PieceSink, Recipe, delta};
use crate::job::{Flag, Notice, Options};
use crate::model::{
    Action, Change, ChangeId, Expect, Meta, Op, Outcome, Piece, Place, RootId, Side, State, Version,
};
use crate::protocol::framed::{
    Features, Link, ListedFile, Packer, Reply, Request, RuleError, Sender, in_batches, out_of_turn,
};
use crate::report::{Completion, Counters};
use std::collections::HashMap;
use std::io;

/// Whether a step's contents have to come from the other side.
fn needs_contents(tree: &SyncTree, step: &SyncStep) -> Option<u64> {
    tree.now(step.node, step.to.other())
        .filter(|_| matches!(step.action, SyncAction::Put(_)))?
        .state
        .kind
        .size()
}

pub const RENAMES: u8 = 1;

/// The order in which one side's steps are carried out, given that equals keep theirs.
pub fn phase(tree: &SyncTree, step: &SyncStep) -> u8 {
    match step.action {
        SyncAction::Put(_) if tree.is_dir(step.node, step.to.other()) => 0,
        SyncAction::Rename(_) => RENAMES,
        SyncAction::Remove => 2,
        SyncAction::Put(_) if needs_contents(tree, step).is_none() => 3,
        SyncAction::Put(_) => 4,
        SyncAction::Link(_) => 5,
        SyncAction::Adjust(_) => 6,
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

fn change(tree: &SyncTree, root: RootId, times: Times, id: usize, step: &SyncStep) -> (usize, Op) {
    let expect = |node| {
        tree.now(node, step.to).map_or(Expect::Absent, |now| Expect::Version(Box::new(now.clone())))
    };
    let now = Side::BOTH.map(|side| tree.now(step.node, side));
    let action = match (step.action, now[step.to.other()]) {
        (SyncAction::Put(winners), Some(new)) => {
            let mtime = (times == Times::Kept).then_some(new.state.mtime);
            Action::Put(
                new.state.kind.clone(),
                Meta { mtime, ..winners.meta(step.to, step.to.other(), now) },
            )
        }
        (SyncAction::Adjust(winners), _) => Action::Adjust(winners.meta(step.to, step.to, now)),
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
        if self.options.has(Flag::NoDelta)
            || !features.iter().any(|features| features.has(Features::DELTA))
        {
            return Ok(HashMap::new());
        }
        let is_large = |step: &SyncStep| {
            let old = tree.now(step.node, step.to).and_then(|old| old.state.kind.size());
            needs_contents(tree, step).is_some_and(delta::suits) && old.is_some_and(delta::suits)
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
    pub fn carry(
        &mut self,
        tree: &SyncTree,
        steps: &[SyncStep],
        report: &mut dyn FnMut(SyncEvent<'_>),
    ) -> Result<Vec<StepResult>, RuleError> {
        let recipes = self.recipes(tree, steps)?;
        let mut results = vec![StepResult::NotMade; steps.len()];
        // A delta can fail, and a link must not be tried before its file has had a second chance.
        let (links, first): (Vec<_>, Vec<_>) = (0..steps.len()).partition(|at| {
            !recipes.is_empty() && matches!(steps[*at].action, SyncAction::Link(_))
        });
        let mut again = self.send(tree, steps, &first, &recipes, &mut results, report)?;
        again.sort_unstable();
        again.extend(links);
        if !again.is_empty() {
            self.send(tree, steps, &again, &HashMap::new(), &mut results, report)?;
        }
        Ok(results)
    }

    /// Returns the steps whose deltas failed.
    fn send(
        &mut self,
        tree: &SyncTree,
        steps: &[SyncStep],
        chosen: &[usize],
        recipes: &HashMap<usize, Recipe>,
        results: &mut [StepResult],
        report: &mut dyn FnMut(SyncEvent<'_>),
    ) -> Result<Vec<usize>, RuleError> {
        let Self { root, times, counters, .. } = *self;
        let origin = &mut *self.origin;
        let send = |sender: &mut Sender| {
            let changes = chosen
                .iter()
                .map(|at| (change(tree, root, times, *at, &steps[*at]), recipes.contains_key(at)));
            let mut relay = Relay {
                packer: Packer::new(sender, Request::Apply, counters),
                changes,
                open: None,
            };
            let files = chosen.iter().filter(|at| needs_contents(tree, &steps[**at]).is_some());
            let mut files = files
                .filter_map(|at| Some((listed(tree, root, &steps[*at])?, recipes.get(at).cloned())))
                .peekable();
            if files.peek().is_some() {
                let encoded_len = |(file, recipe): &(ListedFile, Option<Recipe>)| {
                    file.max_encoded_len()
                        + recipe.as_ref().map_or(0, |recipe| 30 * recipe.runs.len())
                };
                let fetched = origin.exchange(
                    |sender| in_batches(sender, files, encoded_len, Request::Fetch),
                    |reply, data| relay.pass_on(reply, data.as_ref()),
                );
                fetched.map_err(io::Error::from)?;
            }
            relay.finish()
        };
        let (mut stale, mut open) = (Vec::new(), vec![false; steps.len()]);
        chosen.iter().for_each(|at| open[*at] = true);
        self.target.exchange(send, |reply, _| {
            let Reply::Notices(notices) = reply else { return Err(out_of_turn()) };
            for notice in notices {
                let Notice::Outcome(ChangeId(at), outcome) = notice else {
                    report(SyncEvent::Notice(&notice));
                    continue;
                };
                let at = at as usize;
                *open.get_mut(at).filter(|open| **open).ok_or_else(out_of_turn)? = false;
                match outcome {
                    Outcome::Stale if recipes.contains_key(&at) => stale.push(at),
                    outcome => results[at] = conclude(tree, &steps[at], outcome, report)?,
                }
            }
            Ok(())
        })?;
        if open.contains(&true) { Err(out_of_turn().into()) } else { Ok(stale) }
    }
}

fn conclude(
    tree: &SyncTree,
    step: &SyncStep,
    outcome: Outcome,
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
            report(SyncEvent::of_conflict(tree, step.node, ConflictKind::ChangedMeanwhile))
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

/// Notes in the ledger what a step has left on its side. Returns the nodes that it concerns, or
/// nothing if what is there is not what the step put there.
pub fn record(tree: &mut SyncTree, step: &SyncStep, state: Option<State>) -> Option<Vec<NodeId>> {
    let SyncStep { node, to, action, .. } = *step;
    let mut nodes = vec![node];
    // The file that it was linked to may have been replaced since the scan.
    if let SyncAction::Link(leader) = action
        && tree.now(leader, to)?.state.stamp.inode != state.as_ref()?.stamp.inode
    {
        return None;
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
    tree[node].seen[to] = version.map_or(Seen::Absent, |version| Seen::Now(tree.store(version)));
    Some(nodes)
}

/// Puts the pieces that one server sends between the changes for the other.
struct Relay<'a, I> {
    packer: Packer<'a, Op, Request>,
    /// Each with whether it has a recipe.
    changes: I,
    /// How many bytes the file in hand may still have, and whether it has a recipe.
    open: Option<(u64, bool)>,
}

impl<I: Iterator<Item = ((usize, Op), bool)>> Relay<'_, I> {
    /// Sends the changes up to and with the next file, if there is one.
    fn advance(&mut self) -> io::Result<()> {
        while self.open.is_none() {
            let Some(((encoded_len, op), has_recipe)) = self.changes.next() else { break };
            self.open = op.file_size().map(|size| (size, has_recipe));
            match self.open {
                Some((size, _)) => self.packer.start_file(size, Some((encoded_len, op)))?,
                None => self.packer.push(encoded_len, op)?,
            }
        }
        Ok(())
    }

    fn pass_on(&mut self, reply: Reply, mut data: &[u8]) -> io::Result<()> {
        let Reply::Pieces(pieces) = reply else { return Err(out_of_turn()) };
        for piece in pieces {
            self.advance()?;
            let (room, has_recipe) = self.open.ok_or_else(out_of_turn)?;
            let length = match piece {
                Piece::Data(length) => Some(length.into()),
                Piece::Copy { length, .. } => {
                    Some(length).filter(|_| has_recipe).or(Some(u64::MAX))
                }
                Piece::Hole(length) => Some(length),
                Piece::End(_) | Piece::Abandon(_) => None,
            };
            self.open = length
                .map(|length| {
                    room.checked_sub(length)
                        .filter(|_| length > 0)
                        .map(|room| (room, has_recipe))
                        .ok_or_else(out_of_turn)
                })
                .transpose()?;
            let Piece::Data(length) = piece else {
                self.packer.put(piece)?;
                continue;
            };
            let mut bytes = data.split_off(..length as usize).ok_or_else(out_of_turn)?;
            while !bytes.is_empty() {
                let room = self.packer.room(bytes.len() as u64)?;
                let length = room.len();
                room.copy_from_slice(&bytes[..length]);
                bytes = &bytes[length..];
                self.packer.put(Piece::Data(length as u32))?;
            }
        }
        Ok(())
    }

    fn finish(mut self) -> io::Result<()> {
        self.advance()?;
        if self.open.is_some() { Err(out_of_turn()) } else { self.packer.flush() }
    }
}
