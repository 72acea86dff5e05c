//! Writes the contents of a staged file: from the pieces that a client sends, or from a file here.

use super::page_helper::PageHelper;
use super::range_copy::RangeCopy;
use super::stage::Staged;
use crate::content::{Checksummer, ReadAt};
use crate::fs::read::{CHUNK, ClosedLater};
use crate::fs::{Basis, Cursor, FileReader, ResolvedPath, add_zeros, open_loan};
use crate::job::Flag;
use crate::model::{Checksum, Digest, Meta, Outcome, annotate};
use crate::sys::{self, Heartbeat};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::time::Instant;

/// A second thread, or reading back what the kernel has copied, pays only for this much.
const SMALLEST_LONG_COPY: u64 = 256 << 10;

/// Stages a copy of a file of this machine and returns its digest.
pub fn stage_copy(
    cursor: &mut Cursor,
    staged: &mut Staged,
    from: &FileReader,
    meta: Meta,
) -> io::Result<Digest> {
    let mut writer = FileWriter::new(cursor, staged, from.size, meta)?;
    if writer.zeros == Zeros::Written
        && from.size >= SMALLEST_LONG_COPY
        && from.copy_into(&writer.file)
    {
        writer.file.set_len(from.size)?;
        let digest =
            FileReader::of(&writer.file, from.size, &staged.at.tree.heartbeat)?.digest()?;
        return writer.finish(cursor, staged).map(|()| digest);
    }
    // What fitted with its holes must fit again.
    if from.data_ranges().map(|data| data.end - data.start).sum::<u64>() < from.size {
        writer.zeros = Zeros::Holes;
    }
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

fn source_has_changed() -> Outcome {
    Outcome::Failed("its source changed during the run".into())
}

/// A staged file that is being written.
pub(super) struct FileWriter {
    file: File,
    meta: Meta,
    size: u64,
    written: u64,
    checksummer: Checksummer,
    zeros: Zeros,
    /// Opened once a piece has asked for its bytes.
    basis: Option<Basis>,
    /// How much of the piece in hand was written before the room ran out.
    copied: u64,
    /// Whether the basis is the source itself.
    is_lent: bool,
    page_helper: PageHelper,
}

impl FileWriter {
    pub fn new(
        cursor: &mut Cursor,
        staged: &mut Staged,
        size: u64,
        meta: Meta,
    ) -> io::Result<Self> {
        let options = *staged.at.tree.options();
        let zeros = if options.has(Flag::Sparse) { Zeros::Holes } else { Zeros::Written };
        staged.in_place = options.has(Flag::InPlace).then(|| Box::new(meta.clone()));
        let file = staged.create_file(cursor, size)?;
        let checksummer = Checksummer::new(size);
        Ok(Self {
            file,
            meta,
            size,
            written: 0,
            checksummer,
            zeros,
            basis: None,
            copied: 0,
            is_lent: false,
            page_helper: PageHelper::default(),
        })
    }

    pub fn is_resuming(&self) -> bool {
        self.basis.as_ref().is_some_and(|basis| basis.partial.is_some())
    }

    fn check_length(&self, length: u64) -> Result<(), Outcome> {
        match self.written.checked_add(length) {
            Some(end) if end <= self.size => Ok(()),
            _ => Err(Outcome::Failed("more bytes came than the file has".into())),
        }
    }

    /// Like `copy`, it may be called again for the same piece after a failure.
    pub fn write(&mut self, bytes: &[u8]) -> Result<(), Outcome> {
        self.check_length(bytes.len() as u64)?;
        let (started, range) = (Instant::now(), self.written..self.written + bytes.len() as u64);
        write_at(&self.file, self.written, bytes, self.zeros)?;
        if self.zeros == Zeros::Written {
            self.page_helper.note_write(&self.file, self.size, range, started.elapsed());
        }
        self.checksummer.add(bytes);
        self.written += bytes.len() as u64;
        Ok(())
    }

    pub fn skip(&mut self, length: u64, heartbeat: &Heartbeat) -> Result<(), Outcome> {
        if self.zeros != Zeros::Holes {
            return Err(Outcome::Failed("a hole came without the sparse option".into()));
        }
        self.check_length(length)?;
        self.file.set_len(self.written + length)?;
        self.written += length;
        Ok(add_zeros(&mut self.checksummer, length, heartbeat)?)
    }

    pub fn copy(
        &mut self,
        cursor: &mut Cursor,
        at: &ResolvedPath,
        offset: u64,
        length: u64,
    ) -> Result<(), Outcome> {
        self.check_length(length.saturating_sub(self.copied))?;
        if self.basis.is_none() {
            self.basis = Some(Basis::open(cursor, at).map_err(|_| Outcome::Stale)?);
        }
        if self.zeros == Zeros::Written && length - self.copied >= SMALLEST_LONG_COPY {
            self.copy_long(at, offset.saturating_add(self.copied), length - self.copied)?;
        }
        let mut buffer = vec![0; (length - self.copied).min(CHUNK) as usize];
        while self.copied < length {
            let bytes = &mut buffer[..(length - self.copied).min(CHUNK) as usize];
            let basis = self.basis.as_ref().ok_or(Outcome::Stale)?;
            basis.read_at(offset.saturating_add(self.copied), bytes).map_err(|_| Outcome::Stale)?;
            self.write(bytes)?;
            self.copied += bytes.len() as u64;
        }
        self.copied = 0;
        Ok(())
    }

    /// Copies as much of a range of the basis as a faster way will.
    fn copy_long(&mut self, at: &ResolvedPath, offset: u64, length: u64) -> io::Result<()> {
        let Self { file, written, copied, checksummer, basis, .. } = self;
        let Some((from, offset)) = basis.as_ref().and_then(|basis| basis.part_at(offset)) else {
            return Ok(());
        };
        let range = offset..from.size.min(offset.saturating_add(length));
        let copy = RangeCopy { from, range, to: file, place: *written };
        let take = |bytes: &[u8]| {
            checksummer.add(bytes);
            *written += bytes.len() as u64;
            *copied += bytes.len() as u64;
        };
        // The kernel is the slower unless it shares the blocks, or has a file server copy them.
        let may_be_remote =
            || at.anchored.parent().is_some_and(|dir| sys::may_be_shared(dir.full().as_path()));
        if copy.may_share_blocks() || may_be_remote() {
            return copy.in_kernel(take);
        }
        copy.on_two_threads(take)
    }

    pub fn copy_lent(
        &mut self,
        cursor: &mut Cursor,
        at: &ResolvedPath,
        ticket: u64,
        length: u64,
    ) -> Result<(), Outcome> {
        let source = open_loan(ticket).map_err(|error| annotate(error, "its source"))?;
        (self.basis, self.is_lent) = (Some(Basis { partial: None, old: Some(source) }), true);
        match self.copy(cursor, at, 0, length) {
            Err(Outcome::Stale) => Err(source_has_changed()),
            result => result,
        }
    }

    pub fn check(&self, sum: Checksum) -> Result<(), Outcome> {
        match &self.basis {
            _ if self.written == self.size && self.checksummer.finish() == sum => Ok(()),
            Some(_) if self.is_lent => Err(source_has_changed()),
            Some(_) => Err(Outcome::Stale),
            None => Err(Outcome::Failed("the contents were damaged on the way".into())),
        }
    }

    pub fn finish(self, cursor: &mut Cursor, staged: &mut Staged) -> io::Result<()> {
        drop(self.page_helper);
        if let (Some(old), Some(dir)) =
            (self.basis.and_then(|it| it.old), staged.at.anchored.parent())
        {
            staged.replaced = ClosedLater::of(old, &dir.full()).filter(|_| !self.is_lent);
        }
        if self.zeros == Zeros::Holes {
            self.file.set_len(self.size)?;
        }
        staged.set_attrs(cursor, Some(self.file.as_fd()), &self.meta)?;
        sys::close(self.file)
    }
}
