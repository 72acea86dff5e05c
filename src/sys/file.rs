//! Files, by the calls that POSIX has.

use super::stat::{Links, lstat};
use crate::model::{Bytes, Mode, Time, join};
use rustix::fs::{self, AtFlags, Gid, OFlags, StatVfsMountFlags, Timespec, Timestamps, Uid};
use rustix::io::Errno;
use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, IntoRawFd};
use std::path::Path;

pub use rustix::fs::FileType;

/// The working directory, in which a name may be a whole path.
pub const CWD: BorrowedFd<'static> = fs::CWD;

/// Errors that a check gives in the system's place, and in its words.
#[derive(Clone, Copy)]
pub enum OsError {
    NotFound,
    Exists,
    NotEmpty,
    ReadOnly,
}

impl From<OsError> for io::Error {
    fn from(error: OsError) -> Self {
        Self::from(match error {
            OsError::NotFound => Errno::NOENT,
            OsError::Exists => Errno::EXIST,
            OsError::NotEmpty => Errno::NOTEMPTY,
            OsError::ReadOnly => Errno::ROFS,
        })
    }
}

pub fn is_link_loop(error: &io::Error) -> bool {
    Errno::from_io_error(error) == Some(Errno::LOOP)
}

pub fn now() -> Time {
    let now = rustix::time::clock_gettime(rustix::time::ClockId::Realtime);
    Time { seconds: now.tv_sec, nanos: now.tv_nsec as u32 }
}

pub fn read_link(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<Bytes> {
    Ok(fs::readlinkat(dir, name, Vec::new())?.into_bytes().into())
}

pub(super) fn raw(mode: Mode) -> fs::Mode {
    fs::Mode::from_raw_mode(mode.bits() as _)
}

/// A new file that only its maker can read.
pub fn create_private(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<File> {
    let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    Ok(fs::openat(dir, name, flags, raw(Mode::new(0o600)))?.into())
}

/// Opens a file that exists, to write over its contents.
pub fn open_to_overwrite(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<File> {
    let flags =
        OFlags::WRONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    Ok(fs::openat(dir, name, flags, fs::Mode::empty())?.into())
}

/// Makes or empties a file, and opens it for appending.
pub fn open_log(dir: BorrowedFd<'_>, name: &[u8], links: Links) -> io::Result<File> {
    let mut flags =
        OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC | OFlags::APPEND | OFlags::CLOEXEC;
    flags.set(OFlags::NOFOLLOW, links == Links::Refuse);
    Ok(fs::openat(dir, name, flags, raw(Mode::new(0o666)))?.into())
}

/// NFS reports a full disk or quota only here, and dropping a file would lose the error.
pub fn close(file: File) -> io::Result<()> {
    // SAFETY: the descriptor is open, and `into_raw_fd` has given up its only owner.
    checked(unsafe { libc::close(file.into_raw_fd()) })
}

fn checked(status: libc::c_int) -> io::Result<()> {
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

pub fn make_dir(dir: BorrowedFd<'_>, name: &[u8], mode: Mode) -> io::Result<()> {
    Ok(fs::mkdirat(dir, name, raw(mode))?)
}

pub fn make_symlink(dir: BorrowedFd<'_>, name: &[u8], target: &[u8]) -> io::Result<()> {
    Ok(fs::symlinkat(target, dir, name)?)
}

/// A fifo or device that only its maker can open.
pub fn make_node(
    dir: BorrowedFd<'_>,
    name: &[u8],
    file_type: FileType,
    (major, minor): (u32, u32),
) -> io::Result<()> {
    let (dir, name) = (dir.as_raw_fd(), CString::new(name)?);
    let (mode, device) = (file_type.as_raw_mode() | 0o600, fs::makedev(major, minor));
    // SAFETY: the descriptor is open, and the name ends in a zero byte.
    checked(unsafe {
        match file_type {
            // Some systems let only root call mknod, even for a fifo.
            FileType::Fifo => libc::mkfifoat(dir, name.as_ptr(), 0o600),
            _ => libc::mknodat(dir, name.as_ptr(), mode, device),
        }
    })
}

pub(super) fn set_mode_at(dir: BorrowedFd<'_>, name: &[u8], mode: Mode) -> io::Result<()> {
    let (name, flags) = (CString::new(name)?, libc::AT_SYMLINK_NOFOLLOW);
    // SAFETY: the descriptor is open, and the name ends in a zero byte.
    checked(unsafe { libc::fchmodat(dir.as_raw_fd(), name.as_ptr(), mode.bits() as _, flags) })
}

pub(super) fn set_owner_at(
    dir: BorrowedFd<'_>,
    name: &[u8],
    user: Option<u32>,
    group: Option<u32>,
) -> io::Result<()> {
    let (user, group) = (user.map(Uid::from_raw), group.map(Gid::from_raw));
    Ok(fs::chownat(dir, name, user, group, AtFlags::SYMLINK_NOFOLLOW)?)
}

/// Whether `name` is a directory on another file system than the one above it.
pub(super) fn is_on_other_device(dir: BorrowedFd<'_>, name: &[u8]) -> bool {
    match (lstat(dir, name), lstat(dir, &join(name, b".."))) {
        (Ok(Some(own)), Ok(Some(above))) => own.is_dir() && own.device() != above.device(),
        _ => false,
    }
}

pub fn link(from: BorrowedFd<'_>, old: &[u8], to: BorrowedFd<'_>, new: &[u8]) -> io::Result<()> {
    Ok(fs::linkat(from, old, to, new, AtFlags::empty())?)
}

pub fn rename(from: BorrowedFd<'_>, old: &[u8], to: BorrowedFd<'_>, new: &[u8]) -> io::Result<()> {
    Ok(fs::renameat(from, old, to, new)?)
}

/// Removes anything but a directory that has entries. It is no error if there is nothing.
pub fn remove(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<()> {
    match fs::unlinkat(dir, name, AtFlags::empty()) {
        Ok(()) | Err(Errno::NOENT) => Ok(()),
        // Linux says the first of a directory, and POSIX the second.
        Err(Errno::ISDIR) => remove_dir(dir, name),
        Err(Errno::PERM) if lstat(dir, name)?.is_some_and(|found| found.is_dir()) => {
            remove_dir(dir, name)
        }
        Err(error) => Err(error.into()),
    }
}

pub fn remove_dir(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<()> {
    Ok(fs::unlinkat(dir, name, AtFlags::REMOVEDIR)?)
}

/// Some FUSE file systems ignore a request that omits the time of access, so that is set too.
fn times(mtime: Time) -> Timestamps {
    Timestamps {
        last_access: Timespec { tv_sec: now().seconds, tv_nsec: 0 },
        last_modification: Timespec {
            tv_sec: mtime.seconds,
            tv_nsec: mtime.nanos.min(999_999_999).into(),
        },
    }
}

pub fn set_mtime_at(dir: BorrowedFd<'_>, name: &[u8], mtime: Time) -> io::Result<()> {
    Ok(fs::utimensat(dir, name, &times(mtime), AtFlags::SYMLINK_NOFOLLOW)?)
}

/// `file` is `name` in `dir`, which serves where it is only a handle.
pub fn set_mtime(
    file: BorrowedFd<'_>,
    dir: BorrowedFd<'_>,
    name: &[u8],
    mtime: Time,
) -> io::Result<()> {
    match fs::futimens(file, &times(mtime)) {
        Err(Errno::BADF) => set_mtime_at(dir, name, mtime),
        other => Ok(other?),
    }
}

/// Sets a file's times to now by the file system's clock, as touch(1) does.
pub fn touch(path: &Path) -> io::Result<()> {
    let now = Timespec { tv_sec: 0, tv_nsec: fs::UTIME_NOW };
    Ok(fs::utimensat(
        CWD,
        path,
        &Timestamps { last_access: now, last_modification: now },
        AtFlags::empty(),
    )?)
}

pub fn flush(file: impl AsFd) -> io::Result<()> {
    Ok(fs::fsync(file)?)
}

pub fn flush_everything() {
    fs::sync();
}

/// Fails unless names can be made and removed in `dir`.
pub fn may_write_in(dir: BorrowedFd<'_>) -> io::Result<()> {
    Ok(fs::accessat(dir, ".", fs::Access::WRITE_OK | fs::Access::EXEC_OK, AtFlags::empty())?)
}

/// What an ordinary user can still use of a file system.
pub struct FreeSpace {
    pub bytes: u64,
    /// Absent if it does not count its inodes.
    pub files: Option<u64>,
}

pub fn free_space(file: BorrowedFd<'_>) -> io::Result<FreeSpace> {
    let found = fs::fstatvfs(file)?;
    let files = (found.f_files > 0).then_some(found.f_favail);
    Ok(FreeSpace { bytes: found.f_bavail.saturating_mul(found.f_frsize), files })
}

pub fn is_on_read_only_mount(file: impl AsFd) -> bool {
    fs::fstatvfs(file).is_ok_and(|found| found.f_flag.contains(StatVfsMountFlags::RDONLY))
}

/// The end of the hole at `offset`, which is `offset` where there is none, and of the data that
/// follows it. `size` is the file's.
#[cfg(not(any(target_os = "netbsd", target_os = "openbsd")))]
pub fn next_data(file: &File, offset: u64, size: u64) -> (u64, u64) {
    match fs::seek(file, fs::SeekFrom::Data(offset)) {
        Ok(data) => (data, fs::seek(file, fs::SeekFrom::Hole(data)).unwrap_or(size).max(data + 1)),
        Err(Errno::NXIO) => (size, size),
        Err(_) => (offset, size),
    }
}

/// These systems do not tell where the holes are.
#[cfg(any(target_os = "netbsd", target_os = "openbsd"))]
pub fn next_data(_file: &File, offset: u64, size: u64) -> (u64, u64) {
    (offset, size)
}
