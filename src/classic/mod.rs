//! Protocol 6, which classic rdist speaks: both ends. docs/protocol.md describes it.

mod client;
mod dialect;
mod install;
mod records;
mod server;

pub use client::{Client, Probe, Trial, Verdict};
pub use dialect::Dialect;
pub use server::serve;
