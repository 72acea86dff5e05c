//! Computes on bytes, and knows no file or connection.
//!
//! `hash` checks a transfer, `summary` tells whether two directories differ, and `delta` finds what
//! two versions of a file share. `compress` follows the speed of a link, and `diff` serves previews.
//! `codec` is the binary encoding, and `v1` has the layouts that the model's types have in it.

pub mod codec;
mod compress;
pub mod delta;
pub mod diff;
mod hash;
mod pieces;
mod summary;
pub mod v1;

pub use compress::{Coding, Compressor, Decompressor, Rate};
pub use delta::{ReadAt, Recipe, SMALLEST, SharedRange, Signature};
pub use diff::{LARGEST, unified};
pub use hash::{Checksummer, NameKey, checksum, key_of};
pub use pieces::PieceSink;
pub use summary::{Summariser, Summary, SummaryFields, summarise};
