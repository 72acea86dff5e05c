//! The records of a two-way baseline, and of the list of changes that a run has under way.

use super::record_file::{StateError, StateFormat, StateReader};
use crate::content::codec::{Fields, undecodable};
use crate::content::v1::{self, StateDecoder};
use crate::model::{Bytes, Digest, Kind, Name, RelPath, Side, State, Version};
use serde::{Deserialize, Serialize};
use std::io;

pub const BASELINE: StateFormat = StateFormat { tag: *b"base", version: 1 };

pub const INTENT: StateFormat = StateFormat { tag: *b"intn", version: 1 };

pub const AMENDMENTS: StateFormat = StateFormat { tag: *b"amnd", version: 1 };

/// A record of the log in which a watcher amends a baseline, so as not to write all of it.
#[derive(Serialize, Deserialize)]
pub enum AmendmentRecord {
    /// The first. It has the last checksum of the baseline, and the log counts for no other.
    Amends([u8; 8]),
    /// A directory comes before its contents.
    Rows(Vec<Amendment>),
}

#[derive(Serialize, Deserialize)]
pub struct Amendment {
    pub path: RelPath,
    /// Absent if the baseline is to forget the path.
    pub agreed: Option<AgreedVersions>,
}

/// What the two sides had when they last agreed on a path.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct AgreedVersions {
    #[serde(with = "v1")]
    pub here: Version,
    /// The contents, and so the digest, are those of `here`.
    #[serde(with = "v1")]
    pub there: State,
    pub agreement: Agreement,
}

impl AgreedVersions {
    pub fn max_encoded_len(&self) -> usize {
        self.here.state.max_encoded_len() + self.there.max_encoded_len()
    }
}

/// The first record of a baseline.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct BaselineHeader {
    /// Each side, as `host:path`.
    pub sides: [Bytes; 2],
    pub has_xattrs: bool,
}

/// One path. Rows come in the order of the tree, several to a record.
#[derive(Serialize)]
pub struct BaselineRow {
    pub depth: u16,
    /// Absent for the root.
    pub name: Option<Name>,
    pub agreed: AgreedVersions,
}

impl BaselineRow {
    /// Each side has its own decoder, since their owners may differ.
    #[inline(always)]
    fn read(input: &mut Fields<'_>, [here, there]: &mut [StateDecoder; 2]) -> io::Result<Self> {
        Ok(Self {
            depth: input.unsigned()?,
            name: input.optional_bytes()?.map(Name::new).transpose().map_err(|_| undecodable())?,
            agreed: AgreedVersions {
                here: Version {
                    state: here.read(input)?,
                    digest: Digest(input.bytes()?.try_into().map_err(|_| undecodable())?),
                },
                there: there.read(input)?,
                agreement: match input.unsigned::<u32>()? {
                    0 => Agreement::Full,
                    1 => Agreement::Contents,
                    _ => return Err(undecodable()),
                },
            },
        })
    }
}

/// The rows of one record.
pub struct BaselineRows<'a> {
    input: Fields<'a>,
    left: usize,
    decoders: [StateDecoder; 2],
}

impl<'a> BaselineRows<'a> {
    /// Those of the next record after the header, or nothing at the seal.
    pub fn next_of(reader: &'a mut StateReader) -> Result<Option<Self>, StateError> {
        let Some(mut input) = reader.next_encoded()?.map(Fields::new) else { return Ok(None) };
        let left = input.unsigned().map_err(|_| StateError::Damaged)?;
        Ok(Some(Self { input, left, decoders: Default::default() }))
    }
}

impl Iterator for BaselineRows<'_> {
    type Item = Result<BaselineRow, StateError>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        self.left = self.left.checked_sub(1)?;
        Some(BaselineRow::read(&mut self.input, &mut self.decoders).map_err(|_| {
            self.left = 0;
            StateError::Damaged
        }))
    }
}

/// How far the sides agreed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Agreement {
    Full,
    /// The contents agreed, or for a directory its existence. Of the attributes nothing is known.
    Contents,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum IntendedState {
    Contents(#[serde(with = "v1")] Kind, #[serde(with = "v1")] Digest),
    Gone,
    Attributes,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Intent {
    #[serde(with = "v1")]
    pub side: Side,
    pub path: RelPath,
    pub intended: IntendedState,
}
