//! Digests, deltas, compression and the binary encoding.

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
pub use hash::{Checksummer, checksum, key_of};
pub use pieces::PieceSink;
pub use summary::{Summariser, Summary, SummaryFields, summarise};
