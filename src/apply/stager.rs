//! Turns a stream of operations into staged changes, checking each file's contents on the way.

use super::attrs;
use super::context::ApplyContext;
use super::stage::{Staged, StagedKind, StagedOp};
use crate::content::{Checksummer, ReadAt};
use crate::fs::{Cursor, FileReader, ResolvedPath, add_zeros, stat, xattrs};
use crate::job::{Flag, Timing};
use crate::model::{Action, Change, Checksum, Digest, Kind, Meta, Op, Outcome, Piece, State};
use crate::sys::{self, Heartbeat};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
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

    pub fn abandon(&mut self) {
        self.open = None;
    }

    /// A `Data` piece takes its bytes off the front of `data`. An error ends the session.
    pub fn take(&mut self, op: Op, data: &mut &[u8]) -> io::Result<Option<StagingResult>> {
        self.context.access.heartbeat.beat()?;
        let piece = match op {
            Op::Change(_) if self.open.is_some() => {
                return Err(violation("a change in the middle of a file"));
            }
            Op::Change(change) => return self.begin(change),
            Op::Piece(piece) => piece,
        };
        let (staged, writer) =
            self.open.as_mut().ok_or_else(|| violation("contents that belong to no file"))?;
        let written = match piece {
            Piece::Data(length) => {
                let bytes = data
                    .split_off(..length as usize)
                    .ok_or_else(|| violation("less data than it announced"))?;
                writer.as_mut().map(|writer| writer.write(bytes))
            }
            Piece::Copy { offset, length } => writer
                .as_mut()
                .map(|writer| writer.copy(&mut self.cursor, &staged.at, offset, length)),
            Piece::Hole(length) => {
                writer.as_mut().map(|writer| writer.skip(length, &staged.at.tree.heartbeat))
            }
            Piece::End(sum) => return Ok(self.end(Ok(sum))),
            Piece::Abandon(why) => return Ok(self.end(Err(Outcome::Failed(why)))),
        };
        if let Ok(Err(outcome)) = written {
            *writer = Err(outcome);
        }
        Ok(None)
    }

    fn end(&mut self, sum: Result<Checksum, Outcome>) -> Option<StagingResult> {
        let (staged, writer) = self.open.take()?;
        let result = sum.and_then(|sum| {
            let writer = writer?;
            writer.check(sum)?;
            Ok(writer.finish(&mut self.cursor, &staged)?)
        });
        Some(StagingResult::new(staged, result))
    }

    fn begin(&mut self, change: Change) -> io::Result<Option<StagingResult>> {
        let Change { id, place, action, expect, displaced } = change;
        let at = self.context.locate(place)?;
        if at.tree.options().has(Flag::Verify) {
            return Err(violation("a change for a rule that only verifies"));
        }
        if at.tree.options().has(Flag::Journal) || self.context.timing() == Timing::Atomic {
            if matches!(action, Action::Put(Kind::Dir, _)) {
                self.context.note_new(&at);
            }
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
            Action::Adjust(meta) => in_place(StagedOp::Adjust(Box::new(meta))),
            Action::Rename { from, expect } => {
                in_place(StagedOp::Rename { from: Box::new(self.context.locate(from)?), expect })
            }
            Action::Put(Kind::File { size }, meta) => {
                let writer = FileWriter::new(cursor, &mut staged, size, meta);
                self.open = Some((staged, writer.map_err(Outcome::from)));
                return Ok(None);
            }
            Action::Put(kind, meta) => {
                staged.create_other(cursor, &kind, &meta).map_err(Outcome::from)
            }
            Action::HardLink(leader) => staged
                .create_hard_link(cursor, &self.context.locate(leader)?)
                .map_err(Outcome::from),
            Action::Reuse { from, digest, meta } => {
                // Whatever went wrong, sending the file settles it.
                let reused = reuse(cursor, &mut staged, &self.context.locate(from)?, meta);
                reused.ok().filter(|found| *found == digest).map(drop).ok_or(Outcome::Stale)
            }
        };
        Ok(Some(StagingResult::new(staged, result)))
    }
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
    let as_it_is = state.stamp.links == 1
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
    let mut other = staged.context.cursor();
    let (dir, name) = other.parent(&anchored)?;
    let state = stat::look(dir, name, staged.at.tree.options())?.ok_or(io::ErrorKind::NotFound)?;
    let meta = Meta::of(&State { attrs: changes.over(&state.attrs), ..state.clone() });
    let mut copy = staged.scratch();
    match state.kind {
        Kind::File { .. } => {
            _ = stage_copy(
                cursor,
                &mut copy,
                &FileReader::at(dir, name, &staged.at.tree.heartbeat)?,
                meta,
            )?
        }
        kind => copy.create_other(cursor, &kind, &meta)?,
    }
    Ok(Some(copy))
}

/// Stages a copy of a file of this machine and returns its digest.
pub fn stage_copy(
    cursor: &mut Cursor,
    staged: &mut Staged,
    from: &FileReader,
    meta: Meta,
) -> io::Result<Digest> {
    let mut writer = FileWriter::new(cursor, staged, from.size, meta)?;
    let mut hasher = blake3::Hasher::new();
    from.each_chunk(|offset, bytes| {
        hasher.update(bytes);
        write_at(&writer.file, offset, bytes, writer.zeros)
    })?;
    writer.written = from.size;
    writer.finish(cursor, staged)?;
    Ok(Digest(hasher.finalize().into()))
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Zeros {
    Written,
    Holes,
}

pub fn write_at(file: &File, offset: u64, bytes: &[u8], zeros: Zeros) -> io::Result<()> {
    const BLOCK: usize = 4096;
    if zeros == Zeros::Written {
        return file.write_all_at(bytes, offset);
    }
    let (mut start, mut at) = (0, 0);
    while at < bytes.len() {
        let end = bytes.len().min(at + BLOCK - (offset as usize + at) % BLOCK);
        if bytes[at..end] == [0; BLOCK][..end - at] {
            file.write_all_at(&bytes[start..at], offset + start as u64)?;
            start = end;
        }
        at = end;
    }
    file.write_all_at(&bytes[start..], offset + start as u64)
}

/// A staged file that is being written.
struct FileWriter {
    file: File,
    meta: Meta,
    size: u64,
    written: u64,
    checksummer: Checksummer,
    zeros: Zeros,
    /// The file that is being replaced, once a piece has asked for its bytes.
    basis: Option<FileReader>,
}

impl FileWriter {
    fn new(cursor: &mut Cursor, staged: &mut Staged, size: u64, meta: Meta) -> io::Result<Self> {
        let zeros =
            if staged.at.tree.options().has(Flag::Sparse) { Zeros::Holes } else { Zeros::Written };
        let file = staged.create_file(cursor, size)?;
        Ok(Self {
            file,
            meta,
            size,
            written: 0,
            checksummer: Checksummer::new(size),
            zeros,
            basis: None,
        })
    }

    /// Takes the next `length` bytes of the file and returns where they start.
    fn claim(&mut self, length: u64) -> Result<u64, Outcome> {
        let end = self.written.checked_add(length).filter(|end| *end <= self.size);
        let end = end.ok_or_else(|| Outcome::Failed("more bytes came than the file has".into()))?;
        Ok(std::mem::replace(&mut self.written, end))
    }

    fn write(&mut self, bytes: &[u8]) -> Result<(), Outcome> {
        let offset = self.claim(bytes.len() as u64)?;
        self.checksummer.add(bytes);
        Ok(write_at(&self.file, offset, bytes, self.zeros)?)
    }

    fn skip(&mut self, length: u64, heartbeat: &Heartbeat) -> Result<(), Outcome> {
        if self.zeros != Zeros::Holes {
            return Err(Outcome::Failed("a hole came without the sparse option".into()));
        }
        self.claim(length)?;
        self.file.set_len(self.written)?;
        Ok(add_zeros(&mut self.checksummer, length, heartbeat)?)
    }

    fn copy(
        &mut self,
        cursor: &mut Cursor,
        at: &ResolvedPath,
        offset: u64,
        length: u64,
    ) -> Result<(), Outcome> {
        const CHUNK: u64 = 256 << 10;
        let start = self.claim(length)?;
        let basis = match &mut self.basis {
            Some(basis) => basis,
            none => none
                .insert(FileReader::open(cursor, &at.tree, &at.path).map_err(|_| Outcome::Stale)?),
        };
        let mut buffer = vec![0; length.min(CHUNK) as usize];
        for done in (0..length).step_by(CHUNK as usize) {
            let bytes = &mut buffer[..(length - done).min(CHUNK) as usize];
            basis.read_at(offset.saturating_add(done), bytes).map_err(|_| Outcome::Stale)?;
            self.checksummer.add(bytes);
            write_at(&self.file, start + done, bytes, self.zeros)?;
        }
        Ok(())
    }

    fn check(&self, sum: Checksum) -> Result<(), Outcome> {
        match &self.basis {
            _ if self.written == self.size && self.checksummer.finish() == sum => Ok(()),
            Some(_) => Err(Outcome::Stale),
            None => Err(Outcome::Failed("the contents were damaged on the way".into())),
        }
    }

    fn finish(self, cursor: &mut Cursor, staged: &Staged) -> io::Result<()> {
        if self.zeros == Zeros::Holes {
            self.file.set_len(self.size)?;
        }
        staged.set_attrs(cursor, self.file.as_fd(), &self.meta)?;
        sys::close(self.file)
    }
}
