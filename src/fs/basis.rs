//! The bytes that a host has for a file already, from which a delta copies.

use super::cursor::Cursor;
use super::read::FileReader;
use super::root::ResolvedPath;
use super::temp;
use crate::content::{NameKey, ReadAt, SharedRange, Signature, delta};
use crate::sys;
use std::io;

/// What arrived in a transfer that was cut, followed by the file that is being replaced. Either may
/// be missing. If one changes between the search and the copying, the checksum tells.
pub struct Basis {
    pub partial: Option<FileReader>,
    pub old: Option<FileReader>,
}

impl Basis {
    pub fn open(cursor: &mut Cursor, at: &ResolvedPath) -> io::Result<Self> {
        let (dir, name) = cursor.parent(&at.anchored)?;
        let open = |name: &[u8]| FileReader::at(dir, name, &at.tree.heartbeat).ok();
        let partial = temp::partial_name(NameKey::of(name));
        let is_trusted =
            sys::lstat(dir, &partial)?.is_some_and(|found| temp::is_ours_alone(&found));
        Ok(Self { partial: is_trusted.then(|| open(&partial)).flatten(), old: open(name) })
    }

    fn parts(&self) -> impl Iterator<Item = &FileReader> {
        self.partial.iter().chain(&self.old)
    }

    /// The file that has the byte at `offset`, and where it has it.
    pub fn part_at(&self, mut offset: u64) -> Option<(&FileReader, u64)> {
        for part in self.parts() {
            match offset.checked_sub(part.size) {
                Some(beyond) => offset = beyond,
                None => return Some((part, offset)),
            }
        }
        None
    }

    pub fn search(&self, signature: &Signature) -> io::Result<Vec<SharedRange>> {
        delta::search(self, self.parts().map(|part| part.size).sum(), signature)
    }
}

impl ReadAt for Basis {
    fn read_at(&self, mut offset: u64, mut into: &mut [u8]) -> io::Result<()> {
        for part in self.parts() {
            let length = part.size.saturating_sub(offset).min(into.len() as u64) as usize;
            let (bytes, rest) = into.split_at_mut(length);
            part.read_at(offset, bytes)?;
            (offset, into) = (offset.saturating_sub(part.size), rest);
        }
        if into.is_empty() { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }
}
