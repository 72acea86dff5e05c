//! Runs a rule's commands, and remembers those that are owed or have failed.
//!
//! `runner` decides which `prespecial`, `special` and `cmdspecial` commands a change calls for, and
//! `shell` runs them. Before a change is made, `owed` notes that its commands are due, so that the
//! next run makes up for a killed one. `failed` keeps a command on record until it passes, which is
//! what holds up a rollout. All that is to be told goes to a `NoticeSink`.

mod failed;
mod file_list;
mod notice_sink;
mod owed;
mod runner;
mod shell;

pub use failed::{FailedCommand, Failures};
pub use file_list::{FileList, LONGEST_FILES, READ_FILES, files_list};
pub use notice_sink::NoticeSink;
pub use owed::Owed;
pub use runner::HookRunner;
pub use shell::{CommandExit, Shell, WorkDir};
