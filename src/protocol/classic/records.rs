//! Protocol 6's records: a line each, whose first byte says what it is.

use crate::protocol::port::Port;
use std::io;

pub const ERROR: u8 = 1;
pub const FATAL: u8 = 2;
pub const NOTE: u8 = 3;
pub const LOG: u8 = 4;
pub const ACK: u8 = 5;

/// Classic programs read lines into a buffer of 8 KiB at most.
pub const LONGEST: usize = 64 << 10;

pub fn send(port: &Port, kind: u8, text: &[u8]) -> io::Result<()> {
    port.output.write([&[&[kind], text].concat(), b"\n"])
}

pub fn receive(port: &mut Port) -> io::Result<(u8, Vec<u8>)> {
    let mut line = port.input.line(LONGEST)?;
    if line.is_empty() {
        return Err(malformed("an empty record"));
    }
    Ok((line.remove(0), line))
}

pub fn malformed(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the peer sent {what}"))
}

/// `N` fields between spaces, the last of which takes the rest of the line.
pub fn fields<const N: usize>(text: &[u8]) -> Option<[&[u8]; N]> {
    text.splitn(N, |&byte| byte == b' ').collect::<Vec<_>>().try_into().ok()
}

pub fn number<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

pub fn octal(text: &[u8]) -> Option<u32> {
    u32::from_str_radix(str::from_utf8(text).ok()?, 8).ok()
}
