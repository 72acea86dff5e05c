//! Flushes a batch of files or directories to the disk.

use super::context::ApplyContext;
use crate::fs::{AnchoredPath, Cursor, Links, open_to_read};
use crate::sys::pulse;
use rustix::fs::{OFlags, fstat, fsync, syncfs};
use std::collections::HashSet;
use std::io;
use std::os::fd::{AsFd, OwnedFd};

/// Up to this many are flushed one by one, which does not wait for other programs' writes.
/// More share one flush of their file system.
const ONE_BY_ONE: usize = 16;

fn open(cursor: &mut Cursor, anchored: &AnchoredPath) -> io::Result<OwnedFd> {
    let (dir, name) = cursor.parent(anchored)?;
    open_to_read(dir, name, OFlags::empty(), Links::Refuse)
}

/// What has vanished needs no flush.
pub fn flush(context: &ApplyContext, paths: &[AnchoredPath]) -> io::Result<()> {
    let mut cursor = context.cursor();
    pulse::patiently(|| {
        let mut flushed = HashSet::new();
        for anchored in paths {
            if paths.len() <= ONE_BY_ONE
                && let Ok(file) = open(&mut cursor, anchored)
            {
                fsync(file)?;
                continue;
            }
            let Ok((dir, _)) = cursor.parent(anchored) else { continue };
            if flushed.insert(fstat(dir)?.st_dev) {
                match open_to_read(dir, b".", OFlags::DIRECTORY, Links::Refuse)
                    .or_else(|_| open(&mut context.cursor(), anchored))
                {
                    Ok(fd) => syncfs(fd.as_fd())?,
                    Err(_) => rustix::fs::sync(),
                }
            }
        }
        Ok(())
    })
}
