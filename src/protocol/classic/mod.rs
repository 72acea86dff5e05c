//! Protocol 6, which classic rdist speaks: both ends. docs/protocol.md describes it.

mod dialect;
pub mod records;

pub use dialect::{Dialect, FIRST_OPENBSD_BIT, looks_escaped, owner_of, owner_word};
pub use records::{ACK, ERROR, FATAL, LOG, NOTE, fields, malformed, number, octal};
