//! The client's own record of its journalled runs: which rule changed which host.
//!
//! A host's journals say the same, and count for more. This is for `--undo` when a host does not
//! answer, or has a server that keeps no run ids. Without it such an undo is refused, so a record
//! that cannot be written is no error.

use super::machine;
use super::state::{self, Format, Lock, StateError, Writer};
use crate::job::{RuleIdentity, Run, RunId};
use crate::tree::lock;
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

const FORMAT: Format = Format { tag: *b"runs", version: 1 };
const FOLDER: &str = "runs";
const RUNS_KEPT: usize = 500;

/// What a rule has done to a host, as far as the client has heard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    /// Changes were sent, and the host did not say that it made any.
    Uncertain,
    Changed,
    Unchanged,
    Undone,
}

#[derive(Serialize, Deserialize)]
enum Record {
    Run(Run),
    /// Rules are numbered in the order of these records.
    Rule(RuleIdentity),
    /// A later one for the same host and rule takes its place.
    Standing {
        host: String,
        rule: u32,
        standing: Standing,
    },
}

/// One run, as it was read.
#[derive(Clone, Debug)]
pub struct RecordedRun {
    pub run: Run,
    pub rules: Vec<RuleIdentity>,
    /// By host name and the rule's index.
    pub standings: HashMap<(String, u32), Standing>,
}

fn path_of(run: &RunId) -> PathBuf {
    machine::state_dir().join(FOLDER).join(run.to_string())
}

fn read(path: &Path) -> Result<RecordedRun, StateError> {
    let mut records = state::read_log(path, FORMAT)?.into_iter();
    let Some(Record::Run(run)) = records.next() else { return Err(StateError::Damaged) };
    let mut recorded = RecordedRun { run, rules: Vec::new(), standings: HashMap::new() };
    for record in records {
        match record {
            Record::Rule(rule) => recorded.rules.push(rule),
            Record::Standing { host, rule, standing } if (rule as usize) < recorded.rules.len() => {
                recorded.standings.insert((host, rule), standing);
            }
            _ => return Err(StateError::Damaged),
        }
    }
    Ok(recorded)
}

/// Oldest first, since an id starts with its time.
fn paths() -> Vec<PathBuf> {
    let entries =
        std::fs::read_dir(machine::state_dir().join(FOLDER)).into_iter().flatten().flatten();
    let mut paths: Vec<_> =
        entries.map(|entry| entry.path()).filter(|path| path.extension().is_none()).collect();
    paths.sort();
    paths
}

/// The runs that can be read, newest first.
pub fn all() -> Vec<RecordedRun> {
    let mut runs: Vec<_> = paths().iter().filter_map(|path| read(path).ok()).collect();
    runs.sort_by_key(|recorded| std::cmp::Reverse(recorded.run.started));
    runs
}

/// Notes that the rules of `run` which resemble `rule` are undone on `host`.
pub fn mark_undone(run: &RunId, host: &str, rule: &RuleIdentity) {
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let (_turn, path) = (lock(&ONE_AT_A_TIME), path_of(run));
    let Ok(RecordedRun { run, rules, standings }) = read(&path) else { return };
    let Ok(Some(_lock)) = Lock::try_take(&path) else { return };
    let exact = rules.iter().any(|known| known.key == rule.key);
    let is_it =
        |known: &RuleIdentity| if exact { known.key == rule.key } else { known.resembles(rule) };
    let written = state::replace(&path, FORMAT, |out| {
        out.add(&Record::Run(run))?;
        rules.iter().try_for_each(|rule| out.add(&Record::Rule(rule.clone())))?;
        standings.into_iter().try_for_each(|((name, rule), standing)| {
            let is_undone =
                name == host && is_it(&rules[rule as usize]) && standing != Standing::Unchanged;
            out.add(&Record::Standing {
                host: name,
                rule,
                standing: if is_undone { Standing::Undone } else { standing },
            })
        })
    });
    if let Err(error) = written {
        tracing::debug!(%error, "the undo cannot be recorded");
    }
}

/// Records the run in hand. Its file is made when the first changes are sent.
pub struct Recorder {
    run: Run,
    open: Mutex<Option<(Writer, RecordedRun)>>,
}

impl Recorder {
    pub fn new(run: Run) -> Self {
        Self { run, open: Mutex::default() }
    }

    pub fn note(&self, host: String, rule: RuleIdentity, standing: Standing) {
        if let Err(error) = self.try_note(host, rule, standing) {
            tracing::debug!(%error, "the run cannot be recorded");
        }
    }

    fn try_note(&self, host: String, identity: RuleIdentity, standing: Standing) -> io::Result<()> {
        let mut open = lock(&self.open);
        let (writer, recorded) = match &mut *open {
            Some(open) => open,
            none => {
                state::dir(FOLDER)?;
                let mut writer = Writer::create(&path_of(&self.run.id), FORMAT)?;
                writer.add(&Record::Run(self.run.clone()))?;
                none.insert((
                    writer,
                    RecordedRun {
                        run: self.run.clone(),
                        rules: Vec::new(),
                        standings: HashMap::new(),
                    },
                ))
            }
        };
        let rule = match recorded.rules.iter().position(|known| *known == identity) {
            Some(known) => known,
            None => {
                writer.add(&Record::Rule(identity.clone()))?;
                recorded.rules.push(identity);
                recorded.rules.len() - 1
            }
        } as u32;
        recorded.standings.insert((host.clone(), rule), standing);
        writer.add(&Record::Standing { host, rule, standing })?;
        writer.write_out()
    }

    /// Flushes the record, or drops it if the run has changed nothing after all.
    pub fn close(&self) {
        let Some((mut writer, recorded)) = lock(&self.open).take() else { return };
        if recorded.standings.values().all(|standing| *standing == Standing::Unchanged) {
            let _ = state::remove(&path_of(&self.run.id));
            return;
        }
        let _ = writer.flush();
        for old in paths().iter().rev().skip(RUNS_KEPT) {
            let _ = state::remove(old);
        }
    }
}
