//! Watch mode: a run, and then a run over the changed paths after each burst of changes.
//!
//! `rules` has the jobs, with the trees that are watched for them, and `sources` watches those on
//! the client. The `coordinator` adds each change to the `backlog` of the hosts that it concerns. A
//! `host` that is connected and idle is given its backlog in a round, which `rounds` decides on and
//! `tasks` turns into narrowed jobs. Its `worker` thread keeps the connection and runs those jobs
//! just as any run does.

mod backlog;
mod coordinator;
mod host;
mod rounds;
mod rules;
mod sources;
mod tasks;
mod worker;

pub use coordinator::{RuleSource, WatchError, WatchSettings, watch};
pub use rules::{Unwatchable, check_watchable};
