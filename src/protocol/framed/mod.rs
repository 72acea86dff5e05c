//! The framed protocol. docs/protocol.md describes it.
//!
//! `frame` carries and compresses the `message` types, and `packer` fits many small things into few
//! frames. A client holds a `Link`, on which each exchange is one round trip. `queries` has the
//! exchanges that only ask, and `survey` puts a host's listings together. `speed` is what an end knows
//! of its link, by which it compresses, adds further `channels` on a long one, and does its `pacing`
//! on a short one.

mod channels;
mod frame;
mod link;
mod message;
mod pacing;
mod packer;
mod queries;
mod speed;
mod survey;

pub use channels::{ChannelSecret, EXTRA_CHANNELS, ExtraChannels, Ticket};
pub use frame::{Data, Distance, IdleEnd, Pinger, Receiver, Sender, split};
pub use link::{Link, RuleError, declare_focus, declare_roots, out_of_turn};
pub use message::{
    Compression, DirKey, Features, Finding, Greeting, Hello, ListedFile, Outline, Reply, Request,
    RuleStart, VERSIONS, WatchNews,
};
pub use packer::{Packer, in_batches};
pub use survey::{Survey, SurveyItem};
