//! Carries out steps on one side, with contents fetched from the other as they are passed on.

use super::happening::Happening;
use super::ledger::{Ledger, NodeId, Seen};
use super::pair::Times;
use super::reconcile::{Act, Dispute, Step};
use crate::content::delta::{self, Recipe};
use crate::disk::read::Sink;
use crate::job::{Flag, Notice, Options};
use crate::report::{Side, Tally, Tense};
use crate::tree::{
    Action, Change, ChangeId, Expect, Meta, Op, Outcome, Piece, Place, RootId, State, Version,
};
use crate::wire::{
    Features, Link, Listed, Packer, Reply, Request, Sender, Stop, in_batches, out_of_turn,
};
use std::collections::HashMap;
use std::io;

/// Whether a step's contents have to come from the other side.
fn needs_contents(ledger: &Ledger, step: &Step) -> Option<u64> {
    ledger
        .now(step.node, step.to.other())
        .filter(|_| matches!(step.act, Act::Put(_)))?
        .state
        .kind
        .size()
}

pub const RENAMES: u8 = 1;

/// The order in which one side's steps are carried out, given that equals keep theirs.
pub fn phase(ledger: &Ledger, step: &Step) -> u8 {
    match step.act {
        Act::Put(_) if ledger.is_dir(step.node, step.to.other()) => 0,
        Act::Rename(_) => RENAMES,
        Act::Remove => 2,
        Act::Put(_) if needs_contents(ledger, step).is_none() => 3,
        Act::Put(_) => 4,
        Act::Link(_) => 5,
        Act::Adjust(_) => 6,
    }
}

pub struct Carrier<'a> {
    pub root: RootId,
    pub options: &'a Options,
    pub times: Times,
    pub tally: Option<&'a Tally>,
    pub origin: &'a mut Link,
    pub target: &'a mut Link,
}

#[derive(Clone)]
pub enum Landing {
    /// With what the target has now.
    Made(Option<State>),
    /// A rename that has to be done by copying.
    Unmovable,
    NotMade,
}

fn place(ledger: &Ledger, root: RootId, node: NodeId) -> Place {
    Place { root, path: ledger.path(node) }
}

fn listed(ledger: &Ledger, root: RootId, step: &Step) -> Option<Listed> {
    Some(Listed {
        place: place(ledger, root, step.node),
        state: ledger.now(step.node, step.to.other())?.state.clone(),
    })
}

fn change(ledger: &Ledger, root: RootId, times: Times, id: usize, step: &Step) -> (usize, Op) {
    let expect = |node| {
        ledger
            .now(node, step.to)
            .map_or(Expect::Absent, |now| Expect::Version(Box::new(now.clone())))
    };
    let now = Side::BOTH.map(|side| ledger.now(step.node, side));
    let action = match (step.act, now[step.to.other()]) {
        (Act::Put(winners), Some(new)) => {
            let mtime = (times == Times::Kept).then_some(new.state.mtime);
            Action::Put(
                new.state.kind.clone(),
                Meta { mtime, ..winners.meta(step.to, step.to.other(), now) },
            )
        }
        (Act::Adjust(winners), _) => Action::Adjust(winners.meta(step.to, step.to, now)),
        (Act::Rename(from), _) => {
            Action::Rename { from: place(ledger, root, from), expect: expect(from) }
        }
        (Act::Link(leader), _) => Action::HardLink(place(ledger, root, leader)),
        (Act::Remove | Act::Put(_), _) => Action::Remove,
    };
    let change = Change {
        id: ChangeId(id as u32),
        place: place(ledger, root, step.node),
        action,
        expect: expect(step.node),
        displaced: step.displaced,
    };
    (change.weight(), Op::Change(change))
}

impl Carrier<'_> {
    fn recipes(&mut self, ledger: &Ledger, steps: &[Step]) -> Result<HashMap<usize, Recipe>, Stop> {
        let features = [self.origin.features, self.target.features];
        if self.options.has(Flag::NoDelta)
            || !features.iter().any(|features| features.has(Features::DELTA))
        {
            return Ok(HashMap::new());
        }
        let is_large = |step: &Step| {
            let old = ledger.now(step.node, step.to).and_then(|old| old.state.kind.size());
            needs_contents(ledger, step).is_some_and(delta::suits) && old.is_some_and(delta::suits)
        };
        let (large, files): (Vec<_>, Vec<_>) = steps
            .iter()
            .enumerate()
            .filter(|(_, step)| is_large(step))
            .filter_map(|(at, step)| Some((at, listed(ledger, self.root, step)?)))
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
        ledger: &Ledger,
        steps: &[Step],
        tell: &mut dyn FnMut(Happening<'_>),
    ) -> Result<Vec<Landing>, Stop> {
        let recipes = self.recipes(ledger, steps)?;
        let mut landings = vec![Landing::NotMade; steps.len()];
        // A delta can fail, and a link must not be tried before its file has had a second chance.
        let (links, first): (Vec<_>, Vec<_>) = (0..steps.len())
            .partition(|at| !recipes.is_empty() && matches!(steps[*at].act, Act::Link(_)));
        let mut again = self.send(ledger, steps, &first, &recipes, &mut landings, tell)?;
        again.sort_unstable();
        again.extend(links);
        if !again.is_empty() {
            self.send(ledger, steps, &again, &HashMap::new(), &mut landings, tell)?;
        }
        Ok(landings)
    }

    /// Returns the steps whose deltas failed.
    fn send(
        &mut self,
        ledger: &Ledger,
        steps: &[Step],
        chosen: &[usize],
        recipes: &HashMap<usize, Recipe>,
        landings: &mut [Landing],
        tell: &mut dyn FnMut(Happening<'_>),
    ) -> Result<Vec<usize>, Stop> {
        let Self { root, times, tally, .. } = *self;
        let origin = &mut *self.origin;
        let send = |sender: &mut Sender| {
            let changes = chosen.iter().map(|at| {
                (change(ledger, root, times, *at, &steps[*at]), recipes.contains_key(at))
            });
            let mut relay =
                Relay { packer: Packer::new(sender, Request::Apply, tally), changes, open: None };
            let files = chosen.iter().filter(|at| needs_contents(ledger, &steps[**at]).is_some());
            let mut files = files
                .filter_map(|at| {
                    Some((listed(ledger, root, &steps[*at])?, recipes.get(at).cloned()))
                })
                .peekable();
            if files.peek().is_some() {
                let weight = |(file, recipe): &(Listed, Option<Recipe>)| {
                    file.weight() + recipe.as_ref().map_or(0, |recipe| 30 * recipe.runs.len())
                };
                let fetched = origin.exchange(
                    |sender| in_batches(sender, files, weight, Request::Fetch),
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
                    tell(Happening::Notice(&notice));
                    continue;
                };
                let at = at as usize;
                *open.get_mut(at).filter(|open| **open).ok_or_else(out_of_turn)? = false;
                match outcome {
                    Outcome::Stale if recipes.contains_key(&at) => stale.push(at),
                    outcome => landings[at] = conclude(ledger, &steps[at], outcome, tell)?,
                }
            }
            Ok(())
        })?;
        if open.contains(&true) { Err(out_of_turn().into()) } else { Ok(stale) }
    }
}

fn conclude(
    ledger: &Ledger,
    step: &Step,
    outcome: Outcome,
    tell: &mut dyn FnMut(Happening<'_>),
) -> io::Result<Landing> {
    let (side, path) = (step.to, || ledger.path(step.node));
    match outcome {
        Outcome::Landed(landed) => {
            tell(Happening::of_step(ledger, step, Tense::Done));
            landed.kept.iter().for_each(|at| tell(Happening::Kept { side, path: path(), at }));
            return Ok(Landing::Made(landed.state));
        }
        Outcome::Changed => {
            tell(Happening::of_conflict(ledger, step.node, Dispute::ChangedMeanwhile))
        }
        Outcome::Failed(why) => tell(Happening::Failed { side, path: path(), why: &why }),
        Outcome::Refused => {}
        Outcome::Stale if matches!(step.act, Act::Rename(_)) => return Ok(Landing::Unmovable),
        Outcome::Done | Outcome::Stale => return Err(out_of_turn()),
    }
    Ok(Landing::NotMade)
}

/// Notes in the ledger what a step has left on its side. Returns the nodes that it concerns, or
/// nothing if what is there is not what the step put there.
pub fn record(ledger: &mut Ledger, step: &Step, state: Option<State>) -> Option<Vec<NodeId>> {
    let Step { node, to, act, .. } = *step;
    let mut nodes = vec![node];
    // The file that it was linked to may have been replaced since the scan.
    if let Act::Link(leader) = act
        && ledger.now(leader, to)?.state.stamp.inode != state.as_ref()?.stamp.inode
    {
        return None;
    }
    let model = match act {
        Act::Remove => None,
        Act::Adjust(_) => ledger.now(node, to),
        _ => ledger.now(node, to.other()),
    };
    let version = match model {
        Some(model) => Some(Version {
            state: state.filter(|state| state.kind == model.state.kind)?,
            digest: model.digest,
        }),
        None => None,
    };
    if let Act::Rename(from) = act {
        let pairs: Vec<_> = ledger.subtree(from).zip(ledger.subtree(node)).collect();
        for (old, new) in pairs {
            ledger[new].seen[to] = ledger.now_id(old, to).map_or(Seen::Absent, Seen::Now);
            ledger[old].seen[to] = Seen::Absent;
            nodes.extend([old, new]);
        }
    }
    ledger[node].seen[to] =
        version.map_or(Seen::Absent, |version| Seen::Now(ledger.store(version)));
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
            let Some(((weight, op), has_recipe)) = self.changes.next() else { break };
            self.open = op.file_size().map(|size| (size, has_recipe));
            match self.open {
                Some((size, _)) => self.packer.start_file(size, Some((weight, op)))?,
                None => self.packer.push(weight, op)?,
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
