//! Commands that a run owes: each change is noted before it is made, and struck off once its
//! commands have run. The next run of the rule pays what a broken one left.
//!
//! A push must work where the state directory does not, so a note that cannot be written is no
//! error; the commands still run.

use super::hooks::{Effect, Subject, Tell};

use super::state::{self, Diary, Format, Lock, StateError, Writer};
use crate::job::{HookKind, Hooks, Notice};
use crate::tree::{Bytes, printable};
use serde::{Deserialize, Serialize};
use std::collections::{HashMap, HashSet};
use std::io;
use std::path::{Path, PathBuf};

const FORMAT: Format = Format { tag: *b"owed", version: 1 };
const FOLDER: &str = "owed";

#[derive(Serialize, Deserialize)]
enum Record {
    Promised(Subject),
    /// Its `special` commands have run; the `cmdspecial` ones are still owed.
    Served(Bytes),
    Withdrawn(Bytes),
}

#[derive(Default)]
pub struct Owed {
    /// The rule's name in the state directory; absent where nothing is to be noted.
    rule: Option<String>,
    ledger: Option<Diary>,
    served: HashSet<Bytes>,
    adopted: Vec<(PathBuf, Lock)>,
}

impl Owed {
    pub fn of_rule(rule: String) -> Self {
        Self { rule: Some(rule), ..Self::default() }
    }

    fn write(
        &mut self,
        records: impl IntoIterator<Item = Record>,
        finish: fn(&mut Writer) -> io::Result<()>,
    ) {
        let Some(rule) = &self.rule else { return };
        let write = || {
            let ledger = match &mut self.ledger {
                Some(ledger) => ledger,
                none => none.insert(Diary::start(FOLDER, rule, FORMAT)?),
            };
            records.into_iter().try_for_each(|record| ledger.writer.add(&record))?;
            finish(&mut ledger.writer)
        };
        if let Err(error) = write() {
            tracing::debug!(%error, "owed commands cannot be noted");
        }
    }

    pub fn promise(&mut self, subjects: Vec<Subject>) {
        let files = subjects.iter().any(|subject| subject.effect == Effect::File);
        if !subjects.is_empty() {
            self.write(
                subjects.into_iter().map(Record::Promised),
                if files { Writer::flush } else { Writer::write_out },
            );
        }
    }

    pub fn withdraw(&mut self, subject: &Subject) {
        self.write([Record::Withdrawn(subject.path.clone())], Writer::write_out);
    }

    /// Its `special` commands have run. Unless they passed they stay owed, in case the run breaks
    /// before their failure is on record.
    pub fn served(&mut self, subject: &Subject, passed: bool) {
        self.served.insert(subject.path.clone());
        if passed {
            self.write([Record::Served(subject.path.clone())], Writer::write_out);
        }
    }

    /// Warns of each command that the next run would run for a broken one.
    pub fn warn(&mut self, hooks: &Hooks, tell: &mut dyn Tell) {
        let (unserved, served) = self.inherited(tell);
        self.adopted.clear();
        let mut warn = |kind: HookKind, command: &Bytes, path: &Bytes| {
            let (keyword, command) = (kind.keyword(), printable(command));
            let text = format!("{keyword} \"{command}\" is owed by a run that broke off");
            tell.tell(Notice::Warning(path.clone(), text));
        };
        for subject in unserved.iter().filter(|subject| subject.effect == Effect::File) {
            for hook in hooks.matching(HookKind::Special, &subject.source) {
                warn(hook.kind, &hook.command, &subject.path);
            }
        }
        for hook in hooks.of(HookKind::Cmdspecial) {
            if let Some(first) =
                unserved.iter().chain(&served).find(|subject| hook.is_for(&subject.source))
            {
                warn(hook.kind, &hook.command, &first.path);
            }
        }
    }

    /// What dead runs of the rule left: the changes whose `special` commands are owed, and the rest.
    pub fn inherited(&mut self, tell: &mut dyn Tell) -> (Vec<Subject>, Vec<Subject>) {
        let Some(rule) = &self.rule else { return Default::default() };
        let mut promised = Vec::new();
        for (path, lock) in Diary::abandoned(FOLDER, rule) {
            match read_ledger(&path, &mut self.served) {
                Ok(subjects) => promised.extend(subjects),
                Err(error) => {
                    tell.tell(Notice::Failure(format!(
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
        promised.into_iter().partition(|subject: &Subject| self.served.insert(subject.path.clone()))
    }

    /// Nothing is owed any more.
    pub fn settle(&mut self) {
        self.ledger.take().into_iter().for_each(Diary::discard);
        for (path, _lock) in self.adopted.drain(..) {
            let _ = std::fs::remove_file(path);
        }
        self.served.clear();
    }
}

/// The changes that stand, in order. Those whose `special` commands have run go into `served`.
fn read_ledger(path: &Path, served: &mut HashSet<Bytes>) -> Result<Vec<Subject>, StateError> {
    let (mut promised, mut last) = (Vec::new(), HashMap::new());
    for record in state::read_log(path, FORMAT)? {
        match record {
            Record::Promised(subject) => {
                last.insert(subject.path.clone(), promised.len());
                promised.push(Some(subject));
            }
            Record::Served(path) => _ = served.insert(path),
            Record::Withdrawn(path) => {
                last.remove(&path).into_iter().for_each(|at| promised[at] = None)
            }
        }
    }
    Ok(promised.into_iter().flatten().collect())
}

#[test]
fn a_ledger_of_version_1_opens_whole() {
    let mut served = HashSet::new();
    let promised = read_ledger(&crate::fixture("state-1/owed"), &mut served).unwrap();
    let paths: Vec<_> = promised.iter().map(|subject| subject.path.to_string()).collect();
    assert_eq!(paths, ["v/1", "v/2"]);
    assert_eq!(served, HashSet::from(["v/1".into()]));
}
