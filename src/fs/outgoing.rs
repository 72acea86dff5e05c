//! Reads a file to be sent, which other programs may be touching, saving or appending to.
//!
//! What is sent is always a whole version: the file's first bytes up to a size that it has had. If
//! the file was written to while they were read, they are read once more, and must be the same.

use super::cursor::Cursor;
use super::read::{FileReader, ScannedFile, changed};
use super::{loans, machine, stat};
use crate::content::{Checksummer, PieceSink, ReadAt, Recipe, Signature, delta};
use crate::job::Flag;
use crate::model::{Checksum, Digest, Piece, State};
use crate::sys::{self, Cancel, Heartbeat, Links};
use std::borrow::Cow;
use std::fs::File;
use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// Holes are looked for only in files larger than this.
const SMALLEST_SPARSE: u64 = 64 << 10;

/// The checksum that all who read one version of a file must find. The first of them sets it.
pub type AgreedChecksum = Arc<OnceLock<Checksum>>;

pub struct OutgoingFile<'a> {
    pub scanned: ScannedFile<'a>,
    /// Its size is that of the version to be sent.
    reader: FileReader,
    /// The file as it was when it was opened.
    pub found: Cow<'a, State>,
    agreed: Option<AgreedChecksum>,
}

impl<'a> OutgoingFile<'a> {
    /// Opens the version that is there now, which may be a later one than the scan saw.
    pub fn open(scanned: ScannedFile<'a>, cursor: &mut Cursor) -> io::Result<Self> {
        /// A file that has shrunk may be in the middle of being written anew. It has to be left
        /// alone for this long, within so many tries.
        const REST: (Duration, usize) = (Duration::from_millis(50), 20);
        let ScannedFile { tree, path, state } = scanned;
        let anchored = tree.anchor(path);
        let (dir, name) = cursor.parent(&anchored)?;
        let file = File::from(sys::open_to_read(dir, name, anchored.links)?);
        let mut found = Cow::Borrowed(state);
        for tries in 0.. {
            let (now, stat) = (sys::now(), sys::fstat(&file)?);
            if stat::is_still(&found, &stat) {
                break;
            }
            if !stat.file_type().is_file() || tries == REST.1 {
                return Err(changed());
            }
            let mut later = stat::state(dir, name, &stat, tree.options(), now)?;
            // By its name, the attributes of a link that is followed would be the link's own.
            if anchored.links == Links::Follow {
                later.attrs.xattrs.clone_from(&state.attrs.xattrs);
            }
            let has_rested = now.in_nanos() - stat.ctime().in_nanos() > REST.0.as_nanos() as i128;
            found = Cow::Owned(later);
            if has_rested || tries == 0 && found.extends(state) {
                break;
            }
            tree.heartbeat.beat()?;
            std::thread::sleep(REST.0);
        }
        let size = found.kind.size().ok_or_else(changed)?;
        let reader = FileReader { file, size, heartbeat: tree.heartbeat.clone() };
        Ok(Self { scanned, reader, found, agreed: None })
    }

    /// Has the file read as the earlier version that had `state`. Unless its checksum is known, that
    /// takes a file which looks as if it has at most grown since.
    pub fn read_as(&mut self, state: &State, agreed: Option<AgreedChecksum>) -> io::Result<()> {
        let is_known = agreed.as_ref().is_some_and(|agreed| agreed.get().is_some());
        match state.kind.size() {
            Some(size)
                if self.found.kind.size() >= Some(size)
                    && (is_known || self.found.extends(state)) =>
            {
                (self.reader.size, self.agreed) = (size, agreed);
                Ok(())
            }
            _ => Err(changed()),
        }
    }

    pub fn must_be_as_scanned(&self) -> io::Result<()> {
        if let Cow::Borrowed(_) = self.found { Ok(()) } else { Err(changed()) }
    }

    pub fn reader(&self) -> &FileReader {
        &self.reader
    }

    /// Fails unless the bytes that were read, which had this checksum, are a whole version.
    pub fn confirm(&self, sum: Checksum) -> io::Result<()> {
        if !stat::is_still(&self.found, &sys::fstat(&self.reader.file)?) && self.checksum()? != sum
        {
            return Err(changed());
        }
        self.check_agreement(sum)
    }

    fn checksum(&self) -> io::Result<Checksum> {
        let mut checksummer = Checksummer::new(self.reader.size);
        self.reader.each_chunk(|_, bytes| {
            checksummer.add(bytes);
            Ok(())
        })?;
        Ok(checksummer.finish())
    }

    fn check_agreement(&self, sum: Checksum) -> io::Result<()> {
        match &self.agreed {
            Some(agreed) if *agreed.get_or_init(|| sum) != sum => Err(changed()),
            _ => Ok(()),
        }
    }

    pub fn digest(&self) -> io::Result<(Digest, Checksum)> {
        let (mut hasher, mut checksummer) =
            (blake3::Hasher::new(), Checksummer::new(self.reader.size));
        self.reader.each_chunk(|_, bytes| {
            hasher.update(bytes);
            checksummer.add(bytes);
            Ok(())
        })?;
        self.confirm(checksummer.finish())?;
        Ok((Digest(hasher.finalize().into()), checksummer.finish()))
    }

    pub fn sign(&self) -> io::Result<Signature> {
        self.sign_until(&Cancel::default())
    }

    pub fn sign_until(&self, stop: &Cancel) -> io::Result<Signature> {
        let signature =
            delta::sign(&Stoppable(&self.reader, stop), self.reader.size, machine::random())?;
        self.confirm(signature.checksum).map(|()| signature)
    }

    /// Sends the file's pieces, the last of which is `End` or `Abandon`. A recipe must be for the
    /// version that is read. The host checks a delta against the checksum from its signing.
    /// Returns why the file was abandoned, if it was.
    pub fn send(
        &self,
        recipe: Option<&Recipe>,
        sink: &mut impl PieceSink,
    ) -> io::Result<Option<io::Error>> {
        let mut sending = Sending { sink, checksummer: None, broken: None };
        let sum = match recipe {
            Some(recipe) => self
                .check_agreement(recipe.checksum)
                .and_then(|()| sending.delta(&self.reader, recipe))
                .map(|()| recipe.checksum),
            None => self.send_whole(&mut sending),
        };
        match (sending.broken, sum) {
            (Some(error), _) => Err(error),
            (None, Ok(sum)) => sink.put(Piece::End(sum)).map(|()| None),
            (None, Err(error)) => self.scanned.abandon(&error, sink).map(|()| Some(error)),
        }
    }

    fn send_whole(&self, sending: &mut Sending<'_, impl PieceSink>) -> io::Result<Checksum> {
        let reader = &self.reader;
        let is_sparse = self.scanned.tree.options().has(Flag::Sparse);
        if sending.sink.takes_loans() && reader.size >= loans::SMALLEST_LOAN && !is_sparse {
            let sum = self.checksum()?;
            self.confirm(sum)?;
            if let Some(ticket) = loans::lend(reader) {
                return sending.put(Piece::Lent { ticket, length: reader.size }).map(|()| sum);
            }
        }
        sending.checksummer = Some(Checksummer::new(reader.size));
        match is_sparse && reader.size > SMALLEST_SPARSE {
            true => sending.around_holes(reader)?,
            false => sending.data(reader, 0, reader.size)?,
        }
        let sum = sending.checksummer.take().unwrap_or(Checksummer::new(0)).finish();
        self.confirm(sum).map(|()| sum)
    }
}

struct Stoppable<'a>(&'a FileReader, &'a Cancel);

impl ReadAt for Stoppable<'_> {
    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.1.check().and_then(|()| self.0.read_at(offset, into))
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
    static ZEROS: [u8; 8 << 10] = [0; 8 << 10];
    while length > 0 {
        heartbeat.beat()?;
        let some = length.min(ZEROS.len() as u64);
        checksummer.add(&ZEROS[..some as usize]);
        length -= some;
    }
    Ok(())
}
