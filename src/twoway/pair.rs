//! One run on one pair of roots: lock, survey, reconcile, brake, carry out, record.

use super::baseline::Shelf;
use super::brakes::{self, Brakes};
use super::edit_times;
use super::execute::{execute, put_in_order};
use super::happening::Happening;
use super::head_start::HeadStart;
use super::intent::Intent;
use super::ledger::{Ledger, NodeId, Seen};
use super::listed;
use super::reconcile::{Act, Plan, Policy, reconcile};
use super::survey::{self, Obstacle, Obstacles};
use crate::content::diff::{LARGEST, unified};
use crate::disk::state::{Lock, StateError};
use crate::job::{Flag, Pattern, Prefer};
use crate::push::Preview;
use crate::report::{Side, Tally, Tense};
use crate::tree::{Bytes, Displaced, Location, Place, RelPath, RootId, cause, join, lock};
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

/// What it means that a root which the baseline knows is missing on one side.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Absence {
    /// It is more likely unmounted than meant to take the other side with it.
    Accident,
    /// It is one of a wildcard's matches, and the side still has others. With a warning, it is one
    /// of so many that the user has to agree.
    Deletion(Option<String>),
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
    /// Whether an earlier host of this run has brought the client's file at `path`.
    fn has_just_arrived(&self, _: &RelPath) -> bool {
        false
    }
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
    pub absence: Absence,
    /// The paths that the command line picks.
    pub picked: &'a [Pattern],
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

    fn unusable(&self, error: &std::io::Error) -> Halt {
        Halt::State(format!(
            "cannot use the baseline {}: {}",
            self.shelf.path.display(),
            cause(error)
        ))
    }

    /// Asks where the roots are, as far as that is not known.
    fn locate(&self, ends: &mut Ends<'_>) -> Result<[Option<Location>; 2], Stop> {
        let mut locations = self.shelf.locations.clone();
        for (location, link) in locations.iter_mut().zip(ends) {
            if let (None, Some(link)) = (&location, link) {
                *location = link.locate(self.root)?;
            }
        }
        Ok(locations)
    }

    pub fn run(
        mut self,
        mut ends: Ends<'_>,
        audience: &mut dyn Audience,
        start: Start<'_, '_>,
    ) -> Result<Reconciled, Halt> {
        self.shelf.relocate(self.locate(&mut ends)?);
        let start = match start {
            Start::Ahead(ahead) if ahead.baseline != self.shelf.path => Start::Together,
            start => start,
        };
        let mut lock = match start {
            Start::Ahead(_) => None,
            _ if self.only_verifies() => None,
            _ => Some(
                self.shelf.lock().map_err(|error| self.unusable(&error))?.ok_or(Halt::Locked)?,
            ),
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
        let mut plan = self.decide(&ledger, &mut ends, audience)?;
        for path in listed::unknown(self.picked, &ledger) {
            audience.tell(Happening::Unknown(path));
        }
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
            .map_err(|error| self.unusable(&error))?;
        let mut risks = plan.steps.iter().filter_map(|step| Intent::of(&ledger, step)).peekable();
        if risks.peek().is_some() {
            self.shelf
                .announce(intents.into_iter().chain(risks))
                .map_err(|error| self.unusable(&error))?;
        }
        let changed_here = plan.steps.iter().any(|step| step.to == Side::Here);
        execute(
            &self,
            &mut ledger,
            plan,
            ends.each_mut().map(|link| link.as_deref_mut()),
            audience,
        )?;
        // A root that has just been made has a location only now. The baseline matters more.
        if let Ok(locations) = self.locate(&mut ends) {
            self.shelf.locations = locations;
        }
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

    /// Makes the plan, lets the front end review it, and puts it to the brakes.
    fn decide(
        &mut self,
        ledger: &Ledger,
        ends: &mut Ends<'_>,
        audience: &mut dyn Audience,
    ) -> Result<Plan, Halt> {
        if matches!(self.policy.options.prefer, Some(Prefer::Newer | Prefer::Older)) {
            let mut contested = edit_times::contested(ledger);
            if self.times == Times::Now {
                self.policy.edit_times = edit_times::traced(ledger, &contested);
            }
            contested.retain(|node| audience.has_just_arrived(&ledger.path(*node)));
            self.policy.precedent.extend(contested);
        }
        let mut plan = reconcile(ledger, &self.policy);
        audience.review(&mut Review { pair: self, ledger, plan: &mut plan, ends })?;
        let deletes_root =
            plan.steps.iter().any(|step| step.node == NodeId::ROOT && step.act == Act::Remove);
        let warning = match &self.absence {
            Absence::Deletion(Some(warning)) if deletes_root => Some(warning.clone()),
            _ => self.brakes.warning(ledger, &plan, &self.names, || self.shelf.doubt(ledger)),
        };
        // The baseline of a match outlives a deletion on both sides, and may then be wrong.
        let keeps_all = warning.is_some() || deletes_root;
        self.brake(warning, audience)?;
        for step in plan.steps.iter_mut().filter(|step| !matches!(step.act, Act::Adjust(_))) {
            if keeps_all || brakes::goes_back_in_time(ledger, step) {
                step.displaced = Displaced::Keep;
            }
        }
        put_in_order(ledger, &mut plan.steps);
        Ok(plan)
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
                Start::Ahead(HeadStart { lock, work, .. }) => {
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
        let Some(warning) = warning.filter(|_| self.consent == Consent::Ask) else { return Ok(()) };
        if self.only_verifies() {
            audience.tell(Happening::WouldStop(&warning));
        } else if !audience.confirm(&warning) {
            let release = self.brakes.release();
            return Err(Halt::Brake(format!(
                "stopped before any change: {warning}; {release} goes on"
            )));
        }
        Ok(())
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
            ([_], _) if self.absence != Absence::Accident && ledger.accord(root).is_some() => {
                Ok(None)
            }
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
    /// How many entries the plan would delete. What has only moved does not count.
    pub(super) fn deletions(&self) -> usize {
        brakes::deletions(self.ledger, self.plan).len()
    }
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
            sides[side] =
                (join(&self.pair.names[side], &path), Err(crate::disk::read::too_large(LARGEST)));
            if size <= LARGEST {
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
