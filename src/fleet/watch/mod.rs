//! Watch mode: a run, and then a run over the changed paths after each burst of changes.
//!
//! `rules` has the jobs, with the trees that are watched for them, and `sources` watches those on
//! the client. The `coordinator` adds each change to the `backlog` of the hosts that it concerns. A
//! `host` that is connected and idle is given its backlog in a round, which `rounds` decides on and
//! `tasks` turns into narrowed jobs. Its `worker` thread keeps the connection and runs those jobs
//! just as any run does; `assignment` has what the two tell each other. What a restart must know
//! is `saved`.

mod assignment;
mod backlog;
mod coordinator;
mod host;
mod retry;
mod rounds;
mod rules;
mod saved;
mod sources;
mod tasks;
mod worker;

pub use coordinator::{RuleSource, WatchError, WatchSettings, watch};
pub use rules::{Unwatchable, check_watchable, lone_match};
