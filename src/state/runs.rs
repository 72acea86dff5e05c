//! The client's own record of its journalled runs: which rule changed which host.
//!
//! A host's journals say the same, and count for more. This is for `--undo` when a host does not
//! answer, or has a server that keeps no run ids. Without it such an undo is refused, so a record
//! that cannot be written is no error.

use super::record_file::{self, Lock, StateError, StateFormat, StateWriter};
use crate::content::v1;
use crate::fs::state_dir;
use crate::job::{RuleIdentity, Run, RunId};
use crate::model::lock;
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

const FORMAT: StateFormat = StateFormat { tag: *b"runs", version: 1 };
const FOLDER: &str = "runs";
const RUNS_KEPT: usize = 500;

/// What a rule has done to a host, as far as the client has heard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RuleEffect {
    /// Changes were sent, and the host did not say that it made any.
    Uncertain,
    Changed,
    Unchanged,
    Undone,
    /// Changed, by a server that keeps no run ids.
    ChangedWithoutId,
}

#[derive(Serialize, Deserialize)]
enum RunRecord {
    Run(#[serde(with = "v1")] Run),
    /// Rules are numbered in the order of these records.
    Rule(#[serde(with = "v1")] RuleIdentity),
    /// A later one for the same host and rule takes its place.
    Standing {
        host: String,
        rule: u32,
        effect: RuleEffect,
    },
}

/// One run, as it was read.
#[derive(Clone, Debug)]
pub struct RecordedRun {
    pub run: Run,
    pub rules: Vec<RuleIdentity>,
    /// By host name and the rule's index.
    pub effects: HashMap<(String, u32), RuleEffect>,
}

fn path_of(run: &RunId) -> PathBuf {
    state_dir::path().join(FOLDER).join(run.to_string())
}

fn read(path: &Path) -> Result<RecordedRun, StateError> {
    let mut records = record_file::read_log(path, FORMAT)?.into_iter();
    let Some(RunRecord::Run(run)) = records.next() else { return Err(StateError::Damaged) };
    let mut recorded = RecordedRun { run, rules: Vec::new(), effects: HashMap::new() };
    for record in records {
        match record {
            RunRecord::Rule(rule) => recorded.rules.push(rule),
            RunRecord::Standing { host, rule, effect }
                if (rule as usize) < recorded.rules.len() =>
            {
                recorded.effects.insert((host, rule), effect);
            }
            _ => return Err(StateError::Damaged),
        }
    }
    Ok(recorded)
}

/// Oldest first, since an id starts with its time.
fn paths() -> Vec<PathBuf> {
    let entries = std::fs::read_dir(state_dir::path().join(FOLDER)).into_iter().flatten().flatten();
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
    let Ok(RecordedRun { run, rules, effects }) = read(&path) else { return };
    let Ok(Some(_lock)) = Lock::try_take(&path) else { return };
    let exact = rules.iter().any(|known| known.key == rule.key);
    let is_it =
        |known: &RuleIdentity| if exact { known.key == rule.key } else { known.resembles(rule) };
    let written = record_file::replace(&path, FORMAT, |out| {
        out.add(&RunRecord::Run(run))?;
        rules.iter().try_for_each(|rule| out.add(&RunRecord::Rule(rule.clone())))?;
        effects.into_iter().try_for_each(|((name, rule), effect)| {
            let is_undone =
                name == host && is_it(&rules[rule as usize]) && effect != RuleEffect::Unchanged;
            out.add(&RunRecord::Standing {
                host: name,
                rule,
                effect: if is_undone { RuleEffect::Undone } else { effect },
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
    open: Mutex<Option<(StateWriter, RecordedRun)>>,
}

impl Recorder {
    pub fn new(run: Run) -> Self {
        Self { run, open: Mutex::default() }
    }

    pub fn note(&self, host: String, rule: RuleIdentity, effect: RuleEffect) {
        if let Err(error) = self.try_note(host, rule, effect) {
            tracing::debug!(%error, "the run cannot be recorded");
        }
    }

    fn try_note(&self, host: String, identity: RuleIdentity, effect: RuleEffect) -> io::Result<()> {
        let mut open = lock(&self.open);
        let (writer, recorded) = match &mut *open {
            Some(open) => open,
            none => {
                state_dir::folder(FOLDER)?;
                let mut writer = StateWriter::create(&path_of(&self.run.id), FORMAT)?;
                writer.add(&RunRecord::Run(self.run.clone()))?;
                none.insert((
                    writer,
                    RecordedRun {
                        run: self.run.clone(),
                        rules: Vec::new(),
                        effects: HashMap::new(),
                    },
                ))
            }
        };
        let rule = match recorded.rules.iter().position(|known| *known == identity) {
            Some(known) => known,
            None => {
                writer.add(&RunRecord::Rule(identity.clone()))?;
                recorded.rules.push(identity);
                recorded.rules.len() - 1
            }
        } as u32;
        recorded.effects.insert((host.clone(), rule), effect);
        writer.add(&RunRecord::Standing { host, rule, effect })?;
        writer.write_out()
    }

    /// Flushes the record, or drops it if the run has changed nothing after all.
    pub fn close(&self) {
        let Some((mut writer, recorded)) = lock(&self.open).take() else { return };
        if recorded.effects.values().all(|effect| *effect == RuleEffect::Unchanged) {
            let _ = record_file::remove(&path_of(&self.run.id));
            return;
        }
        let _ = writer.flush();
        for old in paths().iter().rev().skip(RUNS_KEPT) {
            let _ = record_file::remove(old);
        }
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.close();
    }
}

#[test]
fn a_run_of_version_1_opens_whole() {
    let RecordedRun { run, rules, effects } = read(&crate::fixture("state-1/run-record")).unwrap();
    assert_eq!(run.id.to_string(), "20261221-102136-91d18a");
    assert_eq!(
        (&run.who[..], { run.started.seconds }),
        (&b"root@client.example.org"[..], 1797848496)
    );
    assert_eq!(rules[0].label, Some("site".into()));
    assert_eq!(effects, HashMap::from([(("host".into(), 0), RuleEffect::Undone)]));
}
