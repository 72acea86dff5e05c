//! The course of one rule on one host, whichever protocol the host speaks.

use super::context::{PushContext, layer_roots};
use super::framed::FramedPush;
use super::plan::Plan;
use super::removals::{count_forced, except_if_protected};
use super::reporter::StepReporter;
use super::sent::DIFFERS_BETWEEN_HOSTS;
use super::session::{Push, PushSession, Voter};
use super::source::SourceItem;
use super::step::{Existing, Step, StepKind};
use super::watching::{PassPlan, check_focus, hold_deletions};
use crate::fs::machine;
use crate::job::{
    ChangedPath, Filter, Flag, HookKind, Hooks, Job, NfsCheck, Origin, PreviewOrigin, Root, Scope,
    Timing,
};
use crate::model::{Listing, Place, RelPath, RootId, cause};
use crate::protocol::framed::{Features, RuleError};
use crate::report::{Event, Fault, RuleLog};
use crate::state::RuleEffect;
use crate::sync::push::classic::ClassicPush;
use crate::sync::watched::Coverage;
use crate::transport::Peer;
use std::collections::HashSet;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

impl<'a> Push<'a> {
    /// The roots to declare, and the same as the host names them.
    fn roots(
        &self,
        peer: &Peer,
        adjust: impl Fn(Root) -> Root,
    ) -> Result<[Vec<Root>; 2], RuleError> {
        let for_host = |mut root: Root| {
            root.options = root.options.without(Flag::NoExec).without(Flag::Follow);
            if self.host.nfs == NfsCheck::Off {
                root.options = root.options.without(Flag::ChkNfs);
            }
            adjust(root)
        };
        let mut declared: Vec<_> =
            self.job.targets.iter().map(|target| for_host(target.root.clone())).collect();
        declared.extend(layer_roots(self.job, &declared));
        let named = match peer {
            Peer::Framed(link) => declared.iter().map(|root| link.named(root)).collect(),
            Peer::Classic(_) => declared.clone(),
        };
        // The client's own server would start a relative name at the home directory.
        for root in declared.iter_mut().filter(|_| self.remote.is_some()) {
            root.base =
                machine::absolute(&root.base).map_err(|error| RuleError::Refused(cause(&error)))?;
        }
        Ok([declared, named])
    }

    fn session<'s>(
        &self,
        peer: &'s mut Peer,
        [declared, named]: &'s [Vec<Root>; 2],
        timing: Timing,
    ) -> Result<Box<dyn PushSession<'s> + 's>, RuleError>
    where
        'a: 's,
    {
        Ok(match peer {
            Peer::Framed(link) => Box::new(FramedPush::new(*self, link, declared, named, timing)),
            Peer::Classic(client) => Box::new(ClassicPush::new(*self, client, named)?),
        })
    }

    /// Appends the steps of one pass, and returns what they would delete. A directory that `force`
    /// could not clear is an error, and stays.
    fn plan<'s>(
        &self,
        session: &mut dyn PushSession<'s>,
        pass: Range<u32>,
        plan: &mut Plan,
    ) -> Result<(PushContext<'s>, Deletions), RuleError> {
        let (first_step, first_removal) = (plan.steps.len(), plan.to_remove.len());
        let context = session.plan(pass, plan)?;
        let (mut deletions, mut blocked, mut forced) =
            (Deletions::default(), Vec::new(), Vec::new());
        let mut count = |root: RootId, entries| match self.job.targets[root.index()].preview {
            PreviewOrigin::CommandLine => deletions.by_the_run += entries,
            PreviewOrigin::Rule => deletions.only_verified += entries,
        };
        for to_remove in &plan.to_remove[first_removal..] {
            count(to_remove.place.root, 1);
        }
        for step in &plan.steps[first_step..] {
            let Step::Item(item, StepKind::Put(Existing::Dir) | StepKind::Link(Existing::Dir)) =
                *step
            else {
                continue;
            };
            if context.options(item.root).has(Flag::Force) {
                let dir = context.sources.place(item);
                let name = |path: &RelPath| {
                    context.host_name(&Place { root: dir.root, path: dir.path.join(path) })
                };
                let mut listings = session.list_tree(&context, &dir)?;
                for Listing { path, entries } in &mut listings {
                    for entry in entries.iter_mut().flatten() {
                        let path = dir.path.join(&path.child(&entry.name));
                        except_if_protected(
                            &context.sources.all[dir.root.index()],
                            &path,
                            &mut entry.found,
                        );
                    }
                }
                match count_forced(&listings, name) {
                    Ok(entries) => {
                        count(item.root, entries);
                        forced.push((item, entries));
                    }
                    Err(why) => {
                        plan.errors.push((context.host_name(&dir), why.about("cannot update")));
                        blocked.push(*step);
                    }
                }
            }
        }
        if !blocked.is_empty() {
            plan.steps.retain(|step| !blocked.contains(step));
        }
        Ok((context, Deletions { forced, ..deletions }))
    }

    /// How many entries the rule would delete, as things stand. Nothing is changed or reported.
    pub fn count_removals(&self, peer: &mut Peer) -> Result<usize, RuleError> {
        let roots =
            self.roots(peer, |root| Root { options: root.options.with(Flag::Verify), ..root })?;
        let mut session = self.session(peer, &roots, Timing::AsReady)?;
        let (mut plan, mut count) = (Plan::default(), 0);
        for pass in self.job.passes() {
            count += self.plan(&mut *session, pass, &mut plan)?.1.by_the_run;
        }
        Ok(count)
    }

    /// `may_remove` is how many more entries this host may lose. An atomic rule comes with a voter.
    pub fn run(
        &self,
        peer: &mut Peer,
        may_remove: Option<&mut usize>,
        voter: Option<Box<dyn Voter + '_>>,
    ) -> Result<(), RuleError> {
        let has_ids = matches!(peer, Peer::Framed(link) if link.features.has(Features::RUNS));
        self.status.without_id.store(!has_ids, Relaxed);
        let result = self.run_passes(peer, may_remove, voter);
        let is_certain = !matches!(result, Err(RuleError::Broken(_)));
        if is_certain && self.status.sent.load(Relaxed) && !self.status.journalled.load(Relaxed) {
            self.record(RuleEffect::Unchanged);
        }
        result
    }

    fn run_passes(
        &self,
        peer: &mut Peer,
        mut may_remove: Option<&mut usize>,
        voter: Option<Box<dyn Voter + '_>>,
    ) -> Result<(), RuleError> {
        let roots = self.roots(peer, |root| root)?;
        let timing = if voter.is_some() { Timing::Atomic } else { Timing::AsReady };
        let mut session = self.session(peer, &roots, timing)?;
        let (mut plan, mut last, mut only_verified) = (Plan::default(), None, 0);
        let (hooks, mut would_change) = (Hooks::new(&self.job.hooks), Vec::new());
        for pass in self.job.passes() {
            let (first_step, first_removal) = (plan.steps.len(), plan.to_remove.len());
            let (context, deletions) = self.plan(&mut *session, pass, &mut plan)?;
            if let Some(watched) = self.watched {
                let pass = &mut PassPlan { plan: &mut plan, first_step, first_removal };
                check_focus(watched, &context, pass);
                if watched.is_too_narrow() {
                    if let Some(voter) = voter {
                        voter.postpone();
                    }
                    return session.abort();
                }
                if let Err(stop) = hold_deletions(watched, &context, pass, &deletions.forced) {
                    return session.abort().and(Err(stop));
                }
            }
            context.sources.expect_deltas_of(plan.steps.iter().filter_map(|step| match *step {
                Step::Item(item, StepKind::Put(Existing::LargeFile)) => Some(item),
                _ => None,
            }));
            if last.is_none() {
                context.sources.report_errors(self.log);
            }
            self.report_findings(&context, &mut plan);
            only_verified += deletions.only_verified;
            let allowed = self.check_landing(&context, &plan).and_then(|()| {
                match may_remove.as_deref_mut() {
                    Some(allowance) => {
                        Self::spend(allowance, deletions.by_the_run, self.job, self.log)
                    }
                    None => Ok(()),
                }
            });
            if let Err(stop) = allowed {
                return session.abort().and(Err(stop));
            }
            let steps = plan.steps[first_step..].iter().copied();
            let is_sent = |step| {
                !matches!(step, Step::Item(_, StepKind::Touch))
                    && self.is_journalled(plan.root_of(step))
            };
            if steps.clone().any(is_sent) && !self.status.sent.swap(true, Relaxed) {
                self.record(RuleEffect::Uncertain);
            }
            let is_verified = |step: &Step| context.options(plan.root_of(*step)).has(Flag::Verify);
            let reporter = StepReporter::new(&context, &plan, *self);
            reporter.planned(steps.clone().filter(|step| !is_verified(step)));
            self.previewed_dirs.note(&context, steps.clone().filter(is_verified));
            reporter.needed(steps.filter(is_verified), &hooks, &mut would_change);
            session.perform(&context, &plan, first_step..plan.steps.len())?;
            last = Some(context);
        }
        if may_remove.is_some_and(|allowance| only_verified > *allowance) {
            let refusal = Self::too_many_removals(only_verified);
            self.log.emit(&Event::Notice(&format!("a real run would be {refusal}")));
        }
        for (command, _) in ChangedPath::closing_commands(&hooks, &would_change) {
            self.log.emit(&Event::Command { kind: HookKind::Cmdspecial, command });
        }
        let Some(context) = last else { return Ok(()) };
        if self.watched.is_none_or(|watched| watched.coverage == Coverage::Whole) {
            self.warn_of_unknown_paths(&context, &plan);
        }
        self.check_same_versions(&context, &plan);
        session.finish(&context, &plan, voter)?;
        context.sources.report_warnings(self.log);
        Ok(())
    }

    /// Fails for each file of which other hosts were sent a later version than this one has.
    fn check_same_versions(&self, context: &PushContext<'_>, plan: &Plan) {
        let mut later: HashSet<_> = self.sent.iter().flat_map(|sent| sent.finish()).collect();
        if later.is_empty() {
            return;
        }
        for step in &plan.steps {
            if let Step::Item(item, StepKind::Put(_)) = *step
                && let Some(state) = context.sources.state(item)
            {
                later.remove(&state.stamp.identity());
            }
        }
        for (item, found) in context.sources.items() {
            if found.state().is_some_and(|state| later.remove(&state.stamp.identity())) {
                self.status.fail();
                self.watched.iter().for_each(|run| run.note_outdated());
                self.log.error(&context.sources.name(item), DIFFERS_BETWEEN_HOSTS);
            }
        }
    }

    /// Refuses to delete from a destination that a wildcard's only match has taken over.
    fn check_landing(&self, context: &PushContext<'_>, plan: &Plan) -> Result<(), RuleError> {
        let target = |root: RootId| &self.job.targets[root.index()];
        let mut roots = plan.to_remove.iter().map(|to_remove| to_remove.place.root);
        let Some(root) = roots.find(|root| target(*root).origin == Origin::LoneDirectory) else {
            return Ok(());
        };
        Err(RuleError::Refused(format!(
            "stopped: the wildcard matches only {}, which would become {} and remove what else is there; -ointo lands it within",
            target(root).written,
            context.host_name(&Place { root, path: RelPath::ROOT }),
        )))
    }

    /// A path on the command line that neither side has is probably mistyped.
    fn warn_of_unknown_paths(&self, context: &PushContext<'_>, plan: &Plan) {
        for (id, target) in (0..).map(RootId).zip(&self.job.targets) {
            let root = &target.root;
            for path in root.only.iter().flatten().flat_map(|name| RelPath::new(&name.plain())) {
                let is_it = |place: &Place| place.root == id && place.path.beneath(&path).is_some();
                let is_excepted = || {
                    Filter::new(&self.job.exceptions)
                        .is_ok_and(|filter| Scope::new(&filter, root).hides(&path).is_some())
                };
                if context.sources.all[id.index()].item_at(id, &path).is_none()
                    && !plan.to_remove.iter().any(|to_remove| is_it(&to_remove.place))
                    && self.status.is_sound()
                    && !is_excepted()
                    && !context.sources.all[id.index()].protects(&path, true)
                {
                    self.log.emit(&Event::Warning {
                        path: &root.source_name(&path),
                        message: Self::UNKNOWN_PATH,
                    });
                }
            }
        }
    }

    pub const UNKNOWN_PATH: &'static str = "neither side has it";

    /// Takes `count` deletions off a host's allowance. A preview reports what would stop the run,
    /// once, and goes on to show the rest.
    pub fn spend(
        allowance: &mut usize,
        count: usize,
        job: &Job,
        log: &RuleLog<'_>,
    ) -> Result<(), RuleError> {
        *allowance = match allowance.checked_sub(count) {
            Some(left) => left,
            None if job.only_verifies() => {
                log.failure(Fault::File, &Self::too_many_removals(count).to_string());
                usize::MAX
            }
            None => return Err(Self::too_many_removals(count)),
        };
        Ok(())
    }

    pub fn too_many_removals(count: usize) -> RuleError {
        RuleError::Refused(format!(
            "stopped: the removals ({count}) are more than --max-delete allows"
        ))
    }

    fn report_findings(&self, context: &PushContext<'_>, plan: &mut Plan) {
        if context.sources.has_errors() || !plan.errors.is_empty() {
            self.status.fail();
        }
        plan.errors.sort();
        for (path, why) in plan.errors.drain(..) {
            self.log.error(&path, why.text());
        }
        plan.younger.sort();
        for item in plan.younger.drain(..) {
            self.log.emit(&Event::Warning {
                path: &context.sources.name(item),
                message: "remote copy is newer",
            });
        }
    }
}

/// How many entries a pass would delete, by `remove` or `force`.
#[derive(Default)]
struct Deletions {
    /// In the run, or in the run that this is a preview of.
    by_the_run: usize,
    /// Beneath sources that the distfile itself only verifies.
    only_verified: usize,
    /// The directories that `force` would replace, each with the number of its entries.
    forced: Vec<(SourceItem, usize)>,
}
