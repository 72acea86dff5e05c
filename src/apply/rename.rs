//! Renames that one call of rename(2) cannot do.

use crate::fs::{names_in, step, temp};
use crate::model::{annotate, shown};
use crate::sys::{self, OsError};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};

/// Swaps two names; a plain rename cannot put a directory in a file's place, or the reverse.
pub fn exchange(dir: BorrowedFd<'_>, staged: &[u8], name: &[u8]) -> io::Result<()> {
    let exchanged = match sys::exchange(dir, staged, name) {
        Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {
            make_movable(dir, name)?;
            sys::exchange(dir, staged, name)?
        }
        other => other?,
    };
    if exchanged {
        return Ok(());
    }
    let aside = temp::fresh()?;
    let is_dir = sys::lstat(dir, staged)?.is_some_and(|new| new.file_type().is_dir());
    // With a second name for the old file, the path is never empty.
    if !is_dir && sys::link(dir, name, dir, &aside).is_ok() {
        sys::rename(dir, staged, dir, name).inspect_err(|_| _ = temp::discard(dir, &aside))?;
    } else {
        match sys::rename(dir, name, dir, &aside) {
            Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {
                make_movable(dir, name)?;
                sys::rename(dir, name, dir, &aside)?
            }
            other => other?,
        }
        sys::rename(dir, staged, dir, name)
            .inspect_err(|_| _ = sys::rename(dir, &aside, dir, name))?;
    }
    sys::rename(dir, &aside, dir, staged)
}

/// A free name for something that is on its way. It is no staging name, which a later run would
/// clear if this one were killed.
fn transit_name() -> io::Result<Vec<u8>> {
    Ok([b"moving", &temp::fresh()?[..]].concat())
}

/// An overlay renames no directory that has a part in a lower layer, so it is made anew.
fn make_movable(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<()> {
    let transit = transit_name()?;
    move_by_entries((dir, name), (dir, &transit))
        .and_then(|()| sys::rename(dir, &transit, dir, name))
        .map_err(|error| {
            annotate(error, format_args!("cannot move it by way of {}", shown(&transit)))
        })
}

fn move_by_entries(
    (from, old): (BorrowedFd<'_>, &[u8]),
    (to, new): (BorrowedFd<'_>, &[u8]),
) -> io::Result<()> {
    let found = sys::lstat(from, old)?.ok_or(OsError::NotFound)?;
    match sys::rename(from, old, to, new) {
        Err(error) if error.kind() == io::ErrorKind::CrossesDevices && found.is_dir() => {}
        other => return other,
    }
    sys::make_dir(to, new, found.mode())?;
    let (old_dir, new_dir) = (step(from, old)?, step(to, new)?);
    for name in names_in(from, old)? {
        move_by_entries((old_dir.as_fd(), &name), (new_dir.as_fd(), &name))?;
    }
    // They matter only if the change is taken back.
    let _ = sys::set_owner(new_dir.as_fd(), Some(found.user()), Some(found.group()));
    let _ = sys::set_mode(new_dir.as_fd(), found.mode());
    let _ = sys::set_mtime_at(to, new, found.mtime());
    sys::remove_dir(from, old)
}

pub fn is_listed(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<bool> {
    Ok(names_in(dir, b".")?.iter().any(|listed| listed[..] == *name))
}

/// Has what is listed as `old` listed as `new`, which the file system takes for the same name. Most
/// of them would do nothing for a direct rename.
pub fn respell(dir: BorrowedFd<'_>, old: &[u8], new: &[u8]) -> io::Result<()> {
    if is_listed(dir, new)? {
        return Ok(());
    }
    let transit = transit_name()?;
    sys::rename(dir, old, dir, &transit)?;
    let placed = match sys::rename_new(dir, &transit, dir, new) {
        Ok(true) => return Ok(()),
        Ok(false) => Err(OsError::Exists.into()),
        Err(error) => Err(error),
    };
    match sys::rename_new(dir, &transit, dir, old) {
        Ok(true) => placed,
        _ => placed
            .map_err(|error| annotate(error, format_args!("it is left as {}", shown(&transit)))),
    }
}
