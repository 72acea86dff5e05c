//! A connection to a classic server. `client` has the session and the queries, and `changes` the
//! requests that change the host.

mod changes;
mod client;

pub use client::{Answered, ClassicClient, Comparison, Probe};
