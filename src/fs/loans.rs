//! Open files that one thread lends to another. Where the sender and the server are in one process,
//! the kernel can then copy a large file, or share its blocks.

use super::machine;
use super::read::FileReader;
use crate::model::lock;
use std::io;
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// A smaller file costs less to send.
pub const SMALLEST_LOAN: u64 = 1 << 20;
const MOST_LOANS: usize = 64;

static LOANS: Mutex<Vec<(u64, Instant, FileReader)>> = Mutex::new(Vec::new());

/// Gives the ticket for the file, unless too many are lent.
pub(super) fn lend(file: &FileReader) -> Option<u64> {
    /// A server that has refused its rule takes nothing, and the files must not stay open for ever.
    const TERM: Duration = Duration::from_secs(3600);
    let mut loans = lock(&LOANS);
    loans.retain(|(_, since, _)| since.elapsed() < TERM);
    let copy = FileReader::of(&file.file, file.size, &file.heartbeat).ok();
    let (ticket, copy) = (machine::random(), copy.filter(|_| loans.len() < MOST_LOANS)?);
    loans.push((ticket, Instant::now(), copy));
    Some(ticket)
}

/// The file stays lent, since a copy that finds no room is begun again.
pub fn open_loan(ticket: u64) -> io::Result<FileReader> {
    let loans = lock(&LOANS);
    let (.., file) = loans.iter().find(|loan| loan.0 == ticket).ok_or(io::ErrorKind::NotFound)?;
    FileReader::of(&file.file, file.size, &file.heartbeat)
}

pub fn end_loan(ticket: u64) {
    lock(&LOANS).retain(|loan| loan.0 != ticket);
}
