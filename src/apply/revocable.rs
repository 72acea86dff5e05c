//! Commits a change of an atomic rule so that it can still be taken back.
//!
//! Until it is confirmed, a change only moves names about within its directory: what it displaces
//! waits there under a staging name. Taking it back makes the same moves in reverse, which needs
//! neither room nor any permission that the commit did not. Either way, what is left under staging
//! names is deleted in the end.

use super::commit::remove;
use super::rename::exchange;
use super::stage::{Staged, StagedKind, StagedOp, is_empty_dir, occupied};
use super::{attrs, backups, preflight};
use crate::fs::{AnchoredPath, Cursor, names_in, stat, temp, xattrs};
use crate::job::Flag;
use crate::model::{Bytes, Expect, Meta, Name, Outcome, State, cause};
use crate::sys::{self, OsError};
use std::collections::HashSet;
use std::io;
use std::os::fd::BorrowedFd;

enum Move {
    Renamed { from: Name, to: Name },
    Exchanged { staged: Name, name: Name },
}

/// The moves within one directory, in order.
#[derive(Default)]
struct Moves(Vec<Move>);

fn named(name: &[u8]) -> io::Result<Name> {
    Name::new(name).map_err(io::Error::other)
}

impl Moves {
    fn rename(&mut self, dir: BorrowedFd<'_>, from: &Name, to: &Name) -> io::Result<()> {
        if !sys::rename_new(dir, from, dir, to)? {
            return Err(OsError::Exists.into());
        }
        self.0.push(Move::Renamed { from: from.clone(), to: to.clone() });
        Ok(())
    }

    /// Puts `staged` at `name`, and whatever is there at `staged`.
    fn put(&mut self, dir: BorrowedFd<'_>, staged: &Name, name: &Name) -> io::Result<()> {
        if sys::lstat(dir, name)?.is_none() {
            return self.rename(dir, staged, name);
        }
        exchange(dir, staged, name)?;
        self.0.push(Move::Exchanged { staged: staged.clone(), name: name.clone() });
        Ok(())
    }

    fn reverse(&mut self, dir: BorrowedFd<'_>) -> io::Result<()> {
        while let Some(last) = self.0.last() {
            match last {
                Move::Renamed { from, to } if sys::rename_new(dir, to, dir, from)? => {}
                Move::Renamed { .. } => return Err(OsError::Exists.into()),
                Move::Exchanged { staged, name } => exchange(dir, staged, name)?,
            }
            self.0.pop();
        }
        Ok(())
    }
}

pub struct Revocable {
    pub staged: Staged,
    moves: Moves,
    /// The staging names in use, which hold whichever versions are not in place.
    spare: Vec<Name>,
    /// What was put in place, to tell whether somebody has changed it since.
    placed: Option<State>,
    /// The attributes from before an adjustment.
    former: Option<Meta>,
}

impl Revocable {
    pub fn new(staged: Staged) -> Self {
        Self { staged, moves: Moves::default(), spare: Vec::new(), placed: None, former: None }
    }

    /// Makes the change visible. After an error, part of it may have to be taken back.
    ///
    /// A directory that is to go stays until the confirmation, because what it held is still in it
    /// under staging names. `leaving` collects those directories.
    pub fn commit(
        &mut self,
        cursor: &mut Cursor,
        leaving: &mut HashSet<AnchoredPath>,
    ) -> Result<(), Outcome> {
        match self.staged.operation {
            // Neither can lose anything, and so both wait for the confirmation.
            StagedOp::Touch(_) | StagedOp::Respell(_) => Ok(()),
            StagedOp::Place(staged_kind) => Ok(self.place(cursor, staged_kind)?),
            StagedOp::Remove => Ok(self.set_aside(cursor, leaving)?),
            StagedOp::Adjust(_) => {
                let (dir, name) = cursor.parent(&self.staged.at.anchored)?;
                let options = self.staged.at.tree.options();
                let former =
                    stat::look(dir, name, options)?.ok_or(io::Error::from(OsError::NotFound))?;
                // A new mode changes an ACL, and a new owner drops capabilities.
                let xattrs = xattrs::read(dir, name, options).ok();
                let mode = self.staged.context.true_mode(&self.staged.at.anchored);
                let meta = Meta::of(&former);
                self.former = Some(Meta { mode: mode.or(meta.mode), mtime: None, xattrs, ..meta });
                self.staged.commit(cursor).map(drop)
            }
            StagedOp::Rename { .. } => Err(Outcome::Failed("a rename cannot be atomic".into())),
        }
    }

    fn place(&mut self, cursor: &mut Cursor, staged_kind: StagedKind) -> io::Result<()> {
        let Some(temp) = self.staged.temp.clone() else { return Ok(()) };
        let (at, staged) = (self.staged.at.clone(), &mut self.staged);
        let (dir, name) = cursor.parent(&at.anchored)?;
        let name = named(name)?;
        match sys::lstat(dir, &name)? {
            Some(old) if old.file_type().is_dir() => {
                if staged_kind != StagedKind::Dir && at.tree.options().has(Flag::Force) {
                    staged.forced_contents()?;
                } else if !is_empty_dir(dir, &name)? {
                    return Err(occupied());
                }
            }
            Some(_) => {
                if let Some(saved) = &staged.save_as {
                    let copy = temp::fresh()?;
                    self.spare.push(copy.clone());
                    if sys::link(dir, &name, dir, &copy).is_err() {
                        self.moves.rename(dir, &name, &copy)?;
                    }
                    self.moves.put(dir, &copy, saved)?;
                }
            }
            None => {}
        }
        let placed = stat::look(dir, &temp, at.tree.options())?;
        self.moves.put(dir, &temp, &name)?;
        self.placed = placed;
        self.spare.push(temp);
        staged.forget_temp();
        Ok(())
    }

    fn set_aside(
        &mut self,
        cursor: &mut Cursor,
        leaving: &mut HashSet<AnchoredPath>,
    ) -> io::Result<()> {
        let (at, context) = (&self.staged.at, &self.staged.context);
        let moved = context.within(cursor, at, |dir, name| {
            let Some(old) = sys::lstat(dir, name)? else { return Ok(()) };
            if !old.file_type().is_dir() {
                let aside = temp::fresh()?;
                self.moves.rename(dir, &named(name)?, &aside)?;
                self.spare.push(aside);
                return Ok(());
            }
            sys::may_write_in(dir)?;
            preflight::may_unlink(dir, name)?;
            for inner in names_in(dir, name)? {
                let anchored = at.anchored.with_path(at.anchored.path.child(&named(&inner)?));
                if !temp::is_private(&inner) && !leaving.contains(&anchored) {
                    return Err(OsError::NotEmpty.into());
                }
            }
            leaving.insert(at.anchored.clone());
            Ok(())
        });
        match moved {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other,
        }
    }

    /// Deletes what the change has displaced. From here on it cannot be taken back.
    pub fn confirm(
        &mut self,
        cursor: &mut Cursor,
        leaving: &HashSet<AnchoredPath>,
    ) -> Result<(), Outcome> {
        let (at, context) = (self.staged.at.clone(), self.staged.context.clone());
        match self.staged.operation {
            StagedOp::Touch(_) | StagedOp::Respell(_) => self.staged.commit(cursor).map(drop),
            StagedOp::Remove if leaving.contains(&at.anchored) => {
                Ok(context.within(cursor, &at, remove)?)
            }
            _ if self.spare.is_empty() => Ok(()),
            _ => {
                let (dir, _) = cursor.parent(&at.anchored)?;
                for spare in std::mem::take(&mut self.spare) {
                    if let Err(error) = at.tree.heartbeat.during(|| temp::discard(dir, &spare)) {
                        let (why, whereabouts) = (cause(&error), self.rescue(dir, &spare));
                        let why =
                            format!("what it displaced cannot be deleted: {why}{whereabouts}");
                        return Err(Outcome::Failed(why.into()));
                    }
                }
                Ok(())
            }
        }
    }

    /// Takes the change back. If that fails, both versions are kept.
    pub fn revoke(&mut self, cursor: &mut Cursor) -> Result<(), Outcome> {
        if let Some(former) = self.former.take() {
            (self.staged.operation, self.staged.expect) =
                (StagedOp::Adjust(Box::new(former)), Expect::Anything);
            let (dir, name) = cursor.parent(&self.staged.at.anchored)?;
            let now = stat::look(dir, name, &self.staged.at.tree.options().with(Flag::Xattrs))?;
            return match (&self.staged.operation, now) {
                (StagedOp::Adjust(meta), Some(now))
                    if attrs::are_set(&now, meta, self.staged.at.tree.options()) =>
                {
                    Ok(())
                }
                _ => self.staged.commit(cursor).map(drop),
            };
        }
        if self.spare.is_empty() {
            return Ok(());
        }
        let anchored = self.staged.at.anchored.clone();
        let (dir, name) = cursor.parent(&anchored)?;
        let reversed = self.check_untouched(dir, name).and_then(|()| self.moves.reverse(dir));
        let spares = std::mem::take(&mut self.spare);
        if let Err(error) = reversed {
            let whereabouts: String = spares.iter().map(|spare| self.rescue(dir, spare)).collect();
            return Err(Outcome::Failed(format!("{}{whereabouts}", cause(&error)).into()));
        }
        for spare in spares {
            // It is hidden, and the next run clears it.
            let _ = temp::discard(dir, &spare);
        }
        Ok(())
    }

    /// Fails if taking the change back would delete what somebody else has done since.
    fn check_untouched(&self, dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<()> {
        let Some(placed) = &self.placed else { return Ok(()) };
        let is_untouched = match stat::look(dir, name, self.staged.at.tree.options())? {
            Some(now) if now.stamp.inode != placed.stamp.inode => false,
            Some(now) if now.kind.is_dir() => is_empty_dir(dir, name)?,
            Some(now) => (&now.kind, now.mtime) == (&placed.kind, placed.mtime),
            None => false,
        };
        if is_untouched { Ok(()) } else { Err(io::Error::other("it has changed since the commit")) }
    }

    /// Gives what is at a staging name one that no later run clears, and says which.
    fn rescue(&self, dir: BorrowedFd<'_>, spare: &Name) -> String {
        let Ok(Some(state)) = stat::look(dir, spare, self.staged.at.tree.options()) else {
            return String::new();
        };
        if let Ok(Some(kept)) = backups::keep_loser(dir, spare, &state, &self.staged) {
            let _ = temp::discard(dir, spare);
            return format!("; the old version is {kept}");
        }
        let visible = Bytes::from([b"displaced", &spare[..]].concat());
        match sys::rename_new(dir, spare, dir, &visible) {
            Ok(true) => format!("; the old version is beside it as {visible}"),
            _ => format!(
                "; the old version is beside it as {}, until the next run",
                Bytes::from(&spare[..])
            ),
        }
    }
}
