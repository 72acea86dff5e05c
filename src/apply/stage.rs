//! Makes what a change needs under a private name beside its target. Nothing here is visible yet,
//! and whatever is not committed is removed when it is dropped.

use super::attrs::{self, AttrWriter};
use super::context::ApplyContext;
use super::preflight;
use crate::content::NameKey;
use crate::fs::read::ClosedLater;
use crate::fs::{AnchoredPath, Cursor, Overlay, ResolvedPath, names_in, temp, xattrs};
use crate::job::{Flag, Timing};
use crate::model::{
    ChangeId, Displaced, Expect, Kind, Meta, Mode, Name, Privileges, Time, Version, annotate, lock,
};
use crate::sys::{self, FileType, Stat};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StagedKind {
    File {
        size: u64,
    },
    Dir,
    /// A further name for a file that exists.
    Alias,
    Other,
}

pub enum StagedOp {
    Place(StagedKind),
    Rename {
        from: Box<ResolvedPath>,
        expect: Expect,
    },
    Adjust(Box<Meta>),
    Touch(Time),
    Remove,
    /// From this name, which the file system takes for the same.
    Respell(Name),
}

pub struct Staged {
    pub context: Arc<ApplyContext>,
    pub id: ChangeId,
    pub at: ResolvedPath,
    pub operation: StagedOp,
    pub expect: Expect,
    pub displaced: Displaced,
    pub temp: Option<Name>,
    /// Where `savetargets` puts the old version.
    pub save_as: Option<Name>,
    /// What the journal has recorded of it.
    pub receipt: Option<Box<JournalReceipt>>,
    /// For `inplace`: the attributes for the file that the staged copy is to be written into.
    pub in_place: Option<Box<Meta>>,
    /// Set for a file that is worth keeping if its transfer is cut.
    pub resumable: Option<NameKey>,
    /// The old file, if a delta has opened it.
    pub replaced: Option<ClosedLater>,
    /// It is only a copy for a `prespecial` to look at, and never stands for its path.
    is_scratch: bool,
}

impl Drop for Staged {
    fn drop(&mut self) {
        if let Some(temp) = self.temp.clone() {
            let _ = self
                .context
                .cursor()
                .parent(&self.at.anchored)
                .and_then(|(dir, _)| temp::discard(dir, &temp));
            self.forget_temp();
        }
    }
}

pub fn is_empty_dir(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<bool> {
    Ok(names_in(dir, name)?.iter().all(|name| temp::is_partial(name)))
}

pub fn occupied() -> io::Error {
    io::Error::other("a directory that is not empty is in the way; -oforce replaces it")
}

impl Staged {
    pub fn new(
        context: Arc<ApplyContext>,
        id: ChangeId,
        at: ResolvedPath,
        expect: Expect,
        displaced: Displaced,
    ) -> Self {
        Self {
            context,
            id,
            at,
            operation: StagedOp::Remove,
            expect,
            displaced,
            temp: None,
            save_as: None,
            receipt: None,
            in_place: None,
            replaced: None,
            resumable: None,
            is_scratch: false,
        }
    }

    /// A second staged file beside this one's target, which is never committed.
    pub fn scratch(&self) -> Self {
        let mut scratch = Self::new(
            self.context.clone(),
            self.id,
            self.at.clone(),
            Expect::Anything,
            Displaced::Drop,
        );
        scratch.is_scratch = true;
        scratch
    }

    fn overlay(&self) -> Option<&Overlay> {
        self.context.overlay.as_deref().filter(|_| !self.is_scratch)
    }

    /// To be called once the temporary name is gone.
    pub fn forget_temp(&mut self) {
        self.temp = None;
        if let Some(overlay) = self.overlay() {
            lock(overlay).remove(&self.at.anchored);
        }
    }

    /// Leaves what has been written of the file for a later transfer to resume from.
    pub fn keep_as_partial(&mut self, cursor: &mut Cursor) {
        if let (Some(temp), Some(target)) = (&self.temp, self.resumable)
            && let Ok((dir, _)) = cursor.parent(&self.at.anchored)
            && temp::keep_as_partial(dir, temp, target)
        {
            self.forget_temp();
        }
    }

    /// Removes what an earlier transfer has left for this path. Says whether there was anything.
    pub fn discard_partial(&self, cursor: &mut Cursor) -> bool {
        let discard = |dir: BorrowedFd<'_>, name: &[u8]| {
            let partial = temp::partial_name(NameKey::of(name));
            Ok(sys::lstat(dir, &partial)?.is_some() && sys::remove(dir, &partial).is_ok())
        };
        self.context.within(cursor, &self.at, discard).unwrap_or(false)
    }

    /// Where the staged copy is.
    pub fn temp_path(&self) -> Option<AnchoredPath> {
        let dir = self.at.anchored.parent()?;
        Some(dir.with_path(dir.path.child(self.temp.as_ref()?)))
    }

    /// Runs `create` with the target's directory and a fresh name in it.
    fn create<T>(
        &mut self,
        cursor: &mut Cursor,
        staged_kind: StagedKind,
        mut create: impl FnMut(BorrowedFd<'_>, &[u8]) -> io::Result<T>,
    ) -> io::Result<T> {
        if self.at.anchored.path.is_empty() {
            return Err(io::Error::other("only a directory can go here"));
        }
        if self.at.path.is_empty() && cursor.parent(&self.at.anchored).is_err() {
            self.context.make_way(&self.at)?;
        }
        let temp = self.resumable.map_or_else(temp::fresh, temp::fresh_resumable)?;
        let made = self.context.within(cursor, &self.at, |dir, _| {
            self.context.check_room(
                dir,
                if let StagedKind::File { size } = staged_kind { size } else { 0 },
            )?;
            if self.context.timing() == Timing::Atomic {
                preflight::may_stage_in(dir)?;
            }
            create(dir, &temp)
        })?;
        if let Some(overlay) = self.overlay() {
            lock(overlay).insert(self.at.anchored.clone(), temp.clone());
        }
        (self.operation, self.temp) = (StagedOp::Place(staged_kind), Some(temp));
        Ok(made)
    }

    /// An empty file that only its maker can read.
    pub fn create_file(&mut self, cursor: &mut Cursor, size: u64) -> io::Result<File> {
        self.create(cursor, StagedKind::File { size }, sys::create_private)
    }

    /// Gives the staged copy, open as `fd`, its attributes.
    pub fn set_attrs(
        &self,
        cursor: &mut Cursor,
        fd: Option<BorrowedFd<'_>>,
        meta: &Meta,
    ) -> io::Result<()> {
        let (dir, name) = cursor.parent(&self.at.anchored)?;
        // An edit that crosses without ACLs must not strip the one that protects the file here.
        let is_edit = matches!((&self.operation, &self.expect), (StagedOp::Place(StagedKind::File { .. }), Expect::Version(old)) if old.state.kind.size().is_some());
        let inherited = (is_edit && meta.xattrs.is_none())
            .then(|| xattrs::read(dir, name, self.at.tree.options()).ok())
            .flatten();
        let inherited = inherited.filter(|old| !old.0.is_empty()).map(|old| Meta {
            xattrs: Some(old.within(&Privileges::Only(Vec::new()))),
            ..meta.clone()
        });
        // The host's own label stays with the path, unless one comes with the attributes.
        if let Some(temp) = &self.temp
            && !matches!(self.operation, StagedOp::Place(StagedKind::Dir))
            && !self.at.anchored.parent().is_some_and(|dir| self.context.is_new(&dir))
            && !matches!(sys::lstat(dir, name), Ok(None))
            && let Some(label) = xattrs::label(dir, name)
        {
            // The policy may forbid it, and has then given the file a label of its own.
            let _ = xattrs::put_back(dir, temp, &label);
        }
        let (name, meta) =
            (self.temp.as_deref().unwrap_or(name), inherited.as_ref().unwrap_or(meta));
        AttrWriter { context: &self.context, at: &self.at, file: sys::FileAt { dir, name, fd } }
            .set(meta)
    }

    /// Stages anything but a regular file.
    pub fn create_other(
        &mut self,
        cursor: &mut Cursor,
        kind: &Kind,
        meta: &Meta,
    ) -> io::Result<()> {
        let (file_type, device) = match *kind {
            Kind::Dir if self.at.anchored.path.is_empty() => {
                (self.operation, self.expect) =
                    (StagedOp::Adjust(Box::new(meta.clone())), Expect::Anything);
                return self.context.make_way(&self.at);
            }
            Kind::Dir => (FileType::Directory, (0, 0)),
            Kind::Link(_) => (FileType::Symlink, (0, 0)),
            Kind::Fifo => (FileType::Fifo, (0, 0)),
            // A device node is a way out of any directory.
            Kind::CharDevice(..) | Kind::BlockDevice(..)
                if self.context.access.confinement.is_up() =>
            {
                return Err(io::Error::other(
                    "a confined server (rdistd --root) makes no device nodes",
                ));
            }
            Kind::CharDevice(major, minor) => (FileType::CharacterDevice, (major, minor)),
            Kind::BlockDevice(major, minor) => (FileType::BlockDevice, (major, minor)),
            Kind::File { .. } | Kind::Socket => {
                return Err(io::Error::other(format!("cannot make a {}", kind.noun())));
            }
        };
        let staged_kind = if kind.is_dir() { StagedKind::Dir } else { StagedKind::Other };
        self.create(cursor, staged_kind, |dir, name| match kind {
            Kind::Dir => sys::make_dir(dir, name, Mode::new(Mode::OWNER_ALL)),
            Kind::Link(target) => sys::make_symlink(dir, name, target),
            _ => sys::make_node(dir, name, file_type, device),
        })?;
        let (dir, _) = cursor.parent(&self.at.anchored)?;
        let held = attrs::hold(dir, self.temp.as_deref().unwrap_or_default(), file_type)?;
        self.set_attrs(cursor, held.as_ref().map(AsFd::as_fd), meta)
    }

    /// Stages a further name for `name` in `dir`.
    pub fn create_alias(
        &mut self,
        cursor: &mut Cursor,
        from: BorrowedFd<'_>,
        name: &[u8],
    ) -> io::Result<()> {
        self.create(cursor, StagedKind::Alias, |dir, temp| sys::link(from, name, dir, temp))
    }

    pub fn create_hard_link(
        &mut self,
        cursor: &mut Cursor,
        leader: &ResolvedPath,
    ) -> io::Result<()> {
        let anchored = cursor.as_staged(&leader.anchored);
        let linked = Cursor::default()
            .parent(&anchored)
            .and_then(|(dir, name)| self.create_alias(cursor, dir, name));
        linked.map_err(|error| annotate(error, format_args!("cannot link to {}", leader.name())))
    }

    /// Fails if the system would refuse the commit.
    fn check_allowed(&self, cursor: &mut Cursor) -> io::Result<()> {
        match self.operation {
            StagedOp::Touch(_) | StagedOp::Rename { .. } => Ok(()),
            StagedOp::Respell(_) => cursor
                .parent(&self.at.anchored)
                .and_then(|(dir, name)| preflight::may_unlink(dir, name)),
            StagedOp::Adjust(_) => cursor
                .parent(&self.at.anchored)
                .and_then(|(dir, name)| preflight::may_adjust(dir, name)),
            StagedOp::Place(_) | StagedOp::Remove => {
                self.context.within(cursor, &self.at, |dir, name| {
                    preflight::may_unlink(dir, name).and_then(|()| sys::may_write_in(dir))
                })
            }
        }
    }

    /// Finds now what would make the commit fail, and chooses the name for a saved copy.
    pub fn survey_target(&mut self, cursor: &mut Cursor) -> io::Result<Option<Stat>> {
        let is_atomic = self.context.timing() == Timing::Atomic;
        if is_atomic {
            self.check_allowed(cursor)?;
        }
        let StagedOp::Place(staged_kind) = self.operation else { return Ok(None) };
        let options = self.at.tree.options();
        let (dir, name) = cursor.parent(&self.at.anchored)?;
        let old = sys::lstat(dir, name)?;
        if !self.goes_into(old)? {
            self.in_place = None;
        }
        let Some(old) = old else { return Ok(None) };
        if old.file_type() == FileType::Directory {
            // Two-way empties the directory by changes that come first in the same batch.
            let spared = staged_kind == StagedKind::Dir
                || options.has(Flag::Force)
                || options.has(Flag::TwoWay);
            if !spared && !is_empty_dir(dir, name)? {
                return Err(occupied());
            }
            if staged_kind != StagedKind::Dir
                && options.has(Flag::Force)
                && !options.has(Flag::TwoWay)
            {
                self.forced_contents()?;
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
        return match sys::lstat(dir, &saved)? {
            Some(old) if old.file_type().is_dir() => {
                Err(io::Error::other("a directory has the name for its saved copy"))
            }
            _ => Ok(saved),
        };
    }
    // After the highest, so that the order holds when early copies have been cleared away.
    let (mut number, mut next) = (1u64, 1);
    while number < next + 999 {
        if sys::lstat(dir, &with(format!(".{number:03}"))?)?.is_some() {
            next = number + 1;
        }
        number += 1;
    }
    with(format!(".{next:03}"))
}

/// What a journal has recorded of one staged change.
pub struct JournalReceipt {
    pub records: Range<u32>,
    pub slots: Range<u32>,
    /// The target as it was recorded, and as it looked once it was kept.
    pub before: Option<Version>,
}
