//! What the system tells about one file.

use crate::model::{Mode, Time};
use rustix::fs::{self, AtFlags, FileType};
use rustix::io::Errno;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};

/// Whether a symbolic link is followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Links {
    Follow,
    Refuse,
}

#[derive(Clone, Copy)]
pub struct Stat {
    mode: fs::RawMode,
    user: u32,
    group: u32,
    links: u16,
    size: u64,
    inode: u64,
    device: fs::Dev,
    node: fs::Dev,
    mtime: Time,
    ctime: Time,
    birth: Option<u64>,
}

impl From<fs::Stat> for Stat {
    fn from(stat: fs::Stat) -> Self {
        Self {
            mode: stat.st_mode,
            user: stat.st_uid,
            group: stat.st_gid,
            links: stat.st_nlink.try_into().unwrap_or(u16::MAX),
            size: stat.st_size as u64,
            inode: stat.st_ino,
            device: stat.st_dev,
            node: stat.st_rdev,
            mtime: Time { seconds: stat.st_mtime as _, nanos: stat.st_mtime_nsec as _ },
            ctime: Time { seconds: stat.st_ctime as _, nanos: stat.st_ctime_nsec as _ },
            birth: None,
        }
    }
}

#[cfg(target_os = "linux")]
impl From<fs::Statx> for Stat {
    fn from(stat: fs::Statx) -> Self {
        let time = |time: fs::StatxTimestamp| Time { seconds: time.tv_sec, nanos: time.tv_nsec };
        Self {
            mode: stat.stx_mode.into(),
            user: stat.stx_uid,
            group: stat.stx_gid,
            links: stat.stx_nlink.try_into().unwrap_or(u16::MAX),
            size: stat.stx_size,
            inode: stat.stx_ino,
            device: fs::makedev(stat.stx_dev_major, stat.stx_dev_minor),
            node: fs::makedev(stat.stx_rdev_major, stat.stx_rdev_minor),
            mtime: time(stat.stx_mtime),
            ctime: time(stat.stx_ctime),
            birth: birth_in(&stat),
        }
    }
}

#[cfg(target_os = "linux")]
pub(super) fn birth_in(found: &fs::Statx) -> Option<u64> {
    let born = found.stx_btime;
    Some((i128::from(born.tv_sec) * 1_000_000_000 + i128::from(born.tv_nsec)) as u64)
        .filter(|born| *born != 0)
}

impl Stat {
    pub fn file_type(&self) -> FileType {
        FileType::from_raw_mode(self.mode)
    }

    pub fn is_dir(&self) -> bool {
        self.file_type().is_dir()
    }

    pub fn mode(&self) -> Mode {
        Mode::new(self.mode as _)
    }

    pub fn user(&self) -> u32 {
        self.user
    }

    pub fn group(&self) -> u32 {
        self.group
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn links(&self) -> u16 {
        self.links
    }

    pub fn inode(&self) -> u64 {
        self.inode
    }

    /// The device of its file system.
    pub fn device(&self) -> u64 {
        self.device as _
    }

    /// The same, as baselines have it.
    pub fn short_device(&self) -> u32 {
        fs::major(self.device) << 20 ^ fs::minor(self.device)
    }

    /// What all the names of one file share.
    pub fn identity(&self) -> (u64, u64) {
        (self.device(), self.inode())
    }

    /// The major and minor number of a device node.
    pub fn node_numbers(&self) -> (u32, u32) {
        (fs::major(self.node), fs::minor(self.node))
    }

    pub fn mtime(&self) -> Time {
        self.mtime
    }

    pub fn ctime(&self) -> Time {
        self.ctime
    }

    /// What `sys::birth` gives, if this came from `lstat_with_birth`.
    pub fn birth(&self) -> Option<u64> {
        self.birth
    }
}

/// Nothing if there is no such name.
#[inline]
pub fn stat(dir: BorrowedFd<'_>, name: &[u8], links: Links) -> io::Result<Option<Stat>> {
    let flags = if links == Links::Follow { AtFlags::empty() } else { AtFlags::SYMLINK_NOFOLLOW };
    match fs::statat(dir, name, flags) {
        Ok(stat) => Ok(Some(stat.into())),
        Err(Errno::NOENT) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

pub fn lstat(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<Option<Stat>> {
    stat(dir, name, Links::Refuse)
}

pub fn fstat(file: impl AsFd) -> io::Result<Stat> {
    Ok(fs::fstat(file)?.into())
}
