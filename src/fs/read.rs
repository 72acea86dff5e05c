//! Reads files: as pieces to send, or for their digests and deltas.

use super::cursor::Cursor;
use super::root::ResolvedRoot;
use super::{machine, stat};
use crate::content::{Checksummer, PieceSink, ReadAt, Recipe, SharedRange, Signature, delta};
use crate::job::{Flag, MAX_TEXT, Text, TextError};
use crate::model::{Bytes, Digest, FileError, Piece, RelPath, State, cause};
use crate::sys::{self, FileType, Heartbeat, Links, OsError, Stat};
use std::fs::File;
use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::fs::FileExt;

/// Holes are looked for only in files larger than this.
const SMALLEST_SPARSE: u64 = 64 << 10;

fn changed() -> io::Error {
    io::Error::other("it changed during the run")
}

pub fn too_large(largest: u64) -> FileError {
    format!("it is larger than {} MiB", largest >> 20).into()
}

/// An open regular file.
pub struct FileReader {
    file: File,
    pub size: u64,
    heartbeat: Heartbeat,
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

    pub fn each_chunk(&self, mut take: impl FnMut(u64, &[u8]) -> io::Result<()>) -> io::Result<()> {
        const CHUNK: u64 = 256 << 10;
        let mut buffer = vec![0; self.size.min(CHUNK) as usize];
        for offset in (0..self.size).step_by(CHUNK as usize) {
            let bytes = &mut buffer[..(self.size - offset).min(CHUNK) as usize];
            self.read_at(offset, bytes)?;
            take(offset, bytes)?;
        }
        Ok(())
    }

    pub fn search(&self, signature: &Signature) -> io::Result<Vec<SharedRange>> {
        delta::search(self, self.size, signature)
    }
}

/// A file as a scan saw it. Whatever is read through this is that version, or an error.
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
        let check = || {
            stat::is_still(self.state, &sys::fstat(&reader.file)?).then_some(()).ok_or_else(changed)
        };
        // A large file leaves in several frames, so it is checked before the first as well.
        if reader.size > SMALLEST_SPARSE {
            check()?;
        }
        let result = read(&reader)?;
        check().map(|()| result)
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

    pub fn sign(&self, cursor: &mut Cursor) -> io::Result<Signature> {
        self.read(cursor, |reader| delta::sign(reader, reader.size, machine::random()))
    }

    pub fn unreadable(&self, error: &io::Error) -> FileError {
        FileError::from(error).about(format_args!("cannot read {}", self.tree.root.name(self.path)))
    }

    /// Sends the file's pieces, the last of which is `End` or `Abandon`.
    pub fn send(
        &self,
        cursor: &mut Cursor,
        recipe: Option<&Recipe>,
        sink: &mut impl PieceSink,
    ) -> io::Result<()> {
        let mut sending = Sending { sink, checksummer: None, broken: None };
        let sum = self.read(cursor, |reader| match recipe {
            Some(recipe) => sending.delta(reader, recipe).map(|()| recipe.checksum),
            None => {
                sending.checksummer = Some(Checksummer::new(reader.size));
                match self.tree.options().has(Flag::Sparse) && reader.size > SMALLEST_SPARSE {
                    true => sending.around_holes(reader)?,
                    false => sending.data(reader, 0, reader.size)?,
                }
                Ok(sending.checksummer.take().unwrap_or(Checksummer::new(0)).finish())
            }
        });
        match (sending.broken, sum) {
            (Some(error), _) => Err(error),
            (None, Ok(sum)) => sink.put(Piece::End(sum)),
            (None, Err(error)) => self
                .tree
                .heartbeat
                .cancel
                .check()
                .and_then(|()| sink.put(Piece::Abandon(self.unreadable(&error)))),
        }
    }
}

struct Sending<'a, S> {
    sink: &'a mut S,
    checksummer: Option<Checksummer>,
    /// The sink's error, as opposed to the file's.
    broken: Option<io::Error>,
}

/// Sets the sink's error aside, and gives another to unwind with.
fn aside(broken: &mut Option<io::Error>, error: io::Error) -> io::Error {
    broken.insert(error).kind().into()
}

impl<S: PieceSink> Sending<'_, S> {
    fn put(&mut self, piece: Piece) -> io::Result<()> {
        self.sink.put(piece).map_err(|error| aside(&mut self.broken, error))
    }

    fn data(&mut self, reader: &FileReader, mut offset: u64, end: u64) -> io::Result<()> {
        while offset < end {
            let room =
                self.sink.room(end - offset).map_err(|error| aside(&mut self.broken, error))?;
            reader.read_at(offset, room)?;
            for checksummer in self.checksummer.iter_mut() {
                checksummer.add(room);
            }
            let length = room.len() as u32;
            self.put(Piece::Data(length))?;
            offset += u64::from(length);
        }
        Ok(())
    }

    fn delta(&mut self, reader: &FileReader, recipe: &Recipe) -> io::Result<()> {
        if !recipe.fits(reader.size) {
            return Err(io::Error::other("the host's delta does not fit the file"));
        }
        let mut offset = 0;
        for run in &recipe.runs {
            self.data(reader, offset, run.new)?;
            self.put(Piece::Copy { offset: run.old, length: run.length })?;
            offset = run.new + run.length;
        }
        self.data(reader, offset, reader.size)
    }

    fn around_holes(&mut self, reader: &FileReader) -> io::Result<()> {
        let mut offset = 0;
        while offset < reader.size {
            let (start, end) = sys::next_data(&reader.file, offset, reader.size);
            let (start, end) = (start.clamp(offset, reader.size), end.min(reader.size));
            if start > offset {
                self.put(Piece::Hole(start - offset))?;
                if let Some(checksummer) = &mut self.checksummer {
                    add_zeros(checksummer, start - offset, &reader.heartbeat)?;
                }
            }
            self.data(reader, start, end)?;
            offset = end.max(start);
        }
        Ok(())
    }
}

pub fn add_zeros(
    checksummer: &mut Checksummer,
    mut length: u64,
    heartbeat: &Heartbeat,
) -> io::Result<()> {
    static ZEROS: [u8; 64 << 10] = [0; 64 << 10];
    while length > 0 {
        heartbeat.beat()?;
        let some = length.min(ZEROS.len() as u64);
        checksummer.add(&ZEROS[..some as usize]);
        length -= some;
    }
    Ok(())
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
