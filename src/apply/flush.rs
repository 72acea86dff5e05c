//! Flushes a batch of files or directories to the disk.

use super::context::ApplyContext;
use crate::fs::{AnchoredPath, Cursor};
use crate::sys::{self, Links};
use std::collections::HashSet;
use std::io;
use std::os::fd::OwnedFd;

/// Up to this many are flushed one by one, which does not wait for other programs' writes.
/// More share one flush of their file system, where the system has that.
const ONE_BY_ONE: usize = 16;

fn open(cursor: &mut Cursor, anchored: &AnchoredPath) -> io::Result<OwnedFd> {
    let (dir, name) = cursor.parent(anchored)?;
    sys::open_to_read(dir, name, Links::Refuse)
}

/// What has vanished needs no flush.
pub fn flush(context: &ApplyContext, paths: &[AnchoredPath]) -> io::Result<()> {
    let mut cursor = context.cursor();
    context.access.heartbeat.during(|| {
        let mut flushed = HashSet::new();
        for anchored in paths {
            if (paths.len() <= ONE_BY_ONE || !sys::FLUSHES_FILE_SYSTEMS)
                && let Ok(file) = open(&mut cursor, anchored)
            {
                sys::flush(file)?;
                continue;
            }
            let Ok((dir, _)) = cursor.parent(anchored) else { continue };
            if flushed.insert(sys::fstat(dir)?.device()) {
                match sys::open_to_list(dir, b".", Links::Refuse)
                    .or_else(|_| open(&mut context.cursor(), anchored))
                {
                    Ok(fd) => sys::flush_file_system(fd)?,
                    Err(_) => sys::flush_everything(),
                }
            }
        }
        Ok(())
    })
}
