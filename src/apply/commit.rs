//! Makes a staged change visible. Every path that a run changes is changed here, in one step.

use super::rename::exchange;
use super::rename::respell;
use super::stage::{Staged, StagedKind, StagedOp, is_empty_dir, occupied};
use super::{attrs, backups};
use crate::fs::{
    Cursor, FileReader, MOUNT_POINT, ResolvedPath, ResolvedRoot, accounts, stat, temp,
};
use crate::job::Flag;
use crate::model::{
    Age, Applied, Attrs, Digest, Displaced, Expect, Meta, Mode, Outcome, Stamp, State, Version,
    annotate, cause, lock, shown,
};
use crate::sys::{self, FileType, OsError};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};

/// What is at `name` now, with its digest. `known` spares the reading if it vouches for the file.
pub fn version(
    dir: BorrowedFd<'_>,
    name: &[u8],
    tree: &ResolvedRoot,
    known: Option<&Version>,
) -> io::Result<Option<Version>> {
    let Some(state) = stat::look(dir, name, tree.options())? else { return Ok(None) };
    let digest = match known {
        _ if state.kind.size().is_none() => Digest::default(),
        Some(known) if known.state.vouches_for(&state) => known.digest,
        _ => FileReader::at(dir, name, &tree.heartbeat)?.digest()?,
    };
    Ok(Some(Version { state, digest }))
}

/// Fails unless `name` is as expected. Returns what is there if the expectation made it look.
fn check(
    dir: BorrowedFd<'_>,
    name: &[u8],
    at: &ResolvedPath,
    expect: &Expect,
    about_to_set: Option<&Meta>,
) -> Result<Option<State>, Outcome> {
    let options = at.tree.options();
    let expected = match expect {
        Expect::Anything => return Ok(None),
        Expect::Absent => {
            return sys::lstat(dir, name)?.map_or(Ok(None), |_| Err(Outcome::Changed));
        }
        Expect::Version(expected) => expected,
    };
    let now = version(dir, name, &at.tree, Some(expected))?.ok_or(Outcome::Changed)?;
    // Another name of a file may have been set already.
    let attrs_agree = now.state.attrs == expected.state.attrs
        || now.state.kind.is_dir()
            && (!options.has(Flag::TwoWay) || is_unlocked(&now.state.attrs, &expected.state.attrs))
        || about_to_set.is_some_and(|meta| attrs::are_set(&now.state, meta, options));
    if now.same_contents(expected) && attrs_agree {
        Ok(Some(now.state))
    } else {
        Err(Outcome::Changed)
    }
}

/// Whether a directory differs only in having been opened for writing.
fn is_unlocked(now: &Attrs, before: &Attrs) -> bool {
    now.mode != before.mode
        && now.mode.bits() == before.mode.bits() | 0o700
        && (now.user, now.group) == (before.user, before.group)
}

/// Gives the old version its second name. The first stays, so the path is never without a file.
fn save(dir: BorrowedFd<'_>, name: &[u8], saved: &[u8]) -> io::Result<()> {
    let link = temp::fresh()?;
    let saving = match sys::link(dir, name, dir, &link) {
        Ok(()) => sys::rename(dir, &link, dir, saved),
        Err(_) => sys::rename(dir, name, dir, saved),
    };
    let _ = temp::discard(dir, &link);
    saving.map_err(|error| annotate(error, format_args!("cannot save it as {}", shown(saved))))
}

impl Staged {
    /// Puts it in place if that displaces nothing, so that it needs no flush. Says whether it did.
    pub fn commit_if_new(&mut self, cursor: &mut Cursor) -> bool {
        let Some(temp) = &self.temp else { return false };
        let placed = cursor
            .parent(&self.at.anchored)
            .and_then(|(dir, name)| sys::rename_new(dir, temp, dir, name));
        placed.is_ok_and(|placed| placed) && {
            self.forget_temp();
            true
        }
    }

    pub fn commit(&mut self, cursor: &mut Cursor) -> Result<Outcome, Outcome> {
        let options = *self.at.tree.options();
        let (dir, name) = match (cursor.parent(&self.at.anchored), &self.operation, &self.expect) {
            (Ok(found), ..) => found,
            (Err(_), StagedOp::Touch(_), _) => return Ok(Outcome::Done),
            (Err(error), StagedOp::Remove, Expect::Anything)
                if error.kind() == io::ErrorKind::NotFound =>
            {
                return Ok(Outcome::Done);
            }
            (Err(error), ..) => return Err(error.into()),
        };
        let setting =
            if let StagedOp::Adjust(meta) = &self.operation { Some(&**meta) } else { None };
        let before = check(dir, name, &self.at, &self.expect, setting)?;
        let kept = match (&before, self.displaced) {
            (Some(before), Displaced::Keep | Displaced::KeepInCase) => {
                backups::keep_loser(dir, name, before, self)?
            }
            _ => None,
        };
        let staged = self
            .temp
            .as_ref()
            .filter(|_| options.has(Flag::TwoWay) && self.in_place.is_none())
            .map(|temp| stat::look(dir, temp, &options));
        // Reading and keeping took time. What remains is the moment between this look and the change.
        if let Some(before) = before.as_ref().filter(|before| !before.kind.is_dir()) {
            let same = |now: State| {
                (&now.kind, now.mtime, now.stamp.inode)
                    == (&before.kind, before.mtime, before.stamp.inode)
            };
            stat::look(dir, name, &options)?
                .is_some_and(same)
                .then_some(())
                .ok_or(Outcome::Changed)?;
        }
        self.carry_out(cursor)?;
        if !options.has(Flag::TwoWay) {
            return Ok(Outcome::Done);
        }
        let now = cursor
            .parent(&self.at.anchored)
            .and_then(|(dir, name)| stat::look(dir, name, &options))
            .ok()
            .flatten();
        Ok(Outcome::Landed(Box::new(Applied {
            state: self.as_left(staged.and_then(Result::ok).flatten(), now),
            kept,
        })))
    }

    /// The state to record: what this run left, not what somebody has made of it since.
    fn as_left(&self, staged: Option<State>, now: Option<State>) -> Option<State> {
        let mut state = staged.or_else(|| now.clone())?;
        state.stamp.age = Age::Young;
        if state.kind.is_dir()
            && let Some(mode) =
                lock(&self.context.side_effects).readonly_dirs.mode_of(&self.at.anchored)
        {
            state.attrs.mode = mode;
        }
        let untouched = |now: &State| {
            (&now.kind, &now.attrs, now.mtime, now.stamp.inode)
                == (&state.kind, &state.attrs, state.mtime, state.stamp.inode)
        };
        if let (Some(now), StagedOp::Place(StagedKind::File { .. } | StagedKind::Other)) =
            (now.filter(untouched), &self.operation)
        {
            // Its ctime is as young as can be, but a write would also move an mtime that is old.
            state.stamp = Stamp { age: stat::age(now.mtime, sys::now()), ..now.stamp };
        }
        Some(state)
    }

    fn carry_out(&mut self, cursor: &mut Cursor) -> Result<(), Outcome> {
        let context = self.context.clone();
        match &self.operation {
            StagedOp::Place(staged_kind) => {
                let placed = self.place(cursor, *staged_kind);
                let is_mounted = |(dir, name)| {
                    sys::is_mount_point(dir, name)
                        && matches!(sys::lstat(dir, name), Ok(Some(old)) if !old.is_dir())
                };
                return match placed {
                    Err(Outcome::Failed(why))
                        if self.in_place.is_none()
                            && cursor.parent(&self.at.anchored).is_ok_and(is_mounted) =>
                    {
                        let mend = match self.at.tree.options().has(Flag::InPlace) {
                            true => {
                                "and -oinplace writes only into a file that has no other name in the destination"
                            }
                            false => "which -oinplace updates",
                        };
                        Err(Outcome::Failed(
                            format!("{why}; a file is mounted on it, {mend}").into(),
                        ))
                    }
                    other => other,
                };
            }
            StagedOp::Respell(old) => {
                context.within(cursor, &self.at, |dir, name| respell(dir, old, name))?;
                cursor.forget();
            }
            StagedOp::Touch(time) => {
                _ = cursor
                    .parent(&self.at.anchored)
                    .and_then(|(dir, name)| sys::set_mtime_at(dir, name, *time))
            }
            StagedOp::Adjust(meta) => {
                let (dir, name) = cursor.parent(&self.at.anchored)?;
                let stat = sys::lstat(dir, name)?.ok_or(io::Error::from(OsError::NotFound))?;
                let held = attrs::hold(dir, name, stat.file_type())?;
                let mut meta = (**meta).clone();
                match meta.mode.filter(|_| stat.file_type() == FileType::Directory) {
                    // What is still to be done in it needs the permission.
                    Some(mode) if !mode.has(Mode::OWNER_ALL) && !accounts::is_root() => {
                        lock(&context.side_effects)
                            .readonly_dirs
                            .note(self.at.anchored.clone(), mode);
                        meta.mode = Some(mode.with(Mode::OWNER_ALL));
                    }
                    Some(_) => lock(&context.side_effects).readonly_dirs.forget(&self.at.anchored),
                    None => {}
                }
                self.set_attrs(cursor, held.as_ref().map(AsFd::as_fd), &meta)?;
            }
            StagedOp::Remove => match context.within(cursor, &self.at, remove) {
                Err(error)
                    if error.kind() == io::ErrorKind::DirectoryNotEmpty
                        && self.expect != Expect::Anything =>
                {
                    return Err(Outcome::Changed);
                }
                other => other?,
            },
            StagedOp::Rename { from, expect } => {
                let mut other = context.cursor();
                let (old_dir, old) = other.parent(&from.anchored)?;
                check(old_dir, old, from, expect, None)?;
                let mut rename = |dir: BorrowedFd<'_>, old: &[u8]| {
                    context.within(cursor, &self.at, |to, new| sys::rename_new(dir, old, to, new))
                };
                // What cannot be moved, as across file systems, can still be copied.
                let moved =
                    context.within(&mut other, from, &mut rename).map_err(|_| Outcome::Stale)?;
                moved.then_some(()).ok_or(Outcome::Changed)?;
                cursor.forget();
            }
        }
        Ok(())
    }

    fn place(&mut self, cursor: &mut Cursor, staged_kind: StagedKind) -> Result<(), Outcome> {
        let Some(temp) = self.temp.clone() else { return Ok(()) };
        let (dir, name) = cursor.parent(&self.at.anchored)?;
        let old = match sys::lstat(dir, name)? {
            None if sys::rename_new(dir, &temp, dir, name)? => {
                self.forget_temp();
                return Ok(());
            }
            _ if self.expect == Expect::Absent => return Err(Outcome::Changed),
            Some(old) => old,
            None => sys::lstat(dir, name)?.ok_or(io::Error::from(OsError::NotFound))?,
        };
        if let Some(meta) = self.in_place.as_ref().filter(|_| old.file_type().is_file()) {
            self.write_in_place(dir, &temp, name, meta)?;
            temp::discard(dir, &temp)?;
            self.forget_temp();
            return Ok(());
        }
        if let Some(saved) = &self.save_as {
            save(dir, name, saved)?;
        }
        match (old.file_type() == FileType::Directory, staged_kind) {
            // Somebody else has just made it, which serves as well unless ours has contents.
            (true, StagedKind::Dir) if is_empty_dir(dir, &temp)? => {}
            (true, StagedKind::Dir) => sys::rename(dir, &temp, dir, name)?,
            (true, _) => self.replace_dir(dir, &temp, name)?,
            (false, StagedKind::Dir) if sys::lstat(dir, name)?.is_some() => {
                exchange(dir, &temp, name)?
            }
            (false, _) => sys::rename(dir, &temp, dir, name)?,
        }
        // The name is still there after an exchange, and after a rename onto the same inode.
        if !matches!(staged_kind, StagedKind::File { .. }) || old.file_type() == FileType::Directory
        {
            temp::discard(dir, &temp)?;
        }
        self.forget_temp();
        Ok(())
    }

    fn replace_dir(&self, dir: BorrowedFd<'_>, temp: &[u8], name: &[u8]) -> Result<(), Outcome> {
        let refusal =
            || if self.expect == Expect::Anything { occupied().into() } else { Outcome::Changed };
        if self.at.tree.options().has(Flag::Force) && self.expect == Expect::Anything {
            self.forced_contents()?;
            exchange(dir, temp, name)?;
            // Under its staging name, what is left would be hidden, and later runs would clear it.
            if let Err(error) = self.at.tree.heartbeat.during(|| temp::discard(dir, temp)) {
                exchange(dir, temp, name)?;
                let why = cause(&error);
                return Err(Outcome::Failed(
                    format!("the directory in the way cannot be cleared: {why}").into(),
                ));
            }
            return Ok(());
        }
        is_empty_dir(dir, name)?.then_some(()).ok_or_else(refusal)?;
        exchange(dir, temp, name)?;
        if remove(dir, temp).is_err() {
            exchange(dir, temp, name)?;
            return Err(refusal());
        }
        Ok(())
    }
}

pub fn remove(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<()> {
    match sys::remove(dir, name) {
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
            Err(io::Error::other(MOUNT_POINT))
        }
        Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => {
            temp::clear_partials(dir, name).map_err(|_| error)?;
            sys::remove(dir, name)
        }
        other => other,
    }
}
