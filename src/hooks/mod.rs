//! TODO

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
