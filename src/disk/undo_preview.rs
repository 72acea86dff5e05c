//! Says what an undo would do, and changes nothing.

use super::cursor::{Cursor, names_in};
use super::ground::{Ground, Located};
use super::history::{self, Stored};
use super::hooks::{Runner, Tell};
use super::journal::{Entry, Transition};
use super::read::{Reader, too_large};
use super::temp;
use super::undo::{self, CHANGED_SINCE};
use crate::content::delta::ReadAt;
use crate::content::diff;
use crate::job::{Notice, UndoMode};
use crate::tree::{Bytes, Version, cause, join};
use std::collections::HashMap;
use std::io;

/// What each path would hold after the reverts that have been previewed so far, since a run may
/// change a path more than once. A file's contents are those of the kept copy beside it.
#[derive(Default)]
pub struct Foresight(HashMap<Bytes, (Option<Version>, Option<Bytes>)>);

impl Foresight {
    pub fn preview(
        &mut self,
        stored: &Stored,
        mode: UndoMode,
        ground: &Ground,
        runner: &Runner,
        tell: &mut dyn Tell,
    ) -> io::Result<()> {
        let mut changed = Vec::new();
        for (at, entry) in undo::load(stored, ground)? {
            super::pulse::beat()?;
            let Entry::Changed(change) = entry else { continue };
            let now = match self.0.get(&at.spot.full()) {
                Some((foreseen, _)) => Ok(foreseen.clone()),
                None => history::current(&at),
            };
            let why = match now {
                Ok(now) if change.is_reverted(&now) => continue,
                Ok(now) if self.is_as_left(&at, &change, &now) => None,
                Ok(_) => Some(CHANGED_SINCE.to_owned()),
                Err(error) => Some(cause(&error)),
            };
            if let Some(why) = why {
                tell.tell(undo::failure(&at, &why, &stored.dir, change.slot));
                continue;
            }
            let notice =
                if change.before.is_some() { Notice::WouldRestore } else { Notice::WouldWithdraw };
            tell.tell(notice(at.name()));
            let kept = change.slot.map(|slot| slot.path_in(&stored.dir));
            if mode == UndoMode::PreviewWithDiffs && !change.is_in_place() {
                match self.diff(&at, &change, kept.as_ref()) {
                    Ok(Some(text)) => tell.tell(Notice::Diff(at.name(), text)),
                    Ok(None) => {}
                    Err(error) => {
                        tell.tell(Notice::Warning(at.name(), format!("no diff: {}", cause(&error))))
                    }
                }
            }
            changed.push(undo::subject(&at, &change));
            self.0.insert(at.spot.full(), (change.before, kept));
        }
        runner.foretell(&changed, tell);
        Ok(())
    }

    /// The same test as the commit makes: a new time alone is no change, nor are a directory's
    /// attributes, and a directory can go only if it is empty.
    fn is_as_left(&self, at: &Located, change: &Transition, now: &Option<Version>) -> bool {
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

    fn would_be_empty(&self, dir: &Located) -> bool {
        let names = Cursor::default().parent(&dir.spot).and_then(|(dir, name)| names_in(dir, name));
        let goes = |name: &Bytes| {
            let foreseen = self.0.get(&join(&dir.spot.full(), name)[..]);
            temp::maker(name).is_some() || matches!(foreseen, Some((None, _)))
        };
        names.unwrap_or_default().iter().all(goes)
    }

    fn diff(
        &self,
        at: &Located,
        change: &Transition,
        kept: Option<&Bytes>,
    ) -> io::Result<Option<String>> {
        let open = |path: &Bytes| Reader::at(rustix::fs::CWD, path);
        let is_file = change.after.as_ref().is_some_and(|after| after.state.kind.size().is_some());
        let now = match self.0.get(&at.spot.full()) {
            _ if !is_file => None,
            Some((_, Some(kept))) => Some(open(kept)?),
            _ => Some(Reader::open(&mut Cursor::default(), &at.site, &at.path)?),
        };
        let side = |file: Option<Reader>| {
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
