//! What Linux does faster or more safely by calls of its own and by `/proc`. `posix` has the same
//! functions for the other systems.

use super::file::{raw, rename};
use super::real_path::path_by_walking;
use super::stat::{Links, lstat};
use crate::model::{Bytes, Mode};
use rustix::event::PollFlags;
use rustix::fs::{self, AtFlags, Gid, OFlags, RenameFlags, ResolveFlags, Uid};
use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, Signal};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::Path;

/// Whether `flush_file_system` waits for the disk.
pub const FLUSHES_FILE_SYSTEMS: bool = true;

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

/// A descriptor that only stands for a file of any type, if the system has such a thing. A device
/// is not opened by it.
pub fn open_handle(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<Option<OwnedFd>> {
    Ok(Some(open(dir, name, OFlags::PATH | OFlags::CLOEXEC, Links::Refuse)?))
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

/// Opens a directory that is neither a link nor a mount point, which spares asking whether it is one.
/// It may also give nothing for want of a permission or of kernel support.
pub fn open_to_list_on_same_mount(dir: BorrowedFd<'_>, name: &[u8]) -> Option<OwnedFd> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC | OFlags::NOATIME;
    let resolve = ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
    fs::openat2(dir, name, flags, fs::Mode::empty(), resolve).ok()
}

/// A new file without a name, if the file system of `dir` has such a thing. Those that do also have
/// symbolic and hard links.
pub fn create_unnamed(dir: BorrowedFd<'_>) -> io::Result<std::fs::File> {
    let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
    Ok(fs::openat(dir, ".", flags, raw(Mode::new(0o600)))?.into())
}

/// Fails if there is no room to write this part, as far as the file system can tell beforehand.
pub fn reserve_room(file: impl AsFd, part: std::ops::Range<u64>) -> io::Result<()> {
    match fs::fallocate(file, fs::FallocateFlags::KEEP_SIZE, part.start, part.end - part.start) {
        Err(error @ (Errno::NOSPC | Errno::DQUOT | Errno::FBIG)) => Err(error.into()),
        _ => Ok(()),
    }
}

/// The names in a directory that is open to be listed, with their types as far as it has those.
pub fn each_name(
    dir: BorrowedFd<'_>,
    mut visit: impl FnMut(&[u8], fs::FileType) -> io::Result<()>,
) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(32 << 10);
    let mut entries = fs::RawDir::new(dir, buffer.spare_capacity_mut());
    while let Some(entry) = entries.next() {
        let entry = entry?;
        match entry.file_name().to_bytes() {
            b"." | b".." => {}
            name => visit(name, entry.file_type())?,
        }
    }
    Ok(())
}

fn proc_name(file: BorrowedFd<'_>) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

/// The path of what `name` leads to.
pub fn real_path(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<Bytes> {
    let handle = open(dir, name, OFlags::PATH | OFlags::CLOEXEC, Links::Follow)?;
    match std::fs::read_link(proc_name(handle.as_fd())) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => path_by_walking(dir, name),
        other => Ok(other?.into()),
    }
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

/// Fewer wake-ups with more room, where the system grants it.
pub fn enlarge_pipe(pipe: impl AsFd) {
    let _ = rustix::pipe::fcntl_setpipe_size(pipe, 1 << 20);
}

/// Has a child terminated if the thread that starts it ends first, even by SIGKILL. It must be kept
/// for as long as the child runs.
pub struct Tether(());

impl Tether {
    pub fn attach(command: &mut std::process::Command, _scratch_dir: &Path) -> io::Result<Self> {
        let on_death = || Ok(rustix::process::set_parent_process_death_signal(Some(Signal::TERM))?);
        // SAFETY: between fork and exec the closure makes one system call and allocates nothing.
        unsafe { command.pre_exec(on_death) };
        Ok(Self(()))
    }
}
