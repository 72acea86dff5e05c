//! Commands that have failed on a host. Each stays on record until it passes, leaves the distfile,
//! or its run is undone, so that a second rollout does not pass a host that the first has broken.

use super::notice_sink::NoticeSink;
use crate::content::key_of;
use crate::fs::state_dir;
use crate::job::{ChangedPath, HookKind, Hooks, Host, Notice, Retry, RuleIdentity, RunId, RunInfo};
use crate::model::{Bytes, cause, hex, printable};
use crate::state::{FAILED, FailedRecord, StateError, record_file};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};

const FOLDER: &str = "failed";

#[derive(Clone, Debug, PartialEq)]
pub struct FailedCommand {
    pub kind: HookKind,
    pub command: Bytes,
    /// What it ran for: one file if it is a `special`.
    pub changed_paths: Vec<ChangedPath>,
    /// The runs whose changes it failed after. Never empty.
    runs: Vec<RunId>,
}

/// A `special` is one command for each file.
type CommandKey = (HookKind, Bytes, Option<Bytes>);

fn key(kind: HookKind, command: &Bytes, changed_paths: &[ChangedPath]) -> CommandKey {
    let file = changed_paths.first().filter(|_| kind == HookKind::Special);
    (kind, command.clone(), file.map(|file| file.path.clone()))
}

/// One rule's failed commands on one host. The default keeps no record.
#[derive(Default)]
pub struct Failures {
    /// The host's folder in the state directory.
    folder: PathBuf,
    run_info: Option<RunInfo>,
    failed: BTreeMap<CommandKey, FailedCommand>,
    /// What has run in this run, or is not held against it.
    tried: BTreeSet<CommandKey>,
    forgiven: BTreeSet<CommandKey>,
    /// The records of the rule from before an edit, less the commands that were taken over.
    superseded: Vec<(PathBuf, RuleIdentity, Vec<FailedCommand>)>,
    unreadable: Option<(PathBuf, StateError)>,
    is_unsaved: bool,
}

fn read(path: &Path) -> Result<(RuleIdentity, Vec<FailedCommand>), StateError> {
    let mut records = record_file::read_sealed(path, FAILED)?.into_iter();
    let Some(FailedRecord::Rule(rule)) = records.next() else { return Err(StateError::Damaged) };
    let mut all: Vec<FailedCommand> = Vec::new();
    for record in records {
        match (record, all.last_mut()) {
            (FailedRecord::Command(kind, command, runs), _) => {
                all.push(FailedCommand { kind, command, changed_paths: Vec::new(), runs })
            }
            (FailedRecord::Subject(changed_path), Some(last)) => {
                last.changed_paths.push(changed_path)
            }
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
        return record_file::remove(path);
    }
    state_dir::folder(path.parent().unwrap_or(path))?;
    record_file::replace(path, FAILED, |out| {
        out.add(&FailedRecord::Rule(rule.clone()))?;
        for FailedCommand { kind, command, changed_paths, runs } in commands {
            out.add(&FailedRecord::Command(*kind, command.clone(), runs.clone()))?;
            changed_paths.iter().try_for_each(|changed_path| {
                out.add(&FailedRecord::Subject(changed_path.clone()))
            })?;
        }
        Ok(())
    })
}

impl Failures {
    /// Reads the record that this machine keeps for the host with the key `host`. Commands that the
    /// rule no longer has are dropped.
    pub fn open(host: [u8; 16], run_info: RunInfo, hooks: &Hooks) -> Self {
        let folder = state_dir::path().join(FOLDER).join(hex(&host));
        let own = folder.join(hex(&run_info.rule.key.0));
        let mut failures = Self::default();
        let is_current = |failed: &FailedCommand| {
            hooks.of(failed.kind).any(|hook| {
                hook.command == failed.command
                    && failed
                        .changed_paths
                        .iter()
                        .any(|changed_path| hook.is_for(&changed_path.source))
            })
        };
        let paths =
            std::fs::read_dir(&folder).into_iter().flatten().flatten().map(|entry| entry.path());
        for path in paths.filter(|path| path.extension().is_none()) {
            let (rule, commands) = match read(&path) {
                Ok((rule, commands)) if rule.resembles(&run_info.rule) => (rule, commands),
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
                failures
                    .failed
                    .insert(key(failed.kind, &failed.command, &failed.changed_paths), failed);
            }
        }
        Self { folder, run_info: Some(run_info), ..failures }
    }

    /// The record that the client keeps for a host whose server keeps none.
    pub fn on_client(host: &Host, run_info: RunInfo, hooks: &Hooks) -> Self {
        Self::open(key_of(&host.to_string()), run_info, hooks)
    }

    pub fn is_empty(&self) -> bool {
        self.failed.is_empty()
    }

    /// Notes how a command has ended in this run.
    pub fn note(
        &mut self,
        kind: HookKind,
        command: &Bytes,
        changed_paths: &[ChangedPath],
        passed: bool,
    ) {
        let Some(run_info) = self.run_info.as_ref().filter(|_| !passed || !self.failed.is_empty())
        else {
            return;
        };
        let key = key(kind, command, changed_paths);
        // Of two commands with one text, the one that passes does not excuse the other.
        let has_just_failed = !self.tried.insert(key.clone());
        if passed {
            self.is_unsaved |= !has_just_failed && self.failed.remove(&key).is_some();
        } else if !self.forgiven.contains(&key) {
            let mut runs = self.failed.remove(&key).map(|failed| failed.runs).unwrap_or_default();
            runs.push(run_info.run.id.clone());
            let failed = FailedCommand {
                kind,
                command: command.clone(),
                changed_paths: changed_paths.to_vec(),
                runs,
            };
            self.failed.insert(key, failed);
            self.is_unsaved = true;
        }
    }

    /// Drops what failed in a run that is undone.
    pub fn forget_run(&mut self, run: &RunId) {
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
    pub fn warn(&self, sink: &mut dyn NoticeSink) {
        for (_, failed) in self.failed.iter().filter(|(key, _)| !self.tried.contains(key)) {
            let (Some(changed_path), Some(run)) =
                (failed.changed_paths.first(), failed.runs.last())
            else {
                continue;
            };
            let (keyword, command) = (failed.kind.keyword(), printable(&failed.command));
            let text = format!(
                "{keyword} \"{command}\" failed in run {run} and has not passed since; --waves repeats it"
            );
            sink.notify(Notice::Warning(changed_path.path.clone(), text));
        }
    }

    /// Ends the rule: repeats or warns of what is outstanding, and saves the record. `repeat` runs a
    /// command, tells of a failure, and returns whether it passed.
    pub fn settle(
        &mut self,
        sink: &mut dyn NoticeSink,
        mut repeat: impl FnMut(&FailedCommand, &mut dyn NoticeSink) -> io::Result<bool>,
    ) -> io::Result<()> {
        let Some(retry) = self.run_info.as_ref().map(|run_info| run_info.retry) else {
            return Ok(());
        };
        if let Some((path, error)) = self.unreadable.take() {
            let path = path.display();
            let text = format!("commands may have failed, but {path} cannot be read: {error}");
            sink.notify(if retry == Retry::Repeat {
                Notice::Failure(text)
            } else {
                Notice::Remark(text)
            });
        }
        match retry {
            Retry::Warn => self.warn(sink),
            Retry::Repeat => {
                let outstanding = self.failed.keys().filter(|key| !self.tried.contains(key));
                for key in outstanding.cloned().collect::<Vec<_>>() {
                    if repeat(&self.failed[&key], sink)? {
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
            sink.notify(Notice::Remark(format!(
                "the next run will not know which commands failed: {why}"
            )));
        }
        Ok(())
    }

    pub fn save(&mut self) -> io::Result<()> {
        let Some(run_info) = self.run_info.as_ref().filter(|_| self.is_unsaved) else {
            return Ok(());
        };
        write(&self.folder.join(hex(&run_info.rule.key.0)), &run_info.rule, self.failed.values())?;
        for (path, rule, others) in self.superseded.drain(..) {
            write(&path, &rule, others.iter())?;
        }
        self.is_unsaved = false;
        Ok(())
    }
}
