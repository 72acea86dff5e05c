//! The server: `rdistd`, and the client's own side of a two-way rule.
//!
//! `session` takes a framed client's requests in order. It answers those that only read by `survey`
//! and `answers`, and hands changes to `apply`, within what `policy` allows. `classic` serves a
//! client of protocol 6 by the same means. `mounts` tells a survey what each file system can keep.
//! `log` is the host's own log. `joining` adds further channels to a session.
//! `replies` is the way back to the client, and `watching` tells a watcher what changes here.

mod answers;
pub mod classic;
mod joining;
mod log;
mod mounts;
mod policy;
mod replies;
mod session;
mod survey;
mod watching;

pub use joining::join;
pub use policy::{CommandPolicy, ServerPolicy};
pub use session::serve_framed;
