//! Typed events, and their ways out: lines, JSON, progress, files, syslog and mail.

mod debug;
mod event;
mod json;
mod log;
mod mail;
mod progress;
mod spec;
mod syslog;
mod tally;

pub use debug::route_debug_messages;
pub use event::{Deed, Event, Fault, RunSummary, Side, Tense, because_of};
pub use log::{Format, HostLog, Log, RuleLog};
pub use mail::Letter;
pub use spec::{Class, Classes, Facility, LogSpec};
pub use syslog::Syslog;
pub use tally::{Count, Tally};
