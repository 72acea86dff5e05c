//! Finds out beforehand whether the system will allow a change.
//!
//! These checks follow the kernel's own, but a security module or a file server may still refuse.
//! Whoever relies on them must also be able to take a change back.

use super::attrs;
use crate::fs::{accounts, mounts, stat};
use rustix::fs::{
    Access, AtFlags, StatVfsMountFlags, StatxAttributes, StatxFlags, accessat, fstat, fstatvfs,
    statx,
};
use rustix::io::Errno;
use std::io;
use std::os::fd::BorrowedFd;

#[derive(Debug, thiserror::Error)]
enum Forbidden {
    #[error("{0} is immutable or append-only (chattr)")]
    Locked(&'static str),
    #[error("{}", mounts::MOUNT_POINT)]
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
    let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH;
    let locks = StatxAttributes::IMMUTABLE | StatxAttributes::APPEND;
    match statx(dir, name, flags, StatxFlags::empty()) {
        Ok(found) if found.stx_attributes.intersects(locks) => Err(Forbidden::Locked(what).into()),
        _ => Ok(()),
    }
}

/// Whether names can be taken out of `dir` again. An append-only one takes them only in.
pub fn may_stage_in(dir: BorrowedFd<'_>) -> io::Result<()> {
    check_unlocked(dir, b"", "its directory")
}

pub fn may_write_in(dir: BorrowedFd<'_>) -> io::Result<()> {
    Ok(accessat(dir, ".", Access::WRITE_OK | Access::EXEC_OK, AtFlags::empty())?)
}

/// Whether `name` can be removed or renamed, given that `dir` can be written.
pub fn may_unlink(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<()> {
    let Some(found) = stat::lstat(dir, name)? else { return Ok(()) };
    may_stage_in(dir)?;
    check_unlocked(dir, name, "it")?;
    if mounts::is_mount_point(dir, name) {
        return Err(Forbidden::MountPoint.into());
    }
    let holder = fstat(dir)?;
    let is_sticky = holder.st_mode & 0o1000 != 0;
    if is_sticky && !accounts::acts_as(found.st_uid) && !accounts::acts_as(holder.st_uid) {
        return Err(Forbidden::Sticky.into());
    }
    Ok(())
}

/// Whether the mode and other attributes of `name` can be set.
pub fn may_adjust(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<()> {
    let found = stat::lstat(dir, name)?.ok_or(Errno::NOENT)?;
    check_unlocked(dir, name, "it")?;
    if !accounts::acts_as(found.st_uid) {
        return Err(Forbidden::NotOwned.into());
    }
    let held = attrs::hold(dir, name, stat::file_type(&found))?;
    if fstatvfs(held)?.f_flag.contains(StatVfsMountFlags::RDONLY) {
        return Err(Errno::ROFS.into());
    }
    Ok(())
}
