//! Says what an undo would do, and changes nothing.

use super::context::ApplyContext;
use super::history::{self, StoredJournal};
use super::undo::{self, CHANGED_SINCE};
use crate::content::{ReadAt, diff};
use crate::fs::{Cursor, FileReader, ResolvedPath, names_in, temp, too_large};
use crate::hooks::{HookRunner, NoticeSink};
use crate::job::{Flag, Notice, UndoMode};
use crate::model::{Bytes, Version, cause, join};
use crate::state::{JournalEntry, Transition};
use crate::sys::{CWD, OsError};
use std::collections::HashMap;
use std::io;

/// What each path would hold after the reverts that have been previewed so far, since a run may
/// change a path more than once. A file's contents are those of the kept copy beside it.
#[derive(Default)]
pub struct UndoPreview(HashMap<Bytes, (Option<Version>, Option<Bytes>)>);

impl UndoPreview {
    pub fn preview(
        &mut self,
        stored: &StoredJournal,
        mode: UndoMode,
        context: &ApplyContext,
        runner: &mut HookRunner,
        sink: &mut dyn NoticeSink,
    ) -> io::Result<()> {
        let mut changed = Vec::new();
        for (at, entry) in undo::load(stored, context)? {
            at.tree.heartbeat.beat()?;
            if matches!(&entry, JournalEntry::Spelling(old) if !history::is_spelt(&at, old)) {
                sink.notify(Notice::WouldRestore(at.name()));
            }
            let JournalEntry::Changed(change) = entry else { continue };
            let now = match self.0.get(&at.anchored.full()) {
                Some((foreseen, _)) => Ok(foreseen.clone()),
                None => history::current(&at),
            };
            let why = match now {
                Ok(now) if change.is_reverted(&now) => continue,
                Ok(None) if change.after.is_none() => {
                    self.check_holder(&at).err().map(|error| cause(&error))
                }
                Ok(now) if self.is_as_left(&at, &change, &now) => None,
                Ok(_) => Some(CHANGED_SINCE.to_owned()),
                Err(error) => Some(cause(&error)),
            };
            if let Some(why) = why {
                sink.notify(undo::failure(&at, &why, &stored.dir, change.slot));
                continue;
            }
            let notice =
                if change.before.is_some() { Notice::WouldRestore } else { Notice::WouldWithdraw };
            sink.notify(notice(at.name()));
            let kept = change.slot.map(|slot| slot.path_in(&stored.dir));
            if mode == UndoMode::PreviewWithDiffs && !change.is_in_place() {
                match self.diff(&at, &change, kept.as_ref()) {
                    Ok(Some(text)) => sink.notify(Notice::Diff(at.name(), text)),
                    Ok(None) => {}
                    Err(error) => sink
                        .notify(Notice::Warning(at.name(), format!("no diff: {}", cause(&error)))),
                }
            }
            changed.push(undo::changed_path(&at, &change));
            // A journal keeps a file's ACL in any case, but a look at the file would not show it.
            let mut restored = change.before;
            if let Some(restored) =
                restored.as_mut().filter(|_| !at.tree.options().has(Flag::Xattrs))
            {
                restored.state.attrs.xattrs = None;
            }
            self.0.insert(at.anchored.full(), (restored, kept));
        }
        runner.warn_of_owed(sink);
        runner.name_commands(&changed, sink);
        Ok(())
    }

    /// The same test as the commit makes: a new time alone is no change, nor are a directory's
    /// attributes, and a directory can go only if it is empty.
    fn is_as_left(&self, at: &ResolvedPath, change: &Transition, now: &Option<Version>) -> bool {
        match (now, &change.after) {
            (Some(now), Some(after)) if now.state.kind.is_dir() => {
                after.state.kind.is_dir() && (change.is_in_place() || self.would_be_empty(at))
            }
            (Some(now), Some(after)) => {
                now.same_contents(after) && now.state.attrs == after.state.attrs
            }
            (now, after) => now.is_none() && after.is_none(),
        }
    }

    /// Fails, as the restoring would, unless the directory for `at` would be there.
    fn check_holder(&self, at: &ResolvedPath) -> io::Result<()> {
        match at.anchored.parent().and_then(|dir| self.0.get(&dir.full())) {
            Some((Some(dir), _)) if dir.state.kind.is_dir() => Ok(()),
            Some(_) => Err(OsError::NotFound.into()),
            // What is missing above a root is made.
            None if at.path.is_empty() => Ok(()),
            None => Cursor::default().parent(&at.anchored).map(drop),
        }
    }

    fn would_be_empty(&self, dir: &ResolvedPath) -> bool {
        let names =
            Cursor::default().parent(&dir.anchored).and_then(|(dir, name)| names_in(dir, name));
        let goes = |name: &Bytes| {
            let foreseen = self.0.get(&join(&dir.anchored.full(), name)[..]);
            temp::is_private(name) || matches!(foreseen, Some((None, _)))
        };
        names.unwrap_or_default().iter().all(goes)
    }

    fn diff(
        &self,
        at: &ResolvedPath,
        change: &Transition,
        kept: Option<&Bytes>,
    ) -> io::Result<Option<String>> {
        let open = |path: &Bytes| FileReader::at(CWD, path, &at.tree.heartbeat);
        let is_file = change.after.as_ref().is_some_and(|after| after.state.kind.size().is_some());
        let now = match self.0.get(&at.anchored.full()) {
            _ if !is_file => None,
            Some((_, Some(kept))) => Some(open(kept)?),
            _ => Some(FileReader::open(&mut Cursor::default(), &at.tree, &at.path)?),
        };
        let side = |file: Option<FileReader>| {
            let Some(file) = file else { return Ok((Bytes::from("/dev/null"), Vec::new())) };
            // The diff of two such files still fits a message.
            if file.size > diff::LARGEST / 8 {
                return Err(io::Error::other(too_large(diff::LARGEST / 8)));
            }
            let mut bytes = vec![0; file.size as usize];
            file.read_at(0, &mut bytes).map(|()| (at.name(), bytes))
        };
        let (old, new) = (side(now)?, side(kept.map(open).transpose()?)?);
        let text = diff::unified((&old.0, &old.1), (&new.0, &new.1));
        match text {
            Some(text) if text.len() > 6 << 20 => Err(io::Error::other(too_large(6 << 20))),
            text => Ok(text),
        }
    }
}
