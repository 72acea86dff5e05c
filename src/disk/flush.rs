//! Flushes a batch of files or directories to the disk.

use super::cursor::{Cursor, open_to_read};
use super::ground::Ground;
use super::pulse;
use super::site::{Links, Spot};
use rustix::fs::{OFlags, fstat, fsync, syncfs};
use std::collections::HashSet;
use std::io;
use std::os::fd::{AsFd, OwnedFd};

/// Up to this many are flushed one by one, which does not wait for other programs' writes.
/// More share one flush of their file system.
const ONE_BY_ONE: usize = 16;

fn open(cursor: &mut Cursor, spot: &Spot) -> io::Result<OwnedFd> {
    let (dir, name) = cursor.parent(spot)?;
    open_to_read(dir, name, OFlags::empty(), Links::Refuse)
}

/// What has vanished needs no flush.
pub fn flush(ground: &Ground, spots: &[Spot]) -> io::Result<()> {
    let mut cursor = ground.cursor();
    pulse::patiently(|| {
        let mut flushed = HashSet::new();
        for spot in spots {
            if spots.len() <= ONE_BY_ONE
                && let Ok(file) = open(&mut cursor, spot)
            {
                fsync(file)?;
                continue;
            }
            let Ok((dir, _)) = cursor.parent(spot) else { continue };
            if flushed.insert(fstat(dir)?.st_dev) {
                match open_to_read(dir, b".", OFlags::DIRECTORY, Links::Refuse)
                    .or_else(|_| open(&mut ground.cursor(), spot))
                {
                    Ok(fd) => syncfs(fd.as_fd())?,
                    Err(_) => rustix::fs::sync(),
                }
            }
        }
        Ok(())
    })
}
