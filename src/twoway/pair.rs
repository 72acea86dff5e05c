//! One run on one pair of roots: lock, survey, reconcile, brake, carry out, record.

use super::baseline::Shelf;
use super::brakes::{Brakes, Warning};
use super::execute::{execute, put_in_order};
use super::happening::Happening;
use super::head_start::HeadStart;
use super::intent::Intent;
use super::ledger::{Ledger, NodeId, Seen};
use super::listed;
use super::reconcile::{Act, Plan, Policy, reconcile};
use super::survey::{self, Obstacle, Obstacles};
use crate::disk::state::{Lock, StateError};
use crate::job::Flag;
use crate::push::{Preview, unified};
use crate::report::{Side, Tally, Tense};
use crate::tree::{Bytes, Displaced, Place, RelPath, RootId, cause, join, lock};
use crate::wire::{Link, Listed, Stop};

use std::sync::{Mutex, OnceLock};

/// Whether the user has agreed beforehand to go on past a brake or a damaged baseline.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Consent {
    #[default]
    Ask,
    Given,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Manner {
    pub consent: Consent,
    pub interactive: bool,
}

/// What time a copy gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Times {
    Kept,
    Now,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnFailure {
    GoOn,
    Halt,
}

/// Why a pair was left as it was, or broken off.
#[derive(Debug, thiserror::Error)]
pub enum Halt {
    #[error("another run is reconciling this pair")]
    Locked,
    #[error("{0}")]
    State(String),
    #[error("No such file or directory")]
    Missing(Side),
    #[error("{0}")]
    Brake(String),
    #[error(transparent)]
    Stop(#[from] Stop),
}

/// The servers of the two sides. One may be away if nothing is to be changed.
pub type Ends<'a> = [Option<&'a mut Link>; 2];

/// When the client's side is surveyed.
pub enum Start<'a, 's> {
    Together,
    /// Not until the host's has been, and this returns.
    HostFirst(&'a mut dyn FnMut()),
    Ahead(HeadStart<'s>),
}

/// The front end's part in a run.
pub trait Audience {
    fn tell(&mut self, happening: Happening<'_>);
    /// Whether to go on in spite of `warning`.
    fn confirm(&mut self, warning: &str) -> bool;
    /// A last word on the plan, which may be changed or made anew.
    fn review(&mut self, _: &mut Review<'_, '_>) -> Result<(), Stop> {
        Ok(())
    }
}

pub struct Pair<'a> {
    pub root: RootId,
    /// The roots, for messages.
    pub names: [Bytes; 2],
    pub shelf: Shelf,
    pub policy: Policy,
    pub consent: Consent,
    pub brakes: Brakes,
    pub times: Times,
    pub on_failure: OnFailure,
    pub preview: Preview,
    pub tally: Option<&'a Tally>,
}

pub struct Review<'a, 'l> {
    pub(super) pair: &'a Pair<'a>,
    pub(super) ledger: &'a Ledger,
    pub(super) plan: &'a mut Plan,
    ends: &'a mut Ends<'l>,
}

/// What a run has found and done.
#[derive(Default)]
pub struct Reconciled {
    pub paths: usize,
    pub changed_here: bool,
    /// Those of the listed names that neither side has or had.
    pub unknown: Vec<RelPath>,
}

fn joined<T>(thread: std::thread::ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

impl Pair<'_> {
    fn only_verifies(&self) -> bool {
        self.policy.options.has(Flag::Verify)
    }

    pub fn run(
        &self,
        mut ends: Ends<'_>,
        audience: &mut dyn Audience,
        start: Start<'_, '_>,
    ) -> Result<Reconciled, Halt> {
        let unusable = |error| {
            Halt::State(format!(
                "cannot use the baseline {}: {}",
                self.shelf.path.display(),
                cause(&error)
            ))
        };
        let mut lock = match start {
            Start::Ahead(_) => None,
            _ if self.only_verifies() => None,
            _ => Some(self.shelf.lock().map_err(unusable)?.ok_or(Halt::Locked)?),
        };
        let (mut ledger, intents) = self.survey(&mut ends, audience, start, &mut lock)?;
        intents.iter().for_each(|intent| intent.take_into_account(&mut ledger));
        // Asked only now: the mark is set before a root that the survey may have seen is made.
        let is_outdated = self.shelf.is_outdated();
        let remade = self.check_roots(&mut ledger, audience)?;
        if is_outdated {
            ledger.forget(NodeId::ROOT);
        }
        listed::hide_dead_ends(self.brakes.listed(), &mut ledger);
        let mut plan = reconcile(&ledger, &self.policy);
        audience.review(&mut Review {
            pair: self,
            ledger: &ledger,
            plan: &mut plan,
            ends: &mut ends,
        })?;
        match self.brakes.warning(&ledger, &plan, &self.names) {
            None => {}
            Some(Warning::Extent(warning)) => self.brake(Some(warning), audience)?,
            Some(Warning::Stranger(warning)) => {
                self.brake(Some(warning), audience)?;
                plan.steps
                    .iter_mut()
                    .filter(|step| !matches!(step.act, Act::Adjust(_)))
                    .for_each(|step| step.displaced = Displaced::Keep);
            }
        }
        put_in_order(&ledger, &mut plan.steps);
        let is_news =
            |node: &&NodeId| Side::BOTH.iter().all(|side| ledger.contents_changed(**node, *side));
        plan.agreed
            .iter()
            .filter(is_news)
            .for_each(|node| audience.tell(Happening::Agreed(ledger.path(*node))));
        plan.conflicts.iter().for_each(|(node, dispute)| {
            audience.tell(Happening::of_conflict(&ledger, *node, *dispute))
        });
        let paths = ledger.nodes().skip(1).filter(|node| !ledger.is_hidden(*node)).count();
        let unknown = listed::unknown(self.brakes.listed(), &ledger);
        if self.only_verifies() {
            self.show(&ledger, &mut plan, &mut ends, audience)?;
            return Ok(Reconciled { paths, changed_here: false, unknown });
        }
        remade
            .into_iter()
            .try_for_each(|side| self.shelf.outdate_others(side))
            .map_err(unusable)?;
        let mut risks = plan.steps.iter().filter_map(|step| Intent::of(&ledger, step)).peekable();
        if risks.peek().is_some() {
            self.shelf.announce(intents.into_iter().chain(risks)).map_err(unusable)?;
        }
        let changed_here = plan.steps.iter().any(|step| step.to == Side::Here);
        execute(self, &mut ledger, plan, ends, audience)?;
        let saved = self.shelf.save(&ledger, self.policy.options.has(Flag::Xattrs));
        let saved = saved.and_then(|()| if is_outdated { self.shelf.renew() } else { Ok(()) });
        saved.map_err(|error| {
            Halt::State(format!(
                "cannot write the baseline {}: {}",
                self.shelf.path.display(),
                cause(&error)
            ))
        })?;
        Ok(Reconciled { paths, changed_here, unknown })
    }

    fn load(&self) -> Result<(Ledger, Vec<Intent>), Halt> {
        match self.shelf.load() {
            Err(StateError::Damaged | StateError::Cut) if self.consent == Consent::Given => {
                Ok(Default::default())
            }
            Err(error) => {
                let mend = if let StateError::Damaged | StateError::Cut = error {
                    format!("; {} merges afresh, deleting nothing", self.brakes.release())
                } else {
                    String::new()
                };
                Err(Halt::State(format!(
                    "cannot use the baseline {}: {error}{mend}",
                    self.shelf.path.display()
                )))
            }
            Ok(loaded) => Ok(loaded),
        }
    }

    /// Both sides scan at once, and while the baseline loads, unless the client's has to wait.
    fn survey(
        &self,
        [here, there]: &mut Ends<'_>,
        audience: &mut dyn Audience,
        start: Start<'_, '_>,
        held: &mut Option<Lock>,
    ) -> Result<(Ledger, Vec<Intent>), Halt> {
        let ledger = OnceLock::new();
        let look = |link: &mut Option<&mut Link>, side| -> Result<Obstacles, Stop> {
            link.as_mut().map_or(Ok(Vec::new()), |link| {
                survey::survey(link, self.root, &self.policy.options, side, &ledger)
            })
        };
        let (intents, obstacles) = std::thread::scope(|scope| {
            let theirs = scope.spawn(|| look(there, Side::There));
            let load = || {
                let (loaded, intents) = self.load().map_or_else(
                    |halt| (Ledger::default(), Err(halt)),
                    |(ledger, intents)| (ledger, Ok(intents)),
                );
                ledger.get_or_init(|| Mutex::new(loaded));
                intents
            };
            let groundwork = match start {
                Start::Together => None,
                Start::HostFirst(before_here) => {
                    let (intents, theirs) = (load(), joined(theirs));
                    before_here();
                    return (intents, [look(here, Side::Here), theirs]);
                }
                Start::Ahead(HeadStart { lock, work }) => {
                    *held = Some(lock);
                    joined(work)
                }
            };
            if let Some((surveyed, intents, obstacles)) = groundwork {
                ledger.get_or_init(|| Mutex::new(surveyed));
                return (Ok(intents), [Ok(obstacles), joined(theirs)]);
            }
            let ours = scope.spawn(|| look(here, Side::Here));
            (load(), [joined(ours), joined(theirs)])
        });
        let mut ledger =
            ledger.get().map(|ledger| std::mem::take(&mut *lock(ledger))).unwrap_or_default();
        let [ours, theirs] = obstacles;
        let (obstacles, intents) = ([ours?, theirs?], intents?);
        survey::inherit(&mut ledger);
        for (side, (node, obstacle)) in Side::BOTH
            .into_iter()
            .flat_map(|side| obstacles[side].iter().map(move |found| (side, found)))
        {
            audience.tell(match obstacle {
                Obstacle::Unreadable(why) => {
                    Happening::Failed { side, path: ledger.path(*node), why }
                }
                Obstacle::Unsupported(kind) => {
                    Happening::Unsupported { side, path: ledger.path(*node), kind }
                }
            });
        }
        Ok((ledger, intents))
    }

    fn brake(&self, warning: Option<String>, audience: &mut dyn Audience) -> Result<(), Halt> {
        match warning.filter(|warning| {
            self.consent == Consent::Ask && !self.only_verifies() && !audience.confirm(warning)
        }) {
            Some(warning) => Err(Halt::Brake(format!(
                "stopped before any change: {warning}; {} goes on",
                self.brakes.release()
            ))),
            None => Ok(()),
        }
    }

    /// A root that is gone is more likely unmounted than meant to take the other side with it.
    /// Returns the side whose root is to be made anew, if other pairs may know the old one.
    fn check_roots(
        &self,
        ledger: &mut Ledger,
        audience: &mut dyn Audience,
    ) -> Result<Option<Side>, Halt> {
        let root = NodeId::ROOT;
        // Following it would let whoever owns the link choose the tree, and copying it is of no use.
        if let Some(side) = Side::BOTH
            .into_iter()
            .find(|side| ledger.now(root, *side).is_some_and(|now| now.state.kind.is_link()))
        {
            let name = &self.names[side];
            return Err(Halt::Brake(format!(
                "{name} is a symbolic link; write {name}/ for the directory that it leads to"
            )));
        }
        let is_missing = |side: &Side| {
            ledger.now(root, *side).is_none() && ledger[root].seen[*side] != Seen::Hidden
        };
        match (&Side::BOTH.into_iter().filter(is_missing).collect::<Vec<_>>()[..], &self.brakes) {
            ([], _) => Ok(None),
            ([side, ..], Brakes::PackingRules { .. }) | ([side, _], _) => Err(Halt::Missing(*side)),
            ([side, ..], _) => {
                let warning = format!(
                    "{} is missing, and would be made anew from the other side",
                    self.names[*side]
                );
                self.brake(ledger.accord(root).map(|_| warning), audience)?;
                let may_be_known = *side == Side::Here || ledger.accord(root).is_some();
                ledger.forget(root);
                Ok(may_be_known.then_some(*side))
            }
        }
    }

    fn show(
        &self,
        ledger: &Ledger,
        plan: &mut Plan,
        ends: &mut Ends<'_>,
        audience: &mut dyn Audience,
    ) -> Result<(), Stop> {
        for step in plan.steps.clone() {
            audience.tell(Happening::of_step(ledger, &step, Tense::Needed));
            if self.preview == Preview::Diffs
                && matches!(step.act, Act::Put(_) | Act::Link(_) | Act::Remove)
            {
                let text = Review { pair: self, ledger, plan, ends }.diff(step.node, step.to)?;
                text.into_iter().for_each(|text| {
                    audience.tell(Happening::Diff { path: ledger.path(step.node), text })
                });
            }
        }
        Ok(())
    }
}

impl Review<'_, '_> {
    /// How the file on side `to` differs from the other side's; nothing if it does not.
    pub(super) fn diff(&mut self, node: NodeId, to: Side) -> Result<Option<String>, Stop> {
        let path = self.ledger.path(node);
        let mut sides = [(); 2].map(|()| (b"/dev/null".to_vec(), Ok(Vec::new())));
        for side in Side::BOTH {
            let file = self
                .ledger
                .now(node, side)
                .and_then(|now| Some((now.state.kind.size()?, now.state.clone())));
            let (Some((size, state)), Some(link)) = (file, &mut self.ends[side]) else { continue };
            sides[side] = (
                join(&self.pair.names[side], &path),
                Err(crate::disk::read::too_large(crate::push::LARGEST_DIFF)),
            );
            if size <= crate::push::LARGEST_DIFF {
                let place = Place { root: self.pair.root, path: path.clone() };
                link.contents(vec![Listed { place, state }], |_, contents| {
                    sides[side].1 = contents
                })?;
            }
        }
        Ok(match (&sides[to], &sides[to.other()]) {
            ((old_name, Ok(old)), (new_name, Ok(new))) => unified((old_name, old), (new_name, new)),
            ((name, Err(why)), _) | (_, (name, Err(why))) => {
                Some(format!("No diff of {}: {why}\n", Bytes::from(&name[..])))
            }
        })
    }
}
