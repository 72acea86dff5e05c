//! Read-only directories that an ordinary user's server has opened for writing. They are noted in
//! the state directory, so that a killed run does not leave what looks like the user's own chmod.

use super::cursor::{Cursor, step};
use super::site::{Links, Spot};
use super::state::{Diary, Format};
use super::{attrs, temp};
use crate::tree::{Bytes, RelPath};
use rustix::fs::{Mode, fstat};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::os::fd::AsFd;
use std::sync::Arc;

const FORMAT: Format = Format { tag: *b"unlk", version: 1 };
const FOLDER: &str = "unlocked";

#[derive(Serialize, Deserialize)]
pub struct Record {
    anchor: Bytes,
    pub path: RelPath,
    pub mode: u32,
}

#[derive(Default)]
pub struct Unlocked {
    modes: HashMap<Spot, Mode>,
    diary: Option<Diary>,
}

impl Unlocked {
    /// To be called before `dir`, which is to have `mode`, is opened up.
    pub fn note(&mut self, dir: Spot, mode: Mode) {
        if self.diary.is_none() {
            self.diary = Diary::start(FOLDER, "", FORMAT).ok();
        }
        let record =
            Record { anchor: (*dir.anchor).clone(), path: dir.path.clone(), mode: mode.bits() };
        // Where it cannot be noted, the work goes on all the same.
        let _ = self
            .diary
            .as_mut()
            .map(|diary| diary.writer.add(&record).and_then(|()| diary.writer.write_out()));
        self.modes.insert(dir, mode);
    }

    pub fn mode_of(&self, dir: &Spot) -> Option<Mode> {
        self.modes.get(dir).copied()
    }

    /// The directory has been given a mode that stays.
    pub fn forget(&mut self, dir: &Spot) {
        if self.modes.contains_key(dir) {
            self.note(dir.clone(), Mode::RWXU);
            self.modes.remove(dir);
        }
    }

    pub fn relock(&mut self, cursor: &mut Cursor) {
        let mut dirs: Vec<_> = self.modes.drain().collect();
        dirs.sort_by(|a, b| b.0.path.cmp(&a.0.path));
        for (spot, mode) in dirs {
            // It may have been removed since, or given another mode.
            let Ok(dir) = cursor.parent(&spot).and_then(|(dir, name)| step(dir, name)) else {
                continue;
            };
            if fstat(&dir).is_ok_and(|stat| Mode::from_raw_mode(stat.st_mode) == mode | Mode::RWXU)
            {
                temp::sweep_all(dir.as_fd());
                let _ = attrs::chmod(dir.as_fd(), mode);
            }
        }
        self.diary.take().into_iter().for_each(Diary::discard);
    }
}

/// Closes the directories that dead runs left open.
pub fn relock_abandoned() {
    for (path, _lock) in Diary::abandoned(FOLDER, "") {
        let Ok(records) = super::state::read_log::<Record>(&path, FORMAT) else { continue };
        let spot = |record: Record| {
            (
                Spot { anchor: Arc::new(record.anchor), path: record.path, links: Links::Refuse },
                Mode::from_raw_mode(record.mode),
            )
        };
        Unlocked { modes: records.into_iter().map(spot).collect(), diary: None }
            .relock(&mut Cursor::default());
        let _ = std::fs::remove_file(path);
    }
}

#[test]
fn a_note_of_version_1_opens_whole() {
    let all: Vec<Record> =
        super::state::read_log(&crate::fixture("state-1/unlocked"), FORMAT).unwrap();
    let all: Vec<_> = all.iter().map(|record| (&record.path[..], record.mode)).collect();
    assert_eq!(all, [(&b"w/ro"[..], 0o555)]);
}
