//! Typed events, and their ways out: lines, JSON, progress, files, syslog and mail.
//!
//! The rest of the program emits an `event` to a `log`. The log adds it to the host's `counters`,
//! and sends it wherever the `spec` from `-l` wants its class: to standard output as a line or as
//! `json`, to files, to `syslog`, or into a `mail`. `fold` holds lines back to give each once.
//! On a terminal, `progress` draws the counters during the run and `table` at its end. `debug`
//! turns `tracing` messages into events.
//! `status` shows each `host_state` of a watcher.

mod counters;
mod debug;
mod event;
mod fold;
mod host_state;
mod json;
mod log;
mod mail;
mod progress;
mod spec;
mod status;
mod syslog;
mod table;

pub use counters::{Count, Counters, HostActivity};
pub use debug::route_debug_messages;
pub use event::{ChangeKind, Completion, Event, Fault, RunSummary, because_of};
pub use host_state::{HostState, Lag};
pub use log::{Folding, HostLog, Log, OutputError, OutputFormat, RuleLog};
pub use mail::Mail;
pub use progress::TerminalProbe;
pub use spec::{Class, Classes, Facility, LogSpec, LogSpecError};
pub use status::StatusBoard;
pub use syslog::Syslog;
