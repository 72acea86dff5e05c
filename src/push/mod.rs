//! One-way rules: `compare` and `plan` decide, and a session in either protocol carries it out.

mod classic;
mod compare;
mod failure_watch;
mod framed;
mod outcomes;
mod plan;
mod removals;
mod run;
mod source;
mod stamp;

pub use classic::{lacking, needs_our_server};
pub use run::{Ballot, Preview, Push, RuleStatus, Veto};
pub use source::Sources;
pub use stamp::run_stamp_rule;
