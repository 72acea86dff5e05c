//! Puts steps into words: those that were done, those that failed, and those that `verify` finds.

use super::context::PushContext;
use super::plan::Plan;
use super::removals::Depth;
use super::session::Push;
use super::step::{Existing, Step, StepKind};
use crate::fs::machine;
use crate::job::{ChangeEffect, ChangedPath, Direction, Flag, HookKind, Hooks, Notice};
use crate::model::{Bytes, Outcome, Place, Side, State};
use crate::report::{ChangeKind, Completion, Count, Counters, Event, RuleLog};
use std::collections::HashSet;

pub struct StepReporter<'a> {
    context: &'a PushContext<'a>,
    plan: &'a Plan,
    push: Push<'a>,
    log: &'a RuleLog<'a>,
    /// What lies in a directory that could not be made fails too, and is not worth a line.
    failed_dirs: HashSet<Place>,
}

impl<'a> StepReporter<'a> {
    pub fn new(context: &'a PushContext<'a>, plan: &'a Plan, push: Push<'a>) -> Self {
        Self { context, plan, push, log: push.log, failed_dirs: HashSet::new() }
    }

    fn source(&self, step: Step) -> Option<&'a State> {
        if let Step::Item(item, _) = step { self.context.sources.state(item) } else { None }
    }

    /// What commands see of a step; nothing if it counts as no change.
    pub fn changed_path(&self, step: Step) -> Option<ChangedPath> {
        let place = self.plan.place_of(step, self.context.sources);
        let is_respelt = matches!(step, Step::Item(_, StepKind::Respell));
        let effect = if !is_respelt && self.source(step).is_some_and(|state| !state.kind.is_dir()) {
            ChangeEffect::File
        } else {
            ChangeEffect::Other
        };
        let changed_path = ChangedPath {
            source: match step {
                Step::Item(item, _) => self.context.sources.name(item),
                Step::Remove(_) => self.context.source_name(&place),
            },
            path: self.context.host_name(&place),
            effect,
        };
        (!matches!(step, Step::Item(_, StepKind::Touch))).then_some(changed_path)
    }

    fn change_kinds(&self, step: Step, completion: Completion) -> Vec<ChangeKind<'a>> {
        let (Step::Item(item, work), Some(source)) = (step, self.source(step)) else {
            return vec![ChangeKind::Remove];
        };
        match (work, completion) {
            (StepKind::Touch, _) => Vec::new(),
            (StepKind::Respell, _) => Vec::from_iter(
                self.plan.spellings.get(&item).map(|from| ChangeKind::Rename { from }),
            ),
            (StepKind::Adjust, _) => {
                let keeps = self.plan.volume_of(item, self.context.sources).keeps;
                let wanted = |old| self.context.criteria(item.root).wanted(source, old, &keeps);
                let change_kinds = self
                    .plan
                    .old
                    .get(&item)
                    .into_iter()
                    .flat_map(|old| ChangeKind::between(&old.attrs, &wanted(old)));
                let worded = |change_kind| match change_kind {
                    ChangeKind::Chmod { to, .. } if !source.kind.is_dir() => ChangeKind::Adjust(to),
                    other => other,
                };
                change_kinds.map(worded).collect()
            }
            (StepKind::Put(over) | StepKind::Reuse(over, _) | StepKind::Link(over), _) => {
                match (source.kind.is_dir(), over.is_nothing(), completion) {
                    (true, true, Completion::Done) => vec![ChangeKind::Install, ChangeKind::Mkdir],
                    (true, false, Completion::Done) => vec![ChangeKind::Mkdir],
                    (true, false, Completion::Needed) => {
                        vec![ChangeKind::Remove, ChangeKind::Install]
                    }
                    (_, true, _) => vec![ChangeKind::Install],
                    _ if source.kind.is_link()
                        || self.context.options(item.root).has(Flag::Compare) =>
                    {
                        vec![ChangeKind::Replace]
                    }
                    _ => vec![ChangeKind::Update],
                }
            }
        }
    }

    fn notify(&self, step: Step, completion: Completion) {
        let Some(ChangedPath { source, path, .. }) = self.changed_path(step) else { return };
        if matches!(step, Step::Item(item, StepKind::Put(_)) if self.plan.over_links.contains(&item))
        {
            self.log.emit(&Event::LinkReplaced { path: &path, completion });
        }
        // An event's source is the client's name for the file, whichever way the file goes.
        let (side, source, path) = match self.push.job.direction {
            Direction::ToHosts => (Side::There, &source, &path),
            Direction::FromHosts => (Side::Here, &path, &source),
        };
        for change_kind in self.change_kinds(step, completion) {
            self.log.emit(&Event::Change { change_kind, completion, side, source, path });
        }
    }

    /// Reports what the server told, other than an outcome.
    pub fn pass_on(&self, notice: &Notice) {
        match (notice, self.push.job.direction) {
            (Notice::Made(made), Direction::FromHosts) => {
                // The server was given the directory by its absolute name.
                let as_written = self.context.roots.iter().find_map(|root| {
                    let rest =
                        made.as_path().strip_prefix(machine::absolute(&root.base).ok()?.as_path());
                    Some(Bytes::from(root.base.as_path().join(rest.ok()?)))
                });
                let source = as_written.as_ref().unwrap_or(made);
                let (change_kind, completion) = (ChangeKind::Mkdir, Completion::Done);
                self.log.emit(&Event::Change {
                    change_kind,
                    completion,
                    side: Side::Here,
                    source,
                    path: b"",
                })
            }
            _ => self.log.pass_on(notice),
        }
    }

    fn work(&self, step: Step) -> u64 {
        let is_sent = matches!(step, Step::Item(_, StepKind::Put(_) | StepKind::Reuse(..)));
        Counters::work_of_change(self.source(step).filter(|_| is_sent).and_then(|s| s.kind.size()))
    }

    /// Tells the progress display what is about to be done. To have compared counts as a change.
    pub fn planned(&self, steps: impl Iterator<Item = Step>) {
        let (counters, compared) = (&self.log.host.counters, Counters::work_of_change(None));
        counters.add(
            Count::WorkPlanned,
            steps.map(|step| self.work(step)).fold(compared, u64::saturating_add),
        );
        counters.add(Count::WorkAnswered, compared);
    }

    pub fn outcome(&mut self, step: Step, outcome: &Outcome) {
        self.log.host.counters.add(Count::WorkAnswered, self.work(step));
        match outcome {
            Outcome::Done | Outcome::Landed(_)
                if matches!(step, Step::Item(_, StepKind::Touch)) => {}
            Outcome::Done | Outcome::Landed(_) => self.push.note_change(self.plan.root_of(step)),
            _ => self.push.status.fail(),
        }
        let why = match outcome {
            Outcome::Done | Outcome::Landed(_) => return self.notify(step, Completion::Done),
            Outcome::Refused => return,
            Outcome::Stale | Outcome::Changed => "it changed on the host during the run",
            Outcome::Failed(why) => why.text(),
        };
        let place = self.plan.place_of(step, self.context.sources);
        let follows = place
            .path
            .parent()
            .is_some_and(|path| self.failed_dirs.contains(&Place { root: place.root, path }));
        if !follows {
            let verb = if matches!(step, Step::Remove(_)) { "remove" } else { "update" };
            self.log.error(&self.context.host_name(&place), &format!("cannot {verb}: {why}"));
        }
        if matches!(step, Step::Item(_, StepKind::Put(_)))
            && self.source(step).is_some_and(|state| state.kind.is_dir())
        {
            self.failed_dirs.insert(place);
        }
    }

    /// Says what `steps` would do, and which commands they would run. As in rdist 6, a directory
    /// that would come or go stands for its contents.
    pub fn needed(
        &self,
        steps: impl Iterator<Item = Step>,
        hooks: &Hooks,
        changed: &mut Vec<ChangedPath>,
    ) {
        for step in steps {
            let Some(changed_path) = self.changed_path(step) else { continue };
            let inner = match step {
                Step::Item(
                    _,
                    StepKind::Put(over) | StepKind::Reuse(over, _) | StepKind::Link(over),
                ) => over == Existing::NewDir,
                Step::Remove(at) => self.plan.to_remove[at as usize].depth == Depth::Inner,
                Step::Item(..) => false,
            };
            if !inner {
                self.notify(step, Completion::Needed);
            }
            if !inner
                && (changed_path.effect == ChangeEffect::File
                    || matches!(step, Step::Item(_, StepKind::Put(_))))
            {
                for hook in [HookKind::Prespecial, HookKind::Special]
                    .into_iter()
                    .flat_map(|kind| hooks.matching(kind, &changed_path.source))
                {
                    self.log.emit(&Event::Command { kind: hook.kind, command: &hook.command });
                }
            }
            if !hooks.is_empty() {
                changed.push(changed_path);
            }
        }
    }
}
