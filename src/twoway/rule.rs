//! A distfile's two-way rule on one host: its pairs, their turns among hosts, and its words.

use super::ask::Terminal;
use super::baseline::Shelf;
use super::brakes::Brakes;
use super::happening::{Acted, Happening};
use super::head_start::HeadStart;
use super::interactive::Dialogue;
use super::pair::{Audience, Halt, Manner, OnFailure, Pair, Review, Start, Times};
use super::reconcile::{Act, Policy, Unify};
use crate::disk::{Timing, machine};
use crate::job::{Flag, Host, Job, NfsCheck, Root};
use crate::push::{Preview, Push};
use crate::report::{Deed, Event, RuleLog, Side, Tense};
use crate::transport::Dialer;
use crate::tree::{Bytes, RelPath, RootId, cause, lock, tidy};
use crate::wire::{Link, Reply, Request, Stop, out_of_turn};
use std::collections::HashSet;
use std::sync::Mutex;

/// What the hosts of one rule share: they take turns with the client's files, and count the turns
/// that changed them.
#[derive(Default)]
pub struct Shared(Mutex<u64>);

pub struct RuleRun<'a> {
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
    begin(link, &Job { hooks: Vec::new(), ..job.clone() }, roots)
}

pub(super) fn shelf(host: &Host, local: &Root, remote: &Root) -> Shelf {
    Shelf::new([side_name(None, local), side_name(Some(host), remote)])
}

/// The roots of each side.
pub(super) fn roots(job: &Job, host: &Host) -> Result<[Vec<Root>; 2], Stop> {
    let mut roots = [Vec::new(), Vec::new()];
    for root in job.targets.iter().map(|target| &target.root) {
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
    /// `gather` waits until the other hosts have had their first turn.
    pub fn run(
        &self,
        dialer: &Dialer,
        link: &mut Link,
        mut may_remove: Option<&mut usize>,
        mut head_start: Option<HeadStart<'_>>,
        gather: impl FnOnce(),
    ) -> Result<(), Stop> {
        let mut own = dialer.connect_here().map_err(Stop::Refused)?;
        let result = own.link().ok_or_else(|| out_of_turn().into()).and_then(|here| {
            let roots = roots(self.job, self.host)?;
            begin_here(here, self.job, &roots[Side::Here])?;
            begin(link, self.job, &roots[Side::There])?;
            let mut reported = HashSet::new();
            let mut turn = |here: &mut Link, link: &mut Link| {
                let (may_remove, head_start) = (may_remove.as_deref_mut(), head_start.take());
                self.turn([here, link], &roots, may_remove, head_start, &mut reported)
            };
            let seen = turn(here, link)?;
            gather();
            // Other hosts have brought something since.
            if seen.is_some_and(|seen| seen != *lock(&self.shared.0)) {
                turn(here, link)?;
            }
            self.finish(link)
        });
        own.close(None, self.log.host);
        result
    }

    /// Reconciles every pair. Returns the count of changes to the client's files that it has seen,
    /// unless a pair was stopped.
    fn turn(
        &self,
        [here, there]: [&mut Link; 2],
        roots: &[Vec<Root>; 2],
        mut may_remove: Option<&mut usize>,
        mut head_start: Option<HeadStart<'_>>,
        reported: &mut HashSet<String>,
    ) -> Result<Option<u64>, Stop> {
        let (mut first_seen, mut own, mut stopped) = (None, 0, false);
        for (root, (local, remote)) in (0..).map(RootId).zip(roots[0].iter().zip(&roots[1])) {
            let named = there.named(remote);
            let powers = [here.greeting.powers.clone(), there.greeting.powers.clone()];
            let pair = Pair {
                root,
                names: [
                    named.source.clone(),
                    format!("{}:{}", self.host, named.name(&RelPath::ROOT)).into(),
                ],
                shelf: shelf(self.host, local, remote),
                policy: Policy {
                    options: remote.options,
                    unify: Unify::AtFirst,
                    powers,
                    frozen: None,
                    choices: Default::default(),
                },
                consent: self.manner.consent,
                brakes: Brakes::Distfile,
                times: Times::Kept,
                on_failure: OnFailure::GoOn,
                preview: self.preview,
                tally: Some(&self.log.host.tally),
            };
            let mut audience =
                Words { run: self, root: &named, may_remove: may_remove.as_deref_mut(), reported };
            let mut held = None;
            let mut take_turn = || held = Some(lock(&self.shared.0));
            let several = self.job.hosts().len() > 1 && !self.job.only_verifies();
            let start = match head_start.take() {
                Some(head_start) => Start::Ahead(head_start),
                None if several => Start::HostFirst(&mut take_turn),
                None => Start::Together,
            };
            let result = pair.run([Some(&mut *here), Some(&mut *there)], &mut audience, start);
            if let Some(count) = &mut held {
                first_seen.get_or_insert(**count);
                let changed = u64::from(result.as_ref().map_or(true, |done| done.changed_here));
                (**count, own) = (**count + changed, own + changed);
            }
            match result {
                Ok(_) => {}
                Err(Halt::Stop(stop)) => return Err(stop),
                Err(halt) => {
                    (stopped, ()) = (true, self.log.error(&named.source, &halt.to_string()))
                }
            }
        }
        Ok(first_seen.filter(|_| !stopped).map(|seen| seen + own))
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
        Happening::Conflict { path, dispute, states } => {
            emit(&Event::Conflict {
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
            Happening::Conflict { .. } | Happening::Failed { .. } | Happening::Unsupported { .. }
        );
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

    fn review(&mut self, review: &mut Review<'_, '_>) -> Result<(), Stop> {
        if self.run.job.only_verifies() {
            return Ok(());
        }
        if let Some(terminal) = self.run.manner.interactive.then(Terminal::open).flatten() {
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
        let count = review.plan.steps.iter().filter(|step| step.act == Act::Remove).count();
        if let Some(allowance) = &mut self.may_remove {
            **allowance =
                allowance.checked_sub(count).ok_or_else(|| Push::too_many_removals(count))?;
        }
        Ok(())
    }
}
