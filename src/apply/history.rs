//! Finds a host's journals, and tells which of them concern a rule.

use super::commit::version;
use super::context::ApplyContext;
use super::rename::is_listed;
use crate::fs::{Access, Cursor, ResolvedPath, ResolvedRoot, machine, mount_holding, state_dir};
use crate::job::{
    ChangeCounts, Flag, JournalId, JournalSummary, Root, RuleIdentity, Run, Scope, UndoProgress,
};
use crate::model::{Attrs, Bytes, Mount, RelPath, Time, Version};
use crate::state::{
    JournalEntry, JournalRecord, Manifest, StateError, Transition, journals, record_file,
};
use crate::sys;
use std::collections::HashSet;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// One journal in the state directory.
pub struct StoredJournal {
    pub id: JournalId,
    pub dir: PathBuf,
    /// One that cannot be read is still listed, so that an undo stops at it.
    pub manifest: Result<Manifest, StateError>,
}

fn folder_of(name: &std::ffi::OsStr) -> Option<[u8; 16]> {
    let digits = name.to_str().filter(|digits| digits.len() == 32)?;
    u128::from_str_radix(digits, 16).ok().map(u128::to_be_bytes)
}

/// The journals of this host and home that have changed something. Reading them changes nothing.
pub fn all(access: &Access) -> io::Result<Vec<StoredJournal>> {
    let top = state_dir::path().join(journals::FOLDER);
    let folders = match std::fs::read_dir(&top) {
        Ok(folders) => folders,
        Err(error)
            if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) =>
        {
            return Ok(Vec::new());
        }
        Err(error) => return Err(error),
    };
    let mut found = Vec::new();
    for entry in folders {
        let entry = entry?;
        let Some(folder) = folder_of(&entry.file_name()) else { continue };
        for (number, dir) in journals::runs_in(&entry.path())? {
            let stored = StoredJournal::read(JournalId { folder, number }, dir);
            if stored.is_ours(&top, access) && stored.has_changed_something(access) {
                found.push(stored);
            }
        }
    }
    Ok(found)
}

/// What is at a path now. Beneath something that is no directory, there is nothing.
pub fn current(at: &ResolvedPath) -> io::Result<Option<Version>> {
    match Cursor::default().parent(&at.anchored) {
        Ok((dir, name)) => version(dir, name, &at.tree, None),
        // A symbolic link on the way has no error number.
        Err(error) if error.raw_os_error().is_none() => Ok(None),
        Err(error)
            if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) =>
        {
            Ok(None)
        }
        Err(error) => Err(error),
    }
}

/// Whether the directory that holds `at` lists `name`.
pub fn is_spelt(at: &ResolvedPath, name: &[u8]) -> bool {
    Cursor::default()
        .parent(&at.anchored)
        .and_then(|(dir, _)| is_listed(dir, name))
        .unwrap_or(false)
}

impl Transition {
    /// Whether `now` is what the path held before the run: the run never got this far, or an undo
    /// has. A change that only gave the file another inode is not told by that.
    pub fn is_reverted(&self, now: &Option<Version>) -> bool {
        is_same(now, &self.before) && (self.slot.is_none() || !is_same(now, &self.after))
    }
}

pub(super) fn is_same(now: &Option<Version>, then: &Option<Version>) -> bool {
    let (Some(now), Some(then)) = (now, then) else { return now.is_none() && then.is_none() };
    // They are journalled in any case, but looked at only if the rule carries them.
    let xattrs = now.state.attrs.xattrs.as_ref().and(then.state.attrs.xattrs.clone());
    now.same_contents(then)
        && now.state.attrs == Attrs { xattrs, ..then.state.attrs.clone() }
        && (now.state.kind.is_dir() || now.state.mtime == then.state.mtime)
}

impl StoredJournal {
    pub fn read(id: JournalId, dir: PathBuf) -> Self {
        Self { id, manifest: Manifest::read(&dir), dir }
    }

    fn is_ours(&self, top: &Path, access: &Access) -> bool {
        let Ok(Manifest { header: Some(header), roots, mounts, .. }) = &self.manifest else {
            // Only the name of its folder says whose it is.
            return true;
        };
        let is_mounted = |(dir, mount): &(Bytes, Mount)| {
            mount_holding(dir.as_path()).is_ok_and(|now| now == *mount)
        };
        // Under another name it is this host's only if no other machine can have written it.
        let is_renamed = || !sys::may_be_shared(top) && mounts.iter().all(is_mounted);
        header.home == *machine::home()
            && (header.host == machine::host_name() || is_renamed())
            && (roots.is_empty() || roots.iter().any(|root| access.confinement.admits(root)))
    }

    /// A server that died has left a journal of what it meant to do, which may be nothing at all.
    fn has_changed_something(&self, access: &Access) -> bool {
        let Ok(manifest) = &self.manifest else { return true };
        if manifest.counts.is_some() || manifest.undo != UndoProgress::NotBegun {
            return true;
        }
        let is_in_effect = |(at, entry): &(ResolvedPath, JournalEntry)| match entry {
            JournalEntry::Changed(change) => !current(at).is_ok_and(|now| change.is_reverted(&now)),
            JournalEntry::Time(_) => false,
            JournalEntry::Spelling(old) => !is_spelt(at, old),
        };
        match self.records(access) {
            _ if manifest.died_before_commit() => false,
            Ok(records) if manifest.header.is_none() => !records.is_empty(),
            Ok(records) => records.iter().any(is_in_effect),
            Err(_) => true,
        }
    }

    /// The records that count, last first.
    pub fn records(&self, access: &Access) -> io::Result<Vec<(ResolvedPath, JournalEntry)>> {
        let unreadable = |name: &str, error: &StateError| {
            io::Error::other(format!("cannot undo from {}: {error}", self.dir.join(name).display()))
        };
        let manifest = self.manifest.as_ref().map_err(|error| unreadable("run", error))?;
        let records: Vec<JournalRecord> =
            record_file::read_log(&self.dir.join(journals::RECORDS), journals::FORMAT)
                .map_err(|error| unreadable(journals::RECORDS, &error))?;
        let void: HashSet<u32> = manifest.void.iter().cloned().flatten().collect();
        let (mut located, mut last) = (Vec::new(), None::<(Root, Arc<ResolvedRoot>)>);
        for (number, JournalRecord { root, path, entry }) in (0..).zip(records) {
            let tree = match last.take().filter(|(known, _)| *known == root) {
                Some((_, tree)) => tree,
                None => {
                    let options = root
                        .options
                        .without(Flag::Journal)
                        .without(Flag::SaveTargets)
                        .without(Flag::Force);
                    let tree = ResolvedRoot::destination(&Root { options, ..root.clone() }, access);
                    Arc::new(tree.map_err(io::Error::other)?)
                }
            };
            if !void.contains(&number) {
                located.push((ResolvedPath::new(tree.clone(), path), entry));
            }
            last = Some((root, tree));
        }
        located.reverse();
        Ok(located)
    }

    pub fn has_run_id(&self) -> bool {
        self.origin().is_some()
    }

    pub fn origin(&self) -> Option<&(Run, RuleIdentity)> {
        self.manifest.as_ref().ok()?.header.as_ref()?.origin.as_ref()
    }

    pub fn undo_progress(&self) -> UndoProgress {
        self.manifest.as_ref().map(|manifest| manifest.undo).unwrap_or_default()
    }

    /// Whether it is the journal of the rule in hand, as that is now or was before an edit, or of
    /// another that changed something in this one's destination.
    pub fn concerns(&self, folder: [u8; 16], rule: &RuleIdentity, context: &ApplyContext) -> bool {
        let (Ok(manifest), Some((_, theirs))) = (&self.manifest, self.origin()) else {
            return self.id.folder == folder;
        };
        let overlaps = |tree: &Arc<ResolvedRoot>| {
            let (ours, scope) =
                (real_name(&tree.full_name()), Scope::new(&context.filter, &tree.root));
            let is_within = |path: &Bytes| {
                let inner = real_name(path).beneath(&ours);
                let lineage = std::iter::successors(inner.clone(), RelPath::parent);
                inner.is_some() && { lineage }.all(|path| scope.hides(&path).is_none())
            };
            let changes_within = || {
                let records = self.records(&context.access).unwrap_or_default();
                let mut changes =
                    records.iter().filter(|(_, entry)| matches!(entry, JournalEntry::Changed(_)));
                changes.any(|(at, _)| is_within(&at.anchored.full()))
            };
            manifest.roots.iter().any(is_within)
                || manifest.roots.iter().any(|root| ours.beneath(&real_name(root)).is_some())
                    && changes_within()
        };
        rule.resembles(theirs) || context.trees().iter().any(overlaps)
    }

    pub fn summary(&self, access: &Access) -> JournalSummary {
        let manifest = self.manifest.as_ref().ok();
        let written = || {
            let meta = self.dir.join(journals::RECORDS).metadata().ok()?;
            Some(Time { seconds: meta.mtime(), nanos: meta.mtime_nsec() as u32 })
        };
        let opened = manifest.and_then(|manifest| Some(manifest.header.as_ref()?.opened));
        JournalSummary {
            id: self.id,
            origin: self.origin().cloned(),
            opened: opened.or_else(written).unwrap_or_default(),
            counts: manifest
                .and_then(|manifest| manifest.counts)
                .unwrap_or_else(|| self.count(access)),
            undo: self.undo_progress(),
        }
    }

    /// What the records hold, for a run that has left no counts.
    pub fn count(&self, access: &Access) -> ChangeCounts {
        let mut counts = ChangeCounts::default();
        for (_, entry) in self.records(access).unwrap_or_default() {
            let JournalEntry::Changed(change) = entry else { continue };
            match (&change.before, &change.after) {
                (None, _) => counts.installed += 1,
                (_, None) => counts.removed += 1,
                _ => counts.updated += 1,
            }
        }
        counts
    }
}

/// An absolute name with the symbolic links above its last name resolved, as far as they exist.
fn real_name(path: &Bytes) -> RelPath {
    let real = || {
        let path = path.as_path();
        Some(Bytes::from(path.parent()?.canonicalize().ok()?.join(path.file_name()?)))
    };
    RelPath::lenient(&real().unwrap_or_else(|| path.clone())).unwrap_or_default()
}
