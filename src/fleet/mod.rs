//! Runs jobs across hosts.
//!
//! `schedule` gives each host a `host_run`, which takes its rules in order over one connection on
//! a thread of its own. A host needs a `slot` to work, and `waves` say which hosts go first. The
//! hosts of an atomic or two-way rule wait for each other at a `barrier`. `history` asks hosts for
//! their journals, and `undo` has them revert the run that `undo_choice` picks. `watch` keeps
//! the connections, and runs the rules again over whatever changes.
//! `notify` mails what a rule has done.

mod barrier;
mod history;
mod host_run;
mod notify;
mod schedule;
mod settings;
mod slot;
mod undo;
mod undo_choice;
pub mod watch;
mod waves;

pub use history::list_history;
pub use schedule::{in_runtime, run_jobs};
pub use settings::Settings;
pub use settings::Unselected;
pub use undo::undo_run;
pub use waves::Waves;
