//! The course of one rule on one host, whichever protocol the host speaks.

use super::framed::FramedPush;
use super::plan::{Existing, Plan, PushContext, Step, StepKind};
use super::removals::count_forced;
use super::reporter::StepReporter;
use super::source::Sources;
use crate::hooks::Failures;
use crate::job::{
    ChangedPath, Filter, Flag, HookKind, Hooks, Host, Job, NfsCheck, Origin, PreviewOrigin, Root,
    RunInfo, Scope, Timing,
};
use crate::model::{Listing, Place, RelPath, RootId};
use crate::protocol::framed::{Features, RuleError};
use crate::report::{Event, Fault, RuleLog};
use crate::state::{Recorder, RuleEffect};
use crate::sync::push::classic::ClassicPush;
use crate::sys::Cancel;
use crate::transport::Peer;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// What `verify` shows besides its lines.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Preview {
    Lines,
    Diffs,
}

/// Why an atomic rule is given up.
#[derive(Clone, Debug, thiserror::Error)]
pub enum AbortReason {
    #[error("on {0}")]
    Host(String),
    #[error("on an interruption")]
    Interruption,
}

/// One host's part in the votes of an atomic rule. Dropping it before the last counts as a no.
pub trait Voter {
    /// Says whether this host is ready, and returns once all hosts of the rule are, or one is not.
    fn vote(&mut self, ready: bool) -> Result<(), AbortReason>;
    /// The votes are over. Returns when it is this host's turn to run its commands.
    fn resume(self: Box<Self>);
}

/// What a rule has come to on one host so far.
#[derive(Default)]
pub struct RuleStatus {
    failed: AtomicBool,
    /// Changes have been sent that the host is to journal; and it has made one.
    sent: AtomicBool,
    journalled: AtomicBool,
    /// The host's server keeps no run ids.
    without_id: AtomicBool,
}

impl RuleStatus {
    pub(super) fn fail(&self) {
        self.failed.store(true, Relaxed);
    }

    pub(super) fn is_sound(&self) -> bool {
        !self.failed.load(Relaxed)
    }
}

/// The talk with one host about one rule.
pub(super) trait PushSession<'a> {
    /// Appends the steps for these roots.
    fn plan(&mut self, pass: Range<u32>, plan: &mut Plan) -> Result<PushContext<'a>, RuleError>;
    /// Carries out those of the steps that are not only verified, and shows the diffs of the rest.
    fn perform(
        &mut self,
        context: &PushContext<'_>,
        plan: &Plan,
        steps: Range<usize>,
    ) -> Result<(), RuleError>;
    /// The listings of a directory on the host and of all beneath it, with paths from that directory.
    fn list_tree(
        &mut self,
        context: &PushContext<'_>,
        dir: &Place,
    ) -> Result<Vec<Listing>, RuleError>;
    fn finish(
        &mut self,
        context: &PushContext<'_>,
        plan: &Plan,
        voter: Option<Box<dyn Voter + '_>>,
    ) -> Result<(), RuleError>;
    fn abort(&mut self) -> Result<(), RuleError>;
}

#[derive(Clone, Copy)]
pub struct Push<'a> {
    pub job: &'a Job,
    /// Filled by whoever needs it first.
    pub sources: &'a OnceLock<Sources>,
    pub host: &'a Host,
    pub log: &'a RuleLog<'a>,
    pub preview: Preview,
    pub run_info: &'a RunInfo,
    pub recorder: &'a Recorder,
    pub status: &'a RuleStatus,
    pub cancel: &'a Cancel,
}

impl<'a> Push<'a> {
    pub(super) fn sources(&self) -> &'a Sources {
        self.sources.get_or_init(|| Sources::scan(self.job, self.cancel))
    }

    /// The roots to declare, and the same as the host names them.
    fn roots(&self, peer: &Peer, adjust: impl Fn(Root) -> Root) -> [Vec<Root>; 2] {
        let for_host = |mut root: Root| {
            root.options = root.options.without(Flag::NoExec).without(Flag::Follow);
            if self.host.nfs == NfsCheck::Off {
                root.options = root.options.without(Flag::ChkNfs);
            }
            adjust(root)
        };
        let declared: Vec<_> =
            self.job.targets.iter().map(|target| for_host(target.root.clone())).collect();
        let named = match peer {
            Peer::Framed(link) => declared.iter().map(|root| link.named(root)).collect(),
            Peer::Classic(_) => declared.clone(),
        };
        [declared, named]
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

    fn record(&self, effect: RuleEffect) {
        self.recorder.note(self.host.to_string(), self.run_info.rule.clone(), effect);
    }

    fn is_journalled(&self, root: RootId) -> bool {
        let options = self.job.targets[root.index()].root.options;
        options.has(Flag::Journal) && !options.has(Flag::Verify)
    }

    pub(super) fn note_change(&self, root: RootId) {
        if self.is_journalled(root) && !self.status.journalled.swap(true, Relaxed) {
            let without_id = self.status.without_id.load(Relaxed);
            self.record(if without_id {
                RuleEffect::ChangedWithoutId
            } else {
                RuleEffect::Changed
            });
        }
    }

    /// The client's record of failed commands, for a host whose server keeps none.
    pub(super) fn failures(&self, hooks: &Hooks) -> Failures {
        Failures::on_client(self.host, self.run_info.clone(), hooks)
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
        let (mut deletions, mut blocked) = (Deletions::default(), Vec::new());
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
                match count_forced(&session.list_tree(&context, &dir)?, name) {
                    Ok(entries) => count(item.root, entries),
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
        Ok((context, deletions))
    }

    /// How many entries the rule would delete, as things stand. Nothing is changed or reported.
    pub fn count_removals(&self, peer: &mut Peer) -> Result<usize, RuleError> {
        let roots =
            self.roots(peer, |root| Root { options: root.options.with(Flag::Verify), ..root });
        let mut session = self.session(peer, &roots, Timing::AsReady)?;
        let (mut plan, mut count) = (Plan::default(), 0);
        for pass in self.job.passes() {
            count += self.plan(&mut *session, pass, &mut plan)?.1.by_the_run;
        }
        Ok(count)
    }

    /// `may_remove` is how many more entries this host may lose. An atomic rule comes with a ballot.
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
        let roots = self.roots(peer, |root| root);
        let timing = if voter.is_some() { Timing::Atomic } else { Timing::AsReady };
        let mut session = self.session(peer, &roots, timing)?;
        let (mut plan, mut last, mut only_verified) = (Plan::default(), None, 0);
        let (hooks, mut would_change) = (Hooks::new(&self.job.hooks), Vec::new());
        for pass in self.job.passes() {
            let first_step = plan.steps.len();
            let (context, deletions) = self.plan(&mut *session, pass, &mut plan)?;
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
            let verified =
                steps.filter(|step| context.options(plan.root_of(*step)).has(Flag::Verify));
            StepReporter::new(&context, &plan, *self).needed(verified, &hooks, &mut would_change);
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
        self.warn_of_unknown_paths(&context, &plan);
        session.finish(&context, &plan, voter)?;
        context.sources.report_warnings(self.log);
        Ok(())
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
}
