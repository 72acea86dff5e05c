//! Where the pieces of a file go as it is read.

use crate::model::Piece;
use std::io;

/// Where a file's pieces go. An error from it ends the whole transfer.
pub trait PieceSink {
    /// Room for between one and `wanted` bytes of data.
    fn room(&mut self, wanted: u64) -> io::Result<&mut [u8]>;
    /// Whether the file is to be written in this process.
    fn takes_loans(&self) -> bool {
        false
    }
    /// A `Data` piece claims the start of the last room.
    fn put(&mut self, piece: Piece) -> io::Result<()>;
}
