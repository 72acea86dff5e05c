//! The records of a two-way baseline, and of the list of changes that a run has under way.

use super::record_file::StateFormat;
use crate::content::v1;
use crate::model::{Bytes, Digest, Kind, Name, RelPath, Side, State, Version};
use serde::{Deserialize, Serialize};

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

/// As in a `BaselineRow`.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct AgreedVersions {
    #[serde(with = "v1")]
    pub here: Version,
    #[serde(with = "v1")]
    pub there: State,
    pub agreement: Agreement,
}

/// The first record of a baseline.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct BaselineHeader {
    /// Each side, as `host:path`.
    pub sides: [Bytes; 2],
    pub has_xattrs: bool,
}

/// One path. Rows come in the order of the tree, several to a record.
#[derive(Serialize, Deserialize)]
pub struct BaselineRow {
    pub depth: u16,
    /// Absent for the root.
    pub name: Option<Name>,
    #[serde(with = "v1")]
    pub here: Version,
    /// The contents, and so the digest, are those of `here`.
    #[serde(with = "v1")]
    pub there: State,
    pub agreement: Agreement,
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
