//! Finds out beforehand whether the system will allow a change.
//!
//! These checks follow the kernel's own, but a security module or a file server may still refuse.
//! Whoever relies on them must also be able to take a change back.

use super::attrs;
use crate::fs::{MOUNT_POINT, accounts};
use crate::model::Mode;
use crate::sys::{self, OsError};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};

#[derive(Debug, thiserror::Error)]
enum Forbidden {
    #[error("{0} is immutable or append-only (chattr)")]
    Locked(&'static str),
    #[error("{}", MOUNT_POINT)]
    MountPoint,
    #[error("it is another user's, in a sticky directory")]
    Sticky,
    #[error("it is another user's")]
    NotOwned,
}

impl From<Forbidden> for io::Error {
    fn from(forbidden: Forbidden) -> Self {
        let kind = match forbidden {
            Forbidden::MountPoint => io::ErrorKind::ResourceBusy,
            _ => io::ErrorKind::PermissionDenied,
        };
        Self::new(kind, forbidden)
    }
}

fn check_unlocked(dir: BorrowedFd<'_>, name: &[u8], what: &'static str) -> io::Result<()> {
    if sys::is_locked(dir, name) { Err(Forbidden::Locked(what).into()) } else { Ok(()) }
}

/// Whether names can be taken out of `dir` again. An append-only one takes them only in.
pub fn may_stage_in(dir: BorrowedFd<'_>) -> io::Result<()> {
    check_unlocked(dir, b"", "its directory")
}

/// Whether `name` can be removed or renamed, given that `dir` can be written.
pub fn may_unlink(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<()> {
    let Some(found) = sys::lstat(dir, name)? else { return Ok(()) };
    may_stage_in(dir)?;
    check_unlocked(dir, name, "it")?;
    if sys::is_mount_point(dir, name) {
        return Err(Forbidden::MountPoint.into());
    }
    let holder = sys::fstat(dir)?;
    let is_sticky = holder.mode().has(Mode::STICKY);
    if is_sticky && !accounts::acts_as(found.user()) && !accounts::acts_as(holder.user()) {
        return Err(Forbidden::Sticky.into());
    }
    Ok(())
}

/// Whether the mode and other attributes of `name` can be set.
pub fn may_adjust(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<()> {
    let found = sys::lstat(dir, name)?.ok_or(OsError::NotFound)?;
    check_unlocked(dir, name, "it")?;
    if !accounts::acts_as(found.user()) {
        return Err(Forbidden::NotOwned.into());
    }
    let held = attrs::hold(dir, name, found.file_type())?;
    if sys::is_on_read_only_mount(held.as_ref().map_or(dir, AsFd::as_fd)) {
        return Err(OsError::ReadOnly.into());
    }
    Ok(())
}
