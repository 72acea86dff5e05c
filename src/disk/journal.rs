//! The journal of a rule's run: what each path held before and after, written before the change.

use super::commit::version;
use super::cursor::Cursor;
use super::ground::{Ground, Located};
use super::manifest::{Header, Manifest, Note};
use super::mounts::{self, Mount};
use super::site::{Fence, Site, Spot};
use super::stage::{Deed, Shape, Staged};
use super::state::{self, Format, Lock, Writer};
use super::vault::{self, Kept};
use super::{accounts, machine, pulse, stat};
use crate::job::{self, ChangeCounts, Flag, Root, RuleContext, RuleIdentity, UndoProgress};
use crate::tree::{
    Attrs, Bytes, Kind, Meta, Mode, Name, RelPath, Role, State, Time, Version, hex, lock,
};
use serde::{Deserialize, Serialize};
use std::collections::{HashMap, HashSet};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

pub const FORMAT: Format = Format { tag: *b"jrnl", version: 1 };
pub const RECORDS: &str = "records";
pub const FOLDER: &str = "journal";
const RUNS_KEPT: usize = 5;

/// A displaced file, kept beside the records under its number.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Slot {
    pub number: u32,
    /// It is the old inode itself and has other names still, through which it may rightly change.
    pub shared: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Transition {
    pub before: Option<Version>,
    pub slot: Option<Slot>,
    pub after: Option<Version>,
}

impl Slot {
    pub fn path_in(self, journal: &Path) -> Bytes {
        journal.join(self.number.to_string()).into()
    }
}

impl Transition {
    /// Whether only attributes changed, on an inode that stayed.
    pub fn is_in_place(&self) -> bool {
        let (Some(before), Some(after), None) = (&self.before, &self.after, self.slot) else {
            return false;
        };
        before.same_contents(after) && !before.state.kind.is_link()
    }
}

#[derive(Serialize, Deserialize)]
pub enum Entry {
    Changed(Box<Transition>),
    /// The time that a directory or link had.
    Time(Time),
}

#[derive(Serialize, Deserialize)]
pub struct Record {
    pub root: Root,
    pub path: RelPath,
    pub entry: Entry,
}

/// A rule's journals, locked against other runs of the rule.
pub struct Shelf {
    dir: PathBuf,
    _lock: Lock,
}

impl Shelf {
    /// Waits a little for the lock: a server whose client has gone needs a moment to notice.
    pub fn open(rule: [u8; 16]) -> io::Result<Self> {
        let (dir, started) = (state::dir(Path::new(FOLDER).join(hex(&rule)))?, Instant::now());
        loop {
            if let Some(lock) = Lock::try_take(&dir.join("lock"))? {
                return Ok(Self { dir, _lock: lock });
            }
            if started.elapsed() > Duration::from_secs(3) {
                return Err(io::Error::other("another run of this rule is using the journal"));
            }
            pulse::beat()?;
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// Removes all but the last runs that can be undone, and the last that have been.
    fn prune(&self) {
        let (mut live, mut undone) = (0, 0);
        for (_, dir) in runs_in(&self.dir).unwrap_or_default().iter().rev() {
            let count = match Manifest::read(dir) {
                Ok(manifest) if manifest.undo == UndoProgress::Finished => &mut undone,
                Ok(manifest) if manifest.is_stillborn() => &mut { RUNS_KEPT },
                _ => &mut live,
            };
            *count += 1;
            if *count > RUNS_KEPT {
                let _ = remove_run(dir);
            }
        }
    }
}

/// The journals in a rule's folder with their numbers, oldest first.
pub fn runs_in(dir: &Path) -> io::Result<Vec<(u64, PathBuf)>> {
    let numbered =
        |entry: std::fs::DirEntry| Some((entry.file_name().to_str()?.parse().ok()?, entry.path()));
    let mut runs: Vec<_> = std::fs::read_dir(dir)?.flatten().filter_map(numbered).collect();
    runs.sort();
    Ok(runs)
}

/// The time, or just after the last journal's if the clock has been set back since.
fn next_opening_time() -> Time {
    let marker = machine::state_dir().join(FOLDER).join("latest");
    let last = marker.metadata().and_then(|meta| meta.modified());
    let time =
        last.map_or(UNIX_EPOCH, |last| last + Duration::from_micros(1)).max(SystemTime::now());
    let _ = std::fs::File::create(marker).and_then(|marker| marker.set_modified(time));
    let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    Time { seconds: since.as_secs() as i64, nanos: since.subsec_nanos() }
}

/// What a journal has recorded of one staged change.
pub struct Receipt {
    records: Range<u32>,
    slots: Range<u32>,
    /// The target as it was recorded, and as it looked once it was kept.
    before: Option<Version>,
}

/// The records go first: a run without them is no journal, and one without its files a false one.
pub fn remove_run(run: &Path) -> io::Result<()> {
    let _ = std::fs::remove_file(run.join(RECORDS));
    std::fs::remove_dir_all(run)
}

struct Run {
    dir: PathBuf,
    writer: Writer,
    manifest: Writer,
    records_written: u32,
    times_written: usize,
    has_committed: bool,
    /// The roots, and the mounts beneath each, that the manifest has.
    noted: HashSet<(Bytes, Option<u64>)>,
    slots: HashMap<(u32, u64), (Slot, Version)>,
    slots_used: u32,
    /// What files will have once they are adjusted. An atomic rule stages a link to one before that.
    adjusted: HashMap<(u32, u64), Attrs>,
    /// The mode that the directory in hand has when it is not unlocked.
    true_mode: Option<(Spot, Mode)>,
}

pub struct Journal {
    shelf: Shelf,
    /// Opened at the first change, so that a run which changes nothing pushes no other out.
    run: Option<Run>,
    origin: Option<(job::Run, RuleIdentity)>,
    counts: ChangeCounts,
}

impl Journal {
    pub fn open(rule: [u8; 16], context: Option<&RuleContext>) -> io::Result<Self> {
        let origin = context.map(|context| (context.run.clone(), context.rule.clone()));
        Ok(Self { shelf: Shelf::open(rule)?, run: None, origin, counts: ChangeCounts::default() })
    }

    fn run(&mut self) -> io::Result<&mut Run> {
        let run = match self.run.take() {
            Some(run) => run,
            None => {
                let number =
                    runs_in(&self.shelf.dir)?.last().map_or(1, |(last, _)| last.saturating_add(1));
                let dir = state::dir(self.shelf.dir.join(format!("{number:06}")))?;
                let header = Header {
                    origin: self.origin.clone(),
                    host: machine::host_name().into(),
                    home: machine::home().clone(),
                    opened: next_opening_time(),
                };
                Run {
                    manifest: Manifest::create(&dir, header)?,
                    records_written: 0,
                    times_written: 0,
                    has_committed: false,
                    noted: HashSet::new(),
                    writer: Writer::create(&dir.join(RECORDS), FORMAT)?,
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
        if matches!(staged.deed, Deed::Touch(_)) {
            return Ok(());
        }
        let run = self.run()?;
        let (first_record, first_slot) = (run.records_written, run.slots_used);
        let recorded =
            run.note_whereabouts(cursor, staged).and_then(|()| self.write_records(cursor, staged));
        let run = self.run()?;
        let records = first_record..run.records_written;
        let mut before = match recorded {
            Ok(before) => before,
            Err(error) => return run.void(records).and(Err(error)),
        };
        // Keeping it has moved its ctime.
        let (dir, name) = cursor.parent(&staged.at.spot)?;
        if let (Some(before), Some(now)) =
            (&mut before, stat::look(dir, name, staged.at.site.options())?)
        {
            before.state.stamp.ctime = now.stamp.ctime;
        }
        staged.receipt =
            Some(Box::new(Receipt { records, slots: first_slot..run.slots_used, before }));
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
                std::fs::remove_file(run.dir.join(number.to_string()))?;
            }
            self.record(cursor, staged)?;
            self.secure(&staged.ground)?;
        }
        let run = self.run()?;
        if !std::mem::replace(&mut run.has_committed, true) {
            run.manifest.add(&Note::Committing)?;
            run.manifest.flush()?;
        }
        Ok(())
    }

    /// Returns what the target holds.
    fn write_records(
        &mut self,
        cursor: &mut Cursor,
        staged: &Staged,
    ) -> io::Result<Option<Version>> {
        let (at, options) = (&staged.at, staged.at.site.options());
        let (dir, name) = cursor.parent(&at.spot)?;
        let mut after = match (&staged.deed, &staged.temp) {
            (Deed::Rename { .. }, _) => {
                return Err(io::Error::other("a rename cannot be journalled"));
            }
            (Deed::Adjust(meta), _) => {
                version(dir, name, options, None)?.map(|before| adjusted(before, meta, at))
            }
            (_, Some(temp)) => version(dir, temp, options, None)?,
            (_, None) => None,
        };
        let before = stat::look(dir, name, options)?;
        let run = self.run()?;
        after.iter_mut().for_each(|after| run.foresee(&staged.deed, &mut after.state));
        run.true_mode = staged.ground.true_mode(&at.spot).map(|mode| (at.spot.clone(), mode));
        if let Some(saved) = staged.save_as.as_ref().filter(|_| before.is_some()) {
            run.add(
                &mut Cursor::default(),
                &sibling(at, saved)?,
                version(dir, name, options, None)?,
            )?;
        }
        let over_dir = before.is_some_and(|before| before.kind.is_dir());
        if over_dir && matches!(staged.deed, Deed::Place(shape) if shape != Shape::Dir) {
            for listing in staged.doomed_by_force()?.iter().rev() {
                let dir = Located::new(at.site.clone(), listing.path.clone());
                staged.ground.note_time(&mut Cursor::default(), dir);
                for entry in listing.readable() {
                    run.add(
                        &mut Cursor::default(),
                        &Located::new(at.site.clone(), listing.path.child(&entry.name)),
                        None,
                    )?;
                }
            }
        }
        match staged.deed {
            Deed::Adjust(_) => {
                let before = version(dir, name, options, None)?;
                let change = Transition { before: before.clone(), slot: None, after };
                run.write(at, Entry::Changed(Box::new(change))).map(|()| before)
            }
            _ => run.add(cursor, at, after),
        }
    }

    /// Records the directories that were made above the roots.
    pub fn record_made(&mut self, made: &[Bytes]) -> io::Result<()> {
        for path in made {
            let root = Root::at(path, Bytes::default(), Default::default());
            let site = Site::destination(&root, &Fence::default()).map_err(io::Error::other)?;
            let at = Located::new(Arc::new(site), RelPath::ROOT);
            let after = Cursor::default()
                .parent(&at.spot)
                .and_then(|(dir, name)| version(dir, name, at.site.options(), None))?;
            self.run()?.write(
                &at,
                Entry::Changed(Box::new(Transition { before: None, slot: None, after })),
            )?;
        }
        Ok(())
    }

    /// Makes what has been recorded outlast this process and, if files were kept, the machine.
    pub fn secure(&mut self, ground: &Ground) -> io::Result<()> {
        let Some(run) = &mut self.run else { return Ok(()) };
        let times = lock(&ground.marks).times[run.times_written..].to_vec();
        run.times_written += times.len();
        for (dir, time) in times.iter().filter(|(dir, _)| dir.site.options().has(Flag::Journal)) {
            run.write(dir, Entry::Time(*time))?;
        }
        run.manifest.write_out()?;
        match run.slots_used {
            0 => run.writer.write_out(),
            _ => run.writer.flush().and_then(|()| state::flush_dir(&run.dir)),
        }
    }

    pub fn note_change(&mut self, staged: &Staged) {
        let Some(receipt) = &staged.receipt else { return };
        match (&staged.deed, &receipt.before) {
            (Deed::Remove, _) => self.counts.removed += 1,
            (_, None) => self.counts.installed += 1,
            (_, Some(_)) => self.counts.updated += 1,
        }
    }

    /// A change was not made, so an undo must not hold a later edit of its path against the run.
    pub fn note_failure(&mut self, staged: &Staged) {
        let (Some(run), Some(receipt)) = (&mut self.run, &staged.receipt) else { return };
        match receipt.records.len() {
            1 => _ = run.void(receipt.records.clone()),
            // It may have saved a copy, or cleared part of a directory.
            _ => self.counts.updated += 1,
        }
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        let Some(mut run) = self.run.take() else { return };
        if self.counts == ChangeCounts::default() {
            let _ = remove_run(&run.dir);
            return;
        }
        let _ = run.writer.seal().and_then(|()| run.writer.flush());
        let _ = run.manifest.add(&Note::Closed(self.counts)).and_then(|()| run.manifest.flush());
        self.shelf.prune();
    }
}

impl Receipt {
    fn still_holds(&self, cursor: &mut Cursor, staged: &Staged) -> io::Result<bool> {
        let (dir, name) = cursor.parent(&staged.at.spot)?;
        let options = staged.at.site.options();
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
            Kind::Dir => !matches!(staged.deed, Deed::Place(_)),
            _ if *mtime != now.mtime => false,
            _ if stamp.ctime == now.stamp.ctime => true,
            // What the run does to its other names moves the ctime too.
            _ => version(dir, name, options, None)?.is_some_and(|now| now.same_contents(before)),
        })
    }
}

impl Run {
    fn void(&mut self, records: Range<u32>) -> io::Result<()> {
        self.manifest.add(&Note::Void(records))?;
        self.manifest.write_out()
    }

    /// Notes the root and the file system of a change, by which an undo knows that they are there.
    fn note_whereabouts(&mut self, cursor: &mut Cursor, staged: &Staged) -> io::Result<()> {
        let (root, spot) = (staged.at.site.full_name(), &staged.at.spot);
        if self.noted.insert((root.clone(), None)) {
            self.manifest.add(&Note::Root(root.clone()))?;
        }
        let (dir, name) = cursor.parent(spot)?;
        let holder = spot.parent().unwrap_or_else(|| spot.clone()).full();
        let (witness, number) = match staged.deed {
            Deed::Adjust(_) if mounts::is_mount_point(dir, name) => (spot.full(), u64::MAX),
            _ => (holder.clone(), mounts::mount_number(dir)?),
        };
        // Roots that are files share the witness of their directory.
        let scope =
            if staged.at.path.is_empty() || number == u64::MAX { witness.clone() } else { root };
        if self.noted.insert((scope, Some(number))) {
            self.manifest.add(&Note::Mount(witness.clone(), Mount::holding(witness.as_path())?))?;
        }
        Ok(())
    }
    /// Gives a new name of a file the attributes that this run sets through another.
    fn foresee(&mut self, deed: &Deed, after: &mut State) {
        let file = after.stamp.identity();
        match (deed, self.adjusted.get(&file)) {
            (Deed::Adjust(_), _) => _ = self.adjusted.insert(file, after.attrs.clone()),
            (Deed::Place(Shape::Alias), Some(attrs)) => after.attrs = attrs.clone(),
            _ => {}
        }
    }

    fn write(&mut self, at: &Located, mut entry: Entry) -> io::Result<()> {
        if let (Entry::Changed(change), Some((_, mode))) =
            (&mut entry, self.true_mode.as_ref().filter(|(dir, _)| *dir == at.spot))
        {
            change.before.iter_mut().for_each(|before| before.state.attrs.mode = *mode);
        }
        let root = Root { only: Vec::new(), ..at.site.root.clone() };
        self.writer.add(&Record { root, path: at.path.clone(), entry })?;
        self.records_written += 1;
        Ok(())
    }

    /// Records that what is at `at` gives way to `after`, and returns the former.
    fn add(
        &mut self,
        cursor: &mut Cursor,
        at: &Located,
        after: Option<Version>,
    ) -> io::Result<Option<Version>> {
        let (dir, name) = cursor.parent(&at.spot)?;
        let mut before = version(dir, name, at.site.options(), None)?;
        // Without its ACL, what comes back could be open to more than it was.
        if let Some(before) = before.as_mut().filter(|before| before.state.attrs.xattrs.is_none()) {
            before.state.attrs.xattrs = super::xattrs::read(dir, name, at.site.options()).ok();
        }
        let slot = match before.as_ref().filter(|before| before.state.kind.size().is_some()) {
            None => None,
            Some(before) => Some(match self.slots.get(&before.state.stamp.identity()) {
                Some((slot, first)) if first.same_contents(before) => *slot,
                _ => {
                    let number = self.slots_used;
                    let kept = vault::keep(dir, name, &self.dir.join(number.to_string()))?;
                    self.slots_used += 1;
                    let slot = Slot {
                        number,
                        shared: kept == Kept::Linked && before.state.is_hard_linked(),
                    };
                    if before.state.is_hard_linked() {
                        self.slots.insert(before.state.stamp.identity(), (slot, before.clone()));
                    }
                    slot
                }
            }),
        };
        let change = Transition { before: before.clone(), slot, after };
        self.write(at, Entry::Changed(Box::new(change))).map(|()| before)
    }
}

/// The path called `name` beside `at`.
fn sibling(at: &Located, name: &Name) -> io::Result<Located> {
    if let Some(dir) = at.path.parent() {
        return Ok(Located::new(at.site.clone(), dir.child(name)));
    }
    let root = Root {
        rest: at.site.root.rest.parent().unwrap_or_default().child(name),
        source: Bytes::default(),
        ..at.site.root.clone()
    };
    let site = Site::destination(&root, &Fence::default()).map_err(io::Error::other)?;
    Ok(Located::new(Arc::new(site), RelPath::ROOT))
}

/// What `version` will be once it has `meta`.
fn adjusted(mut version: Version, meta: &Meta, at: &Located) -> Version {
    let (attrs, options) = (&mut version.state.attrs, at.site.options());
    attrs.mode = meta.mode.unwrap_or(attrs.mode);
    for (role, wanted, owner) in
        [(Role::User, meta.user, &mut attrs.user), (Role::Group, meta.group, &mut attrs.group)]
    {
        match wanted.map(|wanted| accounts::resolve(role, wanted, options)) {
            Some(Some(resolved)) => *owner = resolved,
            Some(None) if meta.mode.is_some() => attrs.mode = attrs.mode.without_setid(role),
            _ => {}
        }
    }
    if meta.xattrs.is_some() && options.has(Flag::Xattrs) {
        attrs.xattrs.clone_from(&meta.xattrs);
    }
    version
}

#[test]
fn a_journal_of_version_1_opens_whole() {
    let records = state::read_log(&crate::fixture("state-1/journal"), FORMAT).unwrap();
    let changes = records.into_iter().filter_map(|Record { root, path, entry }| {
        let Entry::Changed(change) = entry else { return None };
        let time = |version: Option<Version>| version.map(|version| version.state.mtime.seconds);
        let (before, after) = (time(change.before), time(change.after));
        Some(format!("{} {before:?} {after:?} {}", root.name(&path), change.slot.is_some()))
    });
    let mut changes: Vec<_> = changes.collect();
    changes.sort();
    assert_eq!(
        changes,
        [
            "u/edit Some(1000) Some(7) true",
            "u/gone Some(1000) None true",
            "u/new None Some(1000) false"
        ]
    );
}
