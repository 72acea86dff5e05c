//! Mount points, and which file system holds a path.

use super::stat;
use crate::model::{Bytes, DirIdentity, join};
use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, fstat, fstatfs, statat, statx};
use serde::{Deserialize, Serialize};
use std::io;
use std::os::fd::BorrowedFd;
use std::path::Path;

/// Why a directory is not listed, or not removed.
pub const MOUNT_POINT: &str = "it is a mount point";

/// Whether something is mounted on `name` in `dir`. An empty name stands for `dir` itself.
pub fn is_mount_point(dir: BorrowedFd<'_>, name: &[u8]) -> bool {
    let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH | AtFlags::NO_AUTOMOUNT;
    match statx(dir, name, flags, StatxFlags::empty()) {
        Ok(found) if found.stx_attributes_mask.contains(StatxAttributes::MOUNT_ROOT) => {
            found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT)
        }
        // Before Linux 5.8 only the device tells, which misses a bind mount within one file system.
        _ => {
            let above = join(name, b"..");
            match (statat(dir, name, flags), statat(dir, &above[..], flags)) {
                (Ok(own), Ok(above)) => {
                    stat::file_type(&own).is_dir() && own.st_dev != above.st_dev
                }
                _ => false,
            }
        }
    }
}

/// A number for the mount that holds `dir`, which lasts as long as the mount.
pub fn mount_number(dir: BorrowedFd<'_>) -> io::Result<u64> {
    match statx(dir, "", AtFlags::EMPTY_PATH, StatxFlags::MNT_ID) {
        Ok(found) if found.stx_mask & StatxFlags::MNT_ID.bits() != 0 => Ok(found.stx_mnt_id),
        _ => Ok(fstat(dir)?.st_dev),
    }
}

/// Whether other machines may see this directory too.
pub fn is_on_network(dir: &Path) -> bool {
    /// NFS, SMB, CIFS, SMB2, Ceph, AFS, Lustre, GPFS, 9p, virtiofs and FUSE.
    const SHARED: [u32; 10] = [
        0x6969,
        0x517b,
        0xff53_4d42,
        0xfe53_4d42,
        0x00c3_6400,
        0x5346_414f,
        0x0bd0_0bd0,
        0x4750_4653,
        0x0102_1997,
        0x6573_5546,
    ];
    let found = std::fs::File::open(dir).and_then(|dir| Ok(fstatfs(dir)?));
    found.map_or(true, |found| SHARED.contains(&(found.f_type as u32)))
}

/// A mounted file system, in terms that outlast a reboot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mount {
    pub point: Bytes,
    top: DirIdentity,
}

impl Mount {
    /// The one that holds `path` or, if that does not exist, the nearest directory above it.
    pub fn holding(path: &Path) -> io::Result<Self> {
        let real = path.ancestors().find_map(|dir| dir.canonicalize().ok());
        let real = real.ok_or(io::ErrorKind::NotFound)?;
        let mut names = real.ancestors().map(|dir| Bytes::from(dir.to_owned()));
        let point = names.find(|dir| is_mount_point(CWD, dir)).unwrap_or("/".into());
        Ok(Self { top: stat::identity(CWD, &point)?, point })
    }
}
