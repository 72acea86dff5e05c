//! What the BSDs and macOS tell about files, mounts and the machine. `facts_linux` describes the
//! functions, and this file says only what differs.

use super::file::{CWD, is_on_other_device};
use super::posix::enter_dir;
use super::stat::{Links, fstat};
use crate::model::Role;
use rustix::fs::{self, AtFlags};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

#[cfg(not(target_os = "netbsd"))]
use libc::{fstatfs, statfs};
#[cfg(target_os = "netbsd")]
use libc::{fstatvfs as fstatfs, statvfs as statfs};

/// OpenBSD's daemon listens on its socket only if it is told to.
pub const SYSLOG_SOCKET: &str = if cfg!(target_os = "macos") {
    "/var/run/syslog"
} else if cfg!(target_os = "openbsd") {
    "/dev/log"
} else {
    "/var/run/log"
};

/// A Mac has its id from its hardware, and may take a new name from every network that it joins.
pub const MACHINE_ID_IS_UNIQUE: bool = cfg!(target_os = "macos");

pub fn has_id(_role: Role, _id: u32) -> bool {
    true
}

/// These systems move the time of birth back when a file is given an earlier time of modification,
/// so it does not tell one directory from another.
pub fn birth(_dir: BorrowedFd<'_>, _name: &[u8]) -> Option<u64> {
    None
}

pub fn lstat_with_birth(_dir: BorrowedFd<'_>, _name: &[u8]) -> Option<super::Stat> {
    None
}

/// The flags are those of chflags(1).
pub fn is_locked(dir: BorrowedFd<'_>, name: &[u8]) -> bool {
    let locks = libc::UF_IMMUTABLE | libc::UF_APPEND | libc::SF_IMMUTABLE | libc::SF_APPEND;
    let found = match name {
        b"" => fs::fstat(dir),
        _ => fs::statat(dir, name, AtFlags::SYMLINK_NOFOLLOW),
    };
    found.is_ok_and(|found| u64::from(found.st_flags) & locks as u64 != 0)
}

/// Every mount has a device number of its own, a null mount too.
pub fn is_mount_point(dir: BorrowedFd<'_>, name: &[u8]) -> bool {
    is_on_other_device(dir, name)
}

pub fn mount_number(dir: BorrowedFd<'_>) -> io::Result<u64> {
    Ok(fstat(dir)?.device())
}

fn file_system(file: BorrowedFd<'_>) -> Option<statfs> {
    let mut found = MaybeUninit::uninit();
    // SAFETY: the descriptor is open, and a call that succeeds has filled in the structure.
    unsafe { (fstatfs(file.as_raw_fd(), found.as_mut_ptr()) == 0).then(|| found.assume_init()) }
}

pub fn is_on_nfs(file: impl AsFd) -> bool {
    file_system(file.as_fd())
        .is_some_and(|found| found.f_fstypename.map(|letter| letter as u8).starts_with(b"nfs"))
}

pub fn may_be_shared(dir: &Path) -> bool {
    let dir = enter_dir(CWD, dir.as_os_str().as_bytes(), Links::Follow);
    let Some(found) = dir.ok().and_then(|dir| file_system(dir.as_fd())) else { return true };
    #[cfg(not(target_os = "netbsd"))]
    let flags = found.f_flags;
    #[cfg(target_os = "netbsd")]
    let flags = found.f_flag;
    flags as u64 & libc::MNT_LOCAL as u64 == 0
}

#[cfg(target_os = "macos")]
pub fn machine_id() -> Option<Vec<u8>> {
    let (mut id, wait) = ([0; 16], libc::timespec { tv_sec: 5, tv_nsec: 0 });
    // SAFETY: the call writes a UUID, which has 16 bytes.
    (unsafe { libc::gethostuuid(id.as_mut_ptr(), &wait) } == 0).then(|| id.to_vec())
}

#[cfg(not(target_os = "macos"))]
pub fn machine_id() -> Option<Vec<u8>> {
    ["/etc/hostid", "/etc/machine-id"].into_iter().find_map(|path| std::fs::read(path).ok())
}

#[cfg(any(target_os = "macos", target_os = "freebsd"))]
pub fn boot_id() -> Option<Vec<u8>> {
    let name = if cfg!(target_os = "macos") { c"kern.bootsessionuuid" } else { c"kern.boot_id" };
    let mut id = [0u8; 64];
    let mut len = id.len();
    // SAFETY: the call writes at most `len` bytes, and is given no new value to read.
    let status = unsafe {
        libc::sysctlbyname(name.as_ptr(), id.as_mut_ptr().cast(), &mut len, std::ptr::null_mut(), 0)
    };
    id.get(..len).filter(|_| status == 0).map(<[u8]>::to_vec)
}

#[cfg(not(any(target_os = "macos", target_os = "freebsd")))]
pub fn boot_id() -> Option<Vec<u8>> {
    None
}

/// These systems do not tell a built-in address from that of a bridge or tunnel, which may change.
pub fn hardware_address() -> Option<Vec<u8>> {
    None
}
