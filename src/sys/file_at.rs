//! Sets a file's attributes through a descriptor where there is one, and otherwise by its name.

use super::calls::{set_mode, set_owner};
use super::file::{OsError, set_mode_at, set_mtime, set_mtime_at, set_owner_at};
use super::stat::{Stat, fstat, lstat};
use crate::model::{Mode, Time};
use std::io;
use std::os::fd::BorrowedFd;

/// The file `name` in `dir`. A symbolic link there is never followed.
#[derive(Clone, Copy)]
pub struct FileAt<'a> {
    pub dir: BorrowedFd<'a>,
    pub name: &'a [u8],
    /// POSIX has no descriptor for a link, a device that is not to be opened, or an unreadable file.
    pub fd: Option<BorrowedFd<'a>>,
}

impl FileAt<'_> {
    pub fn stat(self) -> io::Result<Stat> {
        match self.fd {
            Some(fd) => fstat(fd),
            None => Ok(lstat(self.dir, self.name)?.ok_or(OsError::NotFound)?),
        }
    }

    pub fn set_mode(self, mode: Mode) -> io::Result<()> {
        match self.fd.map(|fd| set_mode(fd, mode)) {
            // Linux reaches a handle through /proc, which a chroot may lack.
            Some(Err(error)) if error.kind() == io::ErrorKind::NotFound => {}
            Some(other) => return other,
            None => {}
        }
        set_mode_at(self.dir, self.name, mode)
    }

    pub fn set_owner(self, user: Option<u32>, group: Option<u32>) -> io::Result<()> {
        match self.fd {
            Some(fd) => set_owner(fd, user, group),
            None => set_owner_at(self.dir, self.name, user, group),
        }
    }

    pub fn set_mtime(self, mtime: Time) -> io::Result<()> {
        match self.fd {
            Some(fd) => set_mtime(fd, self.dir, self.name, mtime),
            None => set_mtime_at(self.dir, self.name, mtime),
        }
    }
}
