//! The names of staged files. Each says which process made it, so that a later run can clear what
//! a dead one left without harming one that is still at work.

use super::cursor::{names_in, step};
use super::{machine, mounts, stat};
use crate::content::key_of;
use crate::model::{Bytes, Name, hex, shown};
use crate::sys::pulse;
use rustix::fs::{AtFlags, Mode, chmodat, unlinkat};
use rustix::io::Errno;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

const PREFIX: &str = ".rdist.";
/// What another machine staged in a shared directory is taken for dead after this many seconds.
const ABANDONED_AFTER: i64 = 24 * 3600;

/// Tells apart machines, and containers on one machine, whose process numbers mean other things.
static MACHINE: LazyLock<String> = LazyLock::new(|| {
    let namespace = std::fs::read_link("/proc/self/ns/pid").map(Bytes::from).ok();
    hex(&key_of(&(machine::host_name(), namespace))[..3])
});

/// When a living process started, in its last digits. It tells a process from a later one that
/// has the same number.
fn birth(pid: u32) -> Option<u64> {
    let Ok(status) = std::fs::read(format!("/proc/{pid}/stat")) else {
        let pid = rustix::process::Pid::from_raw(pid.try_into().ok()?)?;
        return (rustix::process::test_kill_process(pid) != Err(Errno::SRCH)).then_some(0);
    };
    let fields = str::from_utf8(status.rsplit(|&byte| byte == b')').next()?).ok()?;
    let mut fields = fields.split_ascii_whitespace();
    fields.next().filter(|state| !matches!(*state, "Z" | "X"))?;
    Some(fields.nth(18)?.parse::<u64>().ok()? & 0xffff)
}

pub fn fresh() -> io::Result<Name> {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    static STEM: LazyLock<String> = LazyLock::new(|| {
        let pid = std::process::id();
        format!("{PREFIX}{}.{pid:x}.{:x}.", *MACHINE, birth(pid).unwrap_or(0))
    });
    let name = format!("{}{:x}", *STEM, COUNT.fetch_add(1, Ordering::Relaxed));
    Name::new(name.as_bytes()).map_err(io::Error::other)
}

pub struct TempOwner<'a> {
    machine: &'a str,
    pid: u32,
    birth: u64,
}

/// Who staged `name`, if it is the name of a staged file.
pub fn owner_of_temp(name: &[u8]) -> Option<TempOwner<'_>> {
    let fields = str::from_utf8(name.strip_prefix(PREFIX.as_bytes())?).ok()?;
    let [machine, pid, birth, count] = fields.split('.').collect::<Vec<_>>()[..] else {
        return None;
    };
    let number = |text| u64::from_str_radix(text, 16).ok();
    number(count).and(number(machine)).filter(|_| machine.len() == 6)?;
    Some(TempOwner { machine, pid: number(pid)?.try_into().ok()?, birth: number(birth)? })
}

/// Removes `name` if it was staged by a process that is gone.
pub fn sweep(dir: BorrowedFd<'_>, name: &[u8]) {
    let Some(owner_of_temp) = owner_of_temp(name) else { return };
    let dead = if owner_of_temp.machine == *MACHINE {
        birth(owner_of_temp.pid).is_none_or(|birth| birth != owner_of_temp.birth && birth != 0)
    } else {
        let old = |stat: rustix::fs::Stat| stat::now().seconds - stat.st_ctime > ABANDONED_AFTER;
        stat::lstat(dir, name).ok().flatten().is_some_and(old)
    };
    if dead {
        tracing::debug!(name = %shown(name), "clearing what a dead run staged");
        let _ = discard(dir, name);
    }
}

/// Clears from `dir` what dead processes have staged there.
pub fn sweep_all(dir: BorrowedFd<'_>) {
    for name in names_in(dir, b".").unwrap_or_default() {
        sweep(dir, &name);
    }
}

/// Removes a staged name, with all that is beneath it. It never enters a mount point.
pub fn discard(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<()> {
    match unlinkat(dir, name, AtFlags::empty()) {
        Ok(()) | Err(Errno::NOENT) => return Ok(()),
        Err(Errno::ISDIR | Errno::PERM) => {}
        Err(error) => return Err(error.into()),
    }
    if unlinkat(dir, name, AtFlags::REMOVEDIR).is_ok() {
        return Ok(());
    }
    if mounts::is_mount_point(dir, name) {
        return Err(io::Error::other(mounts::MOUNT_POINT));
    }
    let inner = step(dir, name)?;
    let _ = chmodat(
        rustix::fs::CWD,
        format!("/proc/self/fd/{}", inner.as_raw_fd()),
        Mode::RWXU,
        AtFlags::empty(),
    );
    for name in names_in(inner.as_fd(), b".")? {
        pulse::patiently(|| discard(inner.as_fd(), &name))?;
    }
    Ok(unlinkat(dir, name, AtFlags::REMOVEDIR)?)
}
