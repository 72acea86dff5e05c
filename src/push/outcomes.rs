//! Puts steps into words: those that were done, those that failed, and those that `verify` finds.

use super::plan::{Over, Plan, Scene, Step, Work};
use super::removals::Depth;
use super::run::Push;
use crate::disk::{Effect, Subject};
use crate::job::{Flag, HookKind, Hooks};
use crate::report::{Deed, Event, RuleLog, Side, Tense};
use crate::tree::{Outcome, Place, State};
use std::collections::HashSet;

pub struct Narrator<'a> {
    scene: &'a Scene<'a>,
    plan: &'a Plan,
    push: Push<'a>,
    log: &'a RuleLog<'a>,
    /// What lies in a directory that could not be made fails too, and is not worth a line.
    failed_dirs: HashSet<Place>,
}

impl<'a> Narrator<'a> {
    pub fn new(scene: &'a Scene<'a>, plan: &'a Plan, push: Push<'a>) -> Self {
        Self { scene, plan, push, log: push.log, failed_dirs: HashSet::new() }
    }

    fn source(&self, step: Step) -> Option<&'a State> {
        if let Step::Item(item, _) = step { self.scene.sources.state(item) } else { None }
    }

    /// What commands see of a step; nothing if it counts as no change.
    pub fn subject(&self, step: Step) -> Option<Subject> {
        let place = self.plan.place_of(step, self.scene.sources);
        let effect = if self.source(step).is_some_and(|state| !state.kind.is_dir()) {
            Effect::File
        } else {
            Effect::Other
        };
        let subject = Subject {
            source: self.scene.source_name(&place),
            path: self.scene.host_name(&place),
            effect,
        };
        (!matches!(step, Step::Item(_, Work::Touch))).then_some(subject)
    }

    fn deeds(&self, step: Step, tense: Tense) -> Vec<Deed<'static>> {
        let (Step::Item(item, work), Some(source)) = (step, self.source(step)) else {
            return vec![Deed::Remove];
        };
        match (work, tense) {
            (Work::Touch, _) => Vec::new(),
            (Work::Adjust, _) => {
                let wanted = |old| self.scene.terms(item.root).wanted(source, old);
                let deeds = self
                    .plan
                    .old
                    .get(&item)
                    .into_iter()
                    .flat_map(|old| Deed::between(&old.attrs, &wanted(old)));
                let worded = |deed| match deed {
                    Deed::Chmod { to, .. } if !source.kind.is_dir() => Deed::Adjust(to),
                    other => other,
                };
                deeds.map(worded).collect()
            }
            (Work::Put(over) | Work::Reuse(over, _) | Work::Link(over), _) => {
                match (source.kind.is_dir(), over.is_nothing(), tense) {
                    (true, true, Tense::Done) => vec![Deed::Install, Deed::Mkdir],
                    (true, false, Tense::Done) => vec![Deed::Mkdir],
                    (true, false, Tense::Needed) => vec![Deed::Remove, Deed::Install],
                    (_, true, _) => vec![Deed::Install],
                    _ if source.kind.is_link()
                        || self.scene.options(item.root).has(Flag::Compare) =>
                    {
                        vec![Deed::Replace]
                    }
                    _ => vec![Deed::Update],
                }
            }
        }
    }

    fn tell(&self, step: Step, tense: Tense) {
        let Some(Subject { source, path, .. }) = self.subject(step) else { return };
        for deed in self.deeds(step, tense) {
            self.log.emit(&Event::Change {
                deed,
                tense,
                side: Side::There,
                source: &source,
                path: &path,
            });
        }
    }

    pub fn outcome(&mut self, step: Step, outcome: &Outcome) {
        match outcome {
            Outcome::Done | Outcome::Landed(_) if matches!(step, Step::Item(_, Work::Touch)) => {}
            Outcome::Done | Outcome::Landed(_) => self.push.note_change(self.plan.root_of(step)),
            _ => self.push.status.fail(),
        }
        let why = match outcome {
            Outcome::Done | Outcome::Landed(_) => return self.tell(step, Tense::Done),
            Outcome::Refused => return,
            Outcome::Stale | Outcome::Changed => "it changed on the host during the run",
            Outcome::Failed(why) => why,
        };
        let place = self.plan.place_of(step, self.scene.sources);
        let follows = place
            .path
            .parent()
            .is_some_and(|path| self.failed_dirs.contains(&Place { root: place.root, path }));
        if !follows {
            let verb = if matches!(step, Step::Remove(_)) { "remove" } else { "update" };
            self.log.error(&self.scene.host_name(&place), &format!("cannot {verb}: {why}"));
        }
        if matches!(step, Step::Item(_, Work::Put(_)))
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
        changed: &mut Vec<Subject>,
    ) {
        for step in steps {
            let Some(subject) = self.subject(step) else { continue };
            let inner = match step {
                Step::Item(_, Work::Put(over) | Work::Reuse(over, _) | Work::Link(over)) => {
                    over == Over::NewDir
                }
                Step::Remove(at) => self.plan.doomed[at as usize].depth == Depth::Inner,
                Step::Item(..) => false,
            };
            if !inner {
                self.tell(step, Tense::Needed);
            }
            if !inner
                && (subject.effect == Effect::File || matches!(step, Step::Item(_, Work::Put(_))))
            {
                for hook in [HookKind::Prespecial, HookKind::Special]
                    .into_iter()
                    .flat_map(|kind| hooks.matching(kind, &subject.source))
                {
                    self.log.emit(&Event::Command { kind: hook.kind, command: &hook.command });
                }
            }
            if !hooks.is_empty() {
                changed.push(subject);
            }
        }
    }
}
