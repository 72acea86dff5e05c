//! The journal of a rule's run: what each path held before and after, written before the change.

use super::backups::{self, OldInode};
use super::commit::version;
use super::context::ApplyContext;
use super::stage::{JournalReceipt, Staged, StagedKind, StagedOp};
use crate::fs::{
    Access, AnchoredPath, Cursor, ResolvedPath, ResolvedRoot, accounts, machine, mount_holding,
    stat, state_dir, xattrs,
};
use crate::job::{ChangeCounts, Flag, Root, RuleIdentity, Run, RunInfo};
use crate::model::{
    Attrs, Bytes, Capabilities, Kind, Meta, Mode, Name, RelPath, Role, SELINUX_LABEL, State,
    Version, lock,
};
use crate::state::{
    JournalEntry, JournalRecord, JournalStore, KeptFile, Manifest, ManifestHeader, ManifestRecord,
    StateWriter, Transition, journals, next_opening_time, record_file, remove_run, runs_in,
};
use crate::sys::{self, CWD, Heartbeat};
use std::collections::{HashMap, HashSet};
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

struct OpenJournal {
    dir: PathBuf,
    writer: StateWriter,
    manifest: StateWriter,
    records_written: u32,
    times_written: usize,
    has_committed: bool,
    /// The roots, and the mounts beneath each, that the manifest has.
    noted: HashSet<(Bytes, Option<u64>)>,
    anchors: HashSet<Arc<Bytes>>,
    slots: HashMap<(u32, u64), (KeptFile, Version)>,
    slots_used: u32,
    /// What files will have once they are adjusted. An atomic rule stages a link to one before that.
    adjusted: HashMap<(u32, u64), Attrs>,
    /// The mode that the directory in hand has when it is not unlocked.
    true_mode: Option<(AnchoredPath, Mode)>,
}

pub struct Journal {
    store: JournalStore,
    heartbeat: Heartbeat,
    /// Opened at the first change, so that a run which changes nothing pushes no other out.
    run: Option<OpenJournal>,
    origin: Option<(Run, RuleIdentity)>,
    counts: ChangeCounts,
}

impl Journal {
    pub fn open(
        rule: [u8; 16],
        run_info: Option<&RunInfo>,
        heartbeat: &Heartbeat,
    ) -> io::Result<Self> {
        let origin = run_info.map(|run_info| (run_info.run.clone(), run_info.rule.clone()));
        Ok(Self {
            store: JournalStore::open(rule, heartbeat)?,
            heartbeat: heartbeat.clone(),
            run: None,
            origin,
            counts: ChangeCounts::default(),
        })
    }

    fn run(&mut self) -> io::Result<&mut OpenJournal> {
        let run = match self.run.take() {
            Some(run) => run,
            None => {
                let number =
                    runs_in(&self.store.dir)?.last().map_or(1, |(last, _)| last.saturating_add(1));
                let dir = state_dir::folder(self.store.dir.join(format!("{number:06}")))?;
                let header = ManifestHeader {
                    origin: self.origin.clone(),
                    host: machine::host_name().into(),
                    home: machine::home().clone(),
                    opened: next_opening_time(),
                };
                OpenJournal {
                    manifest: Manifest::create(&dir, header)?,
                    records_written: 0,
                    times_written: 0,
                    has_committed: false,
                    noted: HashSet::new(),
                    anchors: HashSet::new(),
                    writer: StateWriter::create(&dir.join(journals::RECORDS), journals::FORMAT)?,
                    dir,
                    slots: HashMap::new(),
                    slots_used: 0,
                    adjusted: HashMap::new(),
                    true_mode: None,
                }
            }
        };
        Ok(self.run.insert(run))
    }

    /// Records what `staged` is about to do, and keeps what it displaces.
    pub fn record(&mut self, cursor: &mut Cursor, staged: &mut Staged) -> io::Result<()> {
        if matches!(staged.operation, StagedOp::Touch(_)) {
            return Ok(());
        }
        let run = self.run()?;
        let (first_record, first_slot) = (run.records_written, run.slots_used);
        let recorded =
            run.note_location(cursor, staged).and_then(|()| self.write_records(cursor, staged));
        let run = self.run()?;
        let records = first_record..run.records_written;
        let mut before = match recorded {
            Ok(before) => before,
            Err(error) => return run.void(records).and(Err(error)),
        };
        // Keeping it has moved its ctime.
        let (dir, name) = cursor.parent(&staged.at.anchored)?;
        if let (Some(before), Some(now)) =
            (&mut before, stat::look(dir, name, staged.at.tree.options())?)
        {
            before.state.stamp.ctime = now.stamp.ctime;
        }
        staged.receipt =
            Some(Box::new(JournalReceipt { records, slots: first_slot..run.slots_used, before }));
        Ok(())
    }

    /// To be called just before `staged` is committed. Commands have run since it was recorded, or
    /// the host has waited for others, so a target that has changed is recorded again.
    pub fn before_commit(&mut self, cursor: &mut Cursor, staged: &mut Staged) -> io::Result<()> {
        let Some(receipt) = &staged.receipt else { return Ok(()) };
        if !receipt.still_holds(cursor, staged)? {
            let run = self.run()?;
            run.void(receipt.records.clone())?;
            let is_shared =
                |number: &u32| run.slots.values().any(|(slot, _)| slot.number == *number);
            for number in receipt.slots.clone().filter(|number| !is_shared(number)) {
                KeptFile::new(number).remove_from(&run.dir)?;
            }
            self.record(cursor, staged)?;
            self.secure(&staged.context)?;
        }
        let run = self.run()?;
        if !std::mem::replace(&mut run.has_committed, true) {
            run.manifest.add(&ManifestRecord::Committing)?;
            staged.at.tree.heartbeat.during(|| run.manifest.flush())?;
        }
        Ok(())
    }

    /// Returns what the target holds.
    fn write_records(
        &mut self,
        cursor: &mut Cursor,
        staged: &Staged,
    ) -> io::Result<Option<Version>> {
        let (at, options) = (&staged.at, staged.at.tree.options());
        let (dir, name) = cursor.parent(&at.anchored)?;
        let mut after = match (&staged.operation, &staged.temp) {
            (StagedOp::Rename { .. }, _) => {
                return Err(io::Error::other("a rename cannot be journalled"));
            }
            (StagedOp::Respell(old), _) => {
                self.run()?.write(at, JournalEntry::Spelling(old.clone()))?;
                return version(dir, name, &at.tree, None);
            }
            (StagedOp::Adjust(meta), _) => {
                version(dir, name, &at.tree, None)?.map(|before| adjusted(before, meta, staged))
            }
            (_, Some(temp)) => version(dir, temp, &at.tree, None)?,
            (_, None) => None,
        };
        let before = stat::look(dir, name, options)?;
        let run = self.run()?;
        for after in after.iter_mut() {
            run.foresee(&staged.operation, &mut after.state);
        }
        run.true_mode =
            staged.context.true_mode(&at.anchored).map(|mode| (at.anchored.clone(), mode));
        if let Some(saved) = staged.save_as.as_ref().filter(|_| before.is_some()) {
            run.add(
                &mut Cursor::default(),
                &sibling(at, saved)?,
                version(dir, name, &at.tree, None)?,
                None,
            )?;
        }
        let over_dir = before.is_some_and(|before| before.kind.is_dir());
        if over_dir
            && matches!(staged.operation, StagedOp::Place(staged_kind) if staged_kind != StagedKind::Dir)
        {
            for listing in staged.forced_contents()?.iter().rev() {
                let dir = ResolvedPath::new(at.tree.clone(), listing.path.clone());
                staged.context.note_time(&mut Cursor::default(), dir);
                for entry in listing.readable() {
                    run.add(
                        &mut Cursor::default(),
                        &ResolvedPath::new(at.tree.clone(), listing.path.child(&entry.name)),
                        None,
                        None,
                    )?;
                }
            }
        }
        match staged.operation {
            StagedOp::Adjust(_) => {
                let before = version(dir, name, &at.tree, None)?;
                let change = Transition { before: before.clone(), slot: None, after };
                run.write(at, JournalEntry::Changed(Box::new(change))).map(|()| before)
            }
            _ => run.add(cursor, at, after, Some(staged)),
        }
    }

    /// Records the directories that were made above the roots.
    pub fn record_made(&mut self, made: &[Bytes], access: &Access) -> io::Result<()> {
        for path in made {
            let root = Root::at(path, Bytes::default(), Default::default());
            let tree = ResolvedRoot::destination(&root, access).map_err(io::Error::other)?;
            let at = ResolvedPath::new(Arc::new(tree), RelPath::ROOT);
            let after = Cursor::default()
                .parent(&at.anchored)
                .and_then(|(dir, name)| version(dir, name, &at.tree, None))?;
            self.run()?.write(
                &at,
                JournalEntry::Changed(Box::new(Transition { before: None, slot: None, after })),
            )?;
        }
        Ok(())
    }

    /// Makes what has been recorded outlast this process and, if files were kept, the machine.
    pub fn secure(&mut self, context: &ApplyContext) -> io::Result<()> {
        let Some(run) = &mut self.run else { return Ok(()) };
        let times = lock(&context.side_effects).times[run.times_written..].to_vec();
        run.times_written += times.len();
        for (dir, time) in times.iter().filter(|(dir, _)| dir.tree.options().has(Flag::Journal)) {
            run.write(dir, JournalEntry::Time(*time))?;
        }
        run.manifest.write_out()?;
        match run.slots_used {
            0 => run.writer.write_out(),
            _ => context
                .access
                .heartbeat
                .during(|| run.writer.flush().and_then(|()| record_file::flush_dir(&run.dir))),
        }
    }

    pub fn note_change(&mut self, staged: &Staged) {
        let Some(receipt) = &staged.receipt else { return };
        match (&staged.operation, &receipt.before) {
            (StagedOp::Remove, _) => self.counts.removed += 1,
            (_, None) => self.counts.installed += 1,
            (_, Some(_)) => self.counts.updated += 1,
        }
    }

    /// A change was not made, so an undo must not hold a later edit of its path against the run.
    pub fn note_failure(&mut self, staged: &Staged) {
        let (Some(run), Some(receipt)) = (&mut self.run, &staged.receipt) else { return };
        let Range { start, end } = receipt.records;
        let cursor = &mut staged.context.cursor();
        let is_untouched =
            staged.save_as.is_some() && receipt.still_holds(cursor, staged).unwrap_or(false);
        let unmade = match end - start {
            1 => start..end,
            2 if is_untouched && !has_saved(cursor, staged) => start..end,
            2 if is_untouched => end - 1..end,
            // It may have moved the file aside, or cleared part of a directory.
            _ => end..end,
        };
        if unmade != receipt.records {
            self.counts.updated += 1;
        }
        let _ = run.void(unmade);
    }
}

/// Whether the name for the saved copy has become a name of the target or, with `inplace`, has the
/// target's contents.
fn has_saved(cursor: &mut Cursor, staged: &Staged) -> bool {
    let (Ok((dir, name)), Some(saved)) = (cursor.parent(&staged.at.anchored), &staged.save_as)
    else {
        return false;
    };
    let identity = |name: &[u8]| Some(sys::lstat(dir, name).ok()??.identity());
    let contents = |name: &[u8]| Some(version(dir, name, &staged.at.tree, None).ok()??.digest);
    identity(saved) == identity(name)
        || staged.in_place.is_some() && contents(saved) == contents(name)
}

impl Drop for Journal {
    fn drop(&mut self) {
        let Some(mut run) = self.run.take() else { return };
        if self.counts == ChangeCounts::default() {
            let _ = remove_run(&run.dir);
            return;
        }
        self.heartbeat.during(|| {
            let _ = run.writer.seal().and_then(|()| run.writer.flush());
            let _ = run
                .manifest
                .add(&ManifestRecord::Closed(self.counts))
                .and_then(|()| run.manifest.flush());
            self.store.prune();
        });
    }
}

impl JournalReceipt {
    fn still_holds(&self, cursor: &mut Cursor, staged: &Staged) -> io::Result<bool> {
        let (dir, name) = cursor.parent(&staged.at.anchored)?;
        let options = staged.at.tree.options();
        let (before, now) = match (&self.before, stat::look(dir, name, options)?) {
            (Some(before), Some(now)) => (before, now),
            (before, now) => return Ok(before.is_none() && now.is_none()),
        };
        let State { kind, attrs, mtime, stamp } = &before.state;
        let same_attrs = (attrs.mode, attrs.user, attrs.group)
            == (now.attrs.mode, now.attrs.user, now.attrs.group);
        Ok(match kind {
            _ if !same_attrs || (kind, stamp.inode) != (&now.kind, now.stamp.inode) => false,
            // Nothing short of another scan tells whether a tree that `force` replaces has changed.
            Kind::Dir => !matches!(staged.operation, StagedOp::Place(_)),
            _ if *mtime != now.mtime => false,
            _ if stamp.ctime == now.stamp.ctime => true,
            // What the run does to its other names moves the ctime too.
            _ => version(dir, name, &staged.at.tree, None)?
                .is_some_and(|now| now.same_contents(before)),
        })
    }
}

impl OpenJournal {
    fn void(&mut self, records: Range<u32>) -> io::Result<()> {
        self.manifest.add(&ManifestRecord::Void(records))?;
        self.manifest.write_out()
    }

    /// Notes the root and the file system of a change, by which an undo knows that they are there.
    fn note_location(&mut self, cursor: &mut Cursor, staged: &Staged) -> io::Result<()> {
        let (root, anchored) = (staged.at.tree.full_name(), &staged.at.anchored);
        if self.noted.insert((root.clone(), None)) {
            self.manifest.add(&ManifestRecord::Root(root.clone()))?;
        }
        if self.anchors.insert(anchored.anchor.clone()) {
            let real = anchored.anchor.as_path().canonicalize()?;
            self.manifest.add(&ManifestRecord::Anchor((*anchored.anchor).clone(), real.into()))?;
        }
        let (dir, name) = cursor.parent(anchored)?;
        let holder = anchored.parent().unwrap_or_else(|| anchored.clone()).full();
        let (witness, number) = match staged.operation {
            StagedOp::Adjust(_) if sys::is_mount_point(dir, name) => (anchored.full(), u64::MAX),
            _ => (holder.clone(), sys::mount_number(dir)?),
        };
        // Roots that are files share the witness of their directory.
        let scope =
            if staged.at.path.is_empty() || number == u64::MAX { witness.clone() } else { root };
        if self.noted.insert((scope, Some(number))) {
            self.manifest
                .add(&ManifestRecord::Mount(witness.clone(), mount_holding(witness.as_path())?))?;
        }
        Ok(())
    }

    /// Gives a new name of a file the attributes that this run sets through another.
    fn foresee(&mut self, operation: &StagedOp, after: &mut State) {
        let file = after.stamp.identity();
        match (operation, self.adjusted.get(&file)) {
            (StagedOp::Adjust(_), _) => _ = self.adjusted.insert(file, after.attrs.clone()),
            (StagedOp::Place(StagedKind::Alias), Some(attrs)) => after.attrs = attrs.clone(),
            _ => {}
        }
    }

    fn write(&mut self, at: &ResolvedPath, mut entry: JournalEntry) -> io::Result<()> {
        if let (JournalEntry::Changed(change), Some((_, mode))) =
            (&mut entry, self.true_mode.as_ref().filter(|(dir, _)| *dir == at.anchored))
        {
            for before in change.before.iter_mut() {
                before.state.attrs.mode = *mode;
            }
        }
        let (root, path) = at.tree.without_links(&at.path);
        self.writer.add(&JournalRecord { root, path, entry })?;
        self.records_written += 1;
        Ok(())
    }

    /// Records that what is at `at` gives way to `after`, and returns the former.
    fn add(
        &mut self,
        cursor: &mut Cursor,
        at: &ResolvedPath,
        after: Option<Version>,
        change: Option<&Staged>,
    ) -> io::Result<Option<Version>> {
        let (dir, name) = cursor.parent(&at.anchored)?;
        let mut before = version(dir, name, &at.tree, None)?;
        // Without its ACL, what comes back could be open to more than it was.
        if let Some(before) = before.as_mut().filter(|before| before.state.attrs.xattrs.is_none()) {
            before.state.attrs.xattrs = xattrs::read(dir, name, at.tree.options()).ok();
        }
        let slot = match before.as_ref().filter(|before| before.state.kind.size().is_some()) {
            None => None,
            Some(before) => Some(match self.slots.get(&before.state.stamp.identity()) {
                Some((slot, first)) if first.same_contents(before) => *slot,
                _ => {
                    let slot = KeptFile::new(self.slots_used);
                    let (path, old_inode) =
                        (slot.path_in(&self.dir), OldInode::after(change, &before.state));
                    backups::keep(dir, name, path.as_path(), old_inode, &at.tree.heartbeat)?;
                    self.slots_used += 1;
                    if old_inode == OldInode::StillNamed {
                        // It fails on another file system, and the copy then comes back alone.
                        let _ = sys::link(dir, name, CWD, &slot.link_in(&self.dir));
                    }
                    if before.state.is_hard_linked() {
                        self.slots.insert(before.state.stamp.identity(), (slot, before.clone()));
                    }
                    slot
                }
            }),
        };
        let transition = Transition { before: before.clone(), slot, after };
        self.write(at, JournalEntry::Changed(Box::new(transition))).map(|()| before)
    }
}

/// The path called `name` beside `at`.
fn sibling(at: &ResolvedPath, name: &Name) -> io::Result<ResolvedPath> {
    if let Some(dir) = at.path.parent() {
        return Ok(ResolvedPath::new(at.tree.clone(), dir.child(name)));
    }
    let root = Root {
        rest: at.tree.root.rest.parent().unwrap_or_default().child(name),
        source: Bytes::default(),
        ..at.tree.root.clone()
    };
    let tree = at.tree.beside(&root)?;
    Ok(ResolvedPath::new(Arc::new(tree), RelPath::ROOT))
}

/// What `version` will be once it has `meta`.
fn adjusted(mut version: Version, meta: &Meta, staged: &Staged) -> Version {
    let (attrs, options) = (&mut version.state.attrs, staged.at.tree.options());
    let volume = staged.context.prober.volume(&staged.at.anchored, options);
    let keeps = volume.map_or(Capabilities::ASSUMED, |volume| volume.keeps);
    attrs.mode = keeps.blend(meta.mode.unwrap_or(attrs.mode), attrs.mode);
    for (role, wanted, owner) in
        [(Role::User, meta.user, &mut attrs.user), (Role::Group, meta.group, &mut attrs.group)]
    {
        match wanted.map(|wanted| {
            accounts::resolve(role, wanted, options)
                .filter(|resolved| resolved == owner || keeps.only_owner(role).is_none())
        }) {
            Some(Some(resolved)) => *owner = resolved,
            Some(None) if meta.mode.is_some() => attrs.mode = attrs.mode.without_setid(role),
            _ => {}
        }
    }
    if meta.xattrs.is_some() && options.has(Flag::Xattrs) {
        attrs.xattrs =
            meta.xattrs.as_ref().map(|xattrs| keeps.kept_attributes(xattrs).without(SELINUX_LABEL));
    }
    version
}
