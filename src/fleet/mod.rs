//! Runs jobs across hosts: one lane per host, some at a time, in waves, meeting where a rule needs it.

mod barrier;
mod history;
mod host_run;
mod schedule;
mod slot;
mod undo;
mod undo_choice;
mod waves;

pub use history::list_history;
pub use schedule::{Settings, in_runtime, run_jobs};
pub use undo::{Unselected, undo_run};
pub use waves::Waves;
