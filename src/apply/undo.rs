//! Reverts one journal, by staging and committing like any other change.
//!
//! Each record is judged by what its path holds now, so an undo can be repeated, and finishes one
//! that was cut short. The journal counts as undone only once all of it is restored and the rule's
//! commands have run: until then the next `--undo` comes back to it, and goes no further.

use super::commit::version;
use super::context::ApplyContext;
use super::file_writer::stage_copy;
use super::flush;
use super::history::{self, StoredJournal};
use super::readonly_dirs::relock_abandoned;
use super::rename::respell;
use super::stage::{Staged, StagedOp};
use crate::fs::{
    AnchoredPath, Cursor, FileReader, ResolvedPath, mount_holding, step, temp, xattrs,
};
use crate::hooks::{HookRunner, NoticeSink};
use crate::job::{ChangeEffect, ChangedPath, Notice, UndoProgress};
use crate::model::{
    Bytes, ChangeId, Displaced, Expect, Meta, Name, Outcome, RelPath, Version, annotate, base_name,
    cause, join,
};
use crate::state::{
    JournalEntry, JournalStore, KeptFile, Manifest, ManifestRecord, Transition, journals,
};
use crate::sys::{self, CWD};
use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

pub const CHANGED_SINCE: &str = "it has changed since the run, and is left as it is";

type Located = (ResolvedPath, JournalEntry);

#[derive(Debug, thiserror::Error)]
enum Unreachable {
    #[error("cannot undo: {0} is not mounted as it was in the run; the journal is kept")]
    Unmounted(Bytes),
    #[error("cannot undo: the destination {0} is missing; the journal is kept")]
    Missing(Bytes),
    #[error("cannot undo: {0} no longer leads to {1}, which the run changed; the journal is kept")]
    Moved(Bytes, Bytes),
}

/// The journal's records, last first and times last of all, since every change within a directory
/// moves its time. It is an error if the destination is not there: what the run made would seem to
/// be gone already, and what it removed would come back in the wrong place.
pub fn load(stored: &StoredJournal, context: &ApplyContext) -> io::Result<Vec<Located>> {
    let records = stored.records(&context.access)?;
    let Ok(manifest) = &stored.manifest else { return Ok(records) };
    for (dir, mount) in &manifest.mounts {
        let now = mount_holding(dir.as_path())?;
        if now != *mount && changes_beneath(&mount.point, &records, manifest) {
            let point =
                if now.point.len() > mount.point.len() { now.point } else { mount.point.clone() };
            return Err(io::Error::other(Unreachable::Unmounted(point)));
        }
    }
    for (anchor, real) in &manifest.anchors {
        if anchor.as_path().canonicalize().is_ok_and(|now| now != real.as_path()) {
            return Err(io::Error::other(Unreachable::Moved(anchor.clone(), real.clone())));
        }
    }
    // What the run made is rightly missing if it never got that far, or an undo has.
    let may_be_unmade = manifest.counts.is_none() || manifest.undo != UndoProgress::NotBegun;
    let is_made = |entry: &JournalEntry| matches!(entry, JournalEntry::Changed(change) if change.before.is_none());
    let made = records.iter().filter(|(_, entry)| may_be_unmade && is_made(entry));
    let mut checked: HashSet<_> =
        made.map(|(at, _)| at.anchored.full().as_path().to_owned()).collect();
    for (at, _) in &records {
        let top = at.tree.anchor(&RelPath::ROOT);
        let holder = if at.path.is_empty() { top.parent().unwrap_or(top) } else { top }.full();
        if checked.insert(holder.as_path().to_owned())
            && holder.as_path().symlink_metadata().is_err()
        {
            return Err(io::Error::other(Unreachable::Missing(holder)));
        }
    }
    Ok(in_order(records))
}

/// Whether any record that counts is at or beneath `point`, which has no symbolic links in it.
fn changes_beneath(point: &Bytes, records: &[Located], manifest: &Manifest) -> bool {
    records.iter().any(|(at, _)| {
        let known = manifest.anchors.iter().find(|(anchor, _)| *anchor == *at.anchored.anchor);
        known.is_none_or(|(_, real)| {
            Bytes::from(join(real, &at.anchored.path)).as_path().starts_with(point.as_path())
        })
    })
}

/// Puts times last, and what was removed after the directory that held it. Last first gives that
/// already, except for a file that changed while its removal waited, and was recorded again.
fn in_order(records: Vec<Located>) -> Vec<Located> {
    let is_dir =
        |version: &Option<Version>| version.as_ref().is_some_and(|it| it.state.kind.is_dir());
    // For each path, the position of its last change if that removed a directory.
    let mut removed_dirs = HashMap::new();
    for (position, (at, entry)) in records.iter().enumerate() {
        if let JournalEntry::Changed(change) = entry {
            let removes_dir = is_dir(&change.before) && !is_dir(&change.after);
            removed_dirs.entry(at.anchored.clone()).or_insert(removes_dir.then_some(position));
        }
    }
    let mut numbered: Vec<_> = records.into_iter().enumerate().collect();
    numbered.sort_by_cached_key(|(position, (at, entry))| match entry {
        JournalEntry::Time(_) => (usize::MAX, 0),
        JournalEntry::Changed(change) if change.after.is_none() => {
            let above = std::iter::successors(at.anchored.parent(), AnchoredPath::parent);
            let last = above.filter_map(|dir| *removed_dirs.get(&dir)?).max();
            (last.unwrap_or(0).max(*position), at.anchored.path.names().count())
        }
        JournalEntry::Changed(_) | JournalEntry::Spelling(_) => (*position, 0),
    });
    numbered.into_iter().map(|(_, record)| record).collect()
}

/// Reverts the journal, and runs the rule's commands for what that changes.
pub fn undo(
    stored: &StoredJournal,
    context: &Arc<ApplyContext>,
    runner: &mut HookRunner,
    sink: &mut dyn NoticeSink,
) -> io::Result<()> {
    let _lock = JournalStore::open(stored.id.folder, &context.access.heartbeat)?;
    // Another client may have got here first.
    let stored = &StoredJournal::read(stored.id, stored.dir.clone());
    if stored.undo_progress() == UndoProgress::Finished || !stored.dir.exists() {
        return Ok(());
    }
    relock_abandoned();
    let records = load(stored, context)?;
    let has_manifest = stored.manifest.as_ref().is_ok_and(|manifest| manifest.header.is_some());
    if has_manifest {
        // A full disk must not stand in the way of an undo, which may be what makes room.
        let _ = Manifest::amend(&stored.dir, &[ManifestRecord::Undo(UndoProgress::Begun)]);
    }
    let mut undoing = Undoing { context, run: &stored.dir, restored: HashMap::new(), left: 0 };
    let applied = undoing.revert_all(records, runner, sink)?;
    if let (Some((run, _)), 0) = (stored.origin(), undoing.left) {
        runner.forget_run(&run.id);
    }
    for changed_path in applied {
        runner.applied(changed_path, sink)?;
    }
    runner.finish(sink)?;
    // While a file is left, the journal is the only place that has its old version.
    if undoing.left > 0 {
        sink.notify(Notice::Remark(format!(
            "--undo reaches no earlier run until this one is undone, or {} is removed",
            stored.dir.display()
        )));
        return Ok(());
    }
    if stored.has_run_id() { retire(stored, context) } else { journals::remove_run(&stored.dir) }
}

/// Leaves only the manifest of a journal that is undone.
fn retire(stored: &StoredJournal, context: &ApplyContext) -> io::Result<()> {
    let counts = stored.summary(&context.access).counts;
    if Manifest::amend(
        &stored.dir,
        &[ManifestRecord::Closed(counts), ManifestRecord::Undo(UndoProgress::Finished)],
    )
    .is_err()
    {
        return journals::remove_run(&stored.dir);
    }
    journals::remove_all_but_manifest(&stored.dir)
}

/// What commands see of a record that is reverted.
pub fn changed_path(at: &ResolvedPath, change: &Transition) -> ChangedPath {
    let is_file = change.before.as_ref().is_some_and(|before| !before.state.kind.is_dir());
    let effect = if is_file && !at.tree.root.source.is_empty() {
        ChangeEffect::File
    } else {
        ChangeEffect::Other
    };
    ChangedPath { source: at.tree.root.source_name(&at.path), path: at.name(), effect }
}

pub fn failure(at: &ResolvedPath, why: &str, journal: &Path, slot: Option<KeptFile>) -> Notice {
    let kept = slot.map(|slot| format!("; the old version is {}", slot.path_in(journal)));
    Notice::FailureOn(at.name(), format!("cannot undo: {why}{}", kept.unwrap_or_default()))
}

struct Undoing<'a> {
    context: &'a Arc<ApplyContext>,
    run: &'a Path,
    /// Where each kept file went first; its other names become links to that.
    restored: HashMap<u32, ResolvedPath>,
    left: usize,
}

impl Undoing<'_> {
    /// Returns what has changed.
    fn revert_all(
        &mut self,
        records: Vec<(ResolvedPath, JournalEntry)>,
        runner: &mut HookRunner,
        sink: &mut dyn NoticeSink,
    ) -> io::Result<Vec<ChangedPath>> {
        sweep(&records);
        let mut applied = Vec::new();
        for (at, entry) in records {
            at.tree.heartbeat.beat()?;
            let mut staged = Staged::new(
                self.context.clone(),
                ChangeId(0),
                at,
                Expect::Anything,
                Displaced::Drop,
            );
            match entry {
                JournalEntry::Spelling(old) => self.respell(&staged.at, &old, sink),
                // A file that has taken the directory's name keeps its own time.
                JournalEntry::Time(_) if is_regular_file(&staged.at) => {}
                JournalEntry::Time(time) => {
                    staged.operation = StagedOp::Touch(time);
                    let _ = staged.commit(&mut Cursor::default());
                }
                JournalEntry::Changed(change) => {
                    applied.extend(self.revert(staged, &change, runner, sink))
                }
            }
        }
        self.context.relock();
        Ok(applied)
    }

    fn respell(&mut self, at: &ResolvedPath, old: &Name, sink: &mut dyn NoticeSink) {
        if history::is_spelt(at, old) {
            return;
        }
        match self.context.within(&mut Cursor::default(), at, |dir, name| respell(dir, name, old)) {
            Ok(()) => sink.notify(Notice::Restored(at.name())),
            Err(error) => {
                sink.notify(failure(at, &cause(&error), self.run, None));
                self.left += 1;
            }
        }
    }

    fn revert(
        &mut self,
        mut staged: Staged,
        change: &Transition,
        runner: &mut HookRunner,
        sink: &mut dyn NoticeSink,
    ) -> Option<ChangedPath> {
        let (at, cursor) = (staged.at.clone(), &mut Cursor::default());
        let Transition { before, slot, after } = change;
        let mut now = history::current(&at);
        // The undo itself may have opened a read-only directory for writing.
        if let (Ok(Some(now)), Some(mode)) = (&mut now, self.context.true_mode(&at.anchored)) {
            now.state.attrs.mode = mode;
        }
        if now.as_ref().is_ok_and(|now| change.is_reverted(now)) {
            if let Some(slot) = slot {
                self.restored.entry(slot.number).or_insert(at);
            }
            return None;
        }
        let changed_path = changed_path(&at, change);
        runner.promise([changed_path.clone()].into_iter());
        staged.expect =
            after.clone().map_or(Expect::Absent, |after| Expect::Version(Box::new(after)));
        let reverted = now.map_err(Outcome::from).and_then(|_| {
            match before {
                None => staged.operation = StagedOp::Remove,
                Some(before) if change.is_in_place() => {
                    staged.operation = StagedOp::Adjust(Box::new(Meta::of(&before.state)))
                }
                Some(before) => self.stage(cursor, &mut staged, before, *slot)?,
            }
            staged.commit(cursor)
        });
        let why = match &reverted {
            Ok(_) => {
                let notice = if before.is_some() { Notice::Restored } else { Notice::Withdrawn };
                sink.notify(notice(changed_path.path.clone()));
                if let Some(remark) = remark_on_later_writes(&at, change) {
                    sink.notify(remark);
                }
                if let Some(slot) = slot {
                    self.restored.entry(slot.number).or_insert(at);
                }
                return Some(changed_path);
            }
            Err(Outcome::Failed(why)) => why.text(),
            Err(_) => CHANGED_SINCE,
        };
        sink.notify(failure(&at, why, self.run, *slot));
        runner.withdraw(&changed_path);
        self.left += 1;
        None
    }

    fn stage(
        &self,
        cursor: &mut Cursor,
        staged: &mut Staged,
        before: &Version,
        slot: Option<KeptFile>,
    ) -> io::Result<()> {
        let meta = Meta::of(&before.state);
        let Some(slot) = slot else {
            return staged.create_other(cursor, &before.state.kind, &meta);
        };
        if let Some(first) = self.restored.get(&slot.number) {
            return staged.create_hard_link(cursor, first);
        }
        let link = Some(slot.link_in(self.run)).filter(|link| holds(link, before, &staged.at));
        let is_checked = link.is_some();
        let path = link.unwrap_or_else(|| slot.path_in(self.run));
        let kept = FileReader::at(CWD, &path, &staged.at.tree.heartbeat)
            .map_err(|error| annotate(error, "the kept copy"))?;
        let is_the_inode =
            sys::lstat(CWD, &path)?.is_some_and(|stat| stat.inode() == before.state.stamp.inode);
        let digest = match is_the_inode && staged.create_alias(cursor, CWD, &path).is_ok() {
            true if is_checked || slot.shared => before.digest,
            true => kept.digest()?,
            false => stage_copy(cursor, staged, &kept, meta)?,
        };
        // Only a file that the run wrote in place is restored in place.
        let now =
            cursor.parent(&staged.at.anchored).and_then(|(dir, name)| sys::lstat(dir, name))?;
        if !staged.goes_into(now.filter(|now| now.inode() == before.state.stamp.inode))? {
            staged.in_place = None;
        }
        if digest != before.digest {
            return Err(io::Error::other("the kept copy is not what was displaced"));
        }
        flush::flush(self.context, staged.temp_path().as_slice())
    }
}

/// Whether the file that a journal has kept at `link` is still the version that was displaced from `at`.
fn holds(link: &Bytes, before: &Version, at: &ResolvedPath) -> bool {
    let Some(Ok(journal)) = link.as_path().parent().map(File::open) else { return false };
    let (dir, name) = (journal.as_fd(), base_name(link));
    let Ok(Some(mut now)) = version(dir, name, &at.tree, None) else { return false };
    // The journal has these even if the rule does not carry them.
    now.state.attrs.xattrs = xattrs::read(dir, name, at.tree.options()).ok();
    history::is_same(&Some(now), &Some(before.clone()))
}

/// Release 7.0 kept a file with other names only as a link, so its old contents may be gone.
fn remark_on_later_writes(restored: &ResolvedPath, change: &Transition) -> Option<Notice> {
    change.slot.filter(|slot| slot.shared)?;
    let now = history::current(restored).ok()??;
    (!now.same_contents(change.before.as_ref()?)).then(|| {
        let name = restored.name();
        Notice::Remark(format!("{name} has been written to since the run, through another name"))
    })
}

fn is_regular_file(at: &ResolvedPath) -> bool {
    let mut cursor = Cursor::default();
    let found = cursor.parent(&at.anchored).and_then(|(dir, name)| sys::lstat(dir, name));
    matches!(found, Ok(Some(found)) if found.file_type().is_file())
}

/// Clears what dead servers have staged where the undo is to work. A directory that the run made
/// could not be removed with that in it.
fn sweep(records: &[(ResolvedPath, JournalEntry)]) {
    let (mut cursor, mut swept) = (Cursor::default(), HashSet::new());
    for (at, _) in records {
        let Ok((dir, name)) = cursor.parent(&at.anchored) else { continue };
        if swept.insert(at.anchored.parent()) {
            temp::sweep_all(dir);
        }
        if let Ok(inner) = step(dir, name)
            && swept.insert(Some(at.anchored.clone()))
        {
            temp::sweep_all(inner.as_fd());
        }
    }
}
