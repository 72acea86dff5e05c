//! One-way rules: `compare` and `plan` decide, and a session in either protocol carries it out.

mod classic;
mod compare;
mod diff;
mod framed;
mod outcomes;
mod plan;
mod removals;
mod run;
mod source;
mod stamp;

pub use classic::{lacking, needs_our_server};
pub use diff::{LARGEST as LARGEST_DIFF, unified};
pub use run::{Preview, Push, Vote, undo};
pub use source::Sources;
pub use stamp::run_stamp_rule;
