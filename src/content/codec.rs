//! The binary encoding of messages and state. This is the only file that knows it is bincode.

use bincode::config::{self, Config};
use serde::{Deserialize, Serialize};
use std::io;

/// What one decoded value may claim. bincode charges each number its full width.
const LIMIT: usize = 64 << 20;

fn settings() -> impl Config {
    config::standard().with_limit::<LIMIT>()
}

/// Appends `value` to `out`.
pub fn encode(value: &impl Serialize, out: &mut Vec<u8>) {
    // Writing to memory fails only for a sequence of unknown length, and no type here has one.
    let written = bincode::serde::encode_into_std_write(value, out, settings());
    debug_assert!(written.is_ok());
}

pub fn to_bytes(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode(value, &mut bytes);
    bytes
}

/// Bytes after the value are ignored, so that a later version can add fields at the end.
pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> io::Result<T> {
    match bincode::serde::borrow_decode_from_slice(bytes, settings()) {
        Ok((value, _)) => Ok(value),
        Err(bincode::error::DecodeError::OtherString(why)) => Err(malformed(&why)),
        Err(_) => Err(malformed("it cannot be decoded")),
    }
}

fn malformed(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("malformed data: {why}"))
}
