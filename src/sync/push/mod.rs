//! One-way rules.
//!
//! `scans` scans each source once for all hosts, `tree` lays layers over each other, and `source`
//! is the result as a host gets it. `compare` says whether one path is out of date, and
//! `plan` makes `step`s of that, with `removals` for what `remove` deletes. `run` is the course
//! of a rule on one host. It talks through a `session`, which is `framed` for our own server and
//! `classic` for protocol 6. `pack` turns steps into operations, and `reporter` puts their outcomes
//! into words. `stamp` is the rule that compares sources with a time stamp file. In gathering, the
//! sources' contents come through `host_files`. `previewed_dirs` carries what a preview has to
//! know from one of a host's rules to the next. `owners` checks the names in `owner=` and
//! `group=`. `lookalikes` settles names that a host may confuse, `sent` sees to it that all hosts
//! get the same version of a busy file, `shortcuts` spares sending a file whole,
//! `signing` gets a delta under way early, and `watching` has
//! what only a watcher's runs need.

pub mod classic;
mod compare;
mod context;
mod diffs;
mod failure_watch;
mod framed;
mod host_files;
mod lookalikes;
mod owners;
mod pack;
mod plan;
mod previewed_dirs;
mod removals;
mod reporter;
mod run;
mod scans;
mod sent;
mod session;
mod shortcuts;
mod signing;
mod source;
mod stamp;
mod step;
mod tree;
mod watching;

pub use host_files::HostFiles;
pub use previewed_dirs::PreviewedDirs;
pub use scans::SharedScans;
pub use sent::{DIFFERS_BETWEEN_HOSTS, SentVersions};
pub use session::{AbortReason, Preview, Push, RuleStatus, Voter};
pub use source::{LazySources, Source, Sources};
pub use stamp::run_stamp_rule;
