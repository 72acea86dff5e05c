//! Extended attributes on Linux, where ACLs, labels and capabilities are among them.

use super::real_path::dir_path;
use crate::model::{Bytes, join};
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

    pub fn names(&self) -> io::Result<Vec<Bytes>> {
        let mut list = Vec::with_capacity(Self::LONGEST);
        match fs::llistxattr(&self.0[..], rustix::buffer::spare_capacity(&mut list)) {
            Ok(_) | Err(Errno::NOTSUP) => {}
            Err(error) => return Err(error.into()),
        }
        Ok(list.split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(Bytes::from).collect())
    }

    pub fn get(&self, name: &[u8]) -> io::Result<Bytes> {
        let mut value = Vec::with_capacity(Self::LONGEST);
        fs::lgetxattr(&self.0[..], name, rustix::buffer::spare_capacity(&mut value))?;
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
