//! One look at one name.

use super::{accounts, xattrs};
use crate::job::{Flag, Options};
use crate::model::{Age, Attrs, DirIdentity, Kind, Role, Stamp, State, Time};
use crate::sys::{self, FileType, OsError, Stat};
use std::io;
use std::os::fd::BorrowedFd;

/// Whether a write at `now` could leave the time stamp `written` as it is.
pub fn age(written: Time, now: Time) -> Age {
    // File systems that keep whole seconds may keep only the even ones.
    let tick = if written.nanos == 0 { 2_000_000_000 } else { 20_000_000 };
    if now.in_nanos() - written.in_nanos() > tick { Age::Settled } else { Age::Young }
}

/// Whether `stat` shows the file that was seen as `state`, not written to since.
pub fn is_still(state: &State, stat: &Stat) -> bool {
    // What this run does to a file's other names moves its ctime too.
    let same_ctime = state.stamp.ctime == stat.ctime().in_nanos() as i64 || state.is_hard_linked();
    state.kind.size() == Some(stat.size())
        && stat.file_type() == FileType::RegularFile
        && (state.mtime, state.stamp.inode) == (stat.mtime(), stat.inode())
        && same_ctime
}

pub fn identity(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<DirIdentity> {
    let inode = sys::lstat(dir, name)?.ok_or(OsError::NotFound)?.inode();
    Ok(DirIdentity { inode, birth: sys::birth(dir, name) })
}

/// `now` is a time from before `stat` was taken. The owners and mode are those that the options set,
/// which only a source's do.
pub fn state(
    dir: BorrowedFd<'_>,
    name: &[u8],
    stat: &Stat,
    options: &Options,
    now: Time,
) -> io::Result<State> {
    let (major, minor) = stat.node_numbers();
    let kind = match stat.file_type() {
        FileType::RegularFile => Kind::File { size: stat.size() },
        FileType::Directory => Kind::Dir,
        FileType::Symlink => Kind::Link(Box::new(sys::read_link(dir, name)?)),
        FileType::Fifo => Kind::Fifo,
        FileType::CharacterDevice => Kind::CharDevice(major, minor),
        FileType::BlockDevice => Kind::BlockDevice(major, minor),
        FileType::Socket | FileType::Unknown => Kind::Socket,
    };
    let attrs = Attrs {
        mode: stat.mode(),
        user: accounts::account(Role::User, stat.user(), options)?,
        group: accounts::account(Role::Group, stat.group(), options)?,
        xattrs: options.has(Flag::Xattrs).then(|| xattrs::read(dir, name, options)).transpose()?,
    };
    let stamp = Stamp {
        inode: match kind.is_dir() && options.has(Flag::TwoWay) {
            true => stat.inode() ^ stat.birth().or_else(|| sys::birth(dir, name)).unwrap_or(0),
            false => stat.inode(),
        },
        ctime: stat.ctime().in_nanos() as i64,
        device: stat.short_device(),
        links: stat.links(),
        age: age(stat.ctime(), now),
    };
    let mut state = State { kind, attrs, mtime: stat.mtime(), stamp };
    options.overrides.apply(&mut state);
    Ok(state)
}

/// What is at `name`, a link not followed.
pub fn look(dir: BorrowedFd<'_>, name: &[u8], options: &Options) -> io::Result<Option<State>> {
    let now = sys::now();
    sys::lstat(dir, name)?.map(|stat| state(dir, name, &stat, options, now)).transpose()
}
