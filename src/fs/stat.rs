//! One look at one name.

use super::{accounts, xattrs};
use crate::job::{Flag, Options};
use crate::model::{Age, Attrs, DirIdentity, Kind, Mode, Role, Stamp, State, Time};
use rustix::fs::{AtFlags, FileType, Stat, StatxFlags, major, minor, readlinkat, statat, statx};
use rustix::io::Errno;
use rustix::time::{ClockId, clock_gettime};
use std::io;
use std::os::fd::BorrowedFd;

pub fn now() -> Time {
    let now = clock_gettime(ClockId::Realtime);
    Time { seconds: now.tv_sec, nanos: now.tv_nsec as u32 }
}

fn nanos(time: Time) -> i128 {
    i128::from(time.seconds) * 1_000_000_000 + i128::from(time.nanos)
}

/// Whether a write at `now` could leave the time stamp `written` as it is.
pub fn age(written: Time, now: Time) -> Age {
    // File systems that keep whole seconds may keep only the even ones.
    let tick = if written.nanos == 0 { 2_000_000_000 } else { 20_000_000 };
    if nanos(now) - nanos(written) > tick { Age::Settled } else { Age::Young }
}

pub fn mtime(stat: &Stat) -> Time {
    Time { seconds: stat.st_mtime as _, nanos: stat.st_mtime_nsec as _ }
}

fn ctime(stat: &Stat) -> Time {
    Time { seconds: stat.st_ctime as _, nanos: stat.st_ctime_nsec as _ }
}

pub fn file_type(stat: &Stat) -> FileType {
    FileType::from_raw_mode(stat.st_mode)
}

/// Whether `stat` shows the file that was seen as `state`, not written to since.
pub fn is_still(state: &State, stat: &Stat) -> bool {
    state.kind.size() == Some(stat.st_size as u64)
        && file_type(stat) == FileType::RegularFile
        && (state.mtime, state.stamp.inode) == (mtime(stat), stat.st_ino)
        // What this run does to a file's other names moves its ctime too.
&& (state.stamp.ctime == nanos(ctime(stat)) as i64 || state.is_hard_linked())
}

pub fn lstat(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<Option<Stat>> {
    match statat(dir, name, AtFlags::SYMLINK_NOFOLLOW) {
        Err(Errno::NOENT) => Ok(None),
        other => Ok(Some(other?)),
    }
}

/// When `name` was made, in nanoseconds; 0 where the file system does not say.
fn birth(dir: BorrowedFd<'_>, name: &[u8]) -> u64 {
    let found = statx(dir, name, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::BTIME).ok();
    let born = found
        .filter(|found| found.stx_mask & StatxFlags::BTIME.bits() != 0)
        .map(|found| found.stx_btime);
    born.map_or(0, |born| nanos(Time { seconds: born.tv_sec, nanos: born.tv_nsec }) as u64)
}

pub fn identity(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<DirIdentity> {
    let inode = lstat(dir, name)?.ok_or(Errno::NOENT)?.st_ino;
    Ok(DirIdentity { inode, birth: Some(birth(dir, name)).filter(|birth| *birth != 0) })
}

/// `now` is a time from before `stat` was taken.
pub fn state(
    dir: BorrowedFd<'_>,
    name: &[u8],
    stat: &Stat,
    options: &Options,
    now: Time,
) -> io::Result<State> {
    let kind = match file_type(stat) {
        FileType::RegularFile => Kind::File { size: stat.st_size as u64 },
        FileType::Directory => Kind::Dir,
        FileType::Symlink => {
            Kind::Link(Box::new(readlinkat(dir, name, Vec::new())?.into_bytes().into()))
        }
        FileType::Fifo => Kind::Fifo,
        FileType::CharacterDevice => Kind::CharDevice(major(stat.st_rdev), minor(stat.st_rdev)),
        FileType::BlockDevice => Kind::BlockDevice(major(stat.st_rdev), minor(stat.st_rdev)),
        FileType::Socket | FileType::Unknown => Kind::Socket,
    };
    let attrs = Attrs {
        mode: Mode::new(stat.st_mode),
        user: accounts::account(Role::User, stat.st_uid, options)?,
        group: accounts::account(Role::Group, stat.st_gid, options)?,
        xattrs: options.has(Flag::Xattrs).then(|| xattrs::read(dir, name, options)).transpose()?,
    };
    let stamp = Stamp {
        inode: match kind.is_dir() && options.has(Flag::TwoWay) {
            true => stat.st_ino ^ birth(dir, name),
            false => stat.st_ino,
        },
        ctime: nanos(ctime(stat)) as i64,
        device: major(stat.st_dev) << 20 ^ minor(stat.st_dev),
        links: stat.st_nlink.try_into().unwrap_or(u16::MAX),
        age: age(ctime(stat), now),
    };
    Ok(State { kind, attrs, mtime: mtime(stat), stamp })
}

/// What is at `name`, a link not followed.
pub fn look(dir: BorrowedFd<'_>, name: &[u8], options: &Options) -> io::Result<Option<State>> {
    let now = now();
    lstat(dir, name)?.map(|stat| state(dir, name, &stat, options, now)).transpose()
}
