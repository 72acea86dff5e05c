//! Commands that have failed on a host. Each stays on record until it passes, leaves the distfile,
//! or its run is undone, so that a second rollout does not pass a host that the first has broken.

use super::hooks::{Subject, Tell};
use super::machine;
use super::state::{self, Format, StateError};
use crate::job::{HookKind, Hooks, Host, Notice, Retry, RuleContext, RuleIdentity, RunId};
use crate::tree::{Bytes, cause, hex, printable};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};

const FORMAT: Format = Format { tag: *b"fail", version: 1 };
const FOLDER: &str = "failed";

#[derive(Clone, Debug, PartialEq)]
pub struct FailedCommand {
    pub kind: HookKind,
    pub command: Bytes,
    /// What it ran for: one file if it is a `special`.
    pub subjects: Vec<Subject>,
    /// The runs whose changes it failed after. Never empty.
    runs: Vec<RunId>,
}

#[derive(Serialize, Deserialize)]
enum Record {
    Rule(RuleIdentity),
    Command(HookKind, Bytes, Vec<RunId>),
    /// Belongs to the last command.
    Subject(Subject),
}

/// A `special` is one command for each file.
type Key = (HookKind, Bytes, Option<Bytes>);

fn key(kind: HookKind, command: &Bytes, subjects: &[Subject]) -> Key {
    let file = subjects.first().filter(|_| kind == HookKind::Special);
    (kind, command.clone(), file.map(|file| file.path.clone()))
}

/// One rule's failed commands on one host. The default keeps no record.
#[derive(Default)]
pub struct Failures {
    /// The host's folder in the state directory.
    folder: PathBuf,
    context: Option<RuleContext>,
    failed: BTreeMap<Key, FailedCommand>,
    /// What has run in this run, or is not held against it.
    tried: BTreeSet<Key>,
    forgiven: BTreeSet<Key>,
    /// The records of the rule from before an edit, less the commands that were taken over.
    superseded: Vec<(PathBuf, RuleIdentity, Vec<FailedCommand>)>,
    unreadable: Option<(PathBuf, StateError)>,
    is_unsaved: bool,
}

fn read(path: &Path) -> Result<(RuleIdentity, Vec<FailedCommand>), StateError> {
    let mut records = state::read_sealed(path, FORMAT)?.into_iter();
    let Some(Record::Rule(rule)) = records.next() else { return Err(StateError::Damaged) };
    let mut all: Vec<FailedCommand> = Vec::new();
    for record in records {
        match (record, all.last_mut()) {
            (Record::Command(kind, command, runs), _) => {
                all.push(FailedCommand { kind, command, subjects: Vec::new(), runs })
            }
            (Record::Subject(subject), Some(last)) => last.subjects.push(subject),
            _ => return Err(StateError::Damaged),
        }
    }
    Ok((rule, all))
}

fn write<'a>(
    path: &Path,
    rule: &RuleIdentity,
    commands: impl ExactSizeIterator<Item = &'a FailedCommand>,
) -> io::Result<()> {
    if commands.len() == 0 {
        return state::remove(path);
    }
    state::dir(path.parent().unwrap_or(path))?;
    state::replace(path, FORMAT, |out| {
        out.add(&Record::Rule(rule.clone()))?;
        for FailedCommand { kind, command, subjects, runs } in commands {
            out.add(&Record::Command(*kind, command.clone(), runs.clone()))?;
            subjects.iter().try_for_each(|subject| out.add(&Record::Subject(subject.clone())))?;
        }
        Ok(())
    })
}

impl Failures {
    /// Reads the record that this machine keeps for the host with the key `host`. Commands that the
    /// rule no longer has are dropped.
    pub fn open(host: [u8; 16], context: RuleContext, hooks: &Hooks) -> Self {
        let folder = machine::state_dir().join(FOLDER).join(hex(&host));
        let own = folder.join(hex(&context.rule.key.0));
        let mut failures = Self::default();
        let is_current = |failed: &FailedCommand| {
            hooks.of(failed.kind).any(|hook| {
                hook.command == failed.command
                    && failed.subjects.iter().any(|subject| hook.is_for(&subject.source))
            })
        };
        let paths =
            std::fs::read_dir(&folder).into_iter().flatten().flatten().map(|entry| entry.path());
        for path in paths.filter(|path| path.extension().is_none()) {
            let (rule, commands) = match read(&path) {
                Ok((rule, commands)) if rule.resembles(&context.rule) => (rule, commands),
                Err(error) if path == own => {
                    failures.unreadable = Some((path, error));
                    continue;
                }
                _ => continue,
            };
            let (current, others): (Vec<_>, Vec<_>) = commands.into_iter().partition(is_current);
            if path == own {
                failures.is_unsaved |= !others.is_empty();
            } else if !current.is_empty() {
                failures.superseded.push((path, rule, others));
                failures.is_unsaved = true;
            }
            for failed in current {
                failures.failed.insert(key(failed.kind, &failed.command, &failed.subjects), failed);
            }
        }
        Self { folder, context: Some(context), ..failures }
    }

    /// The record that the client keeps for a host whose server keeps none.
    pub fn on_client(host: &Host, context: RuleContext, hooks: &Hooks) -> Self {
        Self::open(crate::content::key_of(&host.to_string()), context, hooks)
    }

    /// Notes how a command has ended in this run.
    pub fn note(&mut self, kind: HookKind, command: &Bytes, subjects: &[Subject], passed: bool) {
        let Some(context) = self.context.as_ref().filter(|_| !passed || !self.failed.is_empty())
        else {
            return;
        };
        let key = key(kind, command, subjects);
        // Of two commands with one text, the one that passes does not excuse the other.
        let has_just_failed = !self.tried.insert(key.clone());
        if passed {
            self.is_unsaved |= !has_just_failed && self.failed.remove(&key).is_some();
        } else if !self.forgiven.contains(&key) {
            let mut runs = self.failed.remove(&key).map(|failed| failed.runs).unwrap_or_default();
            runs.push(context.run.id.clone());
            let failed =
                FailedCommand { kind, command: command.clone(), subjects: subjects.to_vec(), runs };
            self.failed.insert(key, failed);
            self.is_unsaved = true;
        }
    }

    /// Drops what failed in a run that is undone.
    pub fn forgive(&mut self, run: &RunId) {
        for failed in self.failed.values_mut().filter(|failed| failed.runs.contains(run)) {
            failed.runs.retain(|other| other != run);
            self.is_unsaved = true;
        }
        let cleared = self.failed.iter().filter(|(_, failed)| failed.runs.is_empty());
        self.forgiven.extend(cleared.map(|(key, _)| key.clone()));
        self.failed.retain(|_, failed| !failed.runs.is_empty());
    }

    /// Drops the `special` commands of files that are gone, which could never pass.
    pub fn forget_files(&mut self, is_gone: impl Fn(&Bytes) -> bool) {
        let before = self.failed.len();
        self.failed.retain(|(_, _, file), _| !file.as_ref().is_some_and(&is_gone));
        self.is_unsaved |= self.failed.len() != before;
    }

    /// Warns of each command that failed in an earlier run, and has not run in this one.
    pub fn warn(&self, tell: &mut dyn Tell) {
        for (_, failed) in self.failed.iter().filter(|(key, _)| !self.tried.contains(key)) {
            let (Some(subject), Some(run)) = (failed.subjects.first(), failed.runs.last()) else {
                continue;
            };
            let (keyword, command) = (failed.kind.keyword(), printable(&failed.command));
            let text = format!(
                "{keyword} \"{command}\" failed in run {run} and has not passed since; --waves repeats it"
            );
            tell.tell(Notice::Warning(subject.path.clone(), text));
        }
    }

    /// Ends the rule: repeats or warns of what is outstanding, and saves the record. `repeat` runs a
    /// command, tells of a failure, and returns whether it passed.
    pub fn settle(
        &mut self,
        tell: &mut dyn Tell,
        mut repeat: impl FnMut(&FailedCommand, &mut dyn Tell) -> io::Result<bool>,
    ) -> io::Result<()> {
        let Some(retry) = self.context.as_ref().map(|context| context.retry) else { return Ok(()) };
        if let Some((path, error)) = self.unreadable.take() {
            let path = path.display();
            let text = format!("commands may have failed, but {path} cannot be read: {error}");
            tell.tell(if retry == Retry::Repeat {
                Notice::Failure(text)
            } else {
                Notice::Remark(text)
            });
        }
        match retry {
            Retry::Warn => self.warn(tell),
            Retry::Repeat => {
                let outstanding = self.failed.keys().filter(|key| !self.tried.contains(key));
                for key in outstanding.cloned().collect::<Vec<_>>() {
                    if repeat(&self.failed[&key], tell)? {
                        self.failed.remove(&key);
                        self.is_unsaved = true;
                    }
                }
            }
        }
        // A plain push works where the state directory does not.
        if let Err(error) = self.save()
            && retry == Retry::Repeat
        {
            let why = cause(&error);
            tell.tell(Notice::Remark(format!(
                "the next run will not know which commands failed: {why}"
            )));
        }
        Ok(())
    }

    pub fn save(&mut self) -> io::Result<()> {
        let Some(context) = self.context.as_ref().filter(|_| self.is_unsaved) else {
            return Ok(());
        };
        write(&self.folder.join(hex(&context.rule.key.0)), &context.rule, self.failed.values())?;
        for (path, rule, others) in self.superseded.drain(..) {
            write(&path, &rule, others.iter())?;
        }
        self.is_unsaved = false;
        Ok(())
    }
}
