//! Reverts a rule's last journalled run, by staging and committing like any other.

use super::commit::version;
use super::cursor::Cursor;
use super::ground::{Ground, Located};
use super::hooks::{Effect, Runner, Subject, Tell};
use super::intake::stage_copy;
use super::journal::{self, Entry, Record, Shelf, Slot, Transition};
use super::read::Reader;
use super::site::Site;
use super::stage::{Deed, Staged};
use super::{flush, state};
use crate::job::{Flag, Notice, Root};
use crate::tree::{Attrs, Bytes, ChangeId, Displaced, Expect, Meta, Outcome, Version, cause};
use rustix::fs::CWD;
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Undone {
    NoJournal,
    /// Whatever could not be reverted has been told.
    LastRun,
}

pub fn undo(
    rule: &str,
    ground: &Arc<Ground>,
    runner: &mut Runner,
    tell: &mut dyn Tell,
) -> io::Result<Undone> {
    if !Shelf::exists(rule) {
        return Ok(Undone::NoJournal);
    }
    let shelf = Shelf::open(rule)?;
    for (_, run) in shelf.runs()?.iter().rev() {
        let path = run.join(journal::RECORDS);
        let unreadable =
            |error| io::Error::other(format!("cannot undo from {}: {error}", path.display()));
        let records: Vec<Record> = state::read_log(&path, journal::FORMAT).map_err(unreadable)?;
        if !records.is_empty() {
            let mut undoing = Undoing { ground, run, restored: HashMap::new(), left: 0 };
            undoing.revert_all(records, runner, tell)?;
            // While a file is left, the journal is the only place that has its old version.
            if undoing.left == 0 {
                journal::remove_run(run)?;
            } else {
                tell.tell(Notice::Remark(format!(
                    "--undo reaches no earlier run until this one is undone, or {} is removed",
                    run.display()
                )));
            }
            return Ok(Undone::LastRun);
        }
        journal::remove_run(run)?;
    }
    Ok(Undone::NoJournal)
}

struct Undoing<'a> {
    ground: &'a Arc<Ground>,
    run: &'a Path,
    /// Where each kept file went first; its other names become links to that.
    restored: HashMap<u32, Located>,
    left: usize,
}

fn is_same(now: &Option<Version>, then: &Option<Version>) -> bool {
    match (now, then) {
        (Some(now), Some(then)) => {
            let timeless = now.state.kind.is_dir();
            // They are journalled in any case, but looked at only if the rule carries them.
            let xattrs = now.state.attrs.xattrs.as_ref().and(then.state.attrs.xattrs.clone());
            now.same_contents(then)
                && now.state.attrs == Attrs { xattrs, ..then.state.attrs.clone() }
                && (timeless || now.state.mtime == then.state.mtime)
        }
        (now, then) => now.is_none() && then.is_none(),
    }
}

impl Undoing<'_> {
    fn revert_all(
        &mut self,
        records: Vec<Record>,
        runner: &mut Runner,
        tell: &mut dyn Tell,
    ) -> io::Result<()> {
        let mut located = Vec::new();
        for Record { root, path, entry } in records.into_iter().rev() {
            let options =
                root.options.without(Flag::Journal).without(Flag::SaveTargets).without(Flag::Force);
            let site = Site::destination(&Root { options, ..root }, &self.ground.fence)
                .map_err(io::Error::other)?;
            located.push((Located::new(Arc::new(site), path), entry));
        }
        // Times go last, since every change within a directory moves its time.
        located.sort_by_key(|(_, entry)| matches!(entry, Entry::Time(_)));
        let mut landed = Vec::new();
        for (at, entry) in located {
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
                Entry::Changed(change) => landed.extend(self.revert(staged, *change, runner, tell)),
            }
        }
        self.ground.relock();
        landed.into_iter().try_for_each(|subject| runner.landed(subject, tell))
    }

    fn revert(
        &mut self,
        mut staged: Staged,
        Transition { before, slot, after }: Transition,
        runner: &mut Runner,
        tell: &mut dyn Tell,
    ) -> Option<Subject> {
        let (at, cursor) = (staged.at.clone(), &mut Cursor::default());
        let now = match cursor.parent(&at.spot) {
            Ok((dir, name)) => version(dir, name, at.site.options(), None).map_err(Outcome::from),
            Err(_) => Ok(None),
        };
        // The run never got this far, or an earlier undo did.
        let shared_inode = |now: &Option<Version>| slot.is_none() || !is_same(now, &after);
        if now.as_ref().is_ok_and(|now| is_same(now, &before) && shared_inode(now)) {
            return None;
        }
        let is_file = before.as_ref().is_some_and(|before| !before.state.kind.is_dir());
        let effect =
            if is_file && !at.site.root.source.is_empty() { Effect::File } else { Effect::Other };
        let subject =
            Subject { source: at.site.root.source_name(&at.path), path: at.name(), effect };
        runner.promise([subject.clone()].into_iter());
        let in_place = slot.is_none()
            && before
                .as_ref()
                .zip(after.as_ref())
                .is_some_and(|(a, b)| a.same_contents(b) && !a.state.kind.is_link());
        staged.expect = after.map_or(Expect::Absent, |after| Expect::Version(Box::new(after)));
        let reverted = now.and_then(|_| {
            match &before {
                None => staged.deed = Deed::Remove,
                Some(before) if in_place => {
                    staged.deed = Deed::Adjust(Box::new(Meta::of(&before.state)))
                }
                Some(before) => self.stage(cursor, &mut staged, before, slot)?,
            }
            staged.commit(cursor)
        });
        let why = match reverted {
            Ok(_) => {
                slot.inspect(|slot| _ = self.restored.entry(slot.number).or_insert(at));
                tell.tell(if before.is_some() { Notice::Restored } else { Notice::Withdrawn }(
                    subject.path.clone(),
                ));
                return Some(subject);
            }
            Err(Outcome::Failed(why)) => why,
            Err(_) => "it has changed since the run, and is left as it is".into(),
        };
        let kept = slot
            .map(|slot| format!("; the old version is {}", self.kept(slot)))
            .unwrap_or_default();
        tell.tell(Notice::FailureOn(subject.path.clone(), format!("cannot undo: {why}{kept}")));
        runner.withdraw(&subject);
        self.left += 1;
        None
    }

    fn kept(&self, slot: Slot) -> Bytes {
        self.run.join(slot.number.to_string()).into()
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
        let path = self.kept(slot);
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
