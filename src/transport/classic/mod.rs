//! TODO

mod changes;
mod client;

pub use client::{Answered, ClassicClient, Comparison, Probe};
