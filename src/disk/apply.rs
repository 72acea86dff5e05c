//! Carries out one rule's changes: stages them in parallel, then vets, journals, flushes and
//! commits them in batches, in the client's order.

use super::cursor::Cursor;
use super::ground::{Ground, Located, Timing};
use super::hooks::{Effect, Runner, Subject, Tell};
use super::intake::{Intake, Taken, copy_to_vet};
use super::journal::Journal;
use super::revocable::Revocable;
use super::site::Spot;
use super::stage::{Deed, Shape, Staged};
use super::{flush, pulse};
use crate::job::{Flag, Flush, Notice, RuleContext};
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

/// How far a revocable commit has got.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tentative {
    Complete,
    Failed,
}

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
    /// The changes of an atomic rule that are visible and not yet confirmed.
    tentative: Vec<(Revocable, Option<Subject>)>,
    /// The directories among those that are yet to be removed.
    leaving: HashSet<Spot>,
    /// The confirmed changes of an atomic rule, whose `special` commands have yet to run.
    confirmed: Option<Vec<Subject>>,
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

fn unjournalled(error: &io::Error) -> Outcome {
    Outcome::Failed(format!("cannot journal it: {}", cause(error)))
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
        ground.vets.store(runner.vets(), std::sync::atomic::Ordering::Relaxed);
        Self {
            tentative: Vec::new(),
            leaving: HashSet::new(),
            confirmed: None,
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
    pub fn keep_journal(
        &mut self,
        rule: [u8; 16],
        context: Option<&RuleContext>,
    ) -> io::Result<()> {
        if self.journal.is_none() {
            self.journal = Some(Journal::open(rule, context)?);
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
        if let Some(subject) = &to_vet
            && let Err(outcome) = self.vet(cursor, staged, subject, tell)?
        {
            return Ok(Err(outcome));
        }
        let options = *staged.at.site.options();
        if let Some(journal) = self.journal.as_mut().filter(|_| options.has(Flag::Journal))
            && let Err(error) = journal.record(cursor, staged)
        {
            return Ok(Err(unjournalled(&error)));
        }
        let wanted =
            options.flush == Flush::Everything || options.flush == Flush::Replacements && displaces;
        if wanted && matches!(staged.deed, Deed::Place(Shape::File { .. })) {
            unflushed.extend(staged.temp_spot());
        }
        Ok(Ok(()))
    }

    /// Shows what `staged` would put in place to the rule's `prespecial` commands.
    fn vet(
        &self,
        cursor: &mut Cursor,
        staged: &Staged,
        subject: &Subject,
        tell: &mut dyn Tell,
    ) -> io::Result<Result<(), Outcome>> {
        // The files of a directory are vetted when they are sent in place of its rename.
        let moves_dir =
            subject.effect == Effect::Other && matches!(staged.deed, Deed::Rename { .. });
        if moves_dir && self.runner.vets() {
            return Ok(Err(Outcome::Stale));
        }
        if !self.runner.wants_to_vet(subject) {
            return Ok(Ok(()));
        }
        let copy = match copy_to_vet(cursor, staged) {
            Ok(copy) => copy,
            Err(error) => {
                let why = format!("cannot copy it for the prespecial: {}", cause(&error));
                return Ok(Err(Outcome::Failed(why)));
            }
        };
        let Some(new) = copy.as_ref().unwrap_or(staged).temp_spot() else { return Ok(Ok(())) };
        let passed = self.runner.vet(subject, &cursor.as_staged(&new).full(), tell)?;
        Ok(if passed { Ok(()) } else { Err(Outcome::Refused) })
    }

    /// Takes what is prepared, and notes that its commands are owed from here on.
    fn take_ready(&mut self, cursor: &mut Cursor) -> Vec<(Staged, Option<Subject>)> {
        let idle = self.runner.is_idle();
        let with_subject = |staged: Staged| {
            let subject = if idle { None } else { subject(&staged, cursor) };
            (staged, subject)
        };
        let ready: Vec<_> = self.ready.drain(..).map(with_subject).collect();
        self.runner.promise(ready.iter().filter_map(|(_, subject)| subject.clone()));
        ready
    }

    /// Sees to it that the journal has the target as it is at the last moment.
    fn update_journal(&mut self, cursor: &mut Cursor, staged: &mut Staged) -> Result<(), Outcome> {
        let Some(journal) = &mut self.journal else { return Ok(()) };
        journal.before_commit(cursor, staged).map_err(|error| unjournalled(&error))
    }

    /// Makes what is prepared visible, and runs its `special` commands.
    fn commit(&mut self, tell: &mut dyn Tell) -> io::Result<()> {
        let cursor = &mut self.ground.cursor();
        for (mut staged, subject) in self.take_ready(cursor) {
            pulse::beat()?;
            let result =
                self.update_journal(cursor, &mut staged).and_then(|()| staged.commit(cursor));
            match (&result, &mut self.journal) {
                (Ok(_), _) => self.note_change(&staged),
                (Err(_), Some(journal)) => journal.note_failure(&staged),
                (Err(_), None) => {}
            }
            self.conclude(&staged, result.clone().unwrap_or_else(|outcome| outcome), tell);
            match (subject, result) {
                (None, _) => {}
                (Some(subject), Err(_)) => self.runner.withdraw(&subject),
                (Some(subject), Ok(_)) => {
                    self.runner.landed(subject, tell)?;
                    cursor.forget();
                }
            }
        }
        self.intake.cursor.forget();
        Ok(())
    }

    /// Makes an atomic rule visible, up to the first change that fails, which is told. The rest is
    /// told by `confirm`. It heeds no interruption: `roll_back` is for that.
    pub fn commit_revocably(&mut self, tell: &mut dyn Tell) -> Tentative {
        let cursor = &mut self.ground.cursor();
        let mut ready = self.take_ready(cursor).into_iter();
        while let Some((staged, subject)) = ready.next() {
            let mut change = Revocable::new(staged);
            let journalled = self.update_journal(cursor, &mut change.staged);
            let result = journalled.and_then(|()| change.commit(cursor, &mut self.leaving));
            if let Err(outcome) = result {
                self.conclude(&change.staged, outcome, tell);
                self.tentative.push((change, subject));
                // The client's `Abort` follows, or the end of the connection.
                for (staged, subject) in ready {
                    if let Some(subject) = subject {
                        self.runner.withdraw(&subject);
                    }
                    self.pending.push(staged);
                }
                return Tentative::Failed;
            }
            self.tentative.push((change, subject));
        }
        Tentative::Complete
    }

    /// Makes an atomic rule's commit final, and tells the outcomes.
    pub fn confirm(&mut self, tell: &mut dyn Tell) {
        let (cursor, mut subjects) = (&mut self.ground.cursor(), Vec::new());
        for (mut change, subject) in std::mem::take(&mut self.tentative) {
            let result = change.confirm(cursor, &self.leaving);
            self.note_change(&change.staged);
            self.conclude(&change.staged, result.err().unwrap_or(Outcome::Done), tell);
            subjects.extend(subject);
        }
        self.confirmed.get_or_insert_default().extend(subjects);
    }

    /// Runs the `special` commands of a confirmed atomic rule.
    pub fn run_specials(&mut self, tell: &mut dyn Tell) -> io::Result<()> {
        for subject in self.confirmed.as_mut().map(std::mem::take).unwrap_or_default() {
            self.runner.landed(subject, tell)?;
        }
        Ok(())
    }

    /// Drops all that is staged, and takes back an atomic rule's commit unless it is confirmed.
    pub fn roll_back(&mut self, tell: &mut dyn Tell) {
        self.intake.abandon();
        for _ in 0..std::mem::take(&mut self.in_flight) {
            drop(self.results.1.recv());
        }
        // Last first, so that a staged directory outlives what is staged in it.
        self.pending.sort_by_key(|staged| staged.id);
        for staged in self.ready.drain(..).chain(self.pending.drain(..)).rev() {
            drop(staged);
        }
        let (cursor, mut stuck) = (&mut Cursor::default(), false);
        for (mut change, subject) in std::mem::take(&mut self.tentative).into_iter().rev() {
            match (change.revoke(cursor), subject) {
                (Err(Outcome::Failed(why)), _) => {
                    stuck = true;
                    self.note_change(&change.staged);
                    tell.tell(Notice::FailureOn(
                        change.staged.at.name(),
                        format!("cannot put it back: {why}"),
                    ));
                }
                (_, Some(subject)) => self.runner.withdraw(&subject),
                (_, None) => {}
            }
        }
        if self.ground.timing() == Timing::Atomic && self.confirmed.is_none() && !stuck {
            self.ground.restore_times();
        }
    }

    fn note_change(&mut self, staged: &Staged) {
        if matches!(staged.deed, Deed::Touch(_)) {
            return;
        }
        if let Some(journal) = &mut self.journal {
            journal.note_change(staged);
        }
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
        if self.pending.is_empty() && self.ready.is_empty() && self.tentative.is_empty() {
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
        self.roll_back(&mut Vec::new());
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
