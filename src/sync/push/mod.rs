//! One-way rules.
//!
//! `source` scans the sources once for all hosts. `compare` says whether one path is out of date,
//! and `plan` makes `step`s of that, with `removals` for what `remove` deletes. `run` is the course
//! of a rule on one host. It talks through a `session`, which is `framed` for our own server and
//! `classic` for protocol 6. `pack` turns steps into operations, and `reporter` puts their outcomes
//! into words. `stamp` is the rule that compares sources with a time stamp file.
//! `previewed_dirs` carries what a preview has to know from one of a host's rules to the next.

pub mod classic;
mod compare;
mod context;
mod diffs;
mod failure_watch;
mod framed;
mod lookalikes;
mod pack;
mod plan;
mod previewed_dirs;
mod removals;
mod reporter;
mod run;
mod sent;
mod session;
mod source;
mod stamp;
mod step;

pub use previewed_dirs::PreviewedDirs;
pub use sent::SentVersions;
pub use session::{AbortReason, Preview, Push, RuleStatus, Voter};
pub use source::Sources;
pub use stamp::run_stamp_rule;
