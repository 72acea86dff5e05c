//! The record of a read-only directory that a run has made writable for a while.

use super::record_file::StateFormat;
use crate::model::{Bytes, RelPath};
use serde::{Deserialize, Serialize};

pub const READ_ONLY_DIRS: StateFormat = StateFormat { tag: *b"unlk", version: 1 };

#[derive(Serialize, Deserialize)]
pub struct ReadOnlyDirRecord {
    pub anchor: Bytes,
    pub path: RelPath,
    pub mode: u32,
}
