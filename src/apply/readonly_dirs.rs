//! Read-only directories that an ordinary user's server has opened for writing. They are noted in
//! the state directory, so that a killed run does not leave what looks like the user's own chmod.

use crate::fs::{AnchoredPath, Cursor, step, temp};
use crate::model::Mode;
use crate::state::{READ_ONLY_DIRS, ReadOnlyDirRecord, RunLog, record_file};
use crate::sys::{self, Links};
use std::collections::HashMap;
use std::os::fd::AsFd;
use std::sync::Arc;

const FOLDER: &str = "unlocked";

#[derive(Default)]
pub struct ReadOnlyDirs {
    modes: HashMap<AnchoredPath, Mode>,
    run_log: Option<RunLog>,
}

impl ReadOnlyDirs {
    /// To be called before `dir`, which is to have `mode`, is opened up.
    pub fn note(&mut self, dir: AnchoredPath, mode: Mode) {
        if self.run_log.is_none() {
            self.run_log = RunLog::start(FOLDER, "", READ_ONLY_DIRS).ok();
        }
        let record = ReadOnlyDirRecord {
            anchor: (*dir.anchor).clone(),
            path: dir.path.clone(),
            mode: mode.bits(),
        };
        // Where it cannot be noted, the work goes on all the same.
        let _ = self
            .run_log
            .as_mut()
            .map(|run_log| run_log.writer.add(&record).and_then(|()| run_log.writer.write_out()));
        self.modes.insert(dir, mode);
    }

    pub fn mode_of(&self, dir: &AnchoredPath) -> Option<Mode> {
        self.modes.get(dir).copied()
    }

    /// The directory has been given a mode that stays.
    pub fn forget(&mut self, dir: &AnchoredPath) {
        if self.modes.contains_key(dir) {
            self.note(dir.clone(), Mode::new(Mode::OWNER_ALL));
            self.modes.remove(dir);
        }
    }

    pub fn relock(&mut self, cursor: &mut Cursor) {
        let mut dirs: Vec<_> = self.modes.drain().collect();
        dirs.sort_by(|a, b| b.0.path.cmp(&a.0.path));
        for (anchored, mode) in dirs {
            // It may have been removed since, or given another mode.
            let Ok(dir) = cursor.parent(&anchored).and_then(|(dir, name)| step(dir, name)) else {
                continue;
            };
            if sys::fstat(&dir).is_ok_and(|stat| stat.mode() == mode.with(Mode::OWNER_ALL)) {
                temp::sweep_all(dir.as_fd());
                let _ = sys::set_mode(dir.as_fd(), mode);
            }
        }
        if let Some(run_log) = self.run_log.take() {
            run_log.discard();
        }
    }
}

/// Closes the directories that dead runs left open.
pub fn relock_abandoned() {
    for (path, _lock) in RunLog::abandoned(FOLDER, "") {
        let Ok(records) = record_file::read_log::<ReadOnlyDirRecord>(&path, READ_ONLY_DIRS) else {
            continue;
        };
        let anchored = |record: ReadOnlyDirRecord| {
            (
                AnchoredPath {
                    anchor: Arc::new(record.anchor),
                    path: record.path,
                    links: Links::Refuse,
                },
                Mode::new(record.mode),
            )
        };
        ReadOnlyDirs { modes: records.into_iter().map(anchored).collect(), run_log: None }
            .relock(&mut Cursor::default());
        let _ = std::fs::remove_file(path);
    }
}

#[test]
fn a_note_of_version_1_opens_whole() {
    let all: Vec<ReadOnlyDirRecord> =
        record_file::read_log(&crate::fixture("state-1/unlocked"), READ_ONLY_DIRS).unwrap();
    let all: Vec<_> = all.iter().map(|record| (&record.path[..], record.mode)).collect();
    assert_eq!(all, [(&b"w/ro"[..], 0o555)]);
}
