//! Does with the calls of POSIX what `linux` does with its own. That file describes the functions,
//! and this one says only what differs.

use super::file::{free_space, link, make_dir, raw, remove_dir, rename, set_mode_at, set_owner_at};
use super::process::effective_user;
use super::signals::detach;
use super::stat::{Links, fstat, lstat};
use crate::model::{Bytes, Mode};
use rustix::event::PollFlags;
use rustix::fs::{self, AtFlags, Dir, Gid, OFlags, Uid};
use rustix::io::Errno;
use rustix::process::Pid;
use std::io::{self, PipeWriter, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

/// sync(2) may return before anything is written.
pub const FLUSHES_FILE_SYSTEMS: bool = false;

/// macOS reports it only when it is asked for.
pub(super) const HUNG_UP: PollFlags = PollFlags::HUP;

/// `O_SEARCH`, which opens a directory that cannot be read. OpenBSD has no such flag.
#[cfg(not(any(target_os = "linux", target_os = "openbsd")))]
const SEARCH: OFlags = OFlags::from_bits_retain(libc::O_SEARCH as _);
#[cfg(target_os = "openbsd")]
const SEARCH: OFlags = OFlags::RDONLY;
#[cfg(target_os = "linux")]
const SEARCH: OFlags = OFlags::PATH;

fn open(
    dir: BorrowedFd<'_>,
    name: &[u8],
    mut flags: OFlags,
    links: Links,
) -> Result<OwnedFd, Errno> {
    flags.set(OFlags::NOFOLLOW, links == Links::Refuse);
    flags |= OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY;
    fs::openat(dir, name, flags, fs::Mode::empty()).map_err(|error| match error {
        // FreeBSD's and NetBSD's words for a link that was not followed.
        Errno::MLINK => Errno::LOOP,
        #[cfg(target_os = "netbsd")]
        Errno::FTYPE => Errno::LOOP,
        other => other,
    })
}

/// It needs permission either to read the directory or to search it.
pub fn enter_dir(dir: BorrowedFd<'_>, name: &[u8], links: Links) -> io::Result<OwnedFd> {
    match open(dir, name, OFlags::RDONLY | OFlags::DIRECTORY, links) {
        Err(Errno::ACCESS) => {
            let entered = open(dir, name, SEARCH | OFlags::DIRECTORY, links)?;
            // Linux's stand-in for the flag checks nothing.
            lstat(entered.as_fd(), b".")?;
            Ok(entered)
        }
        other => Ok(other?),
    }
}

pub fn enter_dir_beneath(_dir: BorrowedFd<'_>, _path: &[u8]) -> io::Result<OwnedFd> {
    Err(io::ErrorKind::Unsupported.into())
}

pub fn open_handle(_dir: BorrowedFd<'_>, _name: &[u8]) -> io::Result<Option<OwnedFd>> {
    Ok(None)
}

/// Reading sets the time of access.
pub fn open_to_read(dir: BorrowedFd<'_>, name: &[u8], links: Links) -> io::Result<OwnedFd> {
    Ok(open(dir, name, OFlags::RDONLY, links)?)
}

pub fn open_to_list(dir: BorrowedFd<'_>, name: &[u8], links: Links) -> io::Result<OwnedFd> {
    Ok(open(dir, name, OFlags::RDONLY | OFlags::DIRECTORY, links)?)
}

pub fn open_to_list_on_same_mount(_dir: BorrowedFd<'_>, _name: &[u8]) -> Option<OwnedFd> {
    None
}

pub fn create_unnamed(_dir: BorrowedFd<'_>) -> io::Result<std::fs::File> {
    Err(io::ErrorKind::Unsupported.into())
}

/// It only looks at the free space, since `posix_fallocate` would lengthen the file.
pub fn reserve_room(file: impl AsFd, part: std::ops::Range<u64>) -> io::Result<()> {
    let wanted = part.end.saturating_sub(fstat(&file)?.size().max(part.start));
    match free_space(file.as_fd()) {
        Ok(free) if free.bytes < wanted => Err(Errno::NOSPC.into()),
        _ => Ok(()),
    }
}

pub fn each_name(
    dir: BorrowedFd<'_>,
    mut visit: impl FnMut(&[u8], fs::FileType) -> io::Result<()>,
) -> io::Result<()> {
    for entry in Dir::new(dir.try_clone_to_owned()?)? {
        let entry = entry?;
        match entry.file_name().to_bytes() {
            b"." | b".." => {}
            name => visit(name, entry.file_type())?,
        }
    }
    Ok(())
}

pub fn real_path(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<Bytes> {
    super::real_path::path_by_walking(dir, name)
}

pub fn set_mode(file: BorrowedFd<'_>, mode: Mode) -> io::Result<()> {
    match fs::fchmod(file, raw(mode)) {
        // A directory that is open only to be searched.
        Err(Errno::BADF) => set_mode_at(file, b".", mode),
        other => Ok(other?),
    }
}

pub fn set_owner(file: BorrowedFd<'_>, user: Option<u32>, group: Option<u32>) -> io::Result<()> {
    match fs::fchown(file, user.map(Uid::from_raw), group.map(Gid::from_raw)) {
        Err(Errno::BADF) => set_owner_at(file, b".", user, group),
        other => Ok(other?),
    }
}

/// A link is never made over a name that exists, so the file is linked and then unlinked.
pub fn rename_new(
    from: BorrowedFd<'_>,
    old: &[u8],
    to: BorrowedFd<'_>,
    new: &[u8],
) -> io::Result<bool> {
    // A sticky directory would not let go of a link to another user's file.
    let may_link = lstat(from, old)?
        .is_some_and(|found| !found.is_dir() && [0, found.user()].contains(&effective_user()));
    match may_link.then(|| link(from, old, to, new)) {
        Some(Ok(())) => match fs::unlinkat(from, old, AtFlags::empty()) {
            Ok(()) | Err(Errno::NOENT) => Ok(true),
            Err(error) => {
                let _ = fs::unlinkat(to, new, AtFlags::empty());
                Err(error.into())
            }
        },
        Some(Err(error)) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        _ if is_taken(to, new)? => Ok(false),
        _ => rename(from, old, to, new).map(|()| true),
    }
}

/// FUSE may remember a name for a while after it has gone under another spelling. Only a call that
/// would make the name asks again.
fn is_taken(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<bool> {
    Ok(lstat(dir, name)?.is_some()
        && make_dir(dir, name, Mode::new(0)).and_then(|()| remove_dir(dir, name)).is_err())
}

pub fn exchange(_dir: BorrowedFd<'_>, _one: &[u8], _other: &[u8]) -> io::Result<bool> {
    Ok(false)
}

pub fn flush_file_system(file: impl AsFd) -> io::Result<()> {
    fs::sync();
    Ok(fs::fsync(file)?)
}

pub fn process_namespace() -> Option<Bytes> {
    None
}

/// It is 0 for every living process.
pub fn process_birth(pid: u32) -> Option<u64> {
    let pid = Pid::from_raw(pid.try_into().ok()?)?;
    (rustix::process::test_kill_process(pid) != Err(Errno::SRCH)).then_some(0)
}

pub fn children(parent: u32) -> Vec<u32> {
    let listed = Command::new("ps").args(["-A", "-o", "pid=", "-o", "ppid="]).output();
    let child = |line: &str| {
        let mut numbers = line.split_whitespace().flat_map(str::parse::<u32>);
        numbers.next().filter(|_| numbers.next() == Some(parent))
    };
    let text = listed.map(|listed| listed.stdout).unwrap_or_default();
    String::from_utf8_lossy(&text).lines().filter_map(child).collect()
}

pub fn exit_watch(_child: &Child) -> Option<OwnedFd> {
    None
}

/// Pipes have a size that cannot be set.
pub fn enlarge_pipe(_pipe: impl AsFd) {}

/// A shell reads the child's number from a pipe, and terminates the child if the pipe is closed
/// without a further line, as it is when this process dies. It then removes the child's directory
/// too, which cannot be done beforehand without `pin_socket`.
pub struct Tether {
    watchdog: Child,
    pipe: PipeWriter,
}

impl Tether {
    pub fn attach(command: &mut Command, scratch_dir: &Path) -> io::Result<Self> {
        // The number may have gone to another program since.
        const WATCH: &str = r#"read -r pid && [ "$pid" ] && ! read -r _ || exit
            case $(ps -p "$pid" -o comm=) in *"$1"*) kill "$pid" ;; esac
            rm -rf -- "$2""#;
        let (input, pipe) = io::pipe()?;
        let program = Path::new(command.get_program()).file_name().unwrap_or_default();
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", WATCH, "sh"]).arg(program).arg(scratch_dir).current_dir("/");
        detach(shell.stdin(input).stdout(Stdio::null()).stderr(Stdio::null()));
        let mut childs_end = pipe.try_clone()?;
        // SAFETY: between fork and exec the closure makes two system calls, and formats a number
        // on its stack.
        unsafe {
            command.pre_exec(move || {
                let mut line = io::Cursor::new([0; 16]);
                writeln!(line, "{}", std::process::id())?;
                childs_end.write_all(&line.get_ref()[..line.position() as usize])
            });
        }
        Ok(Self { watchdog: shell.spawn()?, pipe })
    }
}

impl Drop for Tether {
    fn drop(&mut self) {
        if self.pipe.write_all(b"\n").is_err() {
            let _ = self.watchdog.kill();
        }
        let _ = self.watchdog.wait();
    }
}
