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
    Fields::new(bytes).value()
}

/// An encoding that is read one field after another.
pub struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub fn rest(&self) -> &'a [u8] {
        self.0
    }

    pub fn value<T: Deserialize<'a>>(&mut self) -> io::Result<T> {
        match bincode::serde::borrow_decode_from_slice(self.0, settings()) {
            Ok((value, length)) => {
                self.0 = &self.0[length..];
                Ok(value)
            }
            Err(bincode::error::DecodeError::OtherString(why)) => Err(malformed(&why)),
            Err(_) => Err(undecodable()),
        }
    }

    /// Passes over `encoded` if that comes next, and says whether it did.
    #[inline]
    pub fn skip(&mut self, encoded: &[u8]) -> bool {
        self.0.strip_prefix(encoded).inspect(|rest| self.0 = rest).is_some()
    }

    #[inline]
    fn take<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let (first, rest) = self.0.split_first_chunk().ok_or_else(undecodable)?;
        self.0 = rest;
        Ok(*first)
    }

    /// A number of 16 to 64 bits, a length, or the number of a variant.
    #[inline(always)]
    pub fn unsigned<T: TryFrom<u64>>(&mut self) -> io::Result<T> {
        let number = match self.take()? {
            [small @ ..=250] => small.into(),
            [251] => u16::from_le_bytes(self.take()?).into(),
            [252] => u32::from_le_bytes(self.take()?).into(),
            [253] => u64::from_le_bytes(self.take()?),
            _ => return Err(undecodable()),
        };
        T::try_from(number).map_err(|_| undecodable())
    }

    /// The sign is in the lowest bit.
    #[inline]
    pub fn signed(&mut self) -> io::Result<i64> {
        let number = self.unsigned::<u64>()?;
        Ok((number >> 1) as i64 ^ -((number & 1) as i64))
    }

    #[inline]
    pub fn bytes(&mut self) -> io::Result<&'a [u8]> {
        let length = self.unsigned()?;
        self.0.split_off(..length).ok_or_else(undecodable)
    }

    #[inline]
    pub fn optional_bytes(&mut self) -> io::Result<Option<&'a [u8]>> {
        match self.take()? {
            [0] => Ok(None),
            [1] => self.bytes().map(Some),
            _ => Err(undecodable()),
        }
    }
}

#[cold]
pub fn undecodable() -> io::Error {
    malformed("it cannot be decoded")
}

fn malformed(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("malformed data: {why}"))
}
