//! What Linux tells about files, mounts and the machine, and POSIX has no call for.

use super::file::is_on_other_device;
use super::stat::{Stat, birth_in, fstat};
use crate::model::Role;
use rustix::fs::{self, AtFlags, StatxAttributes, StatxFlags};
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

pub const SYSLOG_SOCKET: &str = "/dev/log";

/// Whether `machine_id` alone tells a machine from its clones.
pub const MACHINE_ID_IS_UNIQUE: bool = false;

/// Whether a file can be given to this user or group. A container may have only some numbers.
pub fn has_id(role: Role, id: u32) -> bool {
    static MAPS: LazyLock<[Option<Vec<Range<u64>>>; 2]> = LazyLock::new(|| {
        let range = |line: &str| match line
            .split_whitespace()
            .flat_map(str::parse)
            .collect::<Vec<u64>>()[..]
        {
            [first, _, count] => Some(first..first + count),
            _ => None,
        };
        ["/proc/self/uid_map", "/proc/self/gid_map"].map(|path| {
            Some(std::fs::read_to_string(path).ok()?.lines().filter_map(range).collect())
        })
    });
    MAPS[role as usize].as_ref().is_none_or(|map| map.iter().any(|ids| ids.contains(&id.into())))
}

/// An empty name stands for `dir` itself.
fn statx(dir: BorrowedFd<'_>, name: &[u8], wanted: StatxFlags) -> Option<fs::Statx> {
    let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH | AtFlags::NO_AUTOMOUNT;
    fs::statx(dir, name, flags, wanted)
        .ok()
        .filter(|found| found.stx_mask & wanted.bits() == wanted.bits())
}

/// When `name` was made, in nanoseconds, if the file system says.
pub fn birth(dir: BorrowedFd<'_>, name: &[u8]) -> Option<u64> {
    birth_in(&statx(dir, name, StatxFlags::BTIME)?)
}

/// `lstat` and `birth` in one call, if the system can do that for this name.
pub fn lstat_with_birth(dir: BorrowedFd<'_>, name: &[u8]) -> Option<Stat> {
    statx(dir, name, StatxFlags::BASIC_STATS | StatxFlags::BTIME).map(Stat::from)
}

/// Whether chattr(1) has made it immutable or append-only. An empty name stands for `dir` itself.
pub fn is_locked(dir: BorrowedFd<'_>, name: &[u8]) -> bool {
    let locks = StatxAttributes::IMMUTABLE | StatxAttributes::APPEND;
    statx(dir, name, StatxFlags::empty())
        .is_some_and(|found| found.stx_attributes.intersects(locks))
}

/// Whether something is mounted on `name`.
pub fn is_mount_point(dir: BorrowedFd<'_>, name: &[u8]) -> bool {
    match statx(dir, name, StatxFlags::empty()) {
        Some(found) if found.stx_attributes_mask.contains(StatxAttributes::MOUNT_ROOT) => {
            found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT)
        }
        // Before Linux 5.8 only the device tells, which misses a bind mount within one file system.
        _ => is_on_other_device(dir, name),
    }
}

/// A number for the mount that holds `dir`, which lasts as long as the mount.
pub fn mount_number(dir: BorrowedFd<'_>) -> io::Result<u64> {
    match statx(dir, b"", StatxFlags::MNT_ID) {
        Some(found) => Ok(found.stx_mnt_id),
        None => Ok(fstat(dir)?.device()),
    }
}

pub fn is_on_nfs(file: impl AsFd) -> bool {
    fs::fstatfs(file).is_ok_and(|found| found.f_type == fs::NFS_SUPER_MAGIC)
}

/// Whether other machines may see this directory too.
pub fn may_be_shared(dir: &Path) -> bool {
    /// NFS, SMB, CIFS, SMB2, Ceph, AFS, Lustre, GPFS, 9p and FUSE.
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
    fs::statfs(dir).map_or(true, |found| SHARED.contains(&(found.f_type as u32)))
}

/// The id that the system got when it was installed. Its clones have the same.
pub fn machine_id() -> Option<Vec<u8>> {
    std::fs::read("/etc/machine-id").ok()
}

/// The id that the kernel got when it started.
pub fn boot_id() -> Option<Vec<u8>> {
    std::fs::read("/proc/sys/kernel/random/boot_id").ok()
}

/// The lowest address that is built into the machine's network hardware.
pub fn hardware_address() -> Option<Vec<u8>> {
    let interfaces = std::fs::read_dir("/sys/class/net").ok()?.flatten().map(|entry| entry.path());
    let is_permanent = |dir: &PathBuf| {
        dir.join("device").exists()
            && std::fs::read(dir.join("addr_assign_type")).is_ok_and(|kind| kind == b"0\n")
    };
    interfaces.filter(is_permanent).filter_map(|dir| std::fs::read(dir.join("address")).ok()).min()
}

#[test]
fn one_call_tells_what_lstat_and_birth_do() {
    let facts = |it: Stat| {
        let owners = (it.user(), it.group(), it.mode(), it.file_type(), it.node_numbers());
        (owners, it.identity(), it.short_device(), it.size(), it.links(), it.mtime(), it.ctime())
    };
    let dir = tempfile::tempdir_in("/dev/shm").unwrap();
    for path in [dir.path().as_os_str().as_encoded_bytes(), b"/usr"] {
        let (cwd, born) = (super::CWD, birth(super::CWD, path));
        let plain = facts(super::lstat(cwd, path).unwrap().unwrap());
        let both = lstat_with_birth(cwd, path).map(|stat| (facts(stat), stat.birth()));
        // Where there is no such call, a scan falls back on the two.
        assert_eq!(both.unwrap_or((plain, None)), (plain, born));
    }
}
