//! Carries out one rule's changes: stages them in parallel, then vets, journals, flushes and
//! commits them in batches, in the client's order.

mod atomic;
mod intake;
mod prepare;

use crate::apply::context::ApplyContext;
use crate::apply::flush;
use crate::apply::journal::Journal;
use crate::apply::revocable::Revocable;
use crate::apply::stage::{Staged, StagedKind, StagedOp};
use crate::apply::stager::{Stager, StagingResult};
use crate::fs::{AnchoredPath, Cursor, ResolvedPath, stat};
use crate::hooks::{HookRunner, NoticeSink};
use crate::job::{ChangeEffect, ChangedPath, Flush, Notice, RunInfo, Timing};
use crate::model::{FileError, Op, Outcome, cause, lock};
use crate::report::ChangeKind;
use crate::sys;
use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Instant;

/// Operations of whole files, with their data.
type Frame = (Vec<Op>, Vec<u8>);

/// What a worker has staged, and the rest of its frame if the room ran out.
type WorkerResult = io::Result<(Vec<StagingResult>, Option<Frame>)>;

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
    /// What the workers found no room for. It is staged again when there is nothing else to commit.
    stalled: Vec<Frame>,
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

fn unjournalled(error: &io::Error) -> Outcome {
    Outcome::Failed(FileError::from(error).about("cannot journal it"))
}

fn changed_path(staged: &Staged, cursor: &mut Cursor) -> Option<ChangedPath> {
    let mut is_dir = |anchored| {
        let stat = cursor.parent(anchored).and_then(|(dir, name)| sys::lstat(dir, name));
        stat.ok().flatten().is_none_or(|stat| stat.file_type().is_dir())
    };
    let effect = match &staged.operation {
        StagedOp::Touch(_) => return None,
        StagedOp::Place(StagedKind::Dir) | StagedOp::Remove | StagedOp::Respell(_) => {
            ChangeEffect::Other
        }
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
            stalled: Vec::new(),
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

    /// Says why the rule needs more room than for one file.
    fn explain_room(&self, outcome: &mut Outcome) {
        let Outcome::Failed(FileError::NoRoom(why)) = outcome else { return };
        if self.context.timing() == Timing::Atomic {
            *why = format!("{why}; atomic needs room for all new files beside the old").into();
        } else if self.journal.is_some() {
            *why = format!("{why}; journal needs room for the old versions too").into();
        }
    }

    fn conclude(&mut self, staged: &Staged, mut outcome: Outcome, sink: &mut dyn NoticeSink) {
        self.explain_room(&mut outcome);
        if outcome == Outcome::Changed
            && let Ok(found) = self
                .context
                .cursor()
                .parent(&staged.at.anchored)
                .and_then(|(dir, name)| stat::look(dir, name, staged.at.tree.options()))
        {
            sink.notify(Notice::FoundInstead(staged.id, found.map(Box::new)));
        }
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
    fn commit_batch(&mut self, sink: &mut dyn NoticeSink) -> io::Result<()> {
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
