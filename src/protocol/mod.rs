//! TODO

pub mod classic;
pub mod framed;
pub mod handshake;
mod port;
mod rate;

pub use handshake::Protocol;
pub use port::{Port, lost};
pub use rate::{Throttle, ping_interval};
