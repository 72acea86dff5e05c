//! Version 1 of the model's types, as messages and state files hold them.
//!
//! The encoding is positional, so the order of fields and variants is the format. The types of
//! `model` and `job` therefore cannot be encoded by themselves. Each has a frozen copy of its
//! definition here, and a message or record uses that by marking a field `#[serde(with = "v1")]`.
//!
//! A field or variant that is added to the model does not compile until it is dealt with here: a
//! field is marked `#[serde(skip)]` and travels in a new message, and a variant goes at the end and
//! is sent only to a peer that has announced it.

mod job;
mod layout;
mod model;
mod state_decoder;

pub(crate) use layout::own_layout;
pub use layout::{Layout, V1, deserialize, serialize};
pub use state_decoder::StateDecoder;
