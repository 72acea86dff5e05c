//! Reads files: whatever is at a name, or just the version that a scan saw.

use super::cursor::Cursor;
use super::root::ResolvedRoot;
use super::stat;
use crate::content::{PieceSink, ReadAt};
use crate::job::{MAX_TEXT, Text, TextError};
use crate::model::{Bytes, Digest, FileError, Piece, RelPath, State, cause};
use crate::sys::{self, FileType, Heartbeat, Links, OsError, Stat};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;

/// So much is read at a time, which a processor's cache holds.
pub const CHUNK: u64 = 256 << 10;

/// A source is no longer the version that was to be sent.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct SourceChanged(pub &'static str);

pub(super) fn changed() -> io::Error {
    io::Error::other(SourceChanged("it changed during the run"))
}

/// Whether a source could not be read because it has been edited or deleted since the scan.
pub fn is_outdated(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::NotFound
        || error.get_ref().is_some_and(|it| it.is::<SourceChanged>())
}

pub fn too_large(largest: u64) -> FileError {
    format!("it is larger than {} MiB", largest >> 20).into()
}

/// An open regular file.
pub struct FileReader {
    pub(super) file: File,
    pub size: u64,
    pub(super) heartbeat: Heartbeat,
}

impl ReadAt for FileReader {
    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.heartbeat.beat()?;
        match self.file.read_exact_at(into, offset) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(changed()),
            other => other,
        }
    }
}

impl FileReader {
    /// Reads the first `size` bytes of a file that is open already.
    pub fn of(file: &File, size: u64, heartbeat: &Heartbeat) -> io::Result<Self> {
        Ok(Self { file: file.try_clone()?, size, heartbeat: heartbeat.clone() })
    }

    /// Opens whatever regular file is at `name` now.
    pub fn at(dir: BorrowedFd<'_>, name: &[u8], heartbeat: &Heartbeat) -> io::Result<Self> {
        let regular = |stat: Stat| match stat.file_type() {
            FileType::RegularFile => Ok(stat),
            _ => Err(io::Error::other("not a regular file")),
        };
        // Opening a device can have effects of its own.
        regular(sys::lstat(dir, name)?.ok_or(OsError::NotFound)?)?;
        let file = File::from(sys::open_to_read(dir, name, Links::Refuse)?);
        Ok(Self { size: regular(sys::fstat(&file)?)?.size(), file, heartbeat: heartbeat.clone() })
    }

    pub fn open(cursor: &mut Cursor, tree: &ResolvedRoot, path: &RelPath) -> io::Result<Self> {
        let anchored = tree.anchor(path);
        let (dir, name) = cursor.parent(&anchored)?;
        Self::at(dir, name, &tree.heartbeat)
    }

    pub fn digest(&self) -> io::Result<Digest> {
        let mut hasher = blake3::Hasher::new();
        self.each_chunk(|_, bytes| {
            hasher.update(bytes);
            Ok(())
        })?;
        Ok(Digest(hasher.finalize().into()))
    }

    /// Has the kernel copy a range to `place` in `to`, and tells `progress` how much is there each
    /// time. It stops early where the kernel cannot go on, and returns how far it has come.
    pub fn copy_in_kernel(
        &self,
        range: Range<u64>,
        (to, place): (&File, u64),
        mut progress: impl FnMut(u64),
    ) -> u64 {
        // Blocks are shared only by calls that start on one, so each call but the last ends on one.
        const BLOCK: u64 = 64 << 10;
        const STRIDE: u64 = 2 << 20;
        let (length, mut done) = (range.end.saturating_sub(range.start), 0);
        while done < length && self.heartbeat.beat().is_ok() {
            let step = match (place + done) % BLOCK {
                0 => STRIDE,
                within => BLOCK - within,
            };
            let from = (&self.file, range.start + done);
            match sys::copy_range(from, (to, place + done), step.min(length - done)) {
                0 => break,
                more => done += more,
            }
            progress(done);
        }
        done
    }

    /// Copies all of it to the empty file `to`, with its holes. Says whether the kernel could.
    pub fn copy_into(&self, to: &File) -> bool {
        self.data_ranges().all(|data| {
            self.copy_in_kernel(data.clone(), (to, data.start), drop) == data.end - data.start
        })
    }

    /// The parts of the file that are not holes.
    pub fn data_ranges(&self) -> impl Iterator<Item = Range<u64>> {
        let mut offset = 0;
        std::iter::from_fn(move || {
            let (start, end) = sys::next_data(&self.file, offset, self.size);
            let data = start.max(offset)..end.min(self.size);
            offset = data.end;
            (!data.is_empty()).then_some(data)
        })
    }

    pub fn each_chunk(&self, mut take: impl FnMut(u64, &[u8]) -> io::Result<()>) -> io::Result<()> {
        let mut buffer = vec![0; self.size.min(CHUNK) as usize];
        for offset in (0..self.size).step_by(CHUNK as usize) {
            let bytes = &mut buffer[..(self.size - offset).min(CHUNK) as usize];
            self.read_at(offset, bytes)?;
            take(offset, bytes)?;
        }
        Ok(())
    }
}

/// A file that is kept open while it is replaced, and then closed by another thread. The system frees
/// its blocks only then, and nobody has to wait for that.
pub struct ClosedLater(Option<File>);

impl ClosedLater {
    /// Nothing if the file is small, or its room may be needed at once.
    pub fn of(file: FileReader, dir: &Bytes) -> Option<Self> {
        const SMALLEST: u64 = 16 << 20;
        let has_room =
            || sys::free_space(file.file.as_fd()).is_ok_and(|free| free.bytes / 4 > file.size);
        // A file system that others share would keep an open file under a made-up name.
        let is_local = || !sys::may_be_shared(dir.as_path());
        (file.size >= SMALLEST && has_room() && is_local()).then(|| Self(Some(file.file)))
    }
}

impl Drop for ClosedLater {
    fn drop(&mut self) {
        let file = self.0.take();
        // If there is no thread to be had, it is closed here.
        let _ = std::thread::Builder::new().spawn(move || drop(file));
    }
}

/// A file as a scan saw it. Whatever is read through this is that version, or an error.
#[derive(Clone, Copy)]
pub struct ScannedFile<'a> {
    pub tree: &'a ResolvedRoot,
    pub path: &'a RelPath,
    pub state: &'a State,
}

impl ScannedFile<'_> {
    pub fn read<T>(
        &self,
        cursor: &mut Cursor,
        read: impl FnOnce(&FileReader) -> io::Result<T>,
    ) -> io::Result<T> {
        let anchored = self.tree.anchor(self.path);
        let (dir, name) = cursor.parent(&anchored)?;
        let file = File::from(sys::open_to_read(dir, name, anchored.links)?);
        let reader = FileReader {
            file,
            size: self.state.kind.size().ok_or_else(changed)?,
            heartbeat: self.tree.heartbeat.clone(),
        };
        let result = read(&reader)?;
        if stat::is_still(self.state, &sys::fstat(&reader.file)?) {
            Ok(result)
        } else {
            Err(changed())
        }
    }

    pub fn digest(&self, cursor: &mut Cursor) -> io::Result<Digest> {
        self.read(cursor, FileReader::digest)
    }

    /// All of it, unless it has more than `largest` bytes.
    pub fn contents(&self, largest: u64) -> Result<Vec<u8>, FileError> {
        let size = self
            .state
            .kind
            .size()
            .filter(|size| *size <= largest)
            .ok_or_else(|| too_large(largest))?;
        let mut bytes = vec![0; size as usize];
        self.read(&mut Cursor::default(), |reader| reader.read_at(0, &mut bytes))?;
        Ok(bytes)
    }

    pub fn unreadable(&self, error: &io::Error) -> FileError {
        FileError::from(error).about(format_args!("cannot read {}", self.tree.root.name(self.path)))
    }

    /// Ends the file's pieces with the reason why it cannot be sent.
    pub fn abandon(&self, error: &io::Error, sink: &mut impl PieceSink) -> io::Result<()> {
        self.tree.heartbeat.cancel.check()?;
        sink.put(Piece::Abandon(self.unreadable(error)))
    }
}

/// Why a file that people edit cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum ReadTextError {
    #[error("{name}: {}", cause(.error))]
    Unreadable { name: Bytes, error: io::Error },
    #[error(transparent)]
    Malformed(#[from] TextError),
}

/// Reads a file that people edit, or standard input for `-`.
pub fn text(name: &Bytes) -> Result<Text, ReadTextError> {
    use std::io::Read;
    let input: io::Result<Box<dyn Read>> = match &name[..] {
        b"-" => Ok(Box::new(io::stdin())),
        _ => File::open(name.as_path()).map(|file| Box::new(file) as _),
    };
    let mut raw = Vec::new();
    let read = input.and_then(|input| input.take(MAX_TEXT as u64 + 1).read_to_end(&mut raw));
    read.map_err(|error| ReadTextError::Unreadable { name: name.clone(), error })?;
    let name = if &name[..] == b"-" { "(standard input)".into() } else { name.clone() };
    Ok(Text::decode(name, &raw)?)
}
