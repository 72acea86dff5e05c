//! Extended attributes on Linux, where ACLs, labels and capabilities are among them.

use super::real_path::dir_path;
use crate::model::{Bytes, join};
use rustix::buffer::spare_capacity;
use rustix::fs;
use rustix::io::Errno;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::Path;
use std::sync::LazyLock;

/// The extended attributes of one file. They are reached by a path, which works for every type of
/// file without opening it.
pub struct XattrFile(Vec<u8>);

impl XattrFile {
    /// The kernel's limit on one value, and on the list of names.
    const LONGEST: usize = 64 << 10;

    /// It is good for as long as `dir` is open.
    pub fn at(dir: BorrowedFd<'_>, name: &[u8]) -> Self {
        static HAS_PROC: LazyLock<bool> = LazyLock::new(|| Path::new("/proc/self/fd").exists());
        Self(match *HAS_PROC {
            true => join(format!("/proc/self/fd/{}", dir.as_raw_fd()).as_bytes(), name),
            // The empty path fails every call.
            false => dir_path(dir).map(|path| join(&path, name)).unwrap_or_default(),
        })
    }

    /// The kernel allocates and clears as much as it is offered, so the first offer is small.
    fn read(call: impl Fn(&mut Vec<u8>) -> Result<usize, Errno>) -> Result<Vec<u8>, Errno> {
        let with_room = |room| {
            let mut bytes = Vec::with_capacity(room);
            call(&mut bytes).map(|_| bytes)
        };
        match with_room(256) {
            Err(Errno::RANGE) => with_room(Self::LONGEST),
            other => other,
        }
    }

    pub fn names(&self) -> io::Result<Vec<Bytes>> {
        let list = match Self::read(|list| fs::llistxattr(&self.0[..], spare_capacity(list))) {
            Err(Errno::NOTSUP) => Vec::new(),
            other => other?,
        };
        Ok(list.split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(Bytes::from).collect())
    }

    pub fn get(&self, name: &[u8]) -> io::Result<Bytes> {
        let value = Self::read(|value| fs::lgetxattr(&self.0[..], name, spare_capacity(value)))?;
        Ok(value[..].into())
    }

    pub fn set(&self, name: &[u8], value: &[u8]) -> io::Result<()> {
        Ok(fs::lsetxattr(&self.0[..], name, value, fs::XattrFlags::empty())?)
    }

    pub fn remove(&self, name: &[u8]) -> io::Result<()> {
        Ok(fs::lremovexattr(&self.0[..], name)?)
    }
}

/// Whether an open file takes this extended attribute.
pub fn takes_xattr(file: impl AsFd, name: &[u8], value: &[u8]) -> bool {
    fs::fsetxattr(file, name, value, fs::XattrFlags::empty()).is_ok()
}
