//! The names of staged files. Each says which process made it, so that a later run can clear what
//! a dead one left without harming one that is still at work.

use super::cursor::{names_in, step};
use super::machine;
use super::mounts::MOUNT_POINT;
use crate::content::key_of;
use crate::model::{Mode, Name, hex, shown};
use crate::sys::{self, Stat};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

const PREFIX: &str = ".rdist.";
/// What another machine staged in a shared directory is taken for dead after this many seconds.
const ABANDONED_AFTER: i64 = 24 * 3600;

/// Tells apart machines, and containers on one machine, whose process numbers mean other things.
static MACHINE: LazyLock<String> = LazyLock::new(|| {
    let namespace = sys::process_namespace();
    hex(&key_of(&(machine::host_name(), namespace))[..3])
});

pub fn fresh() -> io::Result<Name> {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    static STEM: LazyLock<String> = LazyLock::new(|| {
        let pid = std::process::id();
        format!("{PREFIX}{}.{pid:x}.{:x}.", *MACHINE, sys::process_birth(pid).unwrap_or(0))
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
        sys::process_birth(owner_of_temp.pid)
            .is_none_or(|birth| birth != owner_of_temp.birth && birth != 0)
    } else {
        let old = |stat: Stat| sys::now().seconds - stat.ctime().seconds > ABANDONED_AFTER;
        sys::lstat(dir, name).ok().flatten().is_some_and(old)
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
    let Err(error) = sys::remove(dir, name) else { return Ok(()) };
    if !sys::lstat(dir, name)?.is_some_and(|found| found.is_dir()) {
        return Err(error);
    }
    if sys::is_mount_point(dir, name) {
        return Err(io::Error::other(MOUNT_POINT));
    }
    let inner = step(dir, name)?;
    let _ = sys::set_mode(inner.as_fd(), Mode::new(Mode::OWNER_ALL));
    for name in names_in(inner.as_fd(), b".")? {
        discard(inner.as_fd(), &name)?;
    }
    sys::remove_dir(dir, name)
}
