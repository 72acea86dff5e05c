//! Runs jobs across hosts: one lane per host, some at a time, in waves, meeting where a rule needs it.

mod lane;
mod meeting;
mod schedule;
mod waves;

pub use schedule::{Mode, Settings, in_runtime, run};
pub use waves::Waves;
