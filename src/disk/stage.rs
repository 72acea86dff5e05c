//! Makes what a change needs under a private name beside its target. Nothing here is visible yet,
//! and whatever is not committed is removed when it is dropped.

use super::attrs::{self, Dressing};
use super::cursor::{Cursor, Overlay, names_in};
use super::ground::{Ground, Located, Timing};
use super::site::Spot;
use super::{preflight, stat, temp, xattrs};
use crate::job::Flag;
use crate::tree::{ChangeId, Displaced, Expect, Kind, Meta, Name, Powers, Time, cause, lock};
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    File {
        size: u64,
    },
    Dir,
    /// A further name for a file that exists.
    Alias,
    Other,
}

pub enum Deed {
    Place(Shape),
    Rename { from: Box<Located>, expect: Expect },
    Adjust(Box<Meta>),
    Touch(Time),
    Remove,
}

pub struct Staged {
    pub ground: Arc<Ground>,
    pub id: ChangeId,
    pub at: Located,
    pub deed: Deed,
    pub expect: Expect,
    pub displaced: Displaced,
    pub temp: Option<Name>,
    /// Where `savetargets` puts the old version.
    pub save_as: Option<Name>,
    /// What the journal has recorded of it.
    pub receipt: Option<Box<super::journal::Receipt>>,
    /// It is only a copy for a `prespecial` to look at, and never stands for its path.
    is_scratch: bool,
}

impl Drop for Staged {
    fn drop(&mut self) {
        if let Some(temp) = self.temp.clone() {
            let _ = self
                .ground
                .cursor()
                .parent(&self.at.spot)
                .and_then(|(dir, _)| temp::discard(dir, &temp));
            self.forget_temp();
        }
    }
}

pub fn is_empty_dir(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<bool> {
    Ok(names_in(dir, name)?.is_empty())
}

pub fn occupied() -> io::Error {
    io::Error::other("a directory that is not empty is in the way; -oforce replaces it")
}

impl Staged {
    pub fn new(
        ground: Arc<Ground>,
        id: ChangeId,
        at: Located,
        expect: Expect,
        displaced: Displaced,
    ) -> Self {
        let (deed, (temp, save_as, receipt, is_scratch)) = (Deed::Remove, Default::default());
        Self { ground, id, at, deed, expect, displaced, temp, save_as, receipt, is_scratch }
    }

    /// A second staged file beside this one's target, which is never committed.
    pub fn scratch(&self) -> Self {
        let mut scratch = Self::new(
            self.ground.clone(),
            self.id,
            self.at.clone(),
            Expect::Anything,
            Displaced::Drop,
        );
        scratch.is_scratch = true;
        scratch
    }

    fn overlay(&self) -> Option<&Overlay> {
        self.ground.overlay.as_deref().filter(|_| !self.is_scratch)
    }

    /// To be called once the temporary name is gone.
    pub fn forget_temp(&mut self) {
        self.temp = None;
        if let Some(overlay) = self.overlay() {
            lock(overlay).remove(&self.at.spot);
        }
    }

    /// Where the staged copy is.
    pub fn temp_spot(&self) -> Option<Spot> {
        let dir = self.at.spot.parent()?;
        Some(dir.with_path(dir.path.child(self.temp.as_ref()?)))
    }

    /// Runs `create` with the target's directory and a fresh name in it.
    fn create<T>(
        &mut self,
        cursor: &mut Cursor,
        shape: Shape,
        mut create: impl FnMut(BorrowedFd<'_>, &[u8]) -> rustix::io::Result<T>,
    ) -> io::Result<T> {
        if self.at.spot.path.is_empty() {
            return Err(io::Error::other("only a directory can go here"));
        }
        if self.at.path.is_empty() && cursor.parent(&self.at.spot).is_err() {
            self.ground.make_way(&self.at)?;
        }
        let temp = temp::fresh()?;
        let made = self.ground.within(cursor, &self.at, |dir, _| {
            self.ground.check_room(dir, if let Shape::File { size } = shape { size } else { 0 })?;
            if self.ground.timing() == Timing::Atomic {
                preflight::may_stage_in(dir)?;
            }
            Ok(create(dir, &temp)?)
        })?;
        if let Some(overlay) = self.overlay() {
            lock(overlay).insert(self.at.spot.clone(), temp.clone());
        }
        (self.deed, self.temp) = (Deed::Place(shape), Some(temp));
        Ok(made)
    }

    /// An empty file that only its maker can read.
    pub fn create_file(&mut self, cursor: &mut Cursor, size: u64) -> io::Result<File> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let private = Mode::RUSR | Mode::WUSR;
        self.create(cursor, Shape::File { size }, |dir, name| fs::openat(dir, name, flags, private))
            .map(File::from)
    }

    /// Gives the staged copy, open as `fd`, its attributes.
    pub fn dress(&self, cursor: &mut Cursor, fd: BorrowedFd<'_>, meta: &Meta) -> io::Result<()> {
        let (dir, name) = cursor.parent(&self.at.spot)?;
        // An edit that crosses without ACLs must not strip the one that protects the file here.
        let is_edit = matches!((&self.deed, &self.expect), (Deed::Place(Shape::File { .. }), Expect::Version(old)) if old.state.kind.size().is_some());
        let inherited = (is_edit && meta.xattrs.is_none())
            .then(|| xattrs::read(dir, name, self.at.site.options()).ok())
            .flatten();
        let inherited = inherited.filter(|old| !old.0.is_empty()).map(|old| Meta {
            xattrs: Some(old.within(&Powers::Only(Vec::new()))),
            ..meta.clone()
        });
        let (name, meta) =
            (self.temp.as_deref().unwrap_or(name), inherited.as_ref().unwrap_or(meta));
        Dressing { ground: &self.ground, at: &self.at, dir, name, fd }.set(meta)
    }

    /// Stages anything but a regular file.
    pub fn create_other(
        &mut self,
        cursor: &mut Cursor,
        kind: &Kind,
        meta: &Meta,
    ) -> io::Result<()> {
        let (file_type, device) = match *kind {
            Kind::Dir if self.at.spot.path.is_empty() => {
                (self.deed, self.expect) = (Deed::Adjust(Box::new(meta.clone())), Expect::Anything);
                return self.ground.make_way(&self.at);
            }
            Kind::Dir => (FileType::Directory, 0),
            Kind::Link(_) => (FileType::Symlink, 0),
            Kind::Fifo => (FileType::Fifo, 0),
            // A device node is a way out of any directory.
            Kind::CharDevice(..) | Kind::BlockDevice(..) if self.ground.fence.is_up() => {
                return Err(io::Error::other(
                    "a confined server (rdistd --root) makes no device nodes",
                ));
            }
            Kind::CharDevice(major, minor) => {
                (FileType::CharacterDevice, fs::makedev(major, minor))
            }
            Kind::BlockDevice(major, minor) => (FileType::BlockDevice, fs::makedev(major, minor)),
            Kind::File { .. } | Kind::Socket => {
                return Err(io::Error::other(format!("cannot make a {}", kind.noun())));
            }
        };
        let shape = if kind.is_dir() { Shape::Dir } else { Shape::Other };
        self.create(cursor, shape, |dir, name| match kind {
            Kind::Dir => fs::mkdirat(dir, name, Mode::RWXU),
            Kind::Link(target) => fs::symlinkat(&target[..], dir, name),
            _ => fs::mknodat(dir, name, file_type, Mode::RUSR | Mode::WUSR, device),
        })?;
        let (dir, _) = cursor.parent(&self.at.spot)?;
        let held = attrs::hold(dir, self.temp.as_deref().unwrap_or_default(), file_type)?;
        self.dress(cursor, held.as_fd(), meta)
    }

    /// Stages a further name for `name` in `dir`.
    pub fn create_alias(
        &mut self,
        cursor: &mut Cursor,
        from: BorrowedFd<'_>,
        name: &[u8],
    ) -> io::Result<()> {
        self.create(cursor, Shape::Alias, |dir, temp| {
            fs::linkat(from, name, dir, temp, AtFlags::empty())
        })
    }

    pub fn create_hard_link(&mut self, cursor: &mut Cursor, leader: &Located) -> io::Result<()> {
        let spot = cursor.as_staged(&leader.spot);
        let linked = Cursor::default()
            .parent(&spot)
            .and_then(|(dir, name)| self.create_alias(cursor, dir, name));
        linked.map_err(|error| {
            io::Error::other(format!("cannot link to {}: {}", leader.name(), cause(&error)))
        })
    }

    /// Fails if the system would refuse the commit.
    fn check_allowed(&self, cursor: &mut Cursor) -> io::Result<()> {
        match self.deed {
            Deed::Touch(_) | Deed::Rename { .. } => Ok(()),
            Deed::Adjust(_) => cursor
                .parent(&self.at.spot)
                .and_then(|(dir, name)| preflight::may_adjust(dir, name)),
            Deed::Place(_) | Deed::Remove => self.ground.within(cursor, &self.at, |dir, name| {
                preflight::may_unlink(dir, name).and_then(|()| preflight::may_write_in(dir))
            }),
        }
    }

    /// Finds now what would make the commit fail, and chooses the name for a saved copy.
    pub fn survey_target(&mut self, cursor: &mut Cursor) -> io::Result<Option<fs::Stat>> {
        let is_atomic = self.ground.timing() == Timing::Atomic;
        if is_atomic {
            self.check_allowed(cursor)?;
        }
        let Deed::Place(shape) = self.deed else { return Ok(None) };
        let options = self.at.site.options();
        let (dir, name) = cursor.parent(&self.at.spot)?;
        let Some(old) = stat::lstat(dir, name)? else { return Ok(None) };
        if stat::file_type(&old) == FileType::Directory {
            // Two-way empties the directory by changes that come first in the same batch.
            let spared =
                shape == Shape::Dir || options.has(Flag::Force) || options.has(Flag::TwoWay);
            if !spared && !is_empty_dir(dir, name)? {
                return Err(occupied());
            }
            if shape != Shape::Dir && options.has(Flag::Force) && !options.has(Flag::TwoWay) {
                self.doomed_by_force()?;
            }
        } else if options.has(Flag::SaveTargets) {
            let saved = saved_name(dir, name, options.has(Flag::History))?;
            if is_atomic {
                preflight::may_unlink(dir, &saved)?;
            }
            self.save_as = Some(saved);
        }
        Ok(Some(old))
    }
}

fn saved_name(dir: BorrowedFd<'_>, name: &[u8], numbered: bool) -> io::Result<Name> {
    let with =
        |suffix: String| Name::new(&[name, suffix.as_bytes()].concat()).map_err(io::Error::other);
    if !numbered {
        let saved = with(".OLD".into())?;
        return match stat::lstat(dir, &saved)? {
            Some(old) if stat::file_type(&old).is_dir() => {
                Err(io::Error::other("a directory has the name for its saved copy"))
            }
            _ => Ok(saved),
        };
    }
    // After the highest, so that the order holds when early copies have been cleared away.
    let (mut number, mut next) = (1u64, 1);
    while number < next + 999 {
        if stat::lstat(dir, &with(format!(".{number:03}"))?)?.is_some() {
            next = number + 1;
        }
        number += 1;
    }
    with(format!(".{next:03}"))
}
