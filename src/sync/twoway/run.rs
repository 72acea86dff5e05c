//! One run on one pair of roots: lock, survey, reconcile, brake, carry out, record.

use super::brakes::{self, Brakes};
use super::events::SyncEvent;
use super::excerpts::{BaselineExcerpt, BaselineIndex};
use super::execute::{execute, put_in_order};
use super::pair::{Absence, Consent, Ends, Pair, PairError, Times};
use super::plan::{SyncAction, SyncPlan};
use super::reconcile::reconcile;
use super::review::{PairFrontEnd, Review};
use super::survey_order::SurveyOrder;
use super::tree::{NodeId, Seen, SyncTree};
use super::watching::PairWatch;
use super::{edit_times, listed, lookalikes, moves};
use crate::job::{Flag, Focus, Prefer};
use crate::model::{Displaced, Location, RelPath, Side, cause, lock};
use crate::protocol::framed::RuleError;
use crate::report::Completion;
use crate::state::Intent;
use crate::sync::deletion_brake::{Admission, MatchCounts, is_large_share};
use crate::sync::losses::worth_a_warning;
use crate::sync::push::Preview;
use std::collections::HashSet;

/// What a run has found and done.
#[derive(Default)]
pub struct Reconciled {
    pub paths: usize,
    pub changed_here: bool,
    /// Those of the listed names that neither side has or had.
    pub unknown: Vec<RelPath>,
}

impl<'a> Pair<'a> {
    fn only_verifies(&self) -> bool {
        self.policy.options.has(Flag::Verify)
    }

    fn unusable(&self, error: &std::io::Error) -> PairError {
        PairError::State(format!(
            "cannot use the baseline {}: {}",
            self.store.path.display(),
            cause(error)
        ))
    }

    /// Asks where the roots are, as far as that is not known.
    fn locate(&self, ends: &mut Ends<'_>) -> Result<[Option<Location>; 2], RuleError> {
        let mut locations = self.store.locations.clone();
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
        front_end: &mut dyn PairFrontEnd,
        start: SurveyOrder<'_, '_>,
    ) -> Result<Reconciled, PairError> {
        self.store.relocate(self.locate(&mut ends)?);
        // Another host of the rule may be this one under another name, and have the lock.
        let start = match start {
            SurveyOrder::HostFirst(await_turn) if self.store.has_aliases() => {
                await_turn();
                self.store.relocate(self.store.locations.clone());
                SurveyOrder::Together
            }
            start => start,
        };
        let start = match start {
            SurveyOrder::Ahead(ahead) if ahead.baseline != self.store.path => SurveyOrder::Together,
            start => start,
        };
        let mut lock = match start {
            SurveyOrder::Ahead(_) => None,
            _ if self.only_verifies() => None,
            _ => Some(
                self.store
                    .lock()
                    .map_err(|error| self.unusable(&error))?
                    .ok_or(PairError::Locked)?,
            ),
        };
        let (mut excerpt, mut part) = (None, None);
        if let Some((watch, focus)) = self.watch.zip(self.focus()) {
            let Some((tree, rows)) = self.excerpt(watch, focus) else {
                watch.widen(&RelPath::ROOT);
                return Ok(Reconciled::default());
            };
            (part, excerpt) = (Some(tree), Some(rows));
        }
        let (mut tree, mut intents) =
            self.survey(&mut ends, front_end, (start, part), &mut lock)?;
        if let Some(watch) = self.watch {
            watch.hide_unsettled(&mut tree);
            if !watch.check_focus(&tree) {
                return Ok(Reconciled::default());
            }
        }
        let in_doubt: HashSet<_> =
            intents.iter().filter_map(|intent| intent.take_into_account(&mut tree)).collect();
        // Asked only now: the mark is set before a root that the survey may have seen is made.
        let is_outdated = self.store.is_outdated();
        let remade = self.check_roots(&mut tree, front_end)?;
        if is_outdated {
            tree.forget(NodeId::ROOT);
        }
        listed::hide_dead_ends(self.brakes.listed(), &mut tree);
        let report = &mut |sync_event: SyncEvent<'_>| front_end.report(sync_event);
        let respellings =
            lookalikes::settle(&mut tree, self.root, &mut ends, self.policy.frozen, report)?;
        let mut plan = self.decide(&tree, &in_doubt, &mut ends, front_end)?;
        for (side, losses) in Side::BOTH.into_iter().zip(plan.losses.map(worth_a_warning)) {
            if losses.names().next().is_some() {
                front_end.report(SyncEvent::Lost(side, losses));
            }
        }
        for path in listed::unknown(self.picked, &tree) {
            front_end.report(SyncEvent::Unknown(path));
        }
        let is_news =
            |node: &&NodeId| Side::BOTH.iter().all(|side| tree.contents_changed(**node, *side));
        for node in plan.agreed.iter().filter(is_news) {
            front_end.report(SyncEvent::Agreed(tree.path(*node)));
        }
        for (node, conflict) in plan.conflicts.iter() {
            front_end.report(SyncEvent::of_conflict(&tree, *node, *conflict))
        }
        if let Some(watch) = self.watch {
            watch.note_conflicts(&self.store.path, &tree, &plan);
        }
        let paths = tree.nodes().skip(1).filter(|node| !tree.is_hidden(*node)).count();
        let unknown = listed::unknown(self.brakes.listed(), &tree);
        if self.only_verifies() {
            for respelling in &respellings {
                front_end.report(respelling.event(Completion::Needed));
            }
            self.show(&tree, &mut plan, &mut ends, front_end)?;
            return Ok(Reconciled { paths, changed_here: false, unknown });
        }
        remade
            .into_iter()
            .try_for_each(|side| self.store.outdate_others(side))
            .map_err(|error| self.unusable(&error))?;
        let mut risks = plan.steps.iter().filter_map(|step| Intent::of(&tree, step)).peekable();
        if risks.peek().is_some() {
            self.store.announce(&intents, risks).map_err(|error| self.unusable(&error))?;
        }
        let changed_here = plan.steps.iter().any(|step| step.to == Side::Here)
            || respellings.iter().any(|respelling| respelling.to == Side::Here);
        lookalikes::carry_out(&respellings, self.root, &mut ends, &mut |sync_event| {
            front_end.report(sync_event)
        })?;
        execute(
            &self,
            &mut tree,
            plan,
            ends.each_mut().map(|link| link.as_deref_mut()),
            front_end,
        )?;
        // A root that has just been made has a location only now. The baseline matters more.
        if let Ok(locations) = self.locate(&mut ends) {
            self.store.locations = locations;
        }
        intents.retain(|intent| intent.is_open(&tree));
        let saved = self.save(&tree, excerpt).and_then(|()| self.store.keep_only_intents(&intents));
        let saved = saved.and_then(|()| if is_outdated { self.store.renew() } else { Ok(()) });
        saved.map_err(|error| {
            PairError::State(format!(
                "cannot write the baseline {}: {}",
                self.store.path.display(),
                cause(&error)
            ))
        })?;
        Ok(Reconciled { paths, changed_here, unknown })
    }

    pub(super) fn focus(&self) -> Option<&'a Focus> {
        self.watch?.focus()
    }

    /// The baseline of the paths in focus, unless a run on the whole pair has to come first.
    fn excerpt(&self, watch: PairWatch<'_>, focus: &Focus) -> Option<(SyncTree, BaselineExcerpt)> {
        let mut memory = lock(watch.pairs.memory);
        let index = memory.indexes.get_mut(&self.store.path)?;
        (index.is_usable() && !self.store.needs_full_run()).then(|| index.excerpt(focus).ok())?
    }

    fn save(&self, tree: &SyncTree, excerpt: Option<BaselineExcerpt>) -> std::io::Result<()> {
        let (path, mut memory) = (&self.store.path, self.watch.map(|it| lock(it.pairs.memory)));
        if let Some(excerpt) = excerpt {
            let index = memory.as_mut().and_then(|memory| memory.indexes.get_mut(path));
            return index.ok_or(std::io::ErrorKind::NotFound)?.amend(excerpt, tree);
        }
        self.store.save(tree, self.policy.options.has(Flag::Xattrs))?;
        if let Some(memory) = &mut memory {
            // Without an index, the next run is a full one too, and says what is wrong.
            memory.indexes.remove(path);
            memory
                .indexes
                .extend(BaselineIndex::new(path).ok().flatten().map(|it| (path.clone(), it)));
        }
        Ok(())
    }

    /// Makes the plan, lets the front end review it, and puts it to the brakes. At and beneath the
    /// nodes `in_doubt`, a run that broke off may have left the baseline wrong.
    fn decide(
        &mut self,
        tree: &SyncTree,
        in_doubt: &HashSet<NodeId>,
        ends: &mut Ends<'_>,
        front_end: &mut dyn PairFrontEnd,
    ) -> Result<SyncPlan, PairError> {
        if matches!(self.policy.options.prefer, Some(Prefer::Newer | Prefer::Older)) {
            let mut contested = edit_times::contested(tree);
            if self.times == Times::Now {
                self.policy.edit_times = edit_times::traced(tree, &contested);
            }
            contested.retain(|node| front_end.has_just_arrived(&tree.path(*node)));
            self.policy.precedent.extend(contested);
        }
        let mut plan = reconcile(tree, &self.policy);
        front_end.review(&mut Review { pair: self, tree, plan: &mut plan, ends })?;
        let deletes_root = plan
            .steps
            .iter()
            .any(|step| step.node == NodeId::ROOT && step.action == SyncAction::Remove);
        let deleted_match = match self.absence {
            Absence::Deletion(counts) if deletes_root => Some(counts),
            _ => None,
        };
        let warning = match deleted_match {
            Some(MatchCounts { lost, known, .. }) if is_large_share(lost, known) => {
                Some(format!("{lost} of {known} matches of its wildcard would be deleted"))
            }
            _ => self.brakes.warning(tree, &plan, &self.names, || self.store.doubt(tree)),
        };
        // The baseline of a match outlives a deletion on both sides, and may then be wrong.
        let mut keeps_all = warning.is_some() || deletes_root;
        self.brake(warning, front_end)?;
        if let Some(watch) = self.watch {
            keeps_all |= watch.hold_deletions(tree, &mut plan, &self.names, deleted_match)?
                == Admission::Released;
        }
        // A backup that was restored in place also lacks what was made since.
        let is_set_back = Side::BOTH.map(|to| {
            plan.steps.iter().any(|step| step.to == to && brakes::goes_back_in_time(tree, step))
        });
        for step in
            plan.steps.iter_mut().filter(|step| !matches!(step.action, SyncAction::Adjust(_)))
        {
            let is_doubtful =
                step.action == SyncAction::Remove || brakes::goes_back_in_time(tree, step);
            if keeps_all || tree.lineage(step.node).any(|node| in_doubt.contains(&node)) {
                step.displaced = Displaced::Keep;
            } else if is_set_back[step.to] && is_doubtful && step.displaced == Displaced::Drop {
                step.displaced = Displaced::KeepInCase;
            }
        }
        moves::find_reuse(tree, &mut plan.steps);
        put_in_order(tree, &mut plan.steps);
        Ok(plan)
    }

    fn brake(
        &self,
        warning: Option<String>,
        front_end: &mut dyn PairFrontEnd,
    ) -> Result<(), PairError> {
        let Some(warning) = warning.filter(|_| self.consent == Consent::Ask) else { return Ok(()) };
        if self.only_verifies() {
            front_end.report(SyncEvent::WouldStop(&warning));
        } else if !front_end.confirm(&warning) {
            let release = self.brakes.release();
            return Err(PairError::Brake(format!(
                "stopped before any change: {warning}; {release} goes on"
            )));
        }
        Ok(())
    }

    /// A root that is gone is more likely unmounted than meant to take the other side with it.
    /// Returns the side whose root is to be made anew, if other pairs may know the old one.
    fn check_roots(
        &self,
        tree: &mut SyncTree,
        front_end: &mut dyn PairFrontEnd,
    ) -> Result<Option<Side>, PairError> {
        let root = NodeId::ROOT;
        // Following it would let whoever owns the link choose the tree, and copying it is of no use.
        if let Some(side) = Side::BOTH
            .into_iter()
            .find(|side| tree.now(root, *side).is_some_and(|now| now.state.kind.is_link()))
        {
            let name = &self.names[side];
            return Err(PairError::Brake(format!(
                "{name} is a symbolic link; write {name}/ for the directory that it leads to"
            )));
        }
        if let Absence::Unlisted(side) = self.absence
            && tree.now_id(root, side).is_some()
        {
            return Err(PairError::Lookalike(self.names[side].clone()));
        }
        let is_missing = |side: &Side| {
            tree.now_id(root, *side).is_none() && tree[root].seen[*side] != Seen::Hidden
        };
        match (&Side::BOTH.into_iter().filter(is_missing).collect::<Vec<_>>()[..], &self.brakes) {
            ([], _) => Ok(None),
            ([side, ..], Brakes::PackingRules { .. }) | ([side, _], _) => {
                Err(PairError::Missing(*side))
            }
            ([_], _)
                if matches!(self.absence, Absence::Deletion(_))
                    && tree.agreement(root).is_some() =>
            {
                Ok(None)
            }
            ([side, ..], _) => {
                let warning = format!(
                    "{} is missing, and would be made anew from the other side",
                    self.names[*side]
                );
                self.brake(tree.agreement(root).map(|_| warning), front_end)?;
                let may_be_known = *side == Side::Here || tree.agreement(root).is_some();
                tree.forget(root);
                Ok(may_be_known.then_some(*side))
            }
        }
    }

    fn show(
        &self,
        tree: &SyncTree,
        plan: &mut SyncPlan,
        ends: &mut Ends<'_>,
        front_end: &mut dyn PairFrontEnd,
    ) -> Result<(), RuleError> {
        for step in plan.steps.clone() {
            front_end.report(SyncEvent::of_step(tree, &step, Completion::Needed));
            if self.preview == Preview::Diffs
                && matches!(
                    step.action,
                    SyncAction::Put(_) | SyncAction::Link(_) | SyncAction::Remove
                )
            {
                let text = Review { pair: self, tree, plan, ends }.diff(step.node, step.to)?;
                if let Some(text) = text {
                    front_end.report(SyncEvent::Diff { path: tree.path(step.node), text })
                }
            }
        }
        Ok(())
    }
}
