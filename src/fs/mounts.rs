//! Which file system holds a path.

use super::stat;
use crate::model::{Bytes, Mount};
use crate::sys::{self, CWD};
use std::io;
use std::path::Path;

/// Why a directory is not listed, or not removed.
pub const MOUNT_POINT: &str = "it is a mount point";

/// The mount that holds `path` or, if that does not exist, the nearest directory above it.
pub fn mount_holding(path: &Path) -> io::Result<Mount> {
    let real = path.ancestors().find_map(|dir| dir.canonicalize().ok());
    let real = real.ok_or(io::ErrorKind::NotFound)?;
    let mut names = real.ancestors().map(|dir| Bytes::from(dir.to_owned()));
    let point = names.find(|dir| sys::is_mount_point(CWD, dir)).unwrap_or("/".into());
    Ok(Mount { top: stat::identity(CWD, &point)?, point })
}
