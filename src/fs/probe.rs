//! Learns what a file system and this account can keep, by trying it on an empty file.
//!
//! That file has no name where the file system allows. Otherwise it has a staging name for a
//! moment, and its directory gets its time back, so that a preview can try things too.

use super::cursor::{Cursor, names_in, step};
use super::root::{AnchoredPath, WritePolicy};
use super::{accounts, temp};
use crate::job::{Flag, Options};
use crate::model::{
    Account, Bytes, Capabilities, FILE_CAPABILITIES, Loss, Losses, Mode, Role, Time, TimeRange,
    Volume, lock,
};
use crate::sys::{self, CWD, Links};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Mutex;

/// Tries each file system once.
#[derive(Default)]
pub struct Prober {
    writes: WritePolicy,
    /// By device. The options say which attributes to try, and how owners are named.
    known: Mutex<Vec<(u64, Options, Capabilities)>>,
}

impl Prober {
    pub fn new(writes: WritePolicy) -> Self {
        Self { writes, known: Mutex::default() }
    }

    /// What can be kept in `dir`, which is on `device`.
    pub fn capabilities(
        &self,
        dir: BorrowedFd<'_>,
        device: u64,
        options: &Options,
    ) -> Capabilities {
        let mut known = lock(&self.known);
        if let Some((.., keeps)) =
            known.iter().find(|known| (known.0, &known.1) == (device, options))
        {
            return *keeps;
        }
        match (self.writes == WritePolicy::Allowed).then(|| probe(dir, options)) {
            Some(Ok(keeps)) => {
                tracing::debug!(device, ?keeps, "tried a file system");
                known.push((device, *options, keeps));
                keeps
            }
            // Another directory of it may take a file.
            _ => Capabilities::ASSUMED,
        }
    }

    /// The mount of the directory at `anchored` or, if that is none, of the nearest above it.
    pub fn volume(&self, anchored: &AnchoredPath, options: &Options) -> Option<Volume> {
        let dir = nearest_dir(anchored)?;
        let keeps = self.capabilities(dir.as_fd(), sys::fstat(&dir).ok()?.device(), options);
        Some(Volume { mount: sys::mount_number(dir.as_fd()).ok()?, keeps })
    }

    /// Whether the directory that holds `anchored`, or will, takes its name and `other` for the same.
    pub fn confuses(&self, anchored: &AnchoredPath, other: &[u8]) -> bool {
        let exists = |dir, name: &[u8]| matches!(sys::lstat(dir, name), Ok(Some(_)));
        let (Some(holder), Some(name)) = (anchored.parent(), anchored.path.name()) else {
            return false;
        };
        let (mut cursor, mut is_suspect) = (Cursor::default(), false);
        if let Ok((dir, _)) = cursor.parent(anchored) {
            match [&name[..], other].map(|name| exists(dir, name)) {
                [false, false] => {}
                [true, true] => {
                    let listed = names_in(dir, b".").unwrap_or_default();
                    if listed
                        .iter()
                        .filter(|found| found[..] == *name || found[..] == *other)
                        .count()
                        == 2
                    {
                        return false;
                    }
                    is_suspect = true;
                }
                _ => return false,
            }
        }
        // A new directory inherits how its parent compares names.
        let tried =
            nearest_dir(&holder).filter(|_| self.writes == WritePolicy::Allowed).map(|dir| {
                with_staging_name(dir.as_fd(), |trial| {
                    sys::make_dir(dir.as_fd(), trial, Mode::new(Mode::OWNER_ALL))?;
                    let inner = step(dir.as_fd(), trial)?;
                    drop(sys::create_private(inner.as_fd(), &name)?);
                    Ok(sys::lstat(inner.as_fd(), other)?.is_some())
                })
            });
        tried.and_then(Result::ok).unwrap_or(is_suspect)
    }
}

fn nearest_dir(anchored: &AnchoredPath) -> Option<OwnedFd> {
    let enter = |dir: AnchoredPath| {
        Cursor::default().parent(&dir).and_then(|(above, name)| step(above, name)).ok()
    };
    let mut above_anchor =
        anchored.anchor.as_path().ancestors().map(|dir| Bytes::from(dir.to_owned()));
    std::iter::successors(Some(anchored.clone()), AnchoredPath::parent)
        .find_map(enter)
        .or_else(|| above_anchor.find_map(|dir| sys::enter_dir(CWD, &dir, Links::Follow).ok()))
}

/// Gives `work` a name to use in `dir`, and leaves the directory as it was.
fn with_staging_name<T>(
    dir: BorrowedFd<'_>,
    work: impl FnOnce(&[u8]) -> io::Result<T>,
) -> io::Result<T> {
    let (name, before) = (temp::fresh()?, sys::fstat(dir)?.mtime());
    let result = work(&name);
    let _ = temp::discard(dir, &name);
    let _ = sys::set_mtime_at(dir, b".", before);
    result
}

fn probe(dir: BorrowedFd<'_>, options: &Options) -> io::Result<Capabilities> {
    match sys::create_unnamed(dir) {
        Ok(file) => return probe_file(&file, options),
        Err(error) if error.kind() == io::ErrorKind::StorageFull => return Err(error),
        Err(_) => sys::may_write_in(dir)?,
    }
    with_staging_name(dir, |name| {
        let mut keeps = probe_file(&sys::create_private(dir, name)?, options)?;
        let link = temp::fresh()?;
        for loss in [Loss::HardLinks, Loss::SymbolicLinks] {
            let made = match loss {
                Loss::HardLinks => sys::link(dir, name, dir, &link),
                _ => sys::make_symlink(dir, &link, name),
            };
            match made {
                Ok(()) => sys::remove(dir, &link)?,
                Err(error) if is_for_want_of_room(&error) => return Err(error),
                Err(_) => keeps.lacks = keeps.lacks.with(loss),
            }
        }
        Ok(keeps)
    })
}

fn is_for_want_of_room(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

fn probe_file(file: &File, options: &Options) -> io::Result<Capabilities> {
    let lacks = if options.has(Flag::Xattrs) { lacking_attributes(file) } else { Losses::NONE };
    let (times, own_modes) = (time_range(file), mode_bits(file));
    let (user, group) = (sys::fstat(file)?.user(), sys::fstat(file)?.group());
    let mut only_user = only_owner(file, Role::User, user, options)?;
    let only_group = only_owner(file, Role::Group, group, options)?;
    let mut modes = mode_bits(file);
    // Root may be allowed to give a file away, but not to set its mode afterwards.
    if own_modes.has(Mode::OWNER_WRITE) && !modes.has(Mode::OWNER_WRITE) {
        (only_user, modes) = (Some(accounts::account(Role::User, user, options)?), own_modes);
    }
    // The setgid bit is refused for a group that the account is not in, wherever the file is.
    if !accounts::is_root() && modes.has(Mode::SETUID) {
        modes = modes.with(Mode::SETGID);
    }
    let _ = sys::set_owner(file.as_fd(), Some(user), None);
    Ok(Capabilities { lacks, modes, only_user, only_group, times })
}

/// The account that has the file `now`, unless the file can be given to another.
fn only_owner(file: &File, role: Role, now: u32, options: &Options) -> io::Result<Option<Account>> {
    let Some(other) = accounts::another(role, now) else { return Ok(None) };
    let (tried, found) = match role {
        Role::User => (sys::set_owner(file.as_fd(), Some(other), None), sys::fstat(file)?.user()),
        Role::Group => (sys::set_owner(file.as_fd(), None, Some(other)), sys::fstat(file)?.group()),
    };
    if found == other || tried.is_err_and(|error| is_for_want_of_room(&error)) {
        return Ok(None);
    }
    accounts::account(role, now, options).map(Some)
}

/// The two modes are each other's opposites, so that no setuid file is ever open to writing.
fn mode_bits(file: &File) -> Mode {
    let wrong_bits = |bits| {
        let _ = sys::set_mode(file.as_fd(), Mode::new(bits));
        sys::fstat(file).map_or(0, |found| found.mode().bits() ^ bits)
    };
    let kept = Mode::new(!(wrong_bits(0o6555) | wrong_bits(0o0222) | Mode::STICKY));
    // Not every system lets a file have the sticky bit.
    if kept.has(0o777) { kept.with(Mode::STICKY) } else { kept }
}

fn time_range(file: &File) -> TimeRange {
    /// An odd second and all but a nanosecond, which every coarser clock has to round.
    const ORDINARY: Time = Time { seconds: 1_000_000_001, nanos: 999_999_999 };
    const FAR: i64 = 1 << 40;
    const LAST_OF_32_BITS: i64 = i32::MAX as i64;
    let found = |time| {
        sys::set_mtime(file.as_fd(), CWD, b"", time).ok()?;
        Some(sys::fstat(file).ok()?.mtime())
    };
    let error = |time: Time| Some((found(time)?.in_nanos() - time.in_nanos()).unsigned_abs());
    // The second time shows the step of a clock that rounds up.
    let errors = [ORDINARY, Time { seconds: 1_000_000_000, nanos: 1 }].map(error);
    let [Some(down @ ..2_000_000_000), Some(up @ ..2_000_000_000)] = errors else {
        return TimeRange::NONE;
    };
    let bound = |seconds| found(Time { seconds, nanos: 0 }).map(|time| time.seconds);
    TimeRange {
        step: down.max(up) as u32 + 1,
        earliest: bound(-FAR).filter(|seconds| *seconds < 1_000_000_000).unwrap_or(0),
        latest: bound(FAR).unwrap_or(0).max(LAST_OF_32_BITS),
    }
}

fn lacking_attributes(file: &File) -> Losses {
    /// Version 2, then entries for the owner, the group, the mask and all others.
    const ACL: &[u8] = b"\x02\0\0\0\x01\0\x06\0\xff\xff\xff\xff\x04\0\0\0\xff\xff\xff\xff\x10\0\0\0\xff\xff\xff\xff\x20\0\0\0\xff\xff\xff\xff";
    /// Version 2, granting nothing.
    const NO_CAPABILITIES: &[u8] = b"\0\0\0\x02\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0";
    let trials: [(&[u8], &[u8]); 4] = [
        (b"user.rdist", b"1"),
        (b"trusted.rdist", b"1"),
        (FILE_CAPABILITIES, NO_CAPABILITIES),
        (b"system.posix_acl_access", ACL),
    ];
    let mut lacks = Losses::NONE;
    for (name, value) in trials {
        lacks.add_if(!sys::takes_xattr(file, name, value), Loss::of_attribute(name));
    }
    // Which labels are valid is for the host's policy to say, so none can be tried.
    lacks.add_if(lacks.has(Loss::PrivilegedAttributes), Loss::SecurityLabels);
    lacks
}
