//! The framed protocol: handshake, frames and messages. docs/protocol.md describes it.

mod frame;
mod link;
mod message;
mod packer;
mod queries;
mod survey;

pub use frame::{Data, Receiver, Sender, split};
pub use link::{Link, RuleError, declare_roots, out_of_turn};
pub use message::{
    Compression, DirKey, Features, Finding, Greeting, Hello, ListedFile, Outline, Reply, Request,
    RuleStart, VERSIONS,
};
pub use packer::{Packer, in_batches};
pub use survey::{Survey, SurveyItem};
