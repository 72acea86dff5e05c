//! Gives a file its owner, mode, extended attributes and time, through a descriptor.

use super::context::ApplyContext;
use crate::fs::{Grant, ResolvedPath, accounts, xattrs};
use crate::job::Options;
use crate::model::{Account, Capabilities, FILE_CAPABILITIES, Meta, Mode, Role, State, cause};
use crate::sys::{self, FileAt, FileType, Links, Stat};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

/// A descriptor for what is at `name`, which must be of this type, if the system has one for it.
/// Devices are not opened.
pub fn hold(dir: BorrowedFd<'_>, name: &[u8], kind: FileType) -> io::Result<Option<OwnedFd>> {
    let opened = matches!(kind, FileType::RegularFile | FileType::Directory)
        .then(|| sys::open_to_read(dir, name, Links::Refuse));
    let held = match opened {
        Some(Ok(fd)) => Some(fd),
        _ => sys::open_handle(dir, name)?,
    };
    let file = FileAt { dir, name, fd: held.as_ref().map(AsFd::as_fd) };
    match file.stat()?.file_type() == kind {
        true => Ok(held),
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

/// A file that is to get attributes, and is or will be `at`.
pub struct AttrWriter<'a> {
    pub context: &'a ApplyContext,
    pub at: &'a ResolvedPath,
    pub file: FileAt<'a>,
}

impl AttrWriter<'_> {
    /// The owner comes first, since chown clears setuid bits and capabilities. What the file system
    /// is known not to keep may fail: the client has been told of that, and warns.
    pub fn set(&self, meta: &Meta) -> io::Result<()> {
        let stat = self.file.stat()?;
        // A directory may be a mount point.
        let within = self.file.fd.filter(|_| stat.is_dir()).unwrap_or(self.file.dir);
        let keeps = self.context.prober.capabilities(within, stat.device(), self.at.tree.options());
        let refused = self.own(meta, &stat, &keeps);
        let is_link = stat.file_type() == FileType::Symlink;
        let mut mode = meta.mode;
        if let Some(wanted) = &meta.xattrs {
            // An ordinary user sets attributes only with write permission.
            if !is_link && !stat.mode().has(Mode::OWNER_WRITE) && !accounts::is_root() {
                self.file.set_mode(stat.mode().with(Mode::OWNER_WRITE))?;
                mode.get_or_insert(stat.mode());
            }
            xattrs::write(self.file.dir, self.file.name, wanted, &keeps)?;
        }
        if let Some(mode) = mode.filter(|_| !is_link) {
            let mode = refused.into_iter().fold(mode, |mode, role| mode.without_setid(role));
            match self.file.set_mode(mode) {
                Err(_) if !keeps.keeps_all_modes() => {
                    _ = self.file.set_mode(keeps.blend(mode, stat.mode()))
                }
                other => other?,
            }
        }
        let Some(mtime) = meta.mtime else { return Ok(()) };
        match self.file.set_mtime(mtime) {
            Err(_) if !keeps.times.holds(mtime) => Ok(()),
            other => other,
        }
    }

    fn grant(&self, role: Role, wanted: Account) -> Option<u32> {
        let grant = accounts::grant(role, wanted, self.at.tree.options());
        if grant == Grant::Unknown && self.context.is_news(role, wanted) {
            let (what, option) = match role {
                Role::User => ("login name", "defowner"),
                Role::Group => ("group", "defgroup"),
            };
            let name = self.at.name();
            self.context.remark(format!(
                "{name}: unknown {what} \"{wanted}\"; -o{option}= names one to use"
            ));
        }
        if let Grant::Id(id) = grant { Some(id) } else { None }
    }

    /// Returns the roles in which the file did not get the owner that was asked for.
    fn own(&self, meta: &Meta, stat: &Stat, keeps: &Capabilities) -> Vec<Role> {
        let mut refused = Vec::new();
        let mut to_set = |role, wanted: Option<_>, now| match self.grant(role, wanted?) {
            Some(id) if id == now => None,
            Some(id) if keeps.only_owner(role).is_none() => Some(id),
            _ => {
                refused.push(role);
                None
            }
        };
        let user = to_set(Role::User, meta.user, stat.user());
        let group = to_set(Role::Group, meta.group, stat.group());
        if (user, group) == (None, None) {
            return refused;
        }
        // A staged file has none yet.
        let is_live = self.at.anchored.path.split().is_some_and(|(_, name)| name == self.file.name);
        let privileges = (is_live && meta.xattrs.is_none())
            .then(|| xattrs::one(self.file.dir, self.file.name, FILE_CAPABILITIES));
        let given = self.file.set_owner(user, group).and_then(|()| match privileges.flatten() {
            Some(privileges) => xattrs::put_back(self.file.dir, self.file.name, &privileges),
            None => Ok(()),
        });
        if let Err(error) = given {
            self.context.remark(format!("{}: chown failed: {}", self.at.name(), cause(&error)));
            refused.extend(user.map(|_| Role::User).into_iter().chain(group.map(|_| Role::Group)));
        }
        refused
    }
}
