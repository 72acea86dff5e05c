//! A distfile's two-way rule on one host: its pairs, their turns among hosts, and its words.

use super::ask::Terminal;
use super::baseline::Shelf;
use super::brakes::Brakes;
use super::happening::{Acted, Happening};
use super::head_start::HeadStart;
use super::interactive::Dialogue;
use super::pair::{
    Absence, Audience, Consent, Halt, Manner, OnFailure, Pair, Review, Start, Times,
};
use super::reconcile::{Policy, Unify};
use super::wildcards;
use crate::disk::{Timing, machine};
use crate::job::{Flag, Host, Job, NfsCheck, Prefer, PreviewOrigin, Root, Target};
use crate::push::{Preview, Push};
use crate::report::{Deed, Event, RuleLog, Side, Tense};
use crate::transport::Dialer;
use crate::tree::{Bytes, RelPath, RootId, cause, lock, tidy};
use crate::wire::{Features, Link, Reply, Request, Stop, declare_roots, out_of_turn};
use std::collections::HashSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// What the hosts of one rule share.
#[derive(Default)]
pub struct Shared {
    /// How many pairs have changed the client's files.
    changes: AtomicU64,
    /// The client's files that hosts have brought, if conflicts are settled by time.
    arrived: Mutex<HashSet<Bytes>>,
}

/// The hosts of a rule take turns with the client's files, always in the same order.
pub trait Turns {
    /// Returns when the hosts before this one have had their turn in this round.
    fn await_turn(&mut self);
    /// Ends this host's turn, and returns when all have had theirs.
    fn end_round(&mut self);
}

/// The servers of a rule's two sides.
struct Servers<'a> {
    links: [&'a mut Link; 2],
    /// How many roots each has been told of.
    declared: u32,
}

/// A pair that its servers know of.
struct Declared {
    id: RootId,
    roots: [Root; 2],
    absence: Absence,
}

pub struct RuleRun<'a> {
    pub dialer: &'a Dialer,
    pub job: &'a Job,
    pub host: &'a Host,
    pub log: &'a RuleLog<'a>,
    pub shared: &'a Shared,
    pub manner: Manner,
    pub preview: Preview,
}

/// Starts `job` on a server, or fails if that refuses it.
pub fn begin(link: &mut Link, job: &Job, roots: &[Root]) -> Result<(), Stop> {
    link.exchange(link.opening(job, roots, Timing::AsReady), |_, _| Ok(()))
}

/// How a baseline names a side. The path is taken as it is written: if it were resolved, a root
/// that is not mounted would get another baseline and pass the brakes.
pub fn side_name(host: Option<&Host>, root: &Root) -> Bytes {
    let name = root.name(&RelPath::ROOT);
    let host = host.map(ToString::to_string).unwrap_or_default();
    [host.as_bytes(), b":", &tidy(name.strip_prefix(b"~/").unwrap_or(&name))].concat().into()
}

pub(super) fn begin_here(link: &mut Link, job: &Job, roots: &[Root]) -> Result<(), Stop> {
    begin(link, &Job { exceptions: job.exceptions.clone(), ..Job::default() }, roots)
}

pub(super) fn shelf(host: &Host, local: &Root, remote: &Root) -> Shelf {
    Shelf::new([side_name(None, local), side_name(Some(host), remote)])
}

/// The roots of each side.
pub(super) fn roots(targets: &[Target], host: &Host) -> Result<[Vec<Root>; 2], Stop> {
    let mut roots = [Vec::new(), Vec::new()];
    for root in targets.iter().map(|target| &target.root) {
        let options = root.options.durable();
        let path = machine::absolute(&root.source).map_err(|error| Stop::Refused(cause(&error)))?;
        let local = options.without(Flag::ChkNfs).without(Flag::ChkReadOnly);
        let slash: &[u8] = match root.source.rsplit(|byte| *byte == b'/').next() {
            Some(b"" | b"." | b"..") => b"/",
            _ => b"",
        };
        roots[Side::Here].push(Root {
            only: root.only.clone(),
            ..Root::at(&[&path[..], slash].concat(), root.source.clone(), local)
        });
        let options =
            if host.nfs == NfsCheck::Off { options.without(Flag::ChkNfs) } else { options };
        roots[Side::There].push(Root { options, ..root.clone() });
    }
    Ok(roots)
}

impl RuleRun<'_> {
    /// Starts the rule on the host and on a server for the client's side.
    fn with_servers<T>(
        &self,
        there: &mut Link,
        work: impl FnOnce(&mut Servers<'_>) -> Result<T, Stop>,
    ) -> Result<T, Stop> {
        let mut own = self.dialer.connect_here().map_err(Stop::Refused)?;
        let result = own.link().ok_or_else(|| out_of_turn().into()).and_then(|here| {
            let roots = roots(&self.job.targets, self.host)?;
            begin_here(here, self.job, &roots[Side::Here])?;
            begin(there, self.job, &roots[Side::There])?;
            work(&mut Servers { links: [here, there], declared: self.job.targets.len() as u32 })
        });
        own.close(None, self.log.host);
        result
    }

    pub fn run(
        &self,
        link: &mut Link,
        mut may_remove: Option<&mut usize>,
        head_start: Option<HeadStart<'_>>,
        mut turns: Option<Box<dyn Turns + '_>>,
    ) -> Result<(), Stop> {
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
            if went_well && seen != self.shared.changes.load(SeqCst) {
                self.turn(servers, may_remove, None, &mut turns, &mut reported)?;
            }
            drop(turns);
            self.finish(servers.links[Side::There])
        })
    }

    /// How many entries the rule would delete, as things stand. Nothing is changed or reported.
    pub fn count_removals(&self, link: &mut Link) -> Result<usize, Stop> {
        let mut job = self.job.clone();
        if job.targets.iter().all(|target| target.preview == PreviewOrigin::Rule) {
            return Ok(0);
        }
        let options = job.targets.iter_mut().map(|target| &mut target.root.options);
        for options in options.chain(job.wild_sources.iter_mut().map(|wild| &mut wild.options)) {
            *options = options.with(Flag::Verify);
        }
        let manner = Manner { consent: Consent::Given, interactive: false };
        let run = RuleRun { job: &job, manner, preview: Preview::Lines, ..*self };
        run.with_servers(link, |servers| {
            let mut counter = Counter(0);
            for declared in run.declare(servers)? {
                let pair = run.pair(&declared, servers);
                let ends = servers.links.each_mut().map(|link| Some(&mut **link));
                if let Err(Halt::Stop(stop)) = pair.run(ends, &mut counter, Start::Together) {
                    return Err(stop);
                }
            }
            Ok(counter.0)
        })
    }

    /// The rule's pairs. Those of its wildcards are found anew for each turn.
    fn declare(&self, servers: &mut Servers<'_>) -> Result<Vec<Declared>, Stop> {
        let expands = !self.job.wild_sources.is_empty()
            && servers.links[Side::There].features.has(Features::RUNS);
        let (mut first, mut pairs) = (0, Vec::new());
        if expands {
            let has_baseline = |target: &Target| {
                let roots = roots(std::slice::from_ref(target), self.host);
                roots.is_ok_and(|[here, there]| shelf(self.host, &here[0], &there[0]).path.exists())
            };
            pairs = wildcards::expand(
                self.job,
                servers.links.each_mut().map(|link| &mut **link),
                has_baseline,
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
            .map(|((id, roots), absence)| Declared { id, roots: roots.into(), absence })
            .collect())
    }

    fn pair<'p>(
        &'p self,
        Declared { id, roots: [local, remote], absence }: &'p Declared,
        servers: &Servers<'_>,
    ) -> Pair<'p> {
        let name = servers.links[Side::There].named(remote).name(&RelPath::ROOT);
        let powers = servers.links.each_ref().map(|link| link.greeting.powers.clone());
        Pair {
            root: *id,
            names: [remote.source.clone(), format!("{}:{name}", self.host).into()],
            shelf: shelf(self.host, local, remote),
            policy: Policy::new(remote.options, Unify::AtFirst, powers, None),
            consent: self.manner.consent,
            brakes: Brakes::Distfile,
            absence: absence.clone(),
            picked: remote.only.first().map_or(&[], Vec::as_slice),
            times: Times::Kept,
            on_failure: OnFailure::GoOn,
            preview: self.preview,
            tally: Some(&self.log.host.tally),
        }
    }

    /// Reconciles every pair. Returns whether none was stopped.
    fn turn(
        &self,
        servers: &mut Servers<'_>,
        mut may_remove: Option<&mut usize>,
        mut head_start: Option<HeadStart<'_>>,
        turns: &mut Option<Box<dyn Turns + '_>>,
        reported: &mut HashSet<String>,
    ) -> Result<bool, Stop> {
        let mut await_turn = || {
            if let Some(turns) = turns {
                turns.await_turn();
            }
        };
        // The hosts before this one may bring new matches.
        if !self.job.wild_sources.is_empty() {
            await_turn();
        }
        let (mut went_well, several) =
            (true, self.job.hosts().len() > 1 && !self.job.only_verifies());
        for (at, declared) in self.declare(servers)?.iter().enumerate() {
            let named = servers.links[Side::There].named(&declared.roots[Side::There]);
            let mut audience =
                Words { run: self, root: &named, may_remove: may_remove.as_deref_mut(), reported };
            let start = match head_start.take() {
                Some(head_start) => Start::Ahead(head_start),
                None if several && at == 0 => Start::HostFirst(&mut await_turn),
                None => Start::Together,
            };
            let pair = self.pair(declared, servers);
            let result = pair.run(
                servers.links.each_mut().map(|link| Some(&mut **link)),
                &mut audience,
                start,
            );
            if result.as_ref().map_or(true, |done| done.changed_here) {
                self.shared.changes.fetch_add(1, SeqCst);
            }
            match result {
                Ok(_) => {}
                Err(Halt::Stop(stop)) => return Err(stop),
                Err(halt) => {
                    went_well = false;
                    self.log.error(&named.source, &halt.to_string());
                    await_turn();
                }
            }
        }
        Ok(went_well)
    }

    fn finish(&self, link: &mut Link) -> Result<(), Stop> {
        if self.job.hooks.is_empty() {
            return Ok(());
        }
        link.exchange(
            |sender| sender.send(&Request::Finish),
            |reply, _| match reply {
                Reply::Notices(notices) => {
                    notices.iter().for_each(|notice| self.log.pass_on(notice));
                    Ok(())
                }
                _ => Err(out_of_turn()),
            },
        )
    }
}

/// Counts the deletions of the pairs that it is shown.
struct Counter(usize);

impl Audience for Counter {
    fn tell(&mut self, _: Happening<'_>) {}

    fn confirm(&mut self, _: &str) -> bool {
        true
    }

    fn review(&mut self, review: &mut Review<'_, '_>) -> Result<(), Stop> {
        self.0 += review.deletions();
        Ok(())
    }
}

/// Tells a pair's happenings in rdist's words.
struct Words<'a> {
    run: &'a RuleRun<'a>,
    root: &'a Root,
    may_remove: Option<&'a mut usize>,
    /// A second turn finds the same conflicts and obstacles again.
    reported: &'a mut HashSet<String>,
}

fn events(root: &Root, happening: Happening<'_>, emit: &mut dyn FnMut(&Event<'_>)) {
    let name = |side, path: &RelPath| {
        if side == Side::Here { root.source_name(path) } else { root.name(path) }
    };
    let here = |side| if side == Side::Here { " here" } else { "" };
    match happening {
        Happening::Acted { to, path, acted, old, new, tense } => {
            let (source, path) = (&root.source_name(&path), &root.name(&path));
            let from =
                if let Acted::Rename { from } = &acted { name(to, from) } else { Bytes::default() };
            let mut emit = |deed| emit(&Event::Change { deed, tense, side: to, source, path });
            match (&acted, old) {
                (Acted::Put | Acted::Link { .. }, None) => emit(Deed::Install),
                (Acted::Put | Acted::Link { .. }, Some(_)) => emit(Deed::Update),
                (Acted::Remove, _) | (Acted::Adjust(_), None) => emit(Deed::Remove),
                (Acted::Rename { .. }, _) => emit(Deed::Rename { from: &from }),
                (Acted::Adjust(meta), Some(old)) => {
                    Deed::between(&old.attrs, &meta.over(&old.attrs)).for_each(&mut emit)
                }
            }
            if matches!(acted, Acted::Put)
                && tense == Tense::Done
                && to == Side::There
                && new.is_some_and(|new| new.kind.is_dir())
            {
                emit(Deed::Mkdir);
            }
        }
        Happening::Diff { path, text } => {
            emit(&Event::Diff { path: &root.name(&path), text: &text })
        }
        Happening::WouldStop(warning) => {
            let message = &format!("a real run would be stopped before any change: {warning}");
            emit(&Event::Warning { path: &root.source, message })
        }
        Happening::Unknown(path) => {
            emit(&Event::Warning { path: &root.source_name(&path), message: Push::UNKNOWN_PATH })
        }
        Happening::Conflict { path, dispute, states, causes } => {
            emit(&Event::Conflict {
                causes: &causes.iter().map(|path| root.source_name(path)).collect::<Vec<_>>(),
                source: &root.source_name(&path),
                path: &root.name(&path),
                why: dispute.words(),
                states,
            });
        }
        Happening::Kept { side, path, at } => {
            emit(&Event::Kept { side, path: &name(side, &path), at })
        }
        Happening::Failed { side, path, why } => {
            emit(&Event::Error {
                fault: crate::report::Fault::File,
                path: Some(&name(side, &path)),
                message: &format!("left alone{}: {why}", here(side)),
            });
        }
        Happening::Unsupported { side, path, kind } => {
            emit(&Event::Warning { path: &name(side, &path), message: &kind.skipped() })
        }
        Happening::Agreed(_) | Happening::Notice(_) => {}
    }
}

impl Audience for Words<'_> {
    fn tell(&mut self, happening: Happening<'_>) {
        let repeats = matches!(
            happening,
            Happening::Conflict { .. }
                | Happening::Failed { .. }
                | Happening::Unsupported { .. }
                | Happening::Unknown(_)
        );
        if let Happening::Acted { to: Side::Here, path, tense: Tense::Done, .. } = &happening
            && matches!(self.root.options.prefer, Some(Prefer::Newer | Prefer::Older))
            && self.run.job.hosts().len() > 1
        {
            lock(&self.run.shared.arrived).insert(self.root.source_name(path));
        }
        match happening {
            Happening::Notice(notice) => self.run.log.pass_on(notice),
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
        Terminal::open().and_then(ask).is_some_and(|answer| answer == "y" || answer == "yes")
    }

    fn has_just_arrived(&self, path: &RelPath) -> bool {
        lock(&self.run.shared.arrived).contains(&self.root.source_name(path))
    }

    fn review(&mut self, review: &mut Review<'_, '_>) -> Result<(), Stop> {
        let job = self.run.job;
        if job.targets.iter().all(|target| target.preview == PreviewOrigin::Rule) {
            return Ok(());
        }
        let asks = self.run.manner.interactive && !job.only_verifies();
        if let Some(terminal) = asks.then(Terminal::open).flatten() {
            let words = |happening: Happening<'_>| {
                let mut lines = Vec::new();
                events(self.root, happening, &mut |event| {
                    lines.push(format!("{}: {event}", self.run.host))
                });
                lines.join("\n")
            };
            self.run
                .log
                .host
                .log
                .exclusively(|| Dialogue { terminal, words: &words }.review(review))?;
        }
        match &mut self.may_remove {
            Some(allowance) => Push::spend(allowance, review.deletions(), job, self.run.log),
            None => Ok(()),
        }
    }
}
