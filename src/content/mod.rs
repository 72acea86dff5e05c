//! Digests, deltas, compression and the binary encoding.

pub mod codec;
pub mod compress;
pub mod delta;
pub mod diff;
mod hash;
pub mod summary;

pub use hash::{Checker, checksum, key_of};
