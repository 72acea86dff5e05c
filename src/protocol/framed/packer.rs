//! Packs many small things into few frames.

use super::frame::Distance;
use super::frame::Sender;
use crate::content::PieceSink;
use crate::model::{Bytes, Piece};
use crate::report::{Count, Counters, HostActivity};
use serde::Serialize;
use std::io;

/// Small enough to stay in a processor's cache between being read, hashed and written.
const FRAME_DATA: usize = 256 << 10;
/// By the items' upper bounds on their size. A frame is also what one worker takes at a time.
const FRAME_MESSAGE: usize = 160 << 10;

/// Sends `items` in as many messages as they need.
pub fn in_batches<T, M: Serialize>(
    sender: &mut Sender,
    items: impl IntoIterator<Item = T>,
    encoded_len: impl Fn(&T) -> usize,
    wrap: fn(Vec<T>) -> M,
) -> io::Result<()> {
    let mut packer = Packer::new(sender, wrap, None);
    items.into_iter().try_for_each(|item| packer.push(encoded_len(&item), item))?;
    packer.flush()
}

pub struct Packer<'a, T, M> {
    sender: &'a mut Sender,
    wrap: fn(Vec<T>) -> M,
    counters: Option<&'a Counters>,
    items: Vec<T>,
    encoded_len: usize,
    data: Vec<u8>,
    used: usize,
    file: OpenFile,
}

/// Where the file that is being packed began.
enum OpenFile {
    None,
    InThisFrame { items: usize, used: usize },
    Earlier,
}

impl<'a, T, M: Serialize> Packer<'a, T, M> {
    pub fn new(
        sender: &'a mut Sender,
        wrap: fn(Vec<T>) -> M,
        counters: Option<&'a Counters>,
    ) -> Self {
        Self {
            sender,
            wrap,
            counters,
            items: Vec::new(),
            encoded_len: 0,
            data: Vec::new(),
            used: 0,
            file: OpenFile::None,
        }
    }

    pub fn push(&mut self, encoded_len: usize, item: T) -> io::Result<()> {
        if self.encoded_len + encoded_len > FRAME_MESSAGE {
            self.flush()?;
        }
        self.encoded_len += encoded_len;
        self.items.push(item);
        Ok(())
    }

    /// Tells the progress display which file is being sent. `name` is called for a frame's first
    /// file and for large ones.
    pub fn announce(&self, size: u64, name: impl FnOnce() -> Bytes) {
        if let Some(counters) = self.counters
            && (self.used == 0 || size >= FRAME_DATA as u64 / 8)
        {
            counters.begin(HostActivity::Transferring(name()));
        }
    }

    /// Begins a file with `first`, in a new frame unless all of it fits this one. A frame of
    /// whole files can be handed to any worker.
    pub fn start_file(&mut self, size: u64, first: Option<(usize, T)>) -> io::Result<()> {
        let encoded_len = first.as_ref().map_or(0, |(encoded_len, _)| *encoded_len);
        if size > (FRAME_DATA - self.used) as u64
            || self.encoded_len + encoded_len + 1024 > FRAME_MESSAGE
        {
            self.flush()?;
        }
        first.into_iter().try_for_each(|(encoded_len, item)| self.push(encoded_len, item))?;
        self.file = OpenFile::InThisFrame { items: self.items.len(), used: self.used };
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        if self.items.is_empty() {
            return Ok(());
        }
        if !matches!(self.file, OpenFile::None) {
            self.file = OpenFile::Earlier;
        }
        let (items, used) = (std::mem::take(&mut self.items), std::mem::take(&mut self.used));
        self.encoded_len = 0;
        if let Some(counters) = self.counters {
            counters.add(Count::Bytes, used as u64);
        }
        self.sender.send_with(&(self.wrap)(items), &self.data[..used])
    }
}

impl<T: From<Piece>, M: Serialize> PieceSink for Packer<'_, T, M> {
    fn room(&mut self, wanted: u64) -> io::Result<&mut [u8]> {
        if self.used == FRAME_DATA || self.encoded_len + 32 > FRAME_MESSAGE {
            self.flush()?;
        }
        let end = self.used + wanted.min((FRAME_DATA - self.used) as u64) as usize;
        if self.data.len() < end {
            self.data.resize(end, 0);
        }
        Ok(&mut self.data[self.used..end])
    }

    fn takes_loans(&self) -> bool {
        self.sender.distance == Distance::SameProcess
    }

    fn put(&mut self, piece: Piece) -> io::Result<()> {
        // What was read may not be the file that was meant, so it does not leave if it need not.
        if let (Piece::Abandon(_), OpenFile::InThisFrame { items, used }) = (&piece, &self.file) {
            self.items.truncate(*items);
            self.used = *used;
        }
        let (length, is_last) = match &piece {
            Piece::Data(length) => (*length as usize, false),
            Piece::Copy { .. } | Piece::Hole(_) => (0, false),
            Piece::Lent { length, .. } => {
                self.counters.inspect(|counters| counters.add(Count::Bytes, *length));
                // So that it goes as soon as it ends, and few files are open at a time.
                self.file = OpenFile::Earlier;
                (0, false)
            }
            Piece::End(_) | Piece::Abandon(_) => (0, true),
        };
        self.push(32, piece.into())?;
        self.used += length;
        if is_last && matches!(std::mem::replace(&mut self.file, OpenFile::None), OpenFile::Earlier)
        {
            self.flush()?;
        }
        Ok(())
    }
}
