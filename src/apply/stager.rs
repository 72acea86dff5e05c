//! Turns a stream of operations into staged changes, checking each file's contents on the way.

use super::attrs;
use super::context::ApplyContext;
use super::file_writer::{FileWriter, stage_copy};
use super::stage::{Staged, StagedKind, StagedOp};
use crate::content::NameKey;
use crate::fs::AnchoredPath;
use crate::fs::{Cursor, FileReader, ResolvedPath, end_loan, stat, xattrs};
use crate::job::{Flag, Timing};
use crate::model::{
    Action, Change, Checksum, Digest, FileError, Kind, Loss, Meta, Op, Outcome, Piece, State,
};
use crate::sys;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

/// A change, and how it ended if it has.
pub struct StagingResult {
    pub staged: Staged,
    pub ended: Option<Outcome>,
}

impl StagingResult {
    fn new(staged: Staged, result: Result<(), Outcome>) -> Self {
        Self { staged, ended: result.err() }
    }
}

/// A smaller file is sent again from its start if its transfer is cut.
const SMALLEST_RESUMED: u64 = 16 << 20;

/// Whether there is more room to be had, by committing what is staged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Room {
    MayGrow,
    Final,
}

/// What has become of one operation.
pub enum StageProgress {
    /// The file has more pieces to come.
    Open,
    Ended(Box<StagingResult>),
    /// Nothing has happened, and the operation is to be given again when there is more room.
    NeedsRoom,
}

fn lacks_room<T>(result: &Result<T, Outcome>) -> bool {
    matches!(result, Err(Outcome::Failed(FileError::NoRoom(_))))
}

pub struct Stager {
    context: Arc<ApplyContext>,
    pub cursor: Cursor,
    /// The file whose pieces are coming. After a failure they are passed over.
    open: Option<(Staged, Result<FileWriter, Outcome>)>,
}

fn violation(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the client sent {what}"))
}

impl Stager {
    pub fn new(context: Arc<ApplyContext>) -> Self {
        Self { cursor: context.cursor(), context, open: None }
    }

    pub fn is_between_files(&self) -> bool {
        self.open.is_none()
    }

    /// Gives up the file in hand. What has arrived of a large one is kept.
    pub fn abandon(&mut self) {
        if let Some((mut staged, Ok(_))) = self.open.take() {
            staged.keep_as_partial(&mut self.cursor);
        }
    }

    /// A `Data` piece takes its bytes off the front of `data`. An error ends the session.
    pub fn take(&mut self, op: &Op, data: &mut &[u8], room: Room) -> io::Result<StageProgress> {
        self.context.access.heartbeat.beat()?;
        let piece = match op {
            Op::Change(_) if self.open.is_some() => {
                return Err(violation("a change in the middle of a file"));
            }
            Op::Change(change) => return self.begin(change.clone(), room),
            Op::Piece(piece) => piece,
        };
        let (staged, writer) =
            self.open.as_mut().ok_or_else(|| violation("contents that belong to no file"))?;
        let length = match piece {
            Piece::Data(length) => *length as usize,
            Piece::Copy { .. } | Piece::Hole(_) | Piece::Lent { .. } => 0,
            Piece::End(sum) => return Ok(self.end(Ok(*sum))),
            Piece::Abandon(why) => return Ok(self.end(Err(Outcome::Failed(why.clone())))),
        };
        let (bytes, rest) = data
            .split_at_checked(length)
            .ok_or_else(|| violation("less data than it announced"))?;
        while let Ok(open) = writer {
            let written = match *piece {
                Piece::Copy { offset, length } => {
                    open.copy(&mut self.cursor, &staged.at, offset, length)
                }
                Piece::Lent { ticket, length } => {
                    open.copy_lent(&mut self.cursor, &staged.at, ticket, length)
                }
                Piece::Hole(length) => open.skip(length, &staged.at.tree.heartbeat),
                _ => open.write(bytes),
            };
            match written {
                Ok(()) => break,
                _ if lacks_room(&written) && room == Room::MayGrow => {
                    return Ok(StageProgress::NeedsRoom);
                }
                // Resuming must not fail where starting again would not.
                _ if lacks_room(&written) && staged.discard_partial(&mut self.cursor) => {
                    if open.is_resuming() {
                        *writer = Err(Outcome::Stale);
                    }
                }
                Err(outcome) => *writer = Err(outcome),
            }
        }
        if let Piece::Lent { ticket, .. } = *piece {
            end_loan(ticket);
        }
        *data = rest;
        Ok(StageProgress::Open)
    }

    fn end(&mut self, sum: Result<Checksum, Outcome>) -> StageProgress {
        let Some((mut staged, writer)) = self.open.take() else { return StageProgress::Open };
        let result = sum.and_then(|sum| {
            let writer = writer?;
            writer.check(sum)?;
            Ok(writer.finish(&mut self.cursor, &mut staged)?)
        });
        if let (Ok(()), StagedOp::Place(StagedKind::File { size: SMALLEST_RESUMED.. })) =
            (&result, &staged.operation)
        {
            staged.discard_partial(&mut self.cursor);
        }
        StageProgress::Ended(Box::new(StagingResult::new(staged, result)))
    }

    fn begin(&mut self, change: Change, room: Room) -> io::Result<StageProgress> {
        let Change { id, place, action, expect, displaced } = change;
        let at = self.context.locate(place)?;
        if at.tree.options().has(Flag::Verify) {
            return Err(violation("a change for a rule that only verifies"));
        }
        if matches!(action, Action::Put(Kind::Dir, _)) {
            self.context.note_new(&at);
        }
        if at.tree.options().has(Flag::Journal) || self.context.timing() == Timing::Atomic {
            let touched = matches!(action, Action::Touch(_)).then(|| at.clone());
            for dir in at.parent().into_iter().chain(touched) {
                self.context.note_time(&mut self.context.cursor(), dir);
            }
        }
        let mut staged = Staged::new(self.context.clone(), id, at, expect, displaced);
        let cursor = &mut self.cursor;
        let mut in_place = |operation| {
            staged.operation = operation;
            Ok(())
        };
        let result = match action {
            Action::Remove => in_place(StagedOp::Remove),
            Action::Touch(time) => in_place(StagedOp::Touch(time)),
            Action::Respell(old) => in_place(StagedOp::Respell(old)),
            Action::Adjust(meta) => in_place(StagedOp::Adjust(Box::new(meta))),
            Action::Rename { from, expect } => {
                in_place(StagedOp::Rename { from: Box::new(self.context.locate(from)?), expect })
            }
            Action::Put(Kind::File { size }, meta) => {
                let options = staged.at.tree.options();
                if size >= SMALLEST_RESUMED
                    && !options.has(Flag::NoResume)
                    && !options.has(Flag::NoDelta)
                {
                    staged.resumable =
                        staged.at.anchored.path.name().map(|name| NameKey::of(&name));
                }
                let writer =
                    FileWriter::new(cursor, &mut staged, size, meta).map_err(Outcome::from);
                if lacks_room(&writer) && room == Room::MayGrow {
                    return Ok(StageProgress::NeedsRoom);
                }
                self.open = Some((staged, writer));
                return Ok(StageProgress::Open);
            }
            Action::Put(kind, meta) => {
                staged.create_other(cursor, &kind, &meta).map_err(Outcome::from)
            }
            Action::HardLink(leader) => {
                link_or_copy(cursor, &mut staged, &self.context.locate(leader)?)
                    .map_err(Outcome::from)
            }
            Action::Reuse { from, digest, meta } => {
                // Whatever went wrong, sending the file settles it.
                let reused = reuse(cursor, &mut staged, &self.context.locate(from)?, meta);
                reused.ok().filter(|found| *found == digest).map(drop).ok_or(Outcome::Stale)
            }
        };
        if lacks_room(&result) && room == Room::MayGrow {
            return Ok(StageProgress::NeedsRoom);
        }
        Ok(StageProgress::Ended(Box::new(StagingResult::new(staged, result))))
    }
}

/// Stages a further name for `leader` or, across mounts and where there are no hard links, a copy.
fn link_or_copy(cursor: &mut Cursor, staged: &mut Staged, leader: &ResolvedPath) -> io::Result<()> {
    let Err(error) = staged.create_hard_link(cursor, leader) else { return Ok(()) };
    let (anchored, options) = (cursor.as_staged(&leader.anchored), staged.at.tree.options());
    let volume =
        staged.at.anchored.parent().and_then(|dir| staged.context.prober.volume(&dir, options));
    let is_impossible =
        matches!(error.kind(), io::ErrorKind::CrossesDevices | io::ErrorKind::TooManyLinks)
            || volume.is_some_and(|volume| volume.keeps.lacks.has(Loss::HardLinks));
    if is_impossible {
        stage_likeness(cursor, staged, &anchored, &Meta::default())
    } else {
        Err(error)
    }
}

/// Stages a copy of what is at `from`, with these changes to its attributes.
fn stage_likeness(
    cursor: &mut Cursor,
    staged: &mut Staged,
    from: &AnchoredPath,
    changes: &Meta,
) -> io::Result<()> {
    let mut other = staged.context.cursor();
    let (dir, name) = other.parent(from)?;
    let state = stat::look(dir, name, staged.at.tree.options())?.ok_or(io::ErrorKind::NotFound)?;
    let meta = Meta::of(&State { attrs: changes.over(&state.attrs), ..state.clone() });
    match state.kind {
        Kind::File { .. } => {
            let file = FileReader::at(dir, name, &staged.at.tree.heartbeat)?;
            stage_copy(cursor, staged, &file, meta).map(drop)
        }
        kind => staged.create_other(cursor, &kind, &meta),
    }
}

/// A copy of the file that `staged` is about to be written into, under a staging name.
pub fn copy_of_target(staged: &Staged) -> io::Result<Staged> {
    let mut copy = staged.scratch();
    stage_likeness(&mut staged.context.cursor(), &mut copy, &staged.at.anchored, &Meta::default())?;
    Ok(copy)
}

/// Stages the file at `from` and returns the digest of what was staged.
fn reuse(
    cursor: &mut Cursor,
    staged: &mut Staged,
    from: &ResolvedPath,
    meta: Meta,
) -> io::Result<Digest> {
    let options = from.tree.options();
    let mut other = Cursor::default();
    let (dir, name) = other.parent(&from.anchored)?;
    let state = stat::look(dir, name, options)?.ok_or(io::ErrorKind::NotFound)?;
    // A link is free, but only if nothing about the inode has to change and nobody else keeps it.
    // It is the live file too, so it must not be shown to a command, or be kept waiting.
    // The old name may outlast the run, and two-way would then take a write to it for an edit of
    // the new one. A file that replaces another gets that one's label, or its inode.
    let target = cursor.parent(&staged.at.anchored).and_then(|(dir, name)| sys::lstat(dir, name));
    let as_it_is = state.stamp.links == 1
        && matches!(target, Ok(None))
        && !options.has(Flag::TwoWay)
        && !options.has(Flag::Journal)
        && staged.context.timing() == Timing::AsReady
        && !staged.context.vets.load(Ordering::Relaxed)
        && attrs::are_set(&state, &meta, options)
        && (meta.xattrs.is_some()
            || xattrs::are_as_new(dir, name, cursor.parent(&staged.at.anchored)?.0));
    if as_it_is && staged.create_alias(cursor, dir, name).is_ok() {
        let (dir, _) = cursor.parent(&staged.at.anchored)?;
        return FileReader::at(
            dir,
            staged.temp.as_deref().unwrap_or_default(),
            &from.tree.heartbeat,
        )?
        .digest();
    }
    stage_copy(cursor, staged, &FileReader::at(dir, name, &from.tree.heartbeat)?, meta)
}

/// A copy of what `staged` would leave at its path, for a change that has no file of its own:
/// a command that wrote to the one that it has would write to a live file.
pub fn copy_to_vet(cursor: &mut Cursor, staged: &Staged) -> io::Result<Option<Staged>> {
    let (anchored, changes) = match (&staged.operation, staged.temp_path()) {
        (StagedOp::Place(StagedKind::Alias), Some(alias)) => (alias, &Meta::default()),
        (StagedOp::Adjust(meta), _) => (staged.at.anchored.clone(), &**meta),
        (StagedOp::Rename { from, .. }, _) => (from.anchored.clone(), &Meta::default()),
        _ => return Ok(None),
    };
    let mut copy = staged.scratch();
    stage_likeness(cursor, &mut copy, &anchored, changes)?;
    Ok(Some(copy))
}
