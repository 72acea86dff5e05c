//! filesync's packing rules. packingrules(5) describes them.

mod file;
mod parse;

pub use file::{append, locate};
pub use parse::{Base, Location, Pick, Rules};
