//! The framed protocol: handshake, frames and messages. docs/protocol.md describes it.

mod frame;
pub mod handshake;
mod link;
mod message;
mod pace;
mod packer;
mod port;
mod queries;
mod survey;

pub use frame::{Data, Receiver, Sender, split};
pub use link::{Link, Stop, declare_roots, out_of_turn};
pub use message::*;
pub use pace::{Throttle, ping_interval};
pub use packer::{Packer, in_batches};
pub use port::{Input, Output, Port, lost};
pub use survey::{Sight, Survey};
