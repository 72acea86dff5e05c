//! Carries out one rule's changes: stages them in parallel, then vets, journals, flushes and
//! commits them in batches, in the client's order.

use super::cursor::Cursor;
use super::ground::{Ground, Located, Timing};
use super::hooks::{Effect, Runner, Subject, Tell};
use super::intake::{Intake, Taken};
use super::journal::Journal;
use super::site::Spot;
use super::stage::{Deed, Shape, Staged};
use super::{flush, pulse};
use crate::job::{Flag, Flush, Notice};
use crate::report;
use crate::tree::{Action, Kind, Op, Outcome, Piece, cause, lock};
use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

/// A batch is committed when it holds this many changes or bytes, or is this old.
const BATCH: (usize, u64, Duration) = (4096, 256 << 20, Duration::from_secs(1));

type Worked = io::Result<Vec<Taken>>;

pub struct Applier {
    pub ground: Arc<Ground>,
    pub runner: Runner,
    journal: Option<Journal>,
    intake: Intake,
    results: (Sender<Worked>, Receiver<Worked>),
    in_flight: usize,
    /// Staged, and yet to be vetted.
    pending: Vec<Staged>,
    pending_bytes: u64,
    last_commit: Instant,
    /// Nothing is left to do for these but the commit.
    ready: Vec<Staged>,
    /// Files that did not arrive. A hard link to one would give the old contents a new name.
    failed: HashSet<Spot>,
    /// Directories whose entries have to be flushed before the client may rely on them.
    touched: HashSet<Spot>,
}

/// Whether an operation neither needs an earlier change to be visible nor is needed by a later one.
fn is_independent(op: &Op) -> bool {
    match op {
        Op::Piece(_) => true,
        Op::Change(change) => match &change.action {
            Action::Put(kind, _) => !kind.is_dir(),
            action => matches!(action, Action::Reuse { .. }),
        },
    }
}

fn ends_between_files(ops: &[Op]) -> bool {
    match ops.last() {
        Some(Op::Piece(piece)) => matches!(piece, Piece::End(_) | Piece::Abandon(_)),
        Some(Op::Change(change)) => !matches!(change.action, Action::Put(Kind::File { .. }, _)),
        None => true,
    }
}

/// Whether new files can go into place straight from the thread that wrote them.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Haste {
    Direct,
    Batched,
}

fn take(intake: &mut Intake, op: Op, data: &mut &[u8], haste: Haste) -> io::Result<Option<Taken>> {
    let Some(mut taken) = intake.take(op, data)? else { return Ok(None) };
    let options = taken.staged.at.site.options();
    let direct =
        haste == Haste::Direct && options.flush != Flush::Everything && !options.has(Flag::TwoWay);
    if direct && taken.ended.is_none() && taken.staged.commit_if_new(&mut intake.cursor) {
        taken.ended = Some(Outcome::Done);
    }
    Ok(Some(taken))
}

fn subject(staged: &Staged, cursor: &mut Cursor) -> Option<Subject> {
    let mut is_dir = |spot| {
        let stat = cursor.parent(spot).and_then(|(dir, name)| super::stat::lstat(dir, name));
        stat.ok().flatten().is_none_or(|stat| super::stat::file_type(&stat).is_dir())
    };
    let effect = match &staged.deed {
        Deed::Touch(_) => return None,
        Deed::Place(Shape::Dir) | Deed::Remove => Effect::Other,
        Deed::Adjust(_) if is_dir(&staged.at.spot) => Effect::Other,
        Deed::Rename { from, .. } if is_dir(&from.spot) => Effect::Other,
        _ => Effect::File,
    };
    Some(Subject {
        source: staged.at.site.root.source_name(&staged.at.path),
        path: staged.at.name(),
        effect,
    })
}

impl Applier {
    pub fn new(ground: Arc<Ground>, runner: Runner) -> Self {
        Self {
            intake: Intake::new(ground.clone()),
            ground,
            runner,
            journal: None,
            results: channel(),
            in_flight: 0,
            pending: Vec::new(),
            pending_bytes: 0,
            last_commit: Instant::now(),
            ready: Vec::new(),
            failed: HashSet::new(),
            touched: HashSet::new(),
        }
    }

    /// Has the changes beneath roots with the `journal` option recorded under this name.
    pub fn keep_journal(&mut self, rule: &str) -> io::Result<()> {
        if self.journal.is_none() {
            self.journal = Some(Journal::open(rule)?);
        }
        Ok(())
    }

    /// A file that was abandoned because the host has the same may still be linked to.
    pub fn count_as_arrived(&mut self, at: &Located) {
        self.failed.remove(&at.spot);
    }

    fn haste(&self) -> Haste {
        let plain = self.runner.is_idle()
            && self.journal.is_none()
            && self.ground.timing() == Timing::AsReady;
        if plain { Haste::Direct } else { Haste::Batched }
    }

    /// Takes one frame's operations. An error ends the session.
    pub fn apply(
        &mut self,
        ops: Vec<Op>,
        data: impl AsRef<[u8]> + Send + 'static,
        tell: &mut dyn Tell,
    ) -> io::Result<()> {
        if self.intake.is_between_files()
            && ends_between_files(&ops)
            && ops.iter().all(is_independent)
        {
            let (ground, results, haste) =
                (self.ground.clone(), self.results.0.clone(), self.haste());
            self.in_flight += 1;
            rayon::spawn(move || {
                let (mut intake, mut data) = (Intake::new(ground), data.as_ref());
                let taken = ops
                    .into_iter()
                    .filter_map(|op| take(&mut intake, op, &mut data, haste).transpose())
                    .collect();
                drop(intake);
                let _ = results.send(taken);
            });
            self.collect(2 * rayon::current_num_threads(), tell)?;
        } else {
            self.apply_in_order(ops, data.as_ref(), tell)?;
        }
        let (changes, bytes, age) = BATCH;
        if self.pending.len() >= changes
            || self.pending_bytes >= bytes
            || self.last_commit.elapsed() >= age
        {
            self.advance(tell)?;
        }
        Ok(())
    }

    fn apply_in_order(
        &mut self,
        ops: Vec<Op>,
        mut data: &[u8],
        tell: &mut dyn Tell,
    ) -> io::Result<()> {
        let ordered = !ops.iter().all(is_independent);
        for op in ops {
            let action = if let Op::Change(change) = &op { Some(&change.action) } else { None };
            let is_dir = matches!(action, Some(Action::Put(Kind::Dir, _)));
            let leader = if let Some(Action::HardLink(leader)) = action {
                Some(self.ground.locate(leader.clone())?)
            } else {
                None
            };
            let waits = |staged: &Staged| {
                leader.is_some() && !matches!(staged.deed, Deed::Place(Shape::Alias))
                    || matches!(staged.deed, Deed::Place(Shape::File { .. } | Shape::Other))
            };
            if !is_independent(&op)
                && (self.in_flight > 0 || self.pending.last().is_some_and(waits))
            {
                self.advance(tell)?;
            }
            // A directory in the way may be about to be emptied by what is pending.
            let haste = if is_independent(&op) || self.pending.is_empty() {
                self.haste()
            } else {
                Haste::Batched
            };
            let lost = leader.filter(|leader| self.failed.contains(&leader.spot));
            let haste = if lost.is_some() { Haste::Batched } else { haste };
            if let Some(mut taken) = take(&mut self.intake, op, &mut data, haste)? {
                lost.inspect(|leader| {
                    taken.ended = Some(Outcome::Failed(format!(
                        "not linked, since {} did not arrive",
                        leader.name()
                    )))
                });
                self.accept(taken, tell);
            }
            if is_dir && !self.pending.is_empty() {
                self.advance(tell)?;
            }
        }
        if ordered { self.advance(tell) } else { Ok(()) }
    }

    /// Waits until no more than `most` frames are with the workers.
    fn collect(&mut self, most: usize, tell: &mut dyn Tell) -> io::Result<()> {
        while self.in_flight > 0 {
            let worked = if self.in_flight > most {
                self.results.1.recv().ok()
            } else {
                self.results.1.try_recv().ok()
            };
            let Some(worked) = worked else { break };
            self.in_flight -= 1;
            worked?.into_iter().for_each(|taken| self.accept(taken, tell));
        }
        Ok(())
    }

    fn accept(&mut self, Taken { staged, ended }: Taken, tell: &mut dyn Tell) {
        match ended {
            Some(outcome) => self.conclude(&staged, outcome, tell),
            None => {
                self.pending_bytes +=
                    if let Deed::Place(Shape::File { size }) = staged.deed { size } else { 0 };
                self.pending.push(staged);
            }
        }
    }

    fn conclude(&mut self, staged: &Staged, outcome: Outcome, tell: &mut dyn Tell) {
        if matches!(outcome, Outcome::Done | Outcome::Landed(_)) {
            if !self.failed.is_empty() {
                self.failed.remove(&staged.at.spot);
            }
            self.tell_marks(tell);
        } else if outcome != Outcome::Stale {
            self.failed.insert(staged.at.spot.clone());
        }
        match staged.deed {
            Deed::Touch(_) => {}
            Deed::Remove => tell.record(&staged.at, report::Deed::Remove, &outcome),
            Deed::Place(Shape::Dir) => tell.record(&staged.at, report::Deed::Mkdir, &outcome),
            _ => tell.record(&staged.at, report::Deed::Replace, &outcome),
        }
        tell.tell(Notice::Outcome(staged.id, outcome));
    }

    fn tell_marks(&mut self, tell: &mut dyn Tell) {
        let mut marks = lock(&self.ground.marks);
        let made = std::mem::take(&mut marks.made).into_iter().filter_map(|(_, name)| name);
        let notices: Vec<_> = made.map(Notice::Made).chain(marks.notices.drain(..)).collect();
        drop(marks);
        notices.into_iter().for_each(|notice| tell.tell(notice));
    }

    /// Takes what is staged as far as the rule's timing allows.
    fn advance(&mut self, tell: &mut dyn Tell) -> io::Result<()> {
        self.collect(0, tell)?;
        if self.ground.timing() == Timing::AsReady {
            self.prepare(tell)?;
            self.commit(tell)?;
        }
        (self.pending_bytes, self.last_commit) = (0, Instant::now());
        Ok(())
    }

    /// Does all that can fail or take time, short of making anything visible.
    pub fn prepare(&mut self, tell: &mut dyn Tell) -> io::Result<()> {
        self.collect(0, tell)?;
        let mut batch = std::mem::take(&mut self.pending);
        batch.sort_by_key(|staged| staged.id);
        let cursor = &mut self.ground.cursor();
        let (mut unflushed, mut passed) = (Vec::new(), Vec::new());
        let made: Vec<_> =
            lock(&self.ground.marks).made.iter().map(|(spot, _)| spot.full()).collect();
        let mut secured =
            self.journal.as_mut().map_or(Ok(()), |journal| journal.record_made(&made));
        for mut staged in batch {
            pulse::beat()?;
            match self.prepare_one(cursor, &mut staged, &mut unflushed, tell)? {
                Ok(()) => passed.push(staged),
                Err(outcome) => self.conclude(&staged, outcome, tell),
            }
        }
        secured = secured.and_then(|()| flush::flush(&self.ground, &unflushed));
        secured = secured.and_then(|()| {
            self.journal.as_mut().map_or(Ok(()), |journal| journal.secure(&self.ground))
        });
        match secured {
            Ok(()) => self.ready.extend(passed),
            Err(error) => passed
                .iter()
                .for_each(|staged| self.conclude(staged, Outcome::Failed(cause(&error)), tell)),
        }
        Ok(())
    }

    fn prepare_one(
        &mut self,
        cursor: &mut Cursor,
        staged: &mut Staged,
        unflushed: &mut Vec<Spot>,
        tell: &mut dyn Tell,
    ) -> io::Result<Result<(), Outcome>> {
        let displaces = match staged.survey_target(cursor) {
            Ok(old) => old.is_some(),
            Err(error) => return Ok(Err(error.into())),
        };
        let to_vet = (!self.runner.is_idle()).then(|| subject(staged, cursor)).flatten();
        if let (Some(subject), Some(new)) =
            (to_vet.filter(|subject| self.runner.wants_to_vet(subject)), staged.temp_spot())
            && !self.runner.vet(&subject, &cursor.as_staged(&new).full(), tell)?
        {
            return Ok(Err(Outcome::Refused));
        }
        let options = staged.at.site.options();
        if let Some(journal) = self.journal.as_mut().filter(|_| options.has(Flag::Journal))
            && let Err(error) = journal.record(cursor, staged)
        {
            return Ok(Err(Outcome::Failed(format!("cannot journal it: {}", cause(&error)))));
        }
        let wanted =
            options.flush == Flush::Everything || options.flush == Flush::Replacements && displaces;
        if wanted && matches!(staged.deed, Deed::Place(Shape::File { .. })) {
            unflushed.extend(staged.temp_spot());
        }
        Ok(Ok(()))
    }

    /// Makes what is prepared visible, and runs its `special` commands.
    pub fn commit(&mut self, tell: &mut dyn Tell) -> io::Result<()> {
        let cursor = &mut self.ground.cursor();
        let ready = std::mem::take(&mut self.ready);
        let idle = self.runner.is_idle();
        let subjects: Vec<_> =
            ready.iter().map(|staged| if idle { None } else { subject(staged, cursor) }).collect();
        self.runner.promise(subjects.iter().flatten().cloned());
        let mut afterwards = Vec::new();
        for (mut staged, subject) in ready.into_iter().zip(subjects) {
            // Past its commit point, an atomic rule is better finished than stopped.
            if self.ground.timing() == Timing::AsReady {
                pulse::beat()?;
            }
            let result = staged.commit(cursor);
            if result.is_ok() {
                self.note_change(&staged);
            }
            self.conclude(&staged, result.clone().unwrap_or_else(|outcome| outcome), tell);
            match (subject, result, self.ground.timing()) {
                (None, ..) => {}
                (Some(subject), Err(_), _) => self.runner.withdraw(&subject),
                (Some(subject), Ok(_), Timing::Atomic) => afterwards.push(subject),
                (Some(subject), Ok(_), Timing::AsReady) => {
                    self.runner.landed(subject, tell)?;
                    cursor.forget();
                }
            }
        }
        self.intake.cursor.forget();
        afterwards.into_iter().try_for_each(|subject| self.runner.landed(subject, tell))
    }

    fn note_change(&mut self, staged: &Staged) {
        if matches!(staged.deed, Deed::Touch(_)) {
            return;
        }
        self.journal.iter_mut().for_each(Journal::note_change);
        if staged.at.site.options().flush == Flush::Everything {
            self.touched.extend(staged.at.spot.parent());
            match &staged.deed {
                Deed::Rename { from, .. } => self.touched.extend(from.spot.parent()),
                Deed::Adjust(_) => _ = self.touched.insert(staged.at.spot.clone()),
                _ => {}
            }
        }
    }

    /// Ends a stream of operations: every change that the timing allows has its outcome.
    pub fn sync(&mut self, tell: &mut dyn Tell) -> io::Result<()> {
        if !self.intake.is_between_files() {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                "the client broke off in the middle of a file",
            ));
        }
        self.advance(tell)?;
        if self.pending.is_empty() && self.ready.is_empty() {
            self.ground.relock();
        }
        let touched: Vec<_> = self.touched.drain().collect();
        flush::flush(&self.ground, &touched).map_err(|error| {
            io::Error::other(format!("cannot flush to the disk: {}", cause(&error)))
        })
    }
}

impl Drop for Applier {
    fn drop(&mut self) {
        self.intake.abandon();
        (0..self.in_flight).for_each(|_| drop(self.results.1.recv()));
        // Last first, so that a staged directory outlives what is staged in it.
        self.pending.sort_by_key(|staged| staged.id);
        self.ready.drain(..).chain(self.pending.drain(..)).rev().for_each(drop);
        self.ground.relock();
        // What was made for a root that never arrived.
        let made = std::mem::take(&mut lock(&self.ground.marks).made);
        for (spot, _) in made.iter().rev() {
            let _ = Cursor::default()
                .parent(spot)
                .map(|(dir, name)| rustix::fs::unlinkat(dir, name, rustix::fs::AtFlags::REMOVEDIR));
        }
    }
}
