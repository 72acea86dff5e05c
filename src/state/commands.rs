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

#[test]
fn failed_commands_of_version_1_open_whole() {
    let path = crate::fixture("state-1/failed");
    let records = super::record_file::read_sealed(&path, FAILED).unwrap();
    let shown = records.into_iter().map(|record| match record {
        FailedRecord::Rule(rule) => rule.label.unwrap().to_string(),
        FailedRecord::Command(kind, text, runs) => format!("{kind:?} {text} in {}", runs[0]),
        FailedRecord::Subject(changed) => changed.path.to_string(),
    });
    assert_eq!(
        shown.collect::<Vec<_>>().join(", "),
        "site, Special exit 1 in 20261221-102136-91d18a, t/f, \
         Cmdspecial exit 2 in 20261221-102136-91d18a, t/h, t/f, t/g"
    );
}
