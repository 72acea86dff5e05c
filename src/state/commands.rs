//! The records of commands that a run still owes, and of those that have failed.

use super::record_file::StateFormat;
use crate::content::v1;
use crate::job::{ChangedPath, HookKind, RuleIdentity, RunId};
use crate::model::Bytes;
use serde::{Deserialize, Serialize};

pub const OWED: StateFormat = StateFormat { tag: *b"owed", version: 1 };

#[derive(Serialize, Deserialize)]
pub enum OwedRecord {
    Promised(#[serde(with = "v1")] ChangedPath),
    /// Its `special` commands have run; the `cmdspecial` ones are still owed.
    Served(Bytes),
    Withdrawn(Bytes),
}

pub const FAILED: StateFormat = StateFormat { tag: *b"fail", version: 1 };

#[derive(Serialize, Deserialize)]
pub enum FailedRecord {
    Rule(#[serde(with = "v1")] RuleIdentity),
    Command(#[serde(with = "v1")] HookKind, Bytes, Vec<RunId>),
    /// Belongs to the last command.
    Subject(#[serde(with = "v1")] ChangedPath),
}
