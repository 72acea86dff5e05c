//! TODO

pub mod cfm_updates;
pub mod journals;
mod manifest;
pub mod pair_catalog;
pub mod record_file;
pub mod runs;

pub use journals::{
    FOLDER, JournalEntry, JournalRecord, JournalStore, KeptFile, Transition, next_opening_time,
    remove_run, runs_in,
};
pub use manifest::{Manifest, ManifestHeader, ManifestRecord};
pub use pair_catalog::PairRecord;
pub use record_file::{Lock, RunLog, StateError, StateFormat, StateReader, StateWriter};
pub use runs::{RecordedRun, Recorder, RuleEffect};
