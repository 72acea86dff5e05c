//! Keeps trees watched as they change, and turns events into changed paths.

use super::burst::{Burst, ChangedTrees, Pace, TreePath};
use super::guard::SourceGuard;
use super::snapshot::{Difference, Snapshot};
use super::tree::{Tree, TreeToWatch, WatchAdder};
use super::watches::Watches;
use crate::fs::gitignore::governed_dir;
use crate::fs::scan::Visitor;
use crate::fs::{Cursor, temp};
use crate::job::{Extent, Focus, Scope, TreeId, WatchDepth};
use crate::model::{Bytes, Found, RelPath, lock};
use crate::sys::{self, CWD, FileEvent, Interest, Links, NoEvents, Notifier, Readiness};
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// Scans come this often, or so rarely that they take a twentieth of the time.
const SCAN_INTERVAL: Duration = Duration::from_secs(1);

/// Why changes are found later, or at more cost, than they could be.
#[derive(Debug, thiserror::Error)]
pub enum WatchWarning {
    #[error("scanning for changes, since {0}")]
    NoEvents(NoEvents),
    #[error(
        "scanning for changes, since other machines' writes to {0} give no events; watch where the files are stored"
    )]
    SharedFileSystem(Bytes),
    #[error("comparing everything, since events were lost; raise fs.inotify.max_queued_events")]
    Overflow,
}

pub struct Watcher {
    trees: Vec<Tree>,
    watches: Option<Watches>,
    burst: Burst,
    next_scan: Option<Instant>,
    /// The files that this program writes its output to, by device and inode.
    own_files: Vec<(u64, u64)>,
    /// What has come of the events so far, until it is asked for.
    renewed: BTreeSet<TreeId>,
    warnings: Vec<WatchWarning>,
    warned_of: HashSet<std::mem::Discriminant<WatchWarning>>,
}

impl Watcher {
    /// Every change from the moment that this returns is reported.
    pub fn new(trees: Vec<TreeToWatch>, pace: Pace, own_files: Vec<(u64, u64)>) -> Self {
        let tree = |given| {
            let (gitignore, mounts, closed_dirs, snapshot, dir_attrs) = Default::default();
            Tree { given, gitignore, mounts, closed_dirs, snapshot, dir_attrs }
        };
        let (renewed, warnings, warned_of) = Default::default();
        let mut watcher = Self {
            trees: trees.into_iter().map(tree).collect(),
            watches: None,
            burst: Burst::new(pace),
            next_scan: None,
            own_files,
            renewed,
            warnings,
            warned_of,
        };
        match Notifier::new() {
            Ok(notifier) => watcher.watches = Some(Watches::new(notifier)),
            Err(why) => watcher.warn(WatchWarning::NoEvents(why)),
        }
        for tree in watcher.ids() {
            watcher.watch(tree, &Focus::WHOLE);
        }
        watcher.burst.take_all(Instant::now());
        watcher
    }

    pub fn ids(&self) -> impl Iterator<Item = TreeId> + use<> {
        (0..self.trees.len() as u32).map(TreeId)
    }

    fn warn(&mut self, warning: WatchWarning) {
        if self.warned_of.insert(std::mem::discriminant(&warning)) {
            self.warnings.push(warning);
        }
    }

    /// Watches what is in focus as it is now, in place of what was there.
    fn watch(&mut self, id: TreeId, focus: &Focus) {
        let (tree, mut released) = (&mut self.trees[id.index()], Vec::new());
        for (top, _) in focus.paths().filter(|(_, extent)| *extent == Extent::Tree) {
            tree.mounts.retain(|mount| mount.beneath(&top).is_none());
            tree.closed_dirs.retain(|dir| dir.beneath(&top).is_none());
            tree.dir_attrs.retain(|dir, _| dir.beneath(&top).is_none());
            released.extend(self.watches.iter_mut().flat_map(|it| it.release(id, &top)));
        }
        if focus.is_whole() {
            tree.read_gitignore();
        }
        let watches = Mutex::new(self.watches.as_mut().ok_or(NoEvents::Unsupported));
        let adder = WatchAdder {
            id,
            tree,
            watches,
            mounts: Mutex::default(),
            closed_dirs: Mutex::default(),
        };
        let is_dir = || {
            tree.scan().look(&mut Cursor::default(), &RelPath::ROOT).is_some_and(|top| top.is_dir())
        };
        if focus.is_whole() {
            adder.add_ways(&RelPath::ROOT, Interest::Names);
            if !is_dir() || !tree.enters(&RelPath::ROOT) {
                adder.add_ways(&RelPath::ROOT, Interest::Everything);
            }
        }
        if is_dir() && adder.enter(&RelPath::ROOT) {
            tree.scan().within(Some(focus)).walk(&RelPath::ROOT, &adder);
        }
        let [mounts, closed_dirs] =
            [&adder.mounts, &adder.closed_dirs].map(|it| std::mem::take(&mut *lock(it)));
        let failure =
            std::mem::replace(&mut *lock(&adder.watches), Err(NoEvents::Unsupported)).err();
        let mut places = mounts.iter().chain(focus.is_whole().then_some(const { &RelPath::ROOT }));
        let shared = places.find_map(|path| {
            let name = tree.full_name(path);
            (name.as_path().exists() && sys::may_be_shared(name.as_path())).then_some(name)
        });
        if focus.is_whole() || !mounts.is_empty() {
            self.renewed.insert(id);
        }
        tree.mounts.extend(mounts);
        tree.closed_dirs.extend(closed_dirs);
        if let Some(watches) = &mut self.watches {
            // Other programs need watches too, and a part of a tree is of no use.
            released.extend(failure.iter().flat_map(|_| watches.release(id, &RelPath::ROOT)));
            watches.sweep(released);
        }
        match (failure.map(WatchWarning::NoEvents)).or(shared.map(WatchWarning::SharedFileSystem)) {
            Some(why) => self.begin_scanning(id, why),
            None if focus.is_whole() => self.trees[id.index()].snapshot = None,
            None => {}
        }
    }

    fn begin_scanning(&mut self, id: TreeId, why: WatchWarning) {
        self.warn(why);
        if self.trees[id.index()].snapshot.is_none() {
            self.trees[id.index()].snapshot = Some(Snapshot::default());
            self.scan(id);
            self.next_scan.get_or_insert(Instant::now() + SCAN_INTERVAL);
            // The first snapshot cannot show what changed while the watches were given up.
            self.burst.change((id, RelPath::ROOT), Extent::Tree, Instant::now());
        }
    }

    fn scan(&mut self, id: TreeId) -> Vec<Difference> {
        let tree = &mut self.trees[id.index()];
        if tree.snapshot.is_none() {
            return Vec::new();
        }
        tree.read_gitignore();
        let top = tree.scan().look(&mut Cursor::default(), &RelPath::ROOT);
        let listings = match top.as_ref().is_some_and(Found::is_dir) && tree.enters(&RelPath::ROOT)
        {
            true => tree.scan().collect(&RelPath::ROOT, |dir| tree.enters(dir)),
            false => Vec::new(),
        };
        tree.snapshot
            .iter_mut()
            .zip([listings])
            .flat_map(|(it, all)| it.update(top.as_ref(), all))
            .collect()
    }

    fn scan_all(&mut self) {
        /// A file that was written more lately than this, in nanoseconds, may not be finished.
        const FRESH: i128 = 200_000_000;
        let started = Instant::now();
        for id in self.ids() {
            let scanned_at = sys::now().in_nanos();
            for difference in self.scan(id) {
                let (Difference::Changed(path, _) | Difference::Removed(path)) = &difference;
                let (at, now) = ((id, path.clone()), Instant::now());
                self.renewed.extend(path.is_empty().then_some(id));
                match difference {
                    _ if self.is_ignored(&at) => {}
                    Difference::Changed(_, Some(time))
                        if (time.in_nanos() - scanned_at).abs() < FRESH =>
                    {
                        self.burst.write(at, now)
                    }
                    Difference::Changed(..) => self.burst.replace(at, now),
                    Difference::Removed(_) => self.burst.remove(at, now),
                }
            }
        }
        let is_needed = self.trees.iter().any(|tree| tree.snapshot.is_some());
        self.next_scan =
            is_needed.then(|| Instant::now() + SCAN_INTERVAL.max(started.elapsed() * 20));
    }

    /// Watches the tree afresh, and reports all of it as changed.
    pub fn renew(&mut self, id: TreeId) {
        self.watch(id, &Focus::WHOLE);
        self.burst.change((id, RelPath::ROOT), Extent::Tree, Instant::now());
    }

    /// Takes in events until there are some, `others` has something to read, or it is time.
    pub fn wait(&mut self, others: &[BorrowedFd<'_>], until: Option<Instant>) -> io::Result<()> {
        let until = [until, self.burst.deadline(), self.next_scan].into_iter().flatten().min();
        let time = until.map_or(Duration::from_secs(86_400), |until| {
            until.saturating_duration_since(Instant::now())
        });
        let mounts = match &mut self.watches {
            Some(watches) => watches.notifier.wait(others, time)?,
            None => sys::poll(others, Readiness::Readable, time).map(|_| Vec::new())?,
        };
        self.read_events()?;
        for id in self.ids().filter(|_| !mounts.is_empty()) {
            if mounts.iter().any(|mount| self.is_concerned(id, mount)) {
                self.renew(id);
            }
        }
        if self.next_scan.is_some_and(|time| time <= Instant::now()) {
            self.scan_all();
        }
        Ok(())
    }

    /// Whether a mount at this place changes what the tree has.
    fn is_concerned(&self, id: TreeId, mount: &Bytes) -> bool {
        let name = self.trees[id.index()].full_name(&RelPath::ROOT);
        let real = name.as_path().canonicalize().or_else(|_| std::path::absolute(name.as_path()));
        let Ok(real) = real else { return false };
        let within = mount.as_path().strip_prefix(&real).ok();
        let within = within.and_then(|path| RelPath::lenient(&Bytes::from(path.to_owned())).ok());
        let is_watched = |dir| self.watches.as_ref().is_some_and(|it| it.has_dir(&(id, dir)));
        real.starts_with(mount.as_path()) || within.is_some_and(is_watched)
    }

    fn read_events(&mut self) -> io::Result<()> {
        let Some(watches) = &self.watches else { return Ok(()) };
        let (mut events, mut has_overflown) = (Vec::new(), false);
        for (watch, event, name) in watches.notifier.read()? {
            has_overflown |= event == FileEvent::Overflow;
            if !temp::is_private(&name) {
                events.extend(watches.paths_of(watch, &name).into_iter().map(|at| (at, event)));
            }
        }
        let mut to_watch = BTreeMap::<TreeId, Focus>::new();
        for (at, event) in events {
            if let Some(top) = self.take_event(&at, event) {
                to_watch.entry(at.0).or_default().add(&top, Extent::Tree);
            }
        }
        if has_overflown {
            self.warn(WatchWarning::Overflow);
            self.ids().for_each(|id| self.renew(id));
            return Ok(());
        }
        for (id, focus) in to_watch {
            // A tree that has given up its watches tries again only when it is renewed.
            let has_watches =
                self.watches.as_ref().is_some_and(|it| it.has_dir(&(id, RelPath::ROOT)));
            if has_watches || focus.is_whole() {
                self.watch(id, &focus);
            }
        }
        Ok(())
    }

    fn is_ignored(&self, (id, path): &TreePath) -> bool {
        let tree = &self.trees[id.index()];
        let found = sys::lstat(CWD, &tree.full_name(path)).ok().flatten();

        let is_dir = found.is_some_and(|found| found.is_dir());
        found.is_some_and(|found| self.own_files.contains(&found.identity()))
            || Scope::new(&tree.given.filter, &tree.given.root.root).hides(path)
                == Some(Found::Excepted)
            || tree
                .gitignore
                .as_ref()
                .is_some_and(|it| it.hides(path, is_dir) == Some(Found::Excepted))
    }

    /// Returns the path beneath which the watches have to be made anew, if there is one.
    fn take_event(&mut self, at: &TreePath, event: FileEvent) -> Option<RelPath> {
        let tree = &mut self.trees[at.0.index()];
        if let Some(dir) = governed_dir(&at.1).filter(|_| tree.gitignore.is_some()) {
            if matches!(event, FileEvent::Written | FileEvent::Created) {
                self.burst.write(at.clone(), Instant::now());
                return None;
            }
            if event == FileEvent::Attributes && self.burst.is_being_written(at) {
                return None;
            }
            tree.read_gitignore();
            self.burst.close(at.clone(), Instant::now());
            self.burst.change((at.0, dir.clone()), Extent::Tree, Instant::now());
            return Some(dir);
        }
        if self.is_ignored(at) {
            return None;
        }
        let (tree, now) = (&mut self.trees[at.0.index()], Instant::now());
        let found = sys::stat(CWD, &tree.full_name(&at.1), tree.links()).ok().flatten();
        let is_dir = found.is_some_and(|found| found.is_dir());
        let has_watch = self.watches.as_ref().is_some_and(|watches| watches.has_dir(at));
        let is_watched = has_watch && !tree.closed_dirs.contains(&at.1);
        let is_about_name =
            matches!(event, FileEvent::Created | FileEvent::MovedIn | FileEvent::Removed);
        // Its removal is an event of its own. A file that never had a name, as a probe, ends here too.
        let is_moot = found.is_none() && event != FileEvent::WatchEnded;
        let only_names =
            tree.given.depth == WatchDepth::Matches && !self.burst.is_being_written(at);
        if !is_about_name && (is_moot || only_names) {
            return None;
        }
        let is_new_file = found.is_some_and(|it| it.file_type().is_file() && it.links() == 1);
        match event {
            FileEvent::Created if is_new_file => self.burst.write(at.clone(), now),
            FileEvent::Created | FileEvent::MovedIn => self.burst.replace(at.clone(), now),
            FileEvent::Removed | FileEvent::WatchEnded => self.burst.remove(at.clone(), now),
            FileEvent::Written | FileEvent::Attributes if is_watched => {
                if !tree.has_only_new_times(&at.1) {
                    self.burst.change(at.clone(), Extent::Entry, now)
                }
            }
            FileEvent::Written if !is_dir => self.burst.write(at.clone(), now),
            FileEvent::Closed => self.burst.close(at.clone(), now),
            FileEvent::Attributes if self.burst.is_being_written(at) => {}
            _ => self.burst.change(at.clone(), Extent::Tree, now),
        }

        let may_have_watches =
            is_dir || has_watch || at.1.is_empty() || tree.links() == Links::Follow;
        // A directory that could not be read may be readable now.
        let is_new = is_about_name || event == FileEvent::WatchEnded || is_dir && !is_watched;
        (may_have_watches && is_new).then(|| at.1.clone())
    }

    /// The changes that have settled.
    pub fn take_changes(&mut self) -> ChangedTrees {
        let mut changed = self.burst.take(Instant::now());
        // A `.gitignore` whose writer never closes it has held up its directory until now.
        for (tree, focus) in &mut changed {
            if self.trees[tree.index()].gitignore.is_some() {
                let dirs: Vec<_> =
                    focus.paths().filter_map(|(path, _)| governed_dir(&path)).collect();
                for dir in dirs {
                    focus.add(&dir, Extent::Tree);
                }
            }
        }
        changed
    }

    /// The changes up to now, settled or not, but for files that are being written.
    pub fn flush(&mut self) -> io::Result<ChangedTrees> {
        self.read_events()?;
        self.scan_all();
        Ok(self.burst.take_all(Instant::now()))
    }

    pub fn unsettled(&self) -> impl Iterator<Item = &TreePath> {
        self.burst.unsettled(Instant::now())
    }

    /// The trees with changes that have yet to settle.
    pub fn trees_with_changes(&self) -> impl Iterator<Item = TreeId> {
        self.burst.trees()
    }

    /// The tree's name in the rule.
    pub fn name(&self, tree: TreeId) -> &Bytes {
        &self.trees[tree.index()].given.root.root.source
    }

    /// Keeps what the watcher before this one knew: who is writing, and what it has warned of.
    pub fn take_over_from(&mut self, old: Self) {
        self.warnings.retain(|it| !old.warned_of.contains(&std::mem::discriminant(it)));
        for (tree, path) in old.unsettled() {
            for same in self.ids() {
                if self.name(same) == old.name(*tree) {
                    self.burst.write((same, path.clone()), Instant::now());
                }
            }
        }
        self.warned_of.extend(old.warned_of);
    }

    /// The trees whose roots or mounts may have changed since this was last asked.
    pub fn take_renewed(&mut self) -> BTreeSet<TreeId> {
        std::mem::take(&mut self.renewed)
    }

    pub fn take_warnings(&mut self) -> Vec<WatchWarning> {
        std::mem::take(&mut self.warnings)
    }

    /// The tree as it is now.
    pub fn guard(&self, id: TreeId) -> SourceGuard {
        let tree = &self.trees[id.index()];
        let mounts = tree.mounts.iter().map(|path| tree.full_name(path));
        SourceGuard::observe(tree.full_name(&RelPath::ROOT), mounts)
    }
}
