//! Carries out one rule's changes: stages them in parallel, then vets, journals, flushes and
//! commits them in batches, in the client's order.

mod atomic;
mod prepare;

use crate::apply::context::ApplyContext;
use crate::apply::flush;
use crate::apply::journal::Journal;
use crate::apply::revocable::Revocable;
use crate::apply::stage::{Staged, StagedKind, StagedOp};
use crate::apply::stager::{Stager, StagingResult};
use crate::fs::{AnchoredPath, Cursor, ResolvedPath};
use crate::hooks::{HookRunner, NoticeSink};
use crate::job::{ChangeEffect, ChangedPath, Flag, Flush, Notice, RunInfo, Timing};
use crate::model::{Action, Kind, Op, Outcome, Piece, cause, lock};
use crate::report::ChangeKind;
use crate::sys;
use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

/// A batch is committed when it holds this many changes or bytes, or is this old.
const BATCH: (usize, u64, Duration) = (4096, 256 << 20, Duration::from_secs(1));

type WorkerResult = io::Result<Vec<StagingResult>>;

/// How far a revocable commit has got.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CommitResult {
    Complete,
    Failed,
}

pub struct Applier {
    pub context: Arc<ApplyContext>,
    pub runner: HookRunner,
    journal: Option<Journal>,
    stager: Stager,
    results: (Sender<WorkerResult>, Receiver<WorkerResult>),
    in_flight: usize,
    /// Staged, and yet to be vetted.
    pending: Vec<Staged>,
    pending_bytes: u64,
    last_commit: Instant,
    /// Nothing is left to do for these but the commit.
    ready: Vec<Staged>,
    /// Files that did not arrive. A hard link to one would give the old contents a new name.
    failed: HashSet<AnchoredPath>,
    /// Directories whose entries have to be flushed before the client may rely on them.
    touched: HashSet<AnchoredPath>,
    /// The changes of an atomic rule that are visible and not yet confirmed.
    tentative: Vec<(Revocable, Option<ChangedPath>)>,
    /// The directories among those that are yet to be removed.
    leaving: HashSet<AnchoredPath>,
    /// The confirmed changes of an atomic rule, whose `special` commands have yet to run.
    confirmed: Option<Vec<ChangedPath>>,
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
enum CommitMode {
    Direct,
    Batched,
}

fn take(
    stager: &mut Stager,
    op: Op,
    data: &mut &[u8],
    commit_mode: CommitMode,
) -> io::Result<Option<StagingResult>> {
    let Some(mut taken) = stager.take(op, data)? else { return Ok(None) };
    let options = taken.staged.at.tree.options();
    let direct = commit_mode == CommitMode::Direct
        && options.flush != Flush::Everything
        && !options.has(Flag::TwoWay);
    if direct && taken.ended.is_none() && taken.staged.commit_if_new(&mut stager.cursor) {
        taken.ended = Some(Outcome::Done);
    }
    Ok(Some(taken))
}

fn unjournalled(error: &io::Error) -> Outcome {
    Outcome::Failed(format!("cannot journal it: {}", cause(error)).into())
}

fn changed_path(staged: &Staged, cursor: &mut Cursor) -> Option<ChangedPath> {
    let mut is_dir = |anchored| {
        let stat = cursor.parent(anchored).and_then(|(dir, name)| sys::lstat(dir, name));
        stat.ok().flatten().is_none_or(|stat| stat.file_type().is_dir())
    };
    let effect = match &staged.operation {
        StagedOp::Touch(_) => return None,
        StagedOp::Place(StagedKind::Dir) | StagedOp::Remove => ChangeEffect::Other,
        StagedOp::Adjust(_) if is_dir(&staged.at.anchored) => ChangeEffect::Other,
        StagedOp::Rename { from, .. } if is_dir(&from.anchored) => ChangeEffect::Other,
        _ => ChangeEffect::File,
    };
    Some(ChangedPath {
        source: staged.at.tree.root.source_name(&staged.at.path),
        path: staged.at.name(),
        effect,
    })
}

impl Applier {
    pub fn new(context: Arc<ApplyContext>, runner: HookRunner) -> Self {
        context.vets.store(runner.vets(), std::sync::atomic::Ordering::Relaxed);
        Self {
            tentative: Vec::new(),
            leaving: HashSet::new(),
            confirmed: None,
            stager: Stager::new(context.clone()),
            context,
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
    pub fn keep_journal(&mut self, rule: [u8; 16], run_info: Option<&RunInfo>) -> io::Result<()> {
        if self.journal.is_none() {
            self.journal = Some(Journal::open(rule, run_info, &self.context.access.heartbeat)?);
        }
        Ok(())
    }

    /// A file that was abandoned because the host has the same may still be linked to.
    pub fn count_as_arrived(&mut self, at: &ResolvedPath) {
        self.failed.remove(&at.anchored);
    }

    fn commit_mode(&self) -> CommitMode {
        let plain = self.runner.is_idle()
            && self.journal.is_none()
            && self.context.timing() == Timing::AsReady;
        if plain { CommitMode::Direct } else { CommitMode::Batched }
    }

    /// Takes one frame's operations. An error ends the session.
    pub fn apply(
        &mut self,
        ops: Vec<Op>,
        data: impl AsRef<[u8]> + Send + 'static,
        sink: &mut dyn NoticeSink,
    ) -> io::Result<()> {
        if self.stager.is_between_files()
            && ends_between_files(&ops)
            && ops.iter().all(is_independent)
        {
            let (context, results, commit_mode) =
                (self.context.clone(), self.results.0.clone(), self.commit_mode());
            self.in_flight += 1;
            rayon::spawn(move || {
                let (mut stager, mut data) = (Stager::new(context), data.as_ref());
                let taken = ops
                    .into_iter()
                    .filter_map(|op| take(&mut stager, op, &mut data, commit_mode).transpose())
                    .collect();
                drop(stager);
                let _ = results.send(taken);
            });
            self.collect(2 * rayon::current_num_threads(), sink)?;
        } else {
            self.apply_in_order(ops, data.as_ref(), sink)?;
        }
        let (changes, bytes, age) = BATCH;
        if self.pending.len() >= changes
            || self.pending_bytes >= bytes
            || self.last_commit.elapsed() >= age
        {
            self.advance(sink)?;
        }
        Ok(())
    }

    fn apply_in_order(
        &mut self,
        ops: Vec<Op>,
        mut data: &[u8],
        sink: &mut dyn NoticeSink,
    ) -> io::Result<()> {
        let ordered = !ops.iter().all(is_independent);
        for op in ops {
            let action = if let Op::Change(change) = &op { Some(&change.action) } else { None };
            let is_dir = matches!(action, Some(Action::Put(Kind::Dir, _)));
            let leader = if let Some(Action::HardLink(leader)) = action {
                Some(self.context.locate(leader.clone())?)
            } else {
                None
            };
            let waits = |staged: &Staged| {
                leader.is_some() && !matches!(staged.operation, StagedOp::Place(StagedKind::Alias))
                    || matches!(
                        staged.operation,
                        StagedOp::Place(StagedKind::File { .. } | StagedKind::Other)
                    )
            };
            if !is_independent(&op)
                && (self.in_flight > 0 || self.pending.last().is_some_and(waits))
            {
                self.advance(sink)?;
            }
            // A directory in the way may be about to be emptied by what is pending.
            let commit_mode = if is_independent(&op) || self.pending.is_empty() {
                self.commit_mode()
            } else {
                CommitMode::Batched
            };
            let lost = leader.filter(|leader| self.failed.contains(&leader.anchored));
            let commit_mode = if lost.is_some() { CommitMode::Batched } else { commit_mode };
            if let Some(mut taken) = take(&mut self.stager, op, &mut data, commit_mode)? {
                if let Some(leader) = lost {
                    let why = format!("not linked, since {} did not arrive", leader.name());
                    taken.ended = Some(Outcome::Failed(why.into()));
                }
                self.accept(taken, sink);
            }
            if is_dir && !self.pending.is_empty() {
                self.advance(sink)?;
            }
        }
        if ordered { self.advance(sink) } else { Ok(()) }
    }

    /// Waits until no more than `most` frames are with the workers.
    fn collect(&mut self, most: usize, sink: &mut dyn NoticeSink) -> io::Result<()> {
        while self.in_flight > 0 {
            let worked = if self.in_flight > most {
                self.results.1.recv().ok()
            } else {
                self.results.1.try_recv().ok()
            };
            let Some(worked) = worked else { break };
            self.in_flight -= 1;
            for taken in worked? {
                self.accept(taken, sink);
            }
        }
        Ok(())
    }

    fn accept(
        &mut self,
        StagingResult { staged, ended }: StagingResult,
        sink: &mut dyn NoticeSink,
    ) {
        match ended {
            Some(outcome) => self.conclude(&staged, outcome, sink),
            None => {
                self.pending_bytes +=
                    if let StagedOp::Place(StagedKind::File { size }) = staged.operation {
                        size
                    } else {
                        0
                    };
                self.pending.push(staged);
            }
        }
    }

    fn conclude(&mut self, staged: &Staged, outcome: Outcome, sink: &mut dyn NoticeSink) {
        if matches!(outcome, Outcome::Done | Outcome::Landed(_)) {
            if !self.failed.is_empty() {
                self.failed.remove(&staged.at.anchored);
            }
            self.report_side_effects(sink);
        } else if outcome != Outcome::Stale {
            self.failed.insert(staged.at.anchored.clone());
        }
        match staged.operation {
            StagedOp::Touch(_) => {}
            StagedOp::Remove => sink.record(&staged.at, ChangeKind::Remove, &outcome),
            StagedOp::Place(StagedKind::Dir) => {
                sink.record(&staged.at, ChangeKind::Mkdir, &outcome)
            }
            _ => sink.record(&staged.at, ChangeKind::Replace, &outcome),
        }
        sink.notify(Notice::Outcome(staged.id, outcome));
    }

    fn report_side_effects(&mut self, sink: &mut dyn NoticeSink) {
        let mut side_effects = lock(&self.context.side_effects);
        let made = std::mem::take(&mut side_effects.made).into_iter().filter_map(|(_, name)| name);
        let notices: Vec<_> =
            made.map(Notice::Made).chain(side_effects.notices.drain(..)).collect();
        drop(side_effects);
        for notice in notices {
            sink.notify(notice);
        }
    }

    /// Takes what is staged as far as the rule's timing allows.
    fn advance(&mut self, sink: &mut dyn NoticeSink) -> io::Result<()> {
        self.collect(0, sink)?;
        if self.context.timing() == Timing::AsReady {
            self.prepare(sink)?;
            self.commit(sink)?;
        }
        (self.pending_bytes, self.last_commit) = (0, Instant::now());
        Ok(())
    }

    /// Takes what is prepared, and notes that its commands are owed from here on.
    fn take_ready(&mut self, cursor: &mut Cursor) -> Vec<(Staged, Option<ChangedPath>)> {
        let idle = self.runner.is_idle();
        let with_changed_path = |staged: Staged| {
            let changed_path = if idle { None } else { changed_path(&staged, cursor) };
            (staged, changed_path)
        };
        let ready: Vec<_> = self.ready.drain(..).map(with_changed_path).collect();
        self.runner.promise(ready.iter().filter_map(|(_, changed_path)| changed_path.clone()));
        ready
    }

    /// Sees to it that the journal has the target as it is at the last moment.
    fn update_journal(&mut self, cursor: &mut Cursor, staged: &mut Staged) -> Result<(), Outcome> {
        let Some(journal) = &mut self.journal else { return Ok(()) };
        journal.before_commit(cursor, staged).map_err(|error| unjournalled(&error))
    }

    /// Makes what is prepared visible, and runs its `special` commands.
    fn commit(&mut self, sink: &mut dyn NoticeSink) -> io::Result<()> {
        let cursor = &mut self.context.cursor();
        for (mut staged, changed_path) in self.take_ready(cursor) {
            self.context.access.heartbeat.beat()?;
            let result =
                self.update_journal(cursor, &mut staged).and_then(|()| staged.commit(cursor));
            match (&result, &mut self.journal) {
                (Ok(_), _) => self.note_change(&staged),
                (Err(_), Some(journal)) => journal.note_failure(&staged),
                (Err(_), None) => {}
            }
            self.conclude(&staged, result.clone().unwrap_or_else(|outcome| outcome), sink);
            match (changed_path, result) {
                (None, _) => {}
                (Some(changed_path), Err(_)) => self.runner.withdraw(&changed_path),
                (Some(changed_path), Ok(_)) => {
                    self.runner.applied(changed_path, sink)?;
                    cursor.forget();
                }
            }
        }
        self.stager.cursor.forget();
        Ok(())
    }

    fn note_change(&mut self, staged: &Staged) {
        if matches!(staged.operation, StagedOp::Touch(_)) {
            return;
        }
        if let Some(journal) = &mut self.journal {
            journal.note_change(staged);
        }
        if staged.at.tree.options().flush == Flush::Everything {
            self.touched.extend(staged.at.anchored.parent());
            match &staged.operation {
                StagedOp::Rename { from, .. } => self.touched.extend(from.anchored.parent()),
                StagedOp::Adjust(_) => _ = self.touched.insert(staged.at.anchored.clone()),
                _ => {}
            }
        }
    }

    /// Ends a stream of operations: every change that the timing allows has its outcome.
    pub fn sync(&mut self, sink: &mut dyn NoticeSink) -> io::Result<()> {
        if !self.stager.is_between_files() {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                "the client broke off in the middle of a file",
            ));
        }
        self.advance(sink)?;
        if self.pending.is_empty() && self.ready.is_empty() && self.tentative.is_empty() {
            self.context.relock();
        }
        let touched: Vec<_> = self.touched.drain().collect();
        flush::flush(&self.context, &touched).map_err(|error| {
            io::Error::other(format!("cannot flush to the disk: {}", cause(&error)))
        })
    }
}

impl Drop for Applier {
    fn drop(&mut self) {
        self.roll_back(&mut Vec::new());
        self.context.relock();
        // What was made for a root that never arrived.
        let made = std::mem::take(&mut lock(&self.context.side_effects).made);
        for (anchored, _) in made.iter().rev() {
            let _ =
                Cursor::default().parent(anchored).map(|(dir, name)| sys::remove_dir(dir, name));
        }
    }
}
