//! The names of staged files. Each says which process made it, so that a later run can clear what
//! a dead one left without harming one that is still at work.
//!
//! The name of a large file also says which file it is to become. What has arrived of it is not
//! cleared but kept as a *partial* file, from which the next transfer resumes.

use super::cursor::{names_in, step};
use super::machine;
use super::mounts::MOUNT_POINT;
use crate::content::{NameKey, key_of};
use crate::model::{Bytes, Mode, Name, Time, hex, shown};
use crate::sys::{self, Stat};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

const PREFIX: &str = ".rdist.";
const PARTIAL_PREFIX: &str = ".rdist.part.";
/// A partial file that no run has used is cleared after this many seconds.
const PARTIAL_KEPT_FOR: i64 = 7 * 24 * 3600;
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

/// A fresh name for a file that is kept as the partial file for `target` if its process dies.
pub fn fresh_resumable(target: NameKey) -> io::Result<Name> {
    Name::new(&[&fresh()?[..], format!(".{:x}", target.0).as_bytes()].concat())
        .map_err(io::Error::other)
}

pub fn partial_name(target: NameKey) -> Bytes {
    format!("{PARTIAL_PREFIX}{:016x}", target.0).into()
}

enum PrivateName<'a> {
    Staged { machine: &'a str, pid: u32, birth: u64, resumable: Option<NameKey> },
    Partial(NameKey),
}

impl<'a> PrivateName<'a> {
    fn parse(name: &'a [u8]) -> Option<Self> {
        let fields = str::from_utf8(name.strip_prefix(PREFIX.as_bytes())?).ok()?;
        let number = |text| u64::from_str_radix(text, 16).ok();
        match fields.split('.').collect::<Vec<_>>()[..] {
            ["part", key] if key.len() == 16 => Some(Self::Partial(NameKey(number(key)?))),
            [machine, pid, birth, count, ref key @ ..] if machine.len() == 6 && key.len() <= 1 => {
                number(count).and(number(machine))?;
                let resumable = match key.first() {
                    Some(key) => Some(NameKey(number(key)?)),
                    None => None,
                };
                let (pid, birth) = (number(pid)?.try_into().ok()?, number(birth)?);
                Some(Self::Staged { machine, pid, birth, resumable })
            }
            _ => None,
        }
    }
}

/// Whether it is the name of a staged or partial file. No tree includes those.
pub fn is_private(name: &[u8]) -> bool {
    PrivateName::parse(name).is_some()
}

pub fn is_partial(name: &[u8]) -> bool {
    matches!(PrivateName::parse(name), Some(PrivateName::Partial(_)))
}

/// Whether nobody but this process's user can have written to it, or can read it.
pub fn is_ours_alone(found: &Stat) -> bool {
    found.file_type().is_file() && found.user() == sys::effective_user() && found.links() == 1
        // A file system without modes shows more, and has nothing private.
        && (found.mode().bits() == 0o600 || found.mode().has(0o700))
}

/// Removes `name` if it was staged by a process that is gone, or is a partial file that is too old.
/// Returns the target of the partial file that it is, or has become.
pub fn sweep(dir: BorrowedFd<'_>, name: &[u8]) -> Option<NameKey> {
    let (private, found) = (PrivateName::parse(name)?, sys::lstat(dir, name).ok()??);
    let age = |time: Time| sys::now().seconds.saturating_sub(time.seconds);
    match private {
        PrivateName::Partial(target) if age(found.mtime()) <= PARTIAL_KEPT_FOR => {
            return Some(target);
        }
        PrivateName::Partial(_) => {}
        PrivateName::Staged { machine, pid, birth, resumable } => {
            let is_dead = match machine == *MACHINE {
                true => sys::process_birth(pid).is_none_or(|now| now != birth && now != 0),
                false => age(found.ctime()) > ABANDONED_AFTER,
            };
            if !is_dead {
                return None;
            }
            if let Some(target) = resumable.filter(|_| is_ours_alone(&found))
                && keep_as_partial(dir, name, target)
            {
                return sweep(dir, &partial_name(target));
            }
        }
    }
    tracing::debug!(name = %shown(name), "clearing what a dead run staged");
    let _ = discard(dir, name);
    None
}

/// Makes `name` the partial file for `target`, unless an earlier one has more. Says whether it did.
pub fn keep_as_partial(dir: BorrowedFd<'_>, name: &[u8], target: NameKey) -> bool {
    let partial = partial_name(target);
    let size = |name: &[u8]| sys::lstat(dir, name).ok().flatten().map_or(0, |found| found.size());
    size(name) > size(&partial) && sys::rename(dir, name, dir, &partial).is_ok()
}

/// Clears from `dir` what dead processes have staged there, and returns the targets of its partial files.
pub fn sweep_all(dir: BorrowedFd<'_>) -> Vec<NameKey> {
    names_in(dir, b".").unwrap_or_default().iter().filter_map(|name| sweep(dir, name)).collect()
}

/// Removes the partial files in the directory `name`, which is about to go.
pub fn clear_partials(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<()> {
    let inner = step(dir, name)?;
    for name in names_in(dir, name)?.iter().filter(|name| is_partial(name)) {
        sys::remove(inner.as_fd(), name)?;
    }
    Ok(())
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
    let open_up = |fd| sys::FileAt { dir, name, fd }.set_mode(Mode::new(Mode::OWNER_ALL));
    // Only Linux enters a directory that has no permissions at all.
    let inner = step(dir, name).or_else(|_| open_up(None).and_then(|()| step(dir, name)))?;
    let _ = open_up(Some(inner.as_fd()));
    for name in names_in(inner.as_fd(), b".")? {
        discard(inner.as_fd(), &name)?;
    }
    sys::remove_dir(dir, name)
}
