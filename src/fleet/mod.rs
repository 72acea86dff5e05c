//! Runs jobs across hosts: one lane per host, some at a time, in waves, meeting where a rule needs it.

mod history;
mod lane;
mod meeting;
mod schedule;
mod slot;
mod undo;
mod undo_choice;
mod waves;

pub use history::history;
pub use schedule::{Settings, in_runtime, run};
pub use undo::{Unselected, undo};
pub use waves::Waves;
