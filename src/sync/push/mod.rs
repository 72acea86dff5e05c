//! One-way rules: `compare` and `plan` decide, and a session in either protocol carries it out.

pub mod classic;
mod compare;
mod diffs;
mod failure_watch;
mod framed;
mod plan;
mod removals;
mod reporter;
mod run;
mod source;
mod stamp;

pub use run::{AbortReason, Preview, Push, RuleStatus, Voter};
pub use source::Sources;
pub use stamp::run_stamp_rule;
