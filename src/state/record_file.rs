//! The one format of the files in the state directory: a header, then checksummed records.
//! docs/state.md describes it.

use super::write_behind::{WriteBehind, write_behind};
use crate::content::{checksum, codec};
use crate::fs::{machine, state_dir, temp};
use crate::model::{Checksum, cause};
use crate::sys;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

const MAGIC: &[u8; 6] = b"rdist\0";
const LARGEST_RECORD: usize = 16 << 20;

/// What a file holds, and the newest version of that which this release knows.
#[derive(Clone, Copy)]
pub struct StateFormat {
    pub tag: [u8; 4],
    pub version: u16,
}

impl StateFormat {
    fn header(self) -> Vec<u8> {
        [&MAGIC[..], &self.tag, &self.version.to_le_bytes()].concat()
    }
}

#[derive(Debug, thiserror::Error)]
pub enum StateError {
    #[error("it is damaged")]
    Damaged,
    /// The file ends within a record, or lacks its seal.
    #[error("it is cut short")]
    Cut,
    #[error("it is in format {0}, which needs a later release of rdist")]
    Later(u16),
    #[error("{}", cause(.0))]
    Io(#[from] io::Error),
}

fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).create(true).mode(0o600);
    options
}

/// Held until it is dropped or its process dies.
pub struct Lock {
    _file: File,
}

impl Lock {
    /// Nothing if another holds it.
    pub fn try_take(path: &Path) -> io::Result<Option<Self>> {
        let file = private().truncate(false).open(path)?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Self { _file: file })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }
}

pub struct StateWriter<W = BufWriter<File>> {
    out: W,
    /// Each checksum takes in the one before, so that no record can be dropped or moved unseen.
    chain: [u8; 8],
    buffer: Vec<u8>,
}

fn link(chain: [u8; 8], payload: Checksum) -> [u8; 8] {
    let mut both = [0; 24];
    both[..8].copy_from_slice(&chain);
    both[8..].copy_from_slice(&payload.0);
    let mut next = [0; 8];
    next.copy_from_slice(&checksum(&both).0[..8]);
    next
}

fn write_record(out: &mut impl Write, payload: &[u8], chain: [u8; 8]) -> io::Result<()> {
    out.write_all(&(payload.len() as u32).to_le_bytes())?;
    out.write_all(payload)?;
    out.write_all(&chain)
}

impl<W: Write> StateWriter<W> {
    fn begin(mut out: W, format: StateFormat) -> io::Result<Self> {
        out.write_all(&format.header())?;
        Ok(Self { out, chain: link([0; 8], checksum(&format.header())), buffer: Vec::new() })
    }

    pub fn add(&mut self, record: &impl Serialize) -> io::Result<()> {
        self.buffer.clear();
        codec::encode(record, &mut self.buffer);
        self.frame()
    }

    /// Adds the record that `reader` has read last.
    pub fn copy(&mut self, reader: &StateReader) -> io::Result<()> {
        self.chain = link(self.chain, reader.payload_sum);
        write_record(&mut self.out, &reader.buffer, self.chain)
    }

    fn frame(&mut self) -> io::Result<()> {
        if self.buffer.len() > LARGEST_RECORD {
            return Err(io::Error::other("a record is too large for the state file"));
        }
        self.chain = link(self.chain, checksum(&self.buffer));
        write_record(&mut self.out, &self.buffer, self.chain)
    }

    /// Marks the file complete, with an empty record.
    pub fn seal(&mut self) -> io::Result<()> {
        self.buffer.clear();
        self.frame()?;
        self.out.flush()
    }
}

impl StateWriter {
    pub fn create(path: &Path, format: StateFormat) -> io::Result<Self> {
        Self::begin(
            BufWriter::with_capacity(128 << 10, private().truncate(true).open(path)?),
            format,
        )
    }

    /// From here on the records survive this process.
    pub fn write_out(&mut self) -> io::Result<()> {
        self.out.flush()
    }

    /// From here on they survive the machine, too.
    pub fn flush(&mut self) -> io::Result<()> {
        self.write_out()?;
        self.out.get_ref().sync_data()
    }
}

/// A file that one run writes as it goes, and that is locked while the run lives.
pub struct RunLog {
    path: PathBuf,
    pub writer: StateWriter,
    _lock: Lock,
}

impl RunLog {
    pub fn start(folder: &str, prefix: &str, format: StateFormat) -> io::Result<Self> {
        let path = state_dir::folder(folder)?.join(format!("{prefix}{:016x}", machine::random()));
        let lock = Lock::try_take(&path)?.ok_or(io::ErrorKind::WouldBlock)?;
        Ok(Self { writer: StateWriter::create(&path, format)?, path, _lock: lock })
    }

    pub fn discard(self) {
        let _ = std::fs::remove_file(self.path);
    }

    /// Those whose runs have died, each locked for the caller.
    pub fn abandoned(folder: &str, prefix: &str) -> Vec<(PathBuf, Lock)> {
        let entries =
            std::fs::read_dir(state_dir::path().join(folder)).into_iter().flatten().flatten();
        let entries = entries
            .filter(|entry| entry.file_name().as_encoded_bytes().starts_with(prefix.as_bytes()));
        entries
            .filter_map(|entry| Some((entry.path(), Lock::try_take(&entry.path()).ok()??)))
            .collect()
    }
}

pub fn flush_dir(dir: &Path) -> io::Result<()> {
    File::open(dir)?.sync_all()
}

/// Removes a file, if there is one.
pub fn remove(path: &Path) -> io::Result<()> {
    match std::fs::remove_file(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => Ok(()),
    }
}

/// Makes an empty file, which says all that it has to by being there.
pub fn mark(path: &Path) -> io::Result<()> {
    private().truncate(false).open(path)?;
    path.parent().map_or(Ok(()), flush_dir)
}

/// The writer of a file that replaces another.
pub type Replacement<'a> = StateWriter<&'a mut WriteBehind>;

/// Replaces the file at `path`, whole or not at all. The caller holds a lock on it.
pub fn replace(
    path: &Path,
    format: StateFormat,
    fill: impl FnOnce(&mut Replacement<'_>) -> io::Result<()>,
) -> io::Result<()> {
    let mut new = path.as_os_str().to_owned();
    new.push(".new");
    let written = private().truncate(true).open(&new).and_then(|file| {
        write_behind(&file, |out| {
            let mut writer = StateWriter::begin(out, format)?;
            fill(&mut writer)?;
            writer.seal()
        })?;
        file.sync_data()?;
        std::fs::rename(&new, path)
    });
    written.inspect_err(|_| _ = std::fs::remove_file(&new))?;
    path.parent().map_or(Ok(()), flush_dir)
}

pub struct StateReader {
    input: BufReader<File>,
    chain: [u8; 8],
    /// The record that was read last, and its checksum.
    buffer: Vec<u8>,
    payload_sum: Checksum,
}

fn fill(input: &mut impl Read, bytes: &mut [u8]) -> Result<(), StateError> {
    input.read_exact(bytes).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => StateError::Cut,
        _ => error.into(),
    })
}

/// A place between two records, from which a reader can go on.
#[derive(Clone, Copy)]
pub struct RecordPosition {
    offset: u64,
    chain: [u8; 8],
}

impl StateReader {
    pub fn position(&mut self) -> io::Result<RecordPosition> {
        Ok(RecordPosition { offset: self.input.stream_position()?, chain: self.chain })
    }

    pub fn seek(&mut self, position: RecordPosition) -> io::Result<()> {
        self.chain = position.chain;
        self.input.seek(io::SeekFrom::Start(position.offset)).map(drop)
    }

    /// Whether no other user can have written the file.
    pub fn is_ours_alone(&self) -> bool {
        sys::fstat(self.input.get_ref()).is_ok_and(|found| temp::is_ours_alone(&found))
    }

    /// It stands for all of the file that has been read.
    pub fn checksum(&self) -> [u8; 8] {
        self.chain
    }

    /// Nothing if there is no such file.
    pub fn open(path: &Path, format: StateFormat) -> Result<Option<Self>, StateError> {
        let mut input = match File::open(path) {
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::NotFound | io::ErrorKind::NotADirectory
                ) =>
            {
                return Ok(None);
            }
            other => BufReader::with_capacity(128 << 10, other?),
        };
        let mut header = [0; 12];
        fill(&mut input, &mut header)?;
        let (chain, payload_sum) = (link([0; 8], checksum(&header)), checksum(b""));
        let mut reader = Self { input, chain, buffer: Vec::new(), payload_sum };
        match u16::from_le_bytes([header[10], header[11]]) {
            _ if header[..10] != format.header()[..10] => Err(StateError::Damaged),
            version if version == format.version => Ok(Some(reader)),
            // A later release's first record still has a good checksum; a stray bit's has not.
            version => reader.advance().and(Err(StateError::Later(version))),
        }
    }

    /// Reads the next record and checks it, without decoding it.
    pub fn advance(&mut self) -> Result<(), StateError> {
        let (mut length, mut sum) = ([0; 4], [0; 8]);
        fill(&mut self.input, &mut length)?;
        let length =
            Some(u32::from_le_bytes(length) as usize).filter(|length| *length <= LARGEST_RECORD);
        self.buffer.resize(length.ok_or(StateError::Damaged)?, 0);
        fill(&mut self.input, &mut self.buffer)?;
        fill(&mut self.input, &mut sum)?;
        self.payload_sum = checksum(&self.buffer);
        self.chain = link(self.chain, self.payload_sum);
        if self.chain == sum { Ok(()) } else { Err(StateError::Damaged) }
    }

    /// The next record, or nothing at the seal.
    pub fn next<T: DeserializeOwned>(&mut self) -> Result<Option<T>, StateError> {
        self.next_encoded()?.map(codec::decode).transpose().map_err(|_| StateError::Damaged)
    }

    pub fn next_encoded(&mut self) -> Result<Option<&[u8]>, StateError> {
        self.advance()?;
        Ok(Some(&self.buffer[..]).filter(|record| !record.is_empty()))
    }
}

/// All the records of a file that was replaced whole; none if there is no such file.
pub fn read_sealed<T: DeserializeOwned>(
    path: &Path,
    format: StateFormat,
) -> Result<Vec<T>, StateError> {
    let Some(mut reader) = StateReader::open(path, format)? else { return Ok(Vec::new()) };
    std::iter::from_fn(|| reader.next().transpose()).collect()
}

/// The records of a file that grows as a run goes, which a crash may have cut anywhere.
pub fn read_log<T: DeserializeOwned>(
    path: &Path,
    format: StateFormat,
) -> Result<Vec<T>, StateError> {
    let mut reader = match StateReader::open(path, format) {
        Ok(Some(reader)) => reader,
        Ok(None) | Err(StateError::Cut) => return Ok(Vec::new()),
        Err(error) => return Err(error),
    };
    let records = std::iter::from_fn(|| reader.next().transpose());
    records.take_while(|record| !matches!(record, Err(StateError::Cut))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const TEST: StateFormat = StateFormat { tag: *b"test", version: 1 };

    fn written(records: &[String], format: StateFormat) -> (tempfile::TempDir, PathBuf) {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("state");
        replace(&path, format, |out| records.iter().try_for_each(|record| out.add(record)))
            .unwrap();
        (dir, path)
    }

    #[test]
    fn a_later_format_is_told_from_damage() {
        let (_dir, path) = written(&["x".into()], StateFormat { version: 2, ..TEST });
        assert!(matches!(read_sealed::<String>(&path, TEST), Err(StateError::Later(2))));
    }

    proptest! {
        #![proptest_config(crate::seeded(64))]
        #[test]
        fn records_come_back_whole_or_the_damage_is_seen(
            records in prop::collection::vec(".{0,40}", 0..6),
            at: prop::sample::Index,
            bit in 0..8u8,
        ) {
            let (_dir, path) = written(&records, TEST);
            prop_assert_eq!(&read_sealed::<String>(&path, TEST).unwrap(), &records);
            let mut bytes = std::fs::read(&path).unwrap();
            let at = at.index(bytes.len());
            std::fs::write(&path, &bytes[..at]).unwrap();
            prop_assert!(read_sealed::<String>(&path, TEST).is_err());
            prop_assert!(records.starts_with(&read_log::<String>(&path, TEST).unwrap()));
            bytes[at] ^= 1 << bit;
            std::fs::write(&path, &bytes).unwrap();
            prop_assert!(matches!(read_sealed::<String>(&path, TEST), Err(StateError::Damaged | StateError::Cut)));
        }
    }
}
