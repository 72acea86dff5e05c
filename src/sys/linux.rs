//! What needs Linux: its own system calls and flags, `/proc` and `/sys`.

use super::file::{FileType, Links, fstat, lstat, raw, rename};
use crate::model::{Bytes, Mode, Role, join};
use rustix::event::PollFlags;
use rustix::fs::{
    self, AtFlags, Gid, OFlags, RenameFlags, ResolveFlags, StatxAttributes, StatxFlags, Uid,
};
use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, Signal};
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

/// Tells of a peer that has closed its end, while there is still something to read.
pub(super) const HUNG_UP: PollFlags = PollFlags::RDHUP;

/// Enough to work within a directory, and needs no permission to read it.
const SEARCH: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

fn open(
    dir: BorrowedFd<'_>,
    name: &[u8],
    mut flags: OFlags,
    links: Links,
) -> Result<OwnedFd, Errno> {
    flags.set(OFlags::NOFOLLOW, links == Links::Refuse);
    fs::openat(dir, name, flags, fs::Mode::empty())
}

/// Opens a directory to work in.
pub fn enter_dir(dir: BorrowedFd<'_>, name: &[u8], links: Links) -> io::Result<OwnedFd> {
    Ok(open(dir, name, SEARCH, links)?)
}

/// The same for a whole path without symbolic links. It may fail for want of kernel support.
pub fn enter_dir_beneath(dir: BorrowedFd<'_>, path: &[u8]) -> io::Result<OwnedFd> {
    Ok(fs::openat2(dir, path, SEARCH, fs::Mode::empty(), ResolveFlags::NO_SYMLINKS)?)
}

/// A descriptor that only stands for a file of any type. A device is not opened by it.
pub fn open_handle(dir: BorrowedFd<'_>, name: &[u8], links: Links) -> io::Result<OwnedFd> {
    Ok(open(dir, name, OFlags::PATH | OFlags::CLOEXEC, links)?)
}

fn open_quietly(
    dir: BorrowedFd<'_>,
    name: &[u8],
    more: OFlags,
    links: Links,
) -> io::Result<OwnedFd> {
    let flags = more | OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY;
    match open(dir, name, flags | OFlags::NOATIME, links) {
        Err(Errno::PERM) => Ok(open(dir, name, flags, links)?),
        other => Ok(other?),
    }
}

/// Opens for reading without touching the access time where that is allowed, and without waiting
/// if a fifo has taken the file's place.
pub fn open_to_read(dir: BorrowedFd<'_>, name: &[u8], links: Links) -> io::Result<OwnedFd> {
    open_quietly(dir, name, OFlags::empty(), links)
}

pub fn open_to_list(dir: BorrowedFd<'_>, name: &[u8], links: Links) -> io::Result<OwnedFd> {
    open_quietly(dir, name, OFlags::DIRECTORY, links)
}

/// A new file without a name, if the file system of `dir` has such a thing. Those that do also have
/// symbolic and hard links.
pub fn create_unnamed(dir: BorrowedFd<'_>) -> io::Result<std::fs::File> {
    let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
    Ok(fs::openat(dir, ".", flags, raw(Mode::new(0o600)))?.into())
}

/// Fails if the file cannot grow to `size`, as far as the file system can tell beforehand.
pub fn reserve_room(file: impl AsFd, size: u64) -> io::Result<()> {
    match fs::fallocate(file, fs::FallocateFlags::KEEP_SIZE, 0, size) {
        Err(error @ (Errno::NOSPC | Errno::DQUOT | Errno::FBIG)) => Err(error.into()),
        _ => Ok(()),
    }
}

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

/// The names in a directory that is open to be listed.
pub fn each_name(
    dir: BorrowedFd<'_>,
    mut visit: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(32 << 10);
    let mut entries = fs::RawDir::new(dir, buffer.spare_capacity_mut());
    while let Some(entry) = entries.next() {
        match entry?.file_name().to_bytes() {
            b"." | b".." => {}
            name => visit(name)?,
        }
    }
    Ok(())
}

fn proc_name(file: BorrowedFd<'_>) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

/// The path of what `name` leads to.
pub fn real_path(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<Bytes> {
    Ok(std::fs::read_link(proc_name(open_handle(dir, name, Links::Follow)?.as_fd()))?.into())
}

pub fn set_mode(file: BorrowedFd<'_>, mode: Mode) -> io::Result<()> {
    match fs::fchmod(file, raw(mode)) {
        // A handle is reached only through /proc.
        Err(Errno::BADF) => Ok(fs::chmod(proc_name(file), raw(mode))?),
        other => Ok(other?),
    }
}

pub fn set_owner(file: BorrowedFd<'_>, user: Option<u32>, group: Option<u32>) -> io::Result<()> {
    Ok(fs::chownat(
        file,
        "",
        user.map(Uid::from_raw),
        group.map(Gid::from_raw),
        AtFlags::EMPTY_PATH,
    )?)
}

/// Renames unless the new name exists, which gives `false`.
pub fn rename_new(
    from: BorrowedFd<'_>,
    old: &[u8],
    to: BorrowedFd<'_>,
    new: &[u8],
) -> io::Result<bool> {
    match fs::renameat_with(from, old, to, new, RenameFlags::NOREPLACE) {
        Ok(()) => Ok(true),
        Err(Errno::EXIST) => Ok(false),
        // NFS and some others have no such rename, which leaves a moment between the two calls.
        Err(Errno::INVAL | Errno::NOSYS) if lstat(to, new)?.is_some() => Ok(false),
        Err(Errno::INVAL | Errno::NOSYS) => rename(from, old, to, new).map(|()| true),
        Err(error) => Err(error.into()),
    }
}

/// Swaps two names in one step, unless the file system cannot, which gives `false`.
pub fn exchange(dir: BorrowedFd<'_>, one: &[u8], other: &[u8]) -> io::Result<bool> {
    match fs::renameat_with(dir, one, dir, other, RenameFlags::EXCHANGE) {
        Err(Errno::INVAL | Errno::NOSYS) => Ok(false),
        other => Ok(other.map(|()| true)?),
    }
}

/// Flushes the file system that holds `file`.
pub fn flush_file_system(file: impl AsFd) -> io::Result<()> {
    Ok(fs::syncfs(file)?)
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
    let born = statx(dir, name, StatxFlags::BTIME)?.stx_btime;
    Some((i128::from(born.tv_sec) * 1_000_000_000 + i128::from(born.tv_nsec)) as u64)
        .filter(|born| *born != 0)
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
        _ => match (lstat(dir, name), lstat(dir, &join(name, b".."))) {
            (Ok(Some(own)), Ok(Some(above))) => {
                own.file_type() == FileType::Directory && own.device() != above.device()
            }
            _ => false,
        },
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

/// The extended attributes of one file. They are reached through `/proc`, which works for every
/// type of file without opening it.
pub struct XattrFile(Vec<u8>);

impl XattrFile {
    /// The kernel's limit on one value, and on the list of names.
    const LONGEST: usize = 64 << 10;

    /// It is good for as long as `dir` is open.
    pub fn at(dir: BorrowedFd<'_>, name: &[u8]) -> Self {
        Self(join(proc_name(dir).as_bytes(), name))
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

/// Tells apart the containers of one machine, in which process numbers mean other things.
pub fn process_namespace() -> Option<Bytes> {
    std::fs::read_link("/proc/self/ns/pid").map(Bytes::from).ok()
}

/// When a living process started, in its last digits, or 0 if that cannot be told. It tells a
/// process from a later one that has the same number.
pub fn process_birth(pid: u32) -> Option<u64> {
    let Ok(status) = std::fs::read(format!("/proc/{pid}/stat")) else {
        let pid = Pid::from_raw(pid.try_into().ok()?)?;
        return (rustix::process::test_kill_process(pid) != Err(Errno::SRCH)).then_some(0);
    };
    let fields = str::from_utf8(status.rsplit(|&byte| byte == b')').next()?).ok()?;
    let mut fields = fields.split_ascii_whitespace();
    fields.next().filter(|state| !matches!(*state, "Z" | "X"))?;
    Some(fields.nth(18)?.parse::<u64>().ok()? & 0xffff)
}

/// The processes that `parent` has started.
pub fn children(parent: u32) -> Vec<u32> {
    let list = std::fs::read_to_string(format!("/proc/{parent}/task/{parent}/children"));
    list.unwrap_or_default().split_whitespace().flat_map(str::parse).collect()
}

/// A descriptor that becomes readable when the child ends, if the kernel has such a thing.
pub fn exit_watch(child: &std::process::Child) -> Option<OwnedFd> {
    rustix::process::pidfd_open(Pid::from_child(child), PidfdFlags::empty()).ok()
}

/// Has the child terminated when the thread that starts it ends, even by SIGKILL.
pub fn bind_to_this_thread(command: &mut std::process::Command) {
    // SAFETY: between fork and exec the closure makes one system call and allocates nothing.
    unsafe {
        command
            .pre_exec(|| Ok(rustix::process::set_parent_process_death_signal(Some(Signal::TERM))?));
    }
}

/// Fewer wake-ups with more room, where the system grants it.
pub fn enlarge_pipe(pipe: impl AsFd) {
    let _ = rustix::pipe::fcntl_setpipe_size(pipe, 1 << 20);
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
