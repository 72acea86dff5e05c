//! A distfile's two-way rule on one host: its pairs, and their turns among the hosts.

use super::brakes::Brakes;
use super::events::SyncEvent;
use super::head_start::HeadStart;
use super::interactive::InteractiveReview;
use super::lines::events;
use super::pair::{Absence, Consent, OnFailure, Pair, PairError, Prompting, Times};
use super::prompt::Terminal;
use super::reconcile::{ReconcilePolicy, Unify};
use super::review::{PairFrontEnd, Review};
use super::rollout::LateEdits;
use super::roots::{begin_here, roots, store};
use super::survey_order::SurveyOrder;
use super::turns::{SharedRuleState, Turns};
use super::watching::{PairWatch, WatchedPairs};
use super::wildcards;
use crate::fs::WorkTrees;
use crate::job::{Flag, Host, Job, Prefer, PreviewOrigin, Root, Target};
use crate::model::{RelPath, RootId, Side, lock};
use crate::protocol::framed::{
    Features, Link, Reply, Request, RuleError, declare_roots, out_of_turn,
};
use crate::report::{Completion, Event, RuleLog};
use crate::sync::push::{DIFFERS_BETWEEN_HOSTS, Preview, Push};
use crate::transport::Dialer;
use std::collections::HashSet;
use std::sync::atomic::Ordering::SeqCst;

/// The servers of a rule's two sides.
struct PairServers<'a> {
    links: [&'a mut Link; 2],
    /// How many roots each has been told of.
    declared: u32,
}

/// A pair that its servers know of.
struct DeclaredPair {
    id: RootId,
    roots: [Root; 2],
    absence: Absence,
}

pub struct RuleRun<'a> {
    pub dialer: &'a Dialer,
    pub job: &'a Job,
    pub host: &'a Host,
    pub log: &'a RuleLog<'a>,
    pub shared: &'a SharedRuleState,
    pub prompting: Prompting,
    pub preview: Preview,
    pub late_edits: LateEdits,
    /// Present in the runs of a watcher.
    pub watched: Option<WatchedPairs<'a>>,
}

impl RuleRun<'_> {
    /// Starts the rule on the host and on a server for the client's side.
    fn with_servers<T>(
        &self,
        there: &mut Link,
        work: impl FnOnce(&mut PairServers<'_>) -> Result<T, RuleError>,
    ) -> Result<T, RuleError> {
        let mut own =
            self.dialer.connect_here().map_err(|why| RuleError::Refused(why.to_string()))?;
        let result = own.link().ok_or_else(|| out_of_turn().into()).and_then(|here| {
            let roots = roots(&self.job.targets, self.host)?;
            begin_here(here, self.job, &roots[Side::Here])?;
            there.begin_rule(self.job, &roots[Side::There])?;
            work(&mut PairServers { links: [here, there], declared: self.job.targets.len() as u32 })
        });
        own.close(self.log.host);
        result
    }

    pub fn run(
        &self,
        link: &mut Link,
        mut may_remove: Option<&mut usize>,
        head_start: Option<HeadStart<'_>>,
        mut turns: Option<Box<dyn Turns + '_>>,
    ) -> Result<(), RuleError> {
        if let Some(wild) =
            self.job.wild_sources.first().filter(|_| !link.features.has(Features::RUNS))
        {
            self.log.emit(&Event::Warning {
                path: &[&wild.dir[0][..], &wild.pattern.plain()].concat(),
                message: "matched only here, since the host's rdistd is of release 7.0",
            });
        }
        self.with_servers(link, |servers| {
            let mut reported = HashSet::new();
            let went_well = self.turn(
                servers,
                may_remove.as_deref_mut(),
                head_start,
                &mut turns,
                &mut reported,
            )?;
            let seen = self.shared.changes.load(SeqCst);
            if let Some(turns) = &mut turns {
                turns.end_round();
            }
            // Other hosts have brought something since.
            if went_well && self.watched.is_none() && seen != self.shared.changes.load(SeqCst) {
                self.turn(servers, may_remove, None, &mut turns, &mut reported)?;
            }
            drop(turns);
            self.finish(servers.links[Side::There])
        })
    }

    /// How many entries the rule would delete, as things stand. Nothing is changed or reported.
    pub fn count_removals(&self, link: &mut Link) -> Result<usize, RuleError> {
        let mut job = self.job.clone();
        if job.targets.iter().all(|target| target.preview == PreviewOrigin::Rule) {
            return Ok(0);
        }
        let options = job.targets.iter_mut().map(|target| &mut target.root.options);
        for options in options.chain(job.wild_sources.iter_mut().map(|wild| &mut wild.options)) {
            *options = options.with(Flag::Verify);
        }
        let prompting = Prompting { consent: Consent::Given, interactive: false };
        let run = RuleRun { job: &job, prompting, preview: Preview::Lines, ..*self };
        run.with_servers(link, |servers| {
            let mut counter = DeletionCounter(0);
            for declared in run.declare(servers)? {
                let pair = run.pair(&declared, servers);
                let ends = servers.links.each_mut().map(|link| Some(&mut **link));
                if let Err(PairError::Stop(stop)) =
                    pair.run(ends, &mut counter, SurveyOrder::Together)
                {
                    return Err(stop);
                }
            }
            Ok(counter.0)
        })
    }

    /// The rule's pairs. Those of its wildcards are found anew for each turn.
    fn declare(&self, servers: &mut PairServers<'_>) -> Result<Vec<DeclaredPair>, RuleError> {
        let expands = !self.job.wild_sources.is_empty()
            && servers.links[Side::There].features.has(Features::RUNS);
        let (mut first, mut pairs) = (0, Vec::new());
        if expands {
            let store_of = |target: &Target| {
                let [here, there] = roots(std::slice::from_ref(target), self.host).ok()?;
                Some(store(self.host, here.first()?, there.first()?))
            };
            pairs = wildcards::expand(
                self.job,
                servers.links.each_mut().map(|link| &mut **link),
                self.prompting.consent,
                store_of,
            )?;
        } else {
            pairs.extend(self.job.targets.iter().map(|target| (target.clone(), Absence::Accident)));
        }
        let (targets, absences): (Vec<_>, Vec<_>) = pairs.into_iter().unzip();
        let roots = roots(&targets, self.host)?;
        if expands {
            for (link, roots) in servers.links.iter_mut().zip(&roots) {
                link.exchange(|sender| declare_roots(sender, roots), |_, _| Ok(()))?;
            }
            first = servers.declared;
            servers.declared += targets.len() as u32;
        }
        let [here, there] = roots;
        let all = (first..).map(RootId).zip(here.into_iter().zip(there)).zip(absences);
        Ok(all
            .map(|((id, roots), absence)| DeclaredPair { id, roots: roots.into(), absence })
            .collect())
    }

    fn pair<'p>(
        &'p self,
        DeclaredPair { id, roots: [local, remote], absence }: &'p DeclaredPair,
        servers: &PairServers<'_>,
    ) -> Pair<'p> {
        let name = servers.links[Side::There].named(remote).name(&RelPath::ROOT);
        let is_own = |target: &&Target| {
            (&target.root.source, &target.root.base, &target.root.rest)
                == (&remote.source, &remote.base, &remote.rest)
        };
        let own = self.watched.and_then(|_| self.job.targets.iter().find(is_own));
        let narrowing = own.and_then(|target| target.narrowing.as_deref());
        let watch = self.watched.map(|pairs| PairWatch { pairs, narrowing });
        let unsettled = own.map_or(&[][..], Target::unsettled);
        let focus = watch.and_then(|watch| watch.focus());
        let privileges = servers.links.each_ref().map(|link| link.greeting.privileges.clone());
        Pair {
            root: *id,
            names: [remote.source.clone(), format!("{}:{name}", self.host).into()],
            store: store(self.host, local, remote),
            policy: ReconcilePolicy::new(remote.options, Unify::AtFirst, privileges, None),
            consent: self.prompting.consent,
            brakes: watch.map_or(Brakes::Distfile, |_| Brakes::Watch(focus.cloned())),
            watch,
            absence: absence.clone(),
            picked: remote.only.first().filter(|_| focus.is_none()).map_or(&[], Vec::as_slice),
            gitignore: local
                .options
                .has(Flag::GitIgnore)
                .then(|| WorkTrees::default().rules_for(&local.source).while_writing(unsettled)),
            times: Times::Kept,
            on_failure: OnFailure::GoOn,
            preview: self.preview,
            counters: Some(&self.log.host.counters),
        }
    }

    /// Reconciles every pair. Returns whether none was stopped.
    fn turn(
        &self,
        servers: &mut PairServers<'_>,
        mut may_remove: Option<&mut usize>,
        mut head_start: Option<HeadStart<'_>>,
        turns: &mut Option<Box<dyn Turns + '_>>,
        reported: &mut HashSet<String>,
    ) -> Result<bool, RuleError> {
        // The turn is awaited before the lock is taken, and not again while it is held.
        let mut turns = turns.as_mut();
        let _held = self.shared.client_files.as_deref().map(|client_files| {
            if let Some(turns) = turns.take() {
                turns.await_turn();
            }
            lock(client_files)
        });
        let mut await_turn = || {
            if let Some(turns) = &mut turns {
                turns.await_turn();
            }
        };
        // The hosts before this one may bring new matches.
        if !self.job.wild_sources.is_empty() {
            await_turn();
        }
        let (mut went_well, several) = (
            true,
            self.job.hosts().len() > 1 && !self.job.only_verifies() && self.watched.is_none(),
        );
        for (at, declared) in self.declare(servers)?.iter().enumerate() {
            let named = servers.links[Side::There].named(&declared.roots[Side::There]);
            let mut front_end = RuleReporter {
                run: self,
                root: &named,
                may_remove: may_remove.as_deref_mut(),
                reported,
            };
            let start = match head_start.take() {
                Some(head_start) => SurveyOrder::Ahead(head_start),
                None if several && at == 0 => SurveyOrder::HostFirst(&mut await_turn),
                None => SurveyOrder::Together,
            };
            let pair = self.pair(declared, servers);
            let result = pair.run(
                servers.links.each_mut().map(|link| Some(&mut **link)),
                &mut front_end,
                start,
            );
            if result.as_ref().map_or(true, |done| done.changed_here) {
                self.shared.changes.fetch_add(1, SeqCst);
            }
            match result {
                Ok(_) => {}
                Err(PairError::Stop(stop)) => return Err(stop),
                Err(pair_error) => {
                    went_well = false;
                    self.log.error(&named.source, &pair_error.to_string());
                    await_turn();
                }
            }
        }
        if went_well {
            lock(&self.shared.rollout).fix();
        }
        Ok(went_well)
    }

    fn finish(&self, link: &mut Link) -> Result<(), RuleError> {
        if self.job.hooks.is_empty() {
            return Ok(());
        }
        link.exchange(
            |sender| sender.send(&Request::Finish),
            |reply, _| match reply {
                Reply::Notices(notices) => {
                    for notice in notices.iter() {
                        self.log.pass_on(notice);
                    }
                    Ok(())
                }
                _ => Err(out_of_turn()),
            },
        )
    }
}

/// Counts the deletions of the pairs that it is shown.
struct DeletionCounter(usize);

impl PairFrontEnd for DeletionCounter {
    fn report(&mut self, _: SyncEvent<'_>) {}

    fn confirm(&mut self, _: &str) -> bool {
        true
    }

    fn review(&mut self, review: &mut Review<'_, '_>) -> Result<(), RuleError> {
        self.0 += review.deletions();
        Ok(())
    }
}

/// Reports what happens to a pair, and asks the user where the rule says to.
struct RuleReporter<'a> {
    run: &'a RuleRun<'a>,
    root: &'a Root,
    may_remove: Option<&'a mut usize>,
    /// A second turn finds the same conflicts and obstacles again.
    reported: &'a mut HashSet<String>,
}

impl PairFrontEnd for RuleReporter<'_> {
    fn report(&mut self, sync_event: SyncEvent<'_>) {
        let repeats = matches!(
            sync_event,
            SyncEvent::Conflict { .. }
                | SyncEvent::Failed { .. }
                | SyncEvent::Unsupported { .. }
                | SyncEvent::Unknown(_)
        );
        if let SyncEvent::Acted { to: Side::Here, path, completion: Completion::Done, .. } =
            &sync_event
            && matches!(self.root.options.prefer, Some(Prefer::Newer | Prefer::Older))
            && self.run.job.hosts().len() > 1
        {
            lock(&self.run.shared.arrived).insert(self.root.source_name(path));
        }
        match sync_event {
            SyncEvent::Notice(notice) => self.run.log.pass_on(notice),
            SyncEvent::Lost(side, losses) => self.run.log.host.note_losses(side, losses),
            other => events(self.root, other, &mut |event| {
                if !repeats || self.reported.insert(event.to_string()) {
                    self.run.log.emit(event);
                }
            }),
        }
    }

    fn confirm(&mut self, warning: &str) -> bool {
        let question =
            format!("{}: {}: {warning}.\nGo on? [y/N] ", self.run.host, self.root.source);
        let ask =
            |terminal: Terminal| self.run.log.host.log.exclusively(|| terminal.ask(&question));
        Terminal::open(&self.run.dialer.cancel)
            .filter(|_| self.run.watched.is_none())
            .and_then(ask)
            .is_some_and(|answer| answer == "y" || answer == "yes")
    }

    fn has_just_arrived(&self, path: &RelPath) -> bool {
        lock(&self.run.shared.arrived).contains(&self.root.source_name(path))
    }

    fn review(&mut self, review: &mut Review<'_, '_>) -> Result<(), RuleError> {
        let job = self.run.job;
        if job.targets.iter().all(|target| target.preview == PreviewOrigin::Rule) {
            return Ok(());
        }
        let asks = self.run.prompting.interactive && !job.only_verifies();
        if let Some(terminal) = Terminal::open(&self.run.dialer.cancel).filter(|_| asks) {
            let words = |sync_event: SyncEvent<'_>| {
                let mut lines = Vec::new();
                events(self.root, sync_event, &mut |event| {
                    lines.push(format!("{}: {event}", self.run.host))
                });
                lines.join("\n")
            };
            let asker = InteractiveReview { terminal, words: &words };
            let ask = || asker.review(review, &mut lock(&self.run.shared.remaining_steps));
            self.run.log.host.log.exclusively(ask)?;
            self.run.dialer.cancel.check()?;
        }
        if self.run.late_edits == LateEdits::Refused && !job.only_verifies() {
            let late = lock(&self.run.shared.rollout).hold_back(review.tree, review.plan);
            for path in late.into_iter().map(|node| review.tree.path(node)) {
                let why = &DIFFERS_BETWEEN_HOSTS.into();
                self.report(SyncEvent::Failed { side: Side::Here, path, why });
                if let Some(watched) = self.run.watched {
                    watched.run.note_outdated();
                }
            }
        }
        match &mut self.may_remove {
            Some(allowance) => Push::spend(allowance, review.deletions(), job, self.run.log),
            None => Ok(()),
        }
    }
}
