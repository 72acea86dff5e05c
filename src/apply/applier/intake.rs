//! Takes a stream of operations: on workers where their order does not matter, and else in order.
//!
//! Staged files wait for their batch, and so take room beside the files that they replace. When the
//! room runs out, the batch is committed early and the operation is tried again. An update thus
//! needs room for only one file more.

use super::{Applier, WorkerResult};
use crate::apply::stage::{Staged, StagedKind, StagedOp};
use crate::apply::stager::{Room, StageProgress, Stager};
use crate::hooks::NoticeSink;
use crate::job::{Flag, Flush, Timing};
use crate::model::{Action, Kind, Op, Outcome, Piece};
use std::io;
use std::time::Duration;

/// A batch is committed when it holds this many changes or bytes, or is this old.
const BATCH: (usize, u64, Duration) = (4096, 256 << 20, Duration::from_secs(1));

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
    op: &Op,
    data: &mut &[u8],
    commit_mode: CommitMode,
    room: Room,
) -> io::Result<StageProgress> {
    let mut progress = stager.take(op, data, room)?;
    if let StageProgress::Ended(taken) = &mut progress {
        let options = taken.staged.at.tree.options();
        let direct = commit_mode == CommitMode::Direct
            && options.flush != Flush::Everything
            && !options.has(Flag::TwoWay);
        if direct && taken.ended.is_none() && taken.staged.commit_if_new(&mut stager.cursor) {
            taken.ended = Some(Outcome::Done);
        }
    }
    Ok(progress)
}

/// A worker's part: stages the files of one frame, up to the first for which there is no room.
fn stage_frame(
    mut stager: Stager,
    mut ops: Vec<Op>,
    mut data: &[u8],
    commit_mode: CommitMode,
    room: Room,
) -> WorkerResult {
    let (mut results, mut file_start) = (Vec::new(), (0, data));
    for at in 0..ops.len() {
        match take(&mut stager, &ops[at], &mut data, commit_mode, room)? {
            StageProgress::Open => {}
            StageProgress::Ended(taken) => {
                results.push(*taken);
                file_start = (at + 1, data);
            }
            StageProgress::NeedsRoom => {
                return Ok((results, Some((ops.split_off(file_start.0), file_start.1.to_vec()))));
            }
        }
    }
    Ok((results, None))
}

impl Applier {
    fn commit_mode(&self) -> CommitMode {
        let plain = self.runner.is_idle()
            && self.journal.is_none()
            && self.context.timing() == Timing::AsReady;
        if plain { CommitMode::Direct } else { CommitMode::Batched }
    }

    fn room(&self) -> Room {
        if self.context.timing() == Timing::AsReady { Room::MayGrow } else { Room::Final }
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
            let (stager, results) = (Stager::new(self.context.clone()), self.results.0.clone());
            let (commit_mode, room) = (self.commit_mode(), self.room());
            self.in_flight += 1;
            rayon::spawn(move || {
                let _ = results.send(stage_frame(stager, ops, data.as_ref(), commit_mode, room));
            });
            self.collect(2 * rayon::current_num_threads(), sink)?;
        } else {
            self.apply_in_order(&ops, data.as_ref(), sink)?;
        }
        let (changes, bytes, age) = BATCH;
        if self.pending.len() >= changes
            || self.pending_bytes >= bytes
            || self.last_commit.elapsed() >= age
            || !self.stalled.is_empty() && self.stager.is_between_files()
        {
            self.advance(sink)?;
        }
        Ok(())
    }

    fn apply_in_order(
        &mut self,
        ops: &[Op],
        mut data: &[u8],
        sink: &mut dyn NoticeSink,
    ) -> io::Result<()> {
        for op in ops {
            let action = if let Op::Change(change) = op { Some(&change.action) } else { None };
            let leader = match action {
                Some(Action::HardLink(leader)) => Some(self.context.locate(leader.clone())?),
                _ => None,
            };
            let waits = |staged: &Staged| {
                leader.is_some() && !matches!(staged.operation, StagedOp::Place(StagedKind::Alias))
                    || matches!(
                        staged.operation,
                        StagedOp::Place(StagedKind::File { .. } | StagedKind::Other)
                    )
            };
            let is_behind = self.in_flight > 0 || !self.stalled.is_empty();
            if !is_independent(op) && (is_behind || self.pending.last().is_some_and(waits)) {
                self.advance(sink)?;
            }
            let lost = leader.filter(|leader| self.failed.contains(&leader.anchored));
            // A directory in the way may be about to be emptied by what is pending.
            let is_clear = lost.is_none() && (is_independent(op) || self.pending.is_empty());
            let commit_mode = if is_clear { self.commit_mode() } else { CommitMode::Batched };
            let room = self.room();
            let mut progress = take(&mut self.stager, op, &mut data, commit_mode, room)?;
            if let StageProgress::NeedsRoom = progress {
                self.commit_batch(sink)?;
                progress = take(&mut self.stager, op, &mut data, commit_mode, Room::Final)?;
            }
            if let StageProgress::Ended(mut taken) = progress {
                if let Some(leader) = lost {
                    let why = format!("not linked, since {} did not arrive", leader.name());
                    taken.ended = Some(Outcome::Failed(why.into()));
                }
                self.accept(*taken, sink);
            }
            if matches!(action, Some(Action::Put(Kind::Dir, _))) && !self.pending.is_empty() {
                self.advance(sink)?;
            }
        }
        if ops.iter().all(is_independent) { Ok(()) } else { self.advance(sink) }
    }

    /// Waits until no more than `most` frames are with the workers.
    pub(super) fn collect(&mut self, most: usize, sink: &mut dyn NoticeSink) -> io::Result<()> {
        while self.in_flight > 0 {
            let worked = if self.in_flight > most {
                self.results.1.recv().ok()
            } else {
                self.results.1.try_recv().ok()
            };
            let Some(worked) = worked else { break };
            self.in_flight -= 1;
            let (results, stalled) = worked?;
            self.stalled.extend(stalled);
            for taken in results {
                self.accept(taken, sink);
            }
        }
        Ok(())
    }

    /// Commits the batch, and then what had found no room, unless a file is still coming in.
    pub(super) fn advance(&mut self, sink: &mut dyn NoticeSink) -> io::Result<()> {
        self.commit_batch(sink)?;
        if self.stalled.is_empty() || !self.stager.is_between_files() {
            return Ok(());
        }
        for (ops, data) in std::mem::take(&mut self.stalled) {
            self.apply_in_order(&ops, &data, sink)?;
        }
        self.commit_batch(sink)
    }
}
