//! The records of protocol 6, which classic rdist speaks, and the dialects that its servers differ
//! in. Its client is in `transport::classic`, and its server in `server::classic`.

mod dialect;
pub mod records;

pub use dialect::{Dialect, FIRST_OPENBSD_BIT, looks_escaped, owner_of, owner_word};
pub use records::{ACK, ERROR, FATAL, LOG, NOTE, fields, malformed, number, octal};
