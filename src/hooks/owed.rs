//! Commands that a run owes: each change is noted before it is made, and struck off once its
//! commands have run. The next run of the rule pays what a broken one left.
//!
//! A push must work where the state directory does not, so a note that cannot be written is no
//! error; the commands still run.

use super::notice_sink::NoticeSink;
use crate::job::{ChangeEffect, ChangedPath, HookKind, Hooks, Notice};
use crate::model::{Bytes, printable};
use crate::state::{Lock, OWED, OwedRecord, RunLog, StateError, StateWriter, record_file};
use std::collections::{HashMap, HashSet};
use std::io;
use std::path::{Path, PathBuf};

const FOLDER: &str = "owed";

#[derive(Default)]
pub struct Owed {
    /// The rule's name in the state directory; absent where nothing is to be noted.
    rule: Option<String>,
    log: Option<RunLog>,
    served: HashSet<Bytes>,
    adopted: Vec<(PathBuf, Lock)>,
}

impl Owed {
    pub fn of_rule(rule: String) -> Self {
        Self { rule: Some(rule), ..Self::default() }
    }

    fn write(
        &mut self,
        records: impl IntoIterator<Item = OwedRecord>,
        finish: fn(&mut StateWriter) -> io::Result<()>,
    ) {
        let Some(rule) = &self.rule else { return };
        let write = || {
            let log = match &mut self.log {
                Some(log) => log,
                none => none.insert(RunLog::start(FOLDER, rule, OWED)?),
            };
            records.into_iter().try_for_each(|record| log.writer.add(&record))?;
            finish(&mut log.writer)
        };
        if let Err(error) = write() {
            tracing::debug!(%error, "owed commands cannot be noted");
        }
    }

    pub fn promise(&mut self, changed_paths: Vec<ChangedPath>) {
        let files =
            changed_paths.iter().any(|changed_path| changed_path.effect == ChangeEffect::File);
        if !changed_paths.is_empty() {
            self.write(
                changed_paths.into_iter().map(OwedRecord::Promised),
                if files { StateWriter::flush } else { StateWriter::write_out },
            );
        }
    }

    pub fn withdraw(&mut self, changed_path: &ChangedPath) {
        self.write([OwedRecord::Withdrawn(changed_path.path.clone())], StateWriter::write_out);
    }

    /// Its `special` commands have run. Unless they passed they stay owed, in case the run breaks
    /// before their failure is on record.
    pub fn served(&mut self, changed_path: &ChangedPath, passed: bool) {
        self.served.insert(changed_path.path.clone());
        if passed {
            self.write([OwedRecord::Served(changed_path.path.clone())], StateWriter::write_out);
        }
    }

    /// Warns of each command that the next run would run for a broken one.
    pub fn warn(&mut self, hooks: &Hooks, sink: &mut dyn NoticeSink) {
        let (unserved, served) = self.inherited(sink);
        self.adopted.clear();
        let mut warn = |kind: HookKind, command: &Bytes, path: &Bytes| {
            let (keyword, command) = (kind.keyword(), printable(command));
            let text = format!("{keyword} \"{command}\" is owed by a run that broke off");
            sink.notify(Notice::Warning(path.clone(), text));
        };
        for changed_path in
            unserved.iter().filter(|changed_path| changed_path.effect == ChangeEffect::File)
        {
            for hook in hooks.matching(HookKind::Special, &changed_path.source) {
                warn(hook.kind, &hook.command, &changed_path.path);
            }
        }
        for hook in hooks.of(HookKind::Cmdspecial) {
            if let Some(first) = unserved
                .iter()
                .chain(&served)
                .find(|changed_path| hook.is_for(&changed_path.source))
            {
                warn(hook.kind, &hook.command, &first.path);
            }
        }
    }

    /// What dead runs of the rule left: the changes whose `special` commands are owed, and the rest.
    pub fn inherited(&mut self, sink: &mut dyn NoticeSink) -> (Vec<ChangedPath>, Vec<ChangedPath>) {
        let Some(rule) = &self.rule else { return Default::default() };
        let mut promised = Vec::new();
        for (path, lock) in RunLog::abandoned(FOLDER, rule) {
            match read_log(&path, &mut self.served) {
                Ok(changed_paths) => promised.extend(changed_paths),
                Err(error) => {
                    sink.notify(Notice::Failure(format!(
                        "commands may be owed, but {} cannot be read: {error}",
                        path.display()
                    )));
                    if !matches!(error, StateError::Damaged) {
                        continue;
                    }
                }
            }
            self.adopted.push((path, lock));
        }
        promised
            .into_iter()
            .partition(|changed_path: &ChangedPath| self.served.insert(changed_path.path.clone()))
    }

    /// Nothing is owed any more.
    pub fn settle(&mut self) {
        if let Some(log) = self.log.take() {
            log.discard();
        }
        for (path, _lock) in self.adopted.drain(..) {
            let _ = std::fs::remove_file(path);
        }
        self.served.clear();
    }
}

/// The changes that stand, in order. Those whose `special` commands have run go into `served`.
fn read_log(path: &Path, served: &mut HashSet<Bytes>) -> Result<Vec<ChangedPath>, StateError> {
    let (mut promised, mut last) = (Vec::new(), HashMap::new());
    for record in record_file::read_log(path, OWED)? {
        match record {
            OwedRecord::Promised(changed_path) => {
                last.insert(changed_path.path.clone(), promised.len());
                promised.push(Some(changed_path));
            }
            OwedRecord::Served(path) => _ = served.insert(path),
            OwedRecord::Withdrawn(path) => {
                if let Some(at) = last.remove(&path) {
                    promised[at] = None;
                }
            }
        }
    }
    Ok(promised.into_iter().flatten().collect())
}

#[test]
fn a_ledger_of_version_1_opens_whole() {
    let mut served = HashSet::new();
    let promised = read_log(&crate::fixture("state-1/owed"), &mut served).unwrap();
    let paths: Vec<_> = promised.iter().map(|changed_path| changed_path.path.to_string()).collect();
    assert_eq!(paths, ["v/1", "v/2"]);
    assert_eq!(served, HashSet::from(["v/1".into()]));
}
