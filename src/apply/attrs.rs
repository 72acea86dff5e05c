//! Gives a file its owner, mode, extended attributes and time, through a descriptor.

use super::context::ApplyContext;
use crate::fs::{Grant, Links, ResolvedPath, accounts, open_to_read, stat, xattrs};
use crate::job::Options;
use crate::model::{self, Meta, Role, State, Time, cause};
use rustix::fs::{self, AtFlags, FileType, Gid, Mode, OFlags, Stat, Timespec, Timestamps, Uid};
use rustix::io::Errno;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

pub fn chmod(fd: BorrowedFd<'_>, mode: Mode) -> io::Result<()> {
    match fs::fchmod(fd, mode) {
        // An O_PATH descriptor is reached only through /proc.
        Err(Errno::BADF) => Ok(fs::chmod(format!("/proc/self/fd/{}", fd.as_raw_fd()), mode)?),
        other => Ok(other?),
    }
}

fn times(mtime: Time) -> Timestamps {
    Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
        last_modification: Timespec {
            tv_sec: mtime.seconds,
            tv_nsec: mtime.nanos.min(999_999_999).into(),
        },
    }
}

pub fn touch(dir: BorrowedFd<'_>, name: &[u8], mtime: Time) -> io::Result<()> {
    Ok(fs::utimensat(dir, name, &times(mtime), AtFlags::SYMLINK_NOFOLLOW)?)
}

/// A descriptor for what is at `name`, which must be of this type. Devices are not opened.
pub fn hold(dir: BorrowedFd<'_>, name: &[u8], kind: FileType) -> io::Result<OwnedFd> {
    let by_path = || {
        Ok(fs::openat(dir, name, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?)
    };
    let fd = match kind {
        FileType::RegularFile | FileType::Directory => {
            open_to_read(dir, name, OFlags::empty(), Links::Refuse)
                .or_else(|_| -> io::Result<_> { by_path() })?
        }
        _ => by_path()?,
    };
    match stat::file_type(&fs::fstat(&fd)?) == kind {
        true => Ok(fd),
        false => Err(io::Error::other("it was replaced during the run")),
    }
}

/// Whether setting `meta` would change nothing.
pub fn are_set(state: &State, meta: &Meta, options: &Options) -> bool {
    let owned = |role, wanted: Option<_>| {
        let resolved = wanted.and_then(|wanted| accounts::resolve(role, wanted, options));
        resolved.is_none_or(|owner| owner == state.attrs.owner(role))
    };
    meta.mode.is_none_or(|mode| mode == state.attrs.mode)
        && owned(Role::User, meta.user)
        && owned(Role::Group, meta.group)
        && meta.mtime.is_none_or(|mtime| mtime == state.mtime)
        && (meta.xattrs.is_none() || meta.xattrs == state.attrs.xattrs)
}

/// A file that is to get attributes: `fd`, which is `name` in `dir` and is or will be `at`.
pub struct AttrWriter<'a> {
    pub context: &'a ApplyContext,
    pub at: &'a ResolvedPath,
    pub dir: BorrowedFd<'a>,
    pub name: &'a [u8],
    pub fd: BorrowedFd<'a>,
}

impl AttrWriter<'_> {
    /// The owner comes first, since chown clears setuid bits and capabilities.
    pub fn set(&self, meta: &Meta) -> io::Result<()> {
        let stat = fs::fstat(self.fd)?;
        let refused = self.own(meta, &stat);
        let is_link = stat::file_type(&stat) == FileType::Symlink;
        let mut mode = meta.mode;
        if let Some(wanted) = &meta.xattrs {
            // An ordinary user sets attributes only with write permission.
            if !is_link && stat.st_mode & 0o200 == 0 && !accounts::is_root() {
                chmod(self.fd, Mode::from_raw_mode(stat.st_mode) | Mode::WUSR)?;
                mode.get_or_insert(model::Mode::new(stat.st_mode));
            }
            xattrs::write(self.dir, self.name, wanted)?;
        }
        if let Some(mode) = mode.filter(|_| !is_link) {
            let mode = refused.into_iter().fold(mode, |mode, role| mode.without_setid(role));
            chmod(self.fd, Mode::from_raw_mode(mode.bits()))?;
        }
        match meta.mtime.map(|mtime| (fs::futimens(self.fd.as_fd(), &times(mtime)), mtime)) {
            Some((Err(Errno::BADF), mtime)) => touch(self.dir, self.name, mtime),
            Some((result, _)) => Ok(result?),
            None => Ok(()),
        }
    }

    /// Returns the roles in which the file did not get the owner that was asked for.
    fn own(&self, meta: &Meta, stat: &Stat) -> Vec<Role> {
        let mut refused = Vec::new();
        let mut to_set = |role, wanted: Option<_>, now| match accounts::grant(
            role,
            wanted?,
            self.at.tree.options(),
        ) {
            Grant::Id(id) => (id != now).then_some(id),
            grant => {
                refused.push(role);
                if grant == Grant::Unknown && self.context.is_news(role, wanted?) {
                    let (what, option) = if role == Role::User {
                        ("login name", "defowner")
                    } else {
                        ("group", "defgroup")
                    };
                    self.context.remark(format!(
                        "{}: unknown {what} \"{}\"; -o{option}= names one to use",
                        self.at.name(),
                        wanted?
                    ));
                }
                None
            }
        };
        let (user, group) = (
            to_set(Role::User, meta.user, stat.st_uid),
            to_set(Role::Group, meta.group, stat.st_gid),
        );
        if (user, group) != (None, None)
            && let Err(error) = fs::chownat(
                self.fd,
                "",
                user.map(Uid::from_raw),
                group.map(Gid::from_raw),
                AtFlags::EMPTY_PATH,
            )
        {
            self.context.remark(format!(
                "{}: chown failed: {}",
                self.at.name(),
                cause(&error.into())
            ));
            refused.extend(user.map(|_| Role::User).into_iter().chain(group.map(|_| Role::Group)));
        }
        refused
    }
}
