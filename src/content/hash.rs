//! Checksums of contents in transit, and keys for state files.

use super::codec;
use crate::model::Checksum;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_128;

pub fn checksum(bytes: &[u8]) -> Checksum {
    Checksum(XxHash3_128::oneshot(bytes).to_le_bytes())
}

/// The checksum of contents of a known size that come in pieces.
pub struct Checksummer {
    size: u64,
    progress: CheckerState,
}

enum CheckerState {
    Empty,
    /// Most files come in one piece, which spares setting up a stream.
    Whole(Checksum),
    Stream(Box<XxHash3_128>),
}

impl Checksummer {
    pub fn new(size: u64) -> Self {
        Self { size, progress: CheckerState::Empty }
    }

    /// The caller sees to it that no more than the size is added.
    pub fn add(&mut self, bytes: &[u8]) {
        match &mut self.progress {
            CheckerState::Empty if bytes.len() as u64 == self.size => {
                self.progress = CheckerState::Whole(checksum(bytes));
            }
            CheckerState::Empty => {
                let mut stream = Box::new(XxHash3_128::new());
                stream.write(bytes);
                self.progress = CheckerState::Stream(stream);
            }
            CheckerState::Whole(_) => {}
            CheckerState::Stream(stream) => stream.write(bytes),
        }
    }

    pub fn finish(&self) -> Checksum {
        match &self.progress {
            CheckerState::Empty => checksum(b""),
            CheckerState::Whole(sum) => *sum,
            CheckerState::Stream(stream) => Checksum(stream.finish_128().to_le_bytes()),
        }
    }
}

/// Stands for a file's name, in the name of what is kept of a cut transfer to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct NameKey(pub u64);

impl NameKey {
    pub fn of(name: &[u8]) -> Self {
        Self(XxHash3_128::oneshot(name) as u64)
    }
}

/// A short, stable name for a value.
pub fn key_of(value: &impl Serialize) -> [u8; 16] {
    let mut key = [0; 16];
    key.copy_from_slice(&blake3::hash(&codec::to_bytes(value)).as_bytes()[..16]);
    key
}
