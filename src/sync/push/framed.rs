//! A push to our own server. Each phase is one exchange, however many files it concerns.

mod atomic;

use self::atomic::CommitOutcome;
use super::compare::Contents;
use super::context::PushContext;
use super::diffs::show_diffs;
use super::failure_watch::FailureWatch;
use super::pack::pack;
use super::plan::{Plan, Planner, Purpose};
use super::reporter::StepReporter;
use super::session::{Preview, Push, PushSession, Voter};
use super::source::{SourceItem, Sources};
use super::step::{Step, StepKind};
use super::{owners, shortcuts};
use crate::content::NameKey;
use crate::content::SummaryFields;
use crate::fs::MOUNT_POINT;
use crate::job::{Filter, Scope};
use crate::job::{Flag, Notice, Options, Root, Timing};
use crate::model::{ChangeId, Found, Listing, Outcome, Place, Privileges, Role, RootId, joined};
use crate::model::{Name, RelPath, Side, base_name, lookalikes};
use crate::protocol::framed::{
    Features, Link, ListedFile, Outline, Reply, Request, RuleError, Sender, Survey, SurveyItem,
    declare_focus, declare_roots, in_batches, out_of_turn,
};
use crate::sync::transfer::{Attempt, ChangeRole, Transfer};
use std::collections::{HashMap, HashSet};
use std::io;
use std::ops::Range;

pub struct FramedPush<'a> {
    push: Push<'a>,
    link: &'a mut Link,
    /// Absent once the rule has been begun.
    undeclared: Option<&'a [Root]>,
    roots: &'a [Root],
    timing: Timing,
    /// The roots as they were declared, and how many the server has by now.
    declared: (&'a [Root], u32),
    /// For a server that keeps no record of failed commands.
    watch: Option<FailureWatch>,
    /// The names of the files of which the host has a part.
    partials: HashSet<NameKey>,
}

/// Which of a directory's facts its summary covers: those that would make an entry out of date.
fn fields(options: &Options, privileges: &Privileges, sources: &Sources) -> SummaryFields {
    let settable = |role| {
        sources.owners.iter().any(|owner| owner.1 == role && privileges.allow(role, owner.2))
    };
    let owners =
        [(Role::User, SummaryFields::USER), (Role::Group, SummaryFields::GROUP)].into_iter();
    let owners =
        owners.filter(|(role, _)| options.checks(*role) && settable(*role)).map(|(_, field)| field);
    owners.fold(
        if options.has(Flag::NoChkMode) { SummaryFields::NONE } else { SummaryFields::MODE },
        SummaryFields::and,
    )
}

impl<'a> FramedPush<'a> {
    pub fn new(
        push: Push<'a>,
        link: &'a mut Link,
        declared: &'a [Root],
        roots: &'a [Root],
        timing: Timing,
    ) -> Self {
        let watch = FailureWatch::if_needed(push, link);
        let (undeclared, declared) = (Some(declared), (declared, declared.len() as u32));
        Self { push, link, undeclared, roots, timing, declared, watch, partials: HashSet::new() }
    }

    /// Sends the request and our outlines. A host that has the outlines from the start need not
    /// keep its listings, but it is not made to wait for our scan.
    fn ask_for_survey(
        &mut self,
        pass: Range<u32>,
    ) -> impl FnOnce(&mut Sender) -> io::Result<()> + Send + use<'a> {
        let opening = self
            .undeclared
            .take()
            .map(|roots| self.link.opening(self.push.job, roots, self.timing));
        let (push, roots, privileges) =
            (self.push, self.roots, self.link.greeting.privileges.clone());
        let asked = pass.clone();
        let request = move |sender: &mut Sender| {
            opening.map_or(Ok(()), |opening| opening(sender))?;
            for root in asked.clone().map(RootId) {
                declare_focus(sender, root, push.job.targets[root.index()].focus())?;
            }
            sender.send(&Request::Survey(asked))
        };
        let outlines = move |sender: &mut Sender| {
            let sources = push.sources();
            let dirs =
                pass.map(RootId).filter(|root| !sources.all[root.index()].listings.is_empty());
            let outlines = dirs.flat_map(|root| {
                let fields = fields(&roots[root.index()].options, &privileges, sources);
                Outline::split(root, fields, &sources.summaries(root, fields))
            });
            in_batches(sender, outlines, Outline::max_encoded_len, Request::Outlines)?;
            sender.probe()?;
            let set_by_rule = owners::questions(push.job, &privileges);
            sender.send(&Request::Outlined([&sources.owners[..], &set_by_rule].concat()))
        };
        move |sender| {
            if push.sources.is_scanned() {
                return sender.together(|sender| request(sender).and_then(|()| outlines(sender)));
            }
            sender.together(request)?;
            push.sources();
            sender.together(outlines)
        }
    }

    /// Asks the host about the names that it may take for others, and plans them.
    fn settle_names(
        &mut self,
        context: &PushContext<'_>,
        pass: Range<u32>,
        planner: &mut Planner<'_>,
    ) -> Result<(), RuleError> {
        let name = |root: u32| self.roots[root as usize].name(&RelPath::ROOT);
        let names: Vec<_> = pass.clone().map(name).collect();
        let mut rivals = Vec::new();
        for group in lookalikes(names.iter().map(|name| &name[..])) {
            let (first, others) = (names[group[0]].as_path(), &group[1..]);
            for at in others.iter().filter(|at| {
                names[**at].as_path() != first && names[**at].as_path().parent() == first.parent()
            }) {
                let place = Place { root: RootId(pass.start + *at as u32), path: RelPath::ROOT };
                rivals.extend(Name::new(base_name(&names[group[0]])).map(|first| (place, first)));
            }
        }
        for (is_confused, (place, first)) in
            self.link.confuses(rivals.clone())?.into_iter().zip(rivals)
        {
            if is_confused {
                planner.reject(place.root, &first);
            }
        }
        loop {
            let questions = planner.name_questions();
            if questions.is_empty() {
                return Ok(());
            }
            for dir in planner.take_name_answers(self.link.confuses(questions)?) {
                // Only the rule's own root knows which paths the command line picks.
                let no_exceptions = Filter::default();
                let picked =
                    Scope::new(&no_exceptions, &context.job.targets[dir.root.index()].root);
                for mut listing in self.list_tree(context, &dir)? {
                    listing.path = dir.path.join(&listing.path);
                    for entry in listing.entries.iter_mut().flatten() {
                        if let Some(hidden) = picked.hides(&listing.path.child(&entry.name)) {
                            entry.found = hidden;
                        }
                    }
                    planner.directory(dir.root, listing);
                }
            }
        }
    }

    fn compare_contents(
        &mut self,
        context: &PushContext<'_>,
        planner: &mut Planner<'_>,
    ) -> Result<(), RuleError> {
        let undecided = planner.take_undecided();
        if undecided.is_empty() {
            return Ok(());
        }
        let items: Vec<SourceItem> = undecided.iter().map(|(item, _)| *item).collect();
        let files = undecided.iter().map(|(item, state)| ListedFile {
            place: context.sources.place(*item),
            state: state.clone(),
        });
        let push = self.push;
        let (ours, theirs) = std::thread::scope(|scope| {
            let ours = scope.spawn(|| push.digests(&items));
            let theirs = self.link.digests(files);
            (joined(ours), theirs)
        });
        for (((item, host), ours), theirs) in undecided.into_iter().zip(ours?).zip(theirs?) {
            planner.compared(
                item,
                host,
                ours.map(
                    |ours| if theirs == Ok(ours) { Contents::Same } else { Contents::Different },
                ),
            );
        }
        Ok(())
    }

    /// Gives `work` a transfer that reports the outcomes of the plan's steps.
    fn transfer(
        &mut self,
        context: &PushContext<'_>,
        plan: &Plan,
        work: impl FnOnce(&mut Transfer<'_>) -> Result<(), RuleError>,
    ) -> Result<(), RuleError> {
        let Push { log, status, job, .. } = self.push;
        let mut reporter = StepReporter::new(context, plan, self.push);
        let mut watch = self.watch.as_mut().filter(|_| !job.hooks.is_empty());
        let hear = &mut |notice| {
            if let Notice::Outcome(ChangeId(at), outcome) = &notice {
                let step = plan.steps[*at as usize];
                if let (Some(watch), Outcome::Done) = (&mut watch, outcome) {
                    watch.changed.extend(reporter.changed_path(step));
                }
                reporter.outcome(step, outcome);
                return Ok(());
            }
            if matches!(notice, Notice::Failure(_) | Notice::FailureOn(..)) {
                status.fail();
            }
            if let Some(watch) = &mut watch {
                watch.see(&notice);
            }
            reporter.pass_on(&notice);
            Ok(())
        };
        let (counters, count) = (Some(&*log.host.counters), plan.steps.len());
        work(&mut Transfer { link: self.link, counters, timing: self.timing, count, hear })
    }

    fn request(
        &mut self,
        context: &PushContext<'_>,
        plan: &Plan,
        request: Request,
    ) -> Result<(), RuleError> {
        self.transfer(context, plan, |transfer| transfer.request(&request))
    }
}

impl<'a> PushSession<'a> for FramedPush<'a> {
    fn plan(&mut self, pass: Range<u32>, plan: &mut Plan) -> Result<PushContext<'a>, RuleError> {
        let (push, roots, privileges) =
            (self.push, self.roots, self.link.greeting.privileges.clone());
        let purpose =
            if push.preview == Preview::Diffs { Purpose::Diffs } else { Purpose::StepsWithReuse };
        let (ask, mut survey) = (self.ask_for_survey(pass.clone()), Survey::new(pass.clone()));
        // Comparing needs to know what the host makes of our owners, which is its first answer.
        let context = std::cell::OnceCell::new();
        let (features, home) = (self.link.features, self.link.greeting.home.clone());
        let partials = &mut self.partials;
        let (mut plan, mut planner) = (Some(plan), None);
        let mut known_owners = Ok(());
        let mut tops: HashMap<RootId, Option<Found>> = HashMap::new();
        self.link.exchange(ask, |reply, _| match reply {
            Reply::Notices(notices) => {
                for notice in &notices {
                    push.log.pass_on(notice);
                }
                Ok(())
            }
            Reply::Findings(findings) => survey.take(findings, |item| {
                match item {
                    SurveyItem::Owners(resolved) => {
                        let set_by_rule = resolved.get(push.sources().owners.len()..);
                        known_owners = owners::check(push.job, set_by_rule.unwrap_or_default());
                        let context = context.get_or_init(|| {
                            let mut context = PushContext::new(
                                push.job,
                                push.sources(),
                                roots,
                                &privileges,
                                &resolved,
                            );
                            context.home = Some(home.clone());
                            context
                        });
                        let plan = plan.take().ok_or_else(out_of_turn)?;
                        let planner = planner.insert(Planner::new(context, purpose, plan));
                        if !features.has(Features::RUNS) {
                            planner.tell_mounts_by_device();
                        }
                        if features.has(Features::HOSTS) {
                            planner.hold_back_lookalikes();
                        }
                    }
                    SurveyItem::Volume(place, volume) => match (&mut plan, &mut planner) {
                        (Some(plan), _) => plan.volumes.add(place, volume),
                        (_, planner) => planner
                            .as_mut()
                            .ok_or_else(out_of_turn)?
                            .plan
                            .volumes
                            .add(place, volume),
                    },
                    SurveyItem::Partial(target) => _ = partials.insert(target),
                    SurveyItem::Shared(dir) => planner.as_mut().ok_or_else(out_of_turn)?.spare(dir),
                    SurveyItem::Top(root, found) => _ = tops.insert(root, found),
                    SurveyItem::Dir(root, listing) => {
                        planner.as_mut().ok_or_else(out_of_turn)?.directory(root, listing)
                    }
                }
                Ok(())
            }),
            _ => Err(out_of_turn()),
        })?;
        if let Err(unknown) = known_owners {
            return self.abort().and(Err(unknown));
        }
        let (Some(mut planner), Some(seen)) = (planner, context.get()) else {
            return Err(out_of_turn().into());
        };
        for root in pass.clone().map(RootId) {
            let found = tops.remove(&root).ok_or_else(out_of_turn)?;
            planner.top(root, self.push.previewed_dirs.top(seen, root, found).as_ref());
        }
        self.settle_names(seen, pass, &mut planner)?;
        self.compare_contents(seen, &mut planner)?;
        planner.finish();
        Ok(context.into_inner().ok_or_else(out_of_turn)?)
    }

    fn perform(
        &mut self,
        context: &PushContext<'_>,
        plan: &Plan,
        steps: Range<usize>,
    ) -> Result<(), RuleError> {
        let losses = owners::losses_to_tell(self.push.job, plan.losses);
        self.push.log.host.note_losses(Side::There, losses);
        if self.push.preview == Preview::Diffs {
            show_diffs(self.link, self.push, context, plan, &plan.steps[steps.clone()])?;
        }
        let is_real =
            |at: &usize| !context.options(plan.root_of(plan.steps[*at])).has(Flag::Verify);
        let steps: Vec<u32> = steps.filter(is_real).map(|at| at as u32).collect();
        if steps.is_empty() {
            return Ok(());
        }
        let shortcuts =
            shortcuts::find(self.push, self.link, &self.partials, context, plan, &steps)?;
        let role = |at| match plan.steps[at as usize] {
            _ if shortcuts.contains_key(&at) => ChangeRole::Shortcut,
            Step::Item(_, StepKind::Link(_)) => ChangeRole::Link,
            Step::Item(_, StepKind::Touch) => ChangeRole::Touch,
            _ => ChangeRole::Plain,
        };
        let push = self.push;
        self.transfer(context, plan, |transfer| {
            transfer.send(&steps, role, |chosen, attempt, packer| {
                let shortcut = |at| shortcuts.get(at).filter(|_| attempt == Attempt::WithShortcuts);
                pack(push, context, plan, chosen.iter().map(|at| (*at, shortcut(at))), packer)
            })
        })
    }

    /// The directory is declared as a root of its own, of which the client claims to have nothing.
    fn list_tree(&mut self, _: &PushContext<'_>, dir: &Place) -> Result<Vec<Listing>, RuleError> {
        let (outer, id) = (&self.declared.0[dir.root.index()], RootId(self.declared.1));
        self.declared.1 += 1;
        let root = Root {
            base: outer.base.clone(),
            rest: outer.rest.join(&dir.path),
            source: outer.source_name(&dir.path),
            options: outer.options.with(Flag::Remove).with(Flag::Verify),
            only: Vec::new(),
        };
        let ask = |sender: &mut Sender| {
            declare_roots(sender, &[root])?;
            sender.send(&Request::Survey(id.0..id.0 + 1))?;
            sender.send(&Request::Outlines(Outline::split(id, SummaryFields::NONE, &[])))?;
            sender.send(&Request::Outlined(Vec::new()))
        };
        let (mut survey, mut listings, mut device) =
            (Survey::new(id.0..id.0 + 1), Vec::new(), None);
        self.link.exchange(ask, |reply, _| match reply {
            Reply::Findings(findings) => survey.take(findings, |item| {
                match item {
                    SurveyItem::Owners(_) | SurveyItem::Partial(_) => {}
                    SurveyItem::Volume(..) | SurveyItem::Shared(_) => {}
                    SurveyItem::Top(_, top) => {
                        device = top.as_ref().and_then(Found::state).map(|top| top.stamp.device)
                    }
                    SurveyItem::Dir(_, listing) => listings.push(listing),
                }
                Ok(())
            }),
            _ => Err(out_of_turn()),
        })?;
        if !self.link.features.has(Features::RUNS) {
            let mut mounts = Vec::new();
            for listing in &listings {
                for entry in listing.readable().iter().filter(|entry| entry.found.is_dir()) {
                    if entry.found.state().map(|dir| dir.stamp.device) != device {
                        mounts.push(Listing {
                            path: listing.path.child(&entry.name),
                            entries: Err(MOUNT_POINT.into()),
                        });
                    }
                }
            }
            listings.extend(mounts);
        }
        listings.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(listings)
    }

    fn finish(
        &mut self,
        context: &PushContext<'_>,
        plan: &Plan,
        voter: Option<Box<dyn Voter + '_>>,
    ) -> Result<(), RuleError> {
        if let Some(mut voter) = voter {
            match self.commit_together(context, plan, &mut *voter)? {
                CommitOutcome::Committed => voter.resume(),
                CommitOutcome::Postponed => return Ok(()),
            }
        }
        // Without commands or a journal, nothing is left that is worth a round trip.
        if !self.push.job.hooks.is_empty() || self.push.job.any(Flag::Journal) {
            self.request(context, plan, Request::Finish)?;
        }
        self.watch.take().map_or(Ok(()), |watch| watch.finish(self.push, self.link))
    }

    fn abort(&mut self) -> Result<(), RuleError> {
        self.take_back().map(drop)
    }
}
