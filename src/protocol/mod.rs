//! Turns bytes into messages and back. Nothing here touches a file. docs/protocol.md has the formats.
//!
//! A connection is a `Port`, whose speed `rate` measures and limits. Both ends open with the lines
//! of `handshake`, which settle whether they go on in the `framed` protocol or in `classic`
//! protocol 6.

pub mod classic;
pub mod framed;
pub mod handshake;
mod port;
mod rate;

pub use handshake::{Protocol, StartedFor};
pub use port::{Port, lost};
pub use rate::{Throttle, ping_interval};
