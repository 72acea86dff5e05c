//! The records that outlast a run, and their formats. docs/state.md lists the files.
//!
//! Each file is a `record_file` with a tag and a version, and each other part of this module
//! declares the records of one kind. What a release has written must open in every later one, so a
//! record's fields never change, and its enums grow only at the end. What the records mean is decided
//! by their users: `apply`, `hooks`, `sync::twoway` and `fleet`.

mod baselines;
pub mod cfm_updates;
mod commands;
pub mod journals;
mod manifest;
mod opened_dirs;
pub mod pair_catalog;
pub mod record_file;
pub mod runs;
pub mod ssh_answers;
pub mod watchers;
mod write_behind;

pub use baselines::{
    AMENDMENTS, AgreedVersions, Agreement, Amendment, AmendmentRecord, BASELINE, BaselineHeader,
    BaselineRow, BaselineRows, INTENT, IntendedState, Intent,
};
pub use commands::{FAILED, FailedRecord, OWED, OwedRecord};
pub use journals::{
    JournalEntry, JournalRecord, JournalStore, KeptFile, Transition, next_opening_time, remove_run,
    runs_in,
};
pub use manifest::{Manifest, ManifestHeader, ManifestRecord};
pub use opened_dirs::{READ_ONLY_DIRS, ReadOnlyDirRecord};
pub use pair_catalog::PairRecord;
pub use record_file::{Lock, RunLog, StateError, StateFormat, StateReader, StateWriter};
pub use runs::{RecordedRun, Recorder, RuleEffect};
