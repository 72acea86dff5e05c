//! Copies a long range of a file of this machine into a staged file, faster than one thread would.
//!
//! The source may be changing, so the checksum is fed only with bytes that the copy is known to
//! hold. Either way of copying may stop early, and an ordinary copy of the rest then finds out why.

use crate::content::ReadAt;
use crate::fs::FileReader;
use crate::fs::read::CHUNK;
use crate::sys::PageSupply;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::Builder;

/// The most by which `on_two_threads` lengthens a file ahead of its writes.
const PART: u64 = 16 << 20;

pub struct RangeCopy<'a> {
    pub from: &'a FileReader,
    pub range: Range<u64>,
    pub to: &'a File,
    /// Where the range starts in `to`.
    pub place: u64,
}

impl RangeCopy<'_> {
    fn length(&self) -> u64 {
        self.range.end.saturating_sub(self.range.start)
    }

    /// No file system shares blocks for a range that has moved by a part of a block.
    pub fn may_share_blocks(&self) -> bool {
        const BLOCK: u64 = 4096;
        self.range.start % BLOCK == self.place % BLOCK
    }

    /// Has the kernel copy. What has arrived is read back for `take` while the next part is made.
    pub fn in_kernel(&self, mut take: impl FnMut(&[u8])) -> io::Result<()> {
        let (progress, reports) = channel();
        let copy = move || {
            let report = |done| _ = progress.send(done);
            self.from.copy_in_kernel(self.range.clone(), (self.to, self.place), report)
        };
        let (mut buffer, mut taken) = (vec![0; CHUNK as usize], 0);
        std::thread::scope(|scope| {
            let _ = Builder::new().spawn_scoped(scope, copy);
            for done in reports {
                while taken < done {
                    let bytes = &mut buffer[..(done - taken).min(CHUNK) as usize];
                    self.to.read_exact_at(bytes, self.place + taken)?;
                    take(bytes);
                    taken += bytes.len() as u64;
                }
            }
            Ok(())
        })
    }

    /// Reads and writes, which suits a range whose blocks cannot be shared.
    ///
    /// If a transfer is cut, the file's length tells how much has arrived. The two threads may lengthen
    /// it ahead of their writes, so they get only a part at a time.
    pub fn on_two_threads(&self, mut take: impl FnMut(&[u8]) + Send) -> io::Result<()> {
        for offset in (0..self.length()).step_by(PART as usize) {
            let (start, mut taken) = (self.range.start + offset, 0);
            let range = start..self.range.end.min(start + PART);
            let part = RangeCopy { range, place: self.place + offset, ..*self };
            part.in_turns(|bytes| {
                take(bytes);
                taken += bytes.len() as u64;
            });
            if taken < part.length() {
                return self.to.set_len(part.place + taken);
            }
        }
        Ok(())
    }

    /// Two threads copy alternate chunks, so that one reads while the other writes. They pass `take`
    /// back and forth, which keeps the chunks in order for it, and ends both if one of them stops.
    fn in_turns<T: FnMut(&[u8]) + Send>(&self, take: T) {
        let ((to_even, even_turns), (to_odd, odd_turns)) = (channel(), channel());
        let _ = to_even.send(take);
        let out = &SharedWriter::new(self.to, self.place..self.place + self.length());
        std::thread::scope(|scope| {
            let odd = move || self.alternate_chunks(CHUNK, out, odd_turns, to_even);
            let _ = Builder::new().spawn_scoped(scope, odd);
            self.alternate_chunks(0, out, even_turns, to_odd);
        });
    }

    fn alternate_chunks<T: FnMut(&[u8])>(
        &self,
        first: u64,
        out: &SharedWriter<'_>,
        turns: Receiver<T>,
        other: Sender<T>,
    ) -> Option<()> {
        let length = self.length();
        let mut buffer = vec![0; CHUNK as usize];
        for offset in (first..length).step_by(2 * CHUNK as usize) {
            let bytes = &mut buffer[..(length - offset).min(CHUNK) as usize];
            self.from.read_at(self.range.start + offset, bytes).ok()?;
            out.write_at(bytes, self.place + offset).ok()?;
            let mut take = turns.recv().ok()?;
            take(bytes);
            other.send(take).ok()?;
        }
        Some(())
    }
}

/// A file that two threads write, although the kernel lets only one at a time.
struct SharedWriter<'a> {
    file: &'a File,
    writers: AtomicUsize,
    pages: Option<PageSupply>,
}

impl<'a> SharedWriter<'a> {
    fn new(file: &'a File, range: Range<u64>) -> Self {
        const WORTH_A_MAPPING: u64 = 4 << 20;
        let is_long = range.end - range.start >= WORTH_A_MAPPING;
        let pages = is_long.then(|| PageSupply::of(file, range)).flatten();
        Self { file, writers: AtomicUsize::new(0), pages }
    }

    /// A thread that would wait for the other gets pages for later writes in the meantime.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        if let Some(pages) = &self.pages {
            while self.writers.load(Relaxed) > 0 && pages.allocate_more(offset + CHUNK) {}
        }
        self.writers.fetch_add(1, Relaxed);
        let written = self.file.write_all_at(bytes, offset);
        self.writers.fetch_sub(1, Relaxed);
        written
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::Heartbeat;

    /// Copies `range` of a file of `size` bytes, and returns how much of it was taken.
    fn taken_on_two_threads(size: u64, range: Range<u64>) -> u64 {
        let mut bytes = vec![0; size as usize];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes);
        let (source, to) = (tempfile::tempfile().unwrap(), tempfile::tempfile().unwrap());
        source.write_all_at(&bytes, 0).unwrap();
        let from = FileReader::of(&source, range.end, &Heartbeat::default()).unwrap();
        let (start, place, mut taken) = (range.start as usize, 7, Vec::new());
        RangeCopy { from: &from, range, to: &to, place }
            .on_two_threads(|chunk| taken.extend_from_slice(chunk))
            .unwrap();
        assert!(to.metadata().unwrap().len() <= place + taken.len() as u64);
        let mut written = vec![0; taken.len()];
        to.read_exact_at(&mut written, place).unwrap();
        assert!(taken == bytes[start..][..taken.len()] && written == taken);
        taken.len() as u64
    }

    #[test]
    fn chunks_are_taken_in_order_whichever_thread_has_the_last() {
        for length in [0, 1, CHUNK, CHUNK + 1, 4 * CHUNK, 5 * CHUNK - 1, 5 * CHUNK + 1] {
            assert_eq!(taken_on_two_threads(6 * CHUNK, 100..100 + length), length);
        }
    }

    #[test]
    fn a_long_range_is_copied_in_parts() {
        assert_eq!(taken_on_two_threads(PART + 200, 100..PART + 101), PART + 1);
        assert_eq!(taken_on_two_threads(PART + CHUNK + 9, 3..3 * PART), PART + CHUNK);
    }

    #[test]
    fn a_source_that_has_shrunk_stops_both_threads_at_its_last_whole_chunk() {
        for chunks in 0..5 {
            assert_eq!(taken_on_two_threads(chunks * CHUNK + 9, 3..8 * CHUNK), chunks * CHUNK);
        }
    }
}
