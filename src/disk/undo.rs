//! Reverts one journal, by staging and committing like any other change.
//!
//! Each record is judged by what its path holds now, so an undo can be repeated, and finishes one
//! that was cut short. The journal counts as undone only once all of it is restored and the rule's
//! commands have run: until then the next `--undo` comes back to it, and goes no further.

use super::cursor::{Cursor, step};
use super::ground::{Ground, Located};
use super::history::{self, Stored};
use super::hooks::{Effect, Runner, Subject, Tell};
use super::intake::stage_copy;
use super::journal::{self, Entry, Shelf, Slot, Transition};
use super::manifest::{Manifest, Note};
use super::mounts::Mount;
use super::read::Reader;
use super::stage::{Deed, Staged};
use super::{flush, temp};
use crate::job::{Notice, UndoProgress};
use crate::tree::{Bytes, ChangeId, Displaced, Expect, Meta, Outcome, RelPath, Version, cause};
use rustix::fs::CWD;
use serde::{Deserialize, Serialize};
use std::collections::{HashMap, HashSet};
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Undone {
    NoJournal,
    /// Whatever could not be reverted has been told.
    LastRun,
}

pub(super) const CHANGED_SINCE: &str = "it has changed since the run, and is left as it is";

#[derive(Debug, thiserror::Error)]
enum Unreachable {
    #[error("cannot undo: {0} is not mounted as it was in the run; the journal is kept")]
    Unmounted(Bytes),
    #[error("cannot undo: the destination {0} is missing; the journal is kept")]
    Missing(Bytes),
}

/// The journal's records, last first and times last of all, since every change within a directory
/// moves its time. It is an error if the destination is not there: what the run made would seem to
/// be gone already, and what it removed would come back in the wrong place.
pub(super) fn load(stored: &Stored, ground: &Ground) -> io::Result<Vec<(Located, Entry)>> {
    let mut records = stored.records(&ground.fence)?;
    let Ok(manifest) = &stored.manifest else { return Ok(records) };
    for (dir, mount) in &manifest.mounts {
        let now = Mount::holding(dir.as_path())?;
        if now != *mount {
            let point =
                if now.point.len() > mount.point.len() { now.point } else { mount.point.clone() };
            return Err(io::Error::other(Unreachable::Unmounted(point)));
        }
    }
    // What the run made is rightly missing if it never got that far, or an undo has.
    let may_be_unmade = manifest.counts.is_none() || manifest.undo != UndoProgress::NotBegun;
    let is_made =
        |entry: &Entry| matches!(entry, Entry::Changed(change) if change.before.is_none());
    let made = records.iter().filter(|(_, entry)| may_be_unmade && is_made(entry));
    let mut checked: HashSet<_> = made.map(|(at, _)| at.spot.full().as_path().to_owned()).collect();
    for (at, _) in &records {
        let top = at.site.spot(&RelPath::ROOT);
        let holder = if at.path.is_empty() { top.parent().unwrap_or(top) } else { top }.full();
        if checked.insert(holder.as_path().to_owned())
            && holder.as_path().symlink_metadata().is_err()
        {
            return Err(io::Error::other(Unreachable::Missing(holder)));
        }
    }
    records.sort_by_key(|(_, entry)| matches!(entry, Entry::Time(_)));
    Ok(records)
}

/// Reverts the journal, and runs the rule's commands for what that changes.
pub fn undo(
    stored: &Stored,
    ground: &Arc<Ground>,
    runner: &mut Runner,
    tell: &mut dyn Tell,
) -> io::Result<()> {
    let _shelf = Shelf::open(stored.id.folder)?;
    // Another client may have got here first.
    let stored = &Stored::read(stored.id, stored.dir.clone());
    if stored.undo_progress() == UndoProgress::Finished || !stored.dir.exists() {
        return Ok(());
    }
    super::relock_abandoned();
    let records = load(stored, ground)?;
    let has_manifest = stored.manifest.as_ref().is_ok_and(|manifest| manifest.header.is_some());
    if has_manifest {
        // A full disk must not stand in the way of an undo, which may be what makes room.
        let _ = Manifest::amend(&stored.dir, &[Note::Undo(UndoProgress::Begun)]);
    }
    let mut undoing = Undoing { ground, run: &stored.dir, restored: HashMap::new(), left: 0 };
    let landed = undoing.revert_all(records, runner, tell)?;
    if let (Some((run, _)), 0) = (stored.origin(), undoing.left) {
        runner.forgive(&run.id);
    }
    for subject in landed {
        runner.landed(subject, tell)?;
    }
    runner.finish(tell)?;
    // While a file is left, the journal is the only place that has its old version.
    if undoing.left > 0 {
        tell.tell(Notice::Remark(format!(
            "--undo reaches no earlier run until this one is undone, or {} is removed",
            stored.dir.display()
        )));
        return Ok(());
    }
    if stored.has_run_id() { retire(stored, ground) } else { journal::remove_run(&stored.dir) }
}

/// Leaves only the manifest of a journal that is undone.
fn retire(stored: &Stored, ground: &Ground) -> io::Result<()> {
    let counts = stored.summary(&ground.fence).counts;
    if Manifest::amend(&stored.dir, &[Note::Closed(counts), Note::Undo(UndoProgress::Finished)])
        .is_err()
    {
        return journal::remove_run(&stored.dir);
    }
    std::fs::remove_file(stored.dir.join(journal::RECORDS))?;
    for (_, kept) in journal::runs_in(&stored.dir)? {
        std::fs::remove_file(kept)?;
    }
    Ok(())
}

/// What commands see of a record that is reverted.
pub(super) fn subject(at: &Located, change: &Transition) -> Subject {
    let is_file = change.before.as_ref().is_some_and(|before| !before.state.kind.is_dir());
    let effect =
        if is_file && !at.site.root.source.is_empty() { Effect::File } else { Effect::Other };
    Subject { source: at.site.root.source_name(&at.path), path: at.name(), effect }
}

pub(super) fn failure(at: &Located, why: &str, journal: &Path, slot: Option<Slot>) -> Notice {
    let kept = slot.map(|slot| format!("; the old version is {}", slot.path_in(journal)));
    Notice::FailureOn(at.name(), format!("cannot undo: {why}{}", kept.unwrap_or_default()))
}

struct Undoing<'a> {
    ground: &'a Arc<Ground>,
    run: &'a Path,
    /// Where each kept file went first; its other names become links to that.
    restored: HashMap<u32, Located>,
    left: usize,
}

impl Undoing<'_> {
    /// Returns what has changed.
    fn revert_all(
        &mut self,
        records: Vec<(Located, Entry)>,
        runner: &mut Runner,
        tell: &mut dyn Tell,
    ) -> io::Result<Vec<Subject>> {
        sweep(&records);
        let mut landed = Vec::new();
        for (at, entry) in records {
            super::pulse::beat()?;
            let mut staged = Staged::new(
                self.ground.clone(),
                ChangeId(0),
                at,
                Expect::Anything,
                Displaced::Drop,
            );
            match entry {
                Entry::Time(time) => {
                    staged.deed = Deed::Touch(time);
                    let _ = staged.commit(&mut Cursor::default());
                }
                Entry::Changed(change) => landed.extend(self.revert(staged, &change, runner, tell)),
            }
        }
        self.ground.relock();
        Ok(landed)
    }

    fn revert(
        &mut self,
        mut staged: Staged,
        change: &Transition,
        runner: &mut Runner,
        tell: &mut dyn Tell,
    ) -> Option<Subject> {
        let (at, cursor) = (staged.at.clone(), &mut Cursor::default());
        let Transition { before, slot, after } = change;
        let now = history::current(&at);
        if now.as_ref().is_ok_and(|now| change.is_reverted(now)) {
            if let Some(slot) = slot {
                self.restored.entry(slot.number).or_insert(at);
            }
            return None;
        }
        let subject = subject(&at, change);
        runner.promise([subject.clone()].into_iter());
        staged.expect =
            after.clone().map_or(Expect::Absent, |after| Expect::Version(Box::new(after)));
        let reverted = now.map_err(Outcome::from).and_then(|_| {
            match before {
                None => staged.deed = Deed::Remove,
                Some(before) if change.is_in_place() => {
                    staged.deed = Deed::Adjust(Box::new(Meta::of(&before.state)))
                }
                Some(before) => self.stage(cursor, &mut staged, before, *slot)?,
            }
            staged.commit(cursor)
        });
        let why = match &reverted {
            Ok(_) => {
                if let Some(slot) = slot {
                    self.restored.entry(slot.number).or_insert(at);
                }
                let notice = if before.is_some() { Notice::Restored } else { Notice::Withdrawn };
                tell.tell(notice(subject.path.clone()));
                return Some(subject);
            }
            Err(Outcome::Failed(why)) => why,
            Err(_) => CHANGED_SINCE,
        };
        tell.tell(failure(&at, why, self.run, *slot));
        runner.withdraw(&subject);
        self.left += 1;
        None
    }

    fn stage(
        &self,
        cursor: &mut Cursor,
        staged: &mut Staged,
        before: &Version,
        slot: Option<Slot>,
    ) -> io::Result<()> {
        let meta = Meta::of(&before.state);
        let Some(slot) = slot else {
            return staged.create_other(cursor, &before.state.kind, &meta);
        };
        if let Some(first) = self.restored.get(&slot.number) {
            return staged.create_hard_link(cursor, first);
        }
        let path = slot.path_in(self.run);
        let kept = Reader::at(CWD, &path)
            .map_err(|error| io::Error::other(format!("the kept copy: {}", cause(&error))))?;
        let is_the_inode = super::stat::lstat(CWD, &path)?
            .is_some_and(|stat| stat.st_ino == before.state.stamp.inode);
        let digest = match is_the_inode && staged.create_alias(cursor, CWD, &path).is_ok() {
            true if slot.shared => before.digest,
            true => kept.digest()?,
            false => stage_copy(cursor, staged, &kept, meta)?,
        };
        if digest != before.digest {
            return Err(io::Error::other("the kept copy is not what was displaced"));
        }
        flush::flush(self.ground, staged.temp_spot().as_slice())
    }
}

/// Clears what dead servers have staged where the undo is to work. A directory that the run made
/// could not be removed with that in it.
fn sweep(records: &[(Located, Entry)]) {
    let (mut cursor, mut swept) = (Cursor::default(), HashSet::new());
    for (at, _) in records {
        let Ok((dir, name)) = cursor.parent(&at.spot) else { continue };
        if swept.insert(at.spot.parent()) {
            temp::sweep_all(dir);
        }
        if let Ok(inner) = step(dir, name)
            && swept.insert(Some(at.spot.clone()))
        {
            temp::sweep_all(inner.as_fd());
        }
    }
}
