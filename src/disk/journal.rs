//! The journal of a rule's run: what each path held before and after, written before the change.

use super::commit::version;
use super::cursor::Cursor;
use super::ground::{Ground, Located};
use super::site::{Fence, Site, Spot};
use super::stage::{Deed, Shape, Staged};
use super::state::{self, Format, Lock, Writer};
use super::vault::{self, Kept};
use super::{accounts, machine};
use crate::job::{Flag, Root};
use crate::tree::{Attrs, Bytes, Meta, Mode, Name, RelPath, Role, State, Time, Version, lock};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub const FORMAT: Format = Format { tag: *b"jrnl", version: 1 };
pub const RECORDS: &str = "records";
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
    pub fn exists(rule: &str) -> bool {
        machine::state_dir().join("journal").join(rule).exists()
    }

    pub fn open(rule: &str) -> io::Result<Self> {
        let dir = state::dir(Path::new("journal").join(rule))?;
        let busy = || io::Error::other("another run of this rule is using the journal");
        Ok(Self { _lock: Lock::try_take(&dir.join("lock"))?.ok_or_else(busy)?, dir })
    }

    /// The runs with their numbers, oldest first.
    pub fn runs(&self) -> io::Result<Vec<(u64, PathBuf)>> {
        let numbered = |entry: std::fs::DirEntry| {
            Some((entry.file_name().to_str()?.parse().ok()?, entry.path()))
        };
        let mut runs: Vec<_> =
            std::fs::read_dir(&self.dir)?.flatten().filter_map(numbered).collect();
        runs.sort();
        Ok(runs)
    }
}

/// The records go first: a run without them is no journal, and one without its files a false one.
pub fn remove_run(run: &Path) -> io::Result<()> {
    let _ = std::fs::remove_file(run.join(RECORDS));
    std::fs::remove_dir_all(run)
}

struct Run {
    dir: PathBuf,
    writer: Writer,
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
    changes_made: u64,
}

impl Journal {
    pub fn open(rule: &str) -> io::Result<Self> {
        Ok(Self { shelf: Shelf::open(rule)?, run: None, changes_made: 0 })
    }

    fn run(&mut self) -> io::Result<&mut Run> {
        let run = match self.run.take() {
            Some(run) => run,
            None => {
                let number =
                    self.shelf.runs()?.last().map_or(1, |(last, _)| last.saturating_add(1));
                let dir = state::dir(self.shelf.dir.join(format!("{number:06}")))?;
                Run {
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
    pub fn record(&mut self, cursor: &mut Cursor, staged: &Staged) -> io::Result<()> {
        let (at, options) = (&staged.at, staged.at.site.options());
        let (dir, name) = cursor.parent(&at.spot)?;
        let mut after = match (&staged.deed, &staged.temp) {
            (Deed::Touch(_), _) => return Ok(()),
            (Deed::Rename { .. }, _) => {
                return Err(io::Error::other("a rename cannot be journalled"));
            }
            (Deed::Adjust(meta), _) => {
                version(dir, name, options, None)?.map(|before| adjusted(before, meta, at))
            }
            (_, Some(temp)) => version(dir, temp, options, None)?,
            (_, None) => None,
        };
        let before = super::stat::look(dir, name, options)?;
        let run = self.run()?;
        after.iter_mut().for_each(|after| run.foresee(&staged.deed, &mut after.state));
        run.true_mode = lock(&staged.ground.marks)
            .unlocked
            .mode_of(&at.spot)
            .map(|mode| (at.spot.clone(), Mode::new(mode.bits())));
        if let Some(saved) = &staged.save_as {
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
            Deed::Adjust(_) => run.write(
                at,
                Entry::Changed(Box::new(Transition {
                    before: version(dir, name, options, None)?,
                    slot: None,
                    after,
                })),
            ),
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
        for (dir, time) in std::mem::take(&mut lock(&ground.marks).times) {
            run.write(&dir, Entry::Time(time))?;
        }
        match run.slots_used {
            0 => run.writer.write_out(),
            _ => run.writer.flush().and_then(|()| state::flush_dir(&run.dir)),
        }
    }

    pub fn note_change(&mut self) {
        self.changes_made += 1;
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        let Some(mut run) = self.run.take() else { return };
        if self.changes_made == 0 {
            let _ = remove_run(&run.dir);
            return;
        }
        let _ = run.writer.seal().and_then(|()| run.writer.flush());
        let runs = self.shelf.runs().unwrap_or_default();
        runs.iter().rev().skip(RUNS_KEPT).for_each(|(_, old)| _ = remove_run(old));
    }
}

impl Run {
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
        self.writer.add(&Record { root, path: at.path.clone(), entry })
    }

    /// Records that what is at `at` gives way to `after`.
    fn add(&mut self, cursor: &mut Cursor, at: &Located, after: Option<Version>) -> io::Result<()> {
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
        self.write(at, Entry::Changed(Box::new(Transition { before, slot, after })))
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
