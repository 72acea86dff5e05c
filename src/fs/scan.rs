//! Walks a tree in parallel and hands over one listing per directory.

use super::cursor::Cursor;
use super::mounts::MOUNT_POINT;
use super::root::ResolvedRoot;
use super::{machine, stat, state_dir, temp, xattrs};
use crate::content::NameKey;
use crate::job::{Filter, Flag, Focus, Scope};
use crate::model::{
    Bytes, Entry, Found, Listing, MAX_PATH, Name, RelPath, State, Time, folded, lock,
};
use crate::sys::{self, CWD, FileType, Links, Stat};
use rayon::prelude::*;
use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

/// What a scan does about files that dead runs staged. It never lists them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StaleTemps {
    Leave,
    Sweep,
}

/// What a scan does at a mount point beneath the directory that it starts from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mounts {
    Enter,
    Stop,
}

/// Whether a file's SELinux label is read with its other extended attributes.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Labels {
    #[default]
    Leave,
    Read,
}

/// A visitor must not wait for another scan, since all scans of the process share the workers.
pub trait Visitor: Sync {
    /// Whether the directory at `path` is to be listed.
    fn enter(&self, path: &RelPath) -> bool;
    fn visit(&self, listing: Listing);

    /// Called for each partial file, by a scan that sweeps.
    fn found_partial(&self, _target: NameKey) {}

    /// Called instead of `visit` for a mount point, by a scan that stops at them.
    fn stopped_at_mount(&self, path: RelPath) {
        self.visit(Listing { path, entries: Err(MOUNT_POINT.into()) });
    }
}

pub struct Scan<'a> {
    tree: &'a ResolvedRoot,
    scope: Scope<'a>,
    stale_temps: StaleTemps,
    links: Links,
    started: Time,
    mounts: Mounts,
    labels: Labels,
    focus: Option<&'a Focus>,
}

/// A directory on the way down from the root, by which `follow` knows a loop.
struct Ancestor {
    identity: (u64, u64),
    above: Option<Arc<Ancestor>>,
}

fn unreadable(error: &io::Error) -> Found {
    Found::Unreadable(error.into())
}

impl<'a> Scan<'a> {
    pub fn new(tree: &'a ResolvedRoot, filter: &'a Filter, stale_temps: StaleTemps) -> Self {
        let (scope, links) = (Scope::new(filter, &tree.root), tree.anchor(&RelPath::ROOT).links);
        let (mounts, labels) = (Mounts::Enter, Labels::Leave);
        Self { tree, scope, stale_temps, links, started: sys::now(), mounts, labels, focus: None }
    }

    /// In a directory on the way to what is in focus, only the names in focus are listed.
    pub fn within(self, focus: Option<&'a Focus>) -> Self {
        Self { focus, ..self }
    }

    pub fn with_labels(self, labels: Labels) -> Self {
        Self { labels, ..self }
    }

    pub fn at_mounts(self, mounts: Mounts) -> Self {
        Self { mounts, ..self }
    }

    pub fn is_mount_point(&self, path: &RelPath) -> bool {
        let anchored = self.tree.anchor(path);
        Cursor::default().parent(&anchored).is_ok_and(|(dir, name)| sys::is_mount_point(dir, name))
    }

    /// What is at `path`; nothing if it, or a directory above it, does not exist.
    pub fn look(&self, cursor: &mut Cursor, path: &RelPath) -> Option<Found> {
        if let Some(hidden) = self.scope.hides(path) {
            return Some(hidden);
        }
        let anchored = self.tree.anchor(path);
        let found = match cursor.parent(&anchored) {
            Ok((dir, name)) => self.examine(dir, (name, FileType::Unknown), None),
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => Some(unreadable(&error)),
        };
        // What is yet to be made, and a file, lie on the file system of the nearest directory.
        let full = anchored.full();
        let nearest =
            || full.as_path().ancestors().skip(1).find_map(|dir| std::fs::File::open(dir).ok());
        let beside = self.checks_mounts() && !found.as_ref().is_some_and(Found::is_dir);
        if beside && nearest().is_some_and(|dir| self.is_off_limits(dir.as_fd())) {
            return Some(Found::Excepted);
        }
        found
    }

    /// Clears what dead runs staged from the directory that holds `path`, and returns the targets
    /// of the partial files there.
    pub fn sweep_beside(&self, cursor: &mut Cursor, path: &RelPath) -> Vec<NameKey> {
        cursor
            .parent(&self.tree.anchor(path))
            .map(|(dir, _)| temp::sweep_all(dir))
            .unwrap_or_default()
    }

    /// Lists the directory at `path` and those beneath it.
    pub fn walk(&self, path: &RelPath, visitor: &dyn Visitor) {
        let anchored = self.tree.anchor(path);
        let opened =
            Cursor::default().parent(&anchored).and_then(|(dir, name)| self.open(dir, name));
        rayon::scope(|tasks| self.descend(tasks, opened, path.clone(), None, visitor));
    }

    /// The listings of the directory at `path` and of those that it enters, sorted by path.
    pub fn collect(&self, path: &RelPath, enter: impl Fn(&RelPath) -> bool + Sync) -> Vec<Listing> {
        let collector = Collector { enter, listings: Mutex::default() };
        self.walk(path, &collector);
        let mut listings = std::mem::take(&mut *lock(&collector.listings));
        listings.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        listings
    }

    fn open(&self, dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<OwnedFd> {
        sys::open_to_list(dir, name, self.links)
    }

    /// Nothing if it is a mount point, and the scan stops at those.
    fn open_unless_stopped(&self, dir: BorrowedFd<'_>, name: &[u8]) -> Option<io::Result<OwnedFd>> {
        if self.mounts == Mounts::Stop {
            if let Some(opened) = sys::open_to_list_on_same_mount(dir, name) {
                return Some(Ok(opened));
            }
            if sys::is_mount_point(dir, name) {
                return None;
            }
        }
        Some(self.open(dir, name))
    }

    fn descend<'s>(
        &'s self,
        tasks: &rayon::Scope<'s>,
        opened: io::Result<OwnedFd>,
        path: RelPath,
        above: Option<Arc<Ancestor>>,
        visitor: &'s dyn Visitor,
    ) {
        let read = opened.and_then(|dir| {
            let here = match self.links {
                Links::Refuse => None,
                Links::Follow => {
                    Some(Arc::new(Ancestor { identity: sys::fstat(&dir)?.identity(), above }))
                }
            };
            Ok((self.entries(dir.as_fd(), &path, here.as_deref(), visitor)?, Arc::new(dir), here))
        });
        let (entries, dir, here) = match read {
            Ok(read) => read,
            Err(error) => {
                return visitor.visit(Listing { path, entries: Err(error.into()) });
            }
        };
        for entry in entries.iter().filter(|entry| entry.found.is_dir()) {
            let child = path.child(&entry.name);
            if visitor.enter(&child) {
                let (dir, here, name) = (dir.clone(), here.clone(), entry.name.clone());
                tasks.spawn(move |tasks| {
                    let Some(opened) = self.open_unless_stopped(dir.as_fd(), &name) else {
                        return visitor.stopped_at_mount(child);
                    };
                    drop(dir);
                    self.descend(tasks, opened, child, here, visitor);
                });
            }
        }
        visitor.visit(Listing { path, entries: Ok(entries) });
    }

    fn entries(
        &self,
        dir: BorrowedFd<'_>,
        path: &RelPath,
        here: Option<&Ancestor>,
        visitor: &dyn Visitor,
    ) -> io::Result<Vec<Entry>> {
        /// A directory with more names than this is shared among the workers.
        const CROWDED: usize = 1024;
        let mut names = Vec::with_capacity(32);
        let mut add = |name: &[u8], listed_as| {
            if !temp::is_private(name) {
                names.push((Name::new(name).map_err(io::Error::other)?, listed_as));
            } else if self.stale_temps == StaleTemps::Sweep
                && let Some(target) = self.tree.heartbeat.during(|| temp::sweep(dir, name))
            {
                visitor.found_partial(target);
            }
            Ok(())
        };
        match self.focus.and_then(|focus| focus.names_in(path)) {
            Some(wanted) => each_of(dir, &wanted.collect::<Vec<_>>(), add)?,
            None => sys::each_name(dir, &mut add)?,
        }
        names.sort_unstable_by(|(a, _), (b, _)| a.cmp(b));
        let look_at = |names: Vec<(Name, FileType)>| -> io::Result<Vec<Entry>> {
            self.tree.heartbeat.beat()?;
            let mut entries = Vec::with_capacity(names.len());
            for (name, listed_as) in names {
                // It may have vanished since it was listed.
                if let Some(found) = self.entry(dir, path, (&name, listed_as), here) {
                    entries.push(Entry { name, found });
                }
            }
            Ok(entries)
        };
        if names.len() <= CROWDED {
            return look_at(names);
        }
        // A few parts at a time, so that a huge directory's entries are not in memory twice.
        let mut entries = Vec::with_capacity(names.len());
        for names in names.chunks(16 * CROWDED) {
            let parts = names.par_chunks(CROWDED).map(|part| look_at(part.to_vec()));
            entries.extend(parts.collect::<io::Result<Vec<_>>>()?.into_iter().flatten());
        }
        Ok(entries)
    }

    fn entry(
        &self,
        dir: BorrowedFd<'_>,
        path: &RelPath,
        (name, listed_as): (&Name, FileType),
        here: Option<&Ancestor>,
    ) -> Option<Found> {
        if path.len() + usize::from(!path.is_empty()) + name.len() > MAX_PATH {
            return Some(Found::Unreadable(
                format!("the path is longer than {MAX_PATH} bytes").into(),
            ));
        }
        if is_our_own(dir, name) {
            return Some(Found::Excepted);
        }
        let examine = || self.examine(dir, (name, listed_as), here);
        if self.scope.admits_everything() {
            return examine();
        }
        let path = path.child(name);
        self.scope.hides(&path).or_else(|| match examine()? {
            Found::Present(state) if !state.kind.is_dir() => {
                self.scope.blocks_the_way(&path).or(Some(Found::Present(state)))
            }
            found => Some(found),
        })
    }

    /// The type that the name was listed with only chooses the quickest call. It may be out of date.
    fn stat(
        &self,
        dir: BorrowedFd<'_>,
        name: &[u8],
        listed_as: FileType,
    ) -> io::Result<Option<Stat>> {
        if listed_as == FileType::Directory
            && self.links == Links::Refuse
            && self.tree.options().has(Flag::TwoWay)
            && let Some(stat) = sys::lstat_with_birth(dir, name)
        {
            return Ok(Some(stat));
        }
        sys::stat(dir, name, self.links)
    }

    fn examine(
        &self,
        dir: BorrowedFd<'_>,
        (name, listed_as): (&[u8], FileType),
        here: Option<&Ancestor>,
    ) -> Option<Found> {
        let follow = self.links == Links::Follow;
        let stat = match self.stat(dir, name, listed_as) {
            Ok(Some(stat)) => stat,
            Ok(None) if follow && matches!(sys::lstat(dir, name), Ok(Some(_))) => {
                return Some(Found::Unreadable("cannot follow the link: it leads nowhere".into()));
            }
            Ok(None) => return None,
            Err(error) if sys::is_link_loop(&error) => {
                return Some(Found::Unreadable("symbolic link loop; not followed".into()));
            }
            Err(error) => return Some(unreadable(&error)),
        };
        if stat.file_type() == FileType::Directory {
            let mut ancestors = std::iter::successors(here, |dir| dir.above.as_deref());
            if ancestors.any(|dir| dir.identity == stat.identity()) {
                return Some(Found::Unreadable("symbolic link loop; not followed".into()));
            }
            let opened = || sys::enter_dir(dir, name, Links::Follow);
            if self.checks_mounts() && opened().is_ok_and(|dir| self.is_off_limits(dir.as_fd())) {
                return Some(Found::Excepted);
            }
        }
        if self.tree.options().has(Flag::NoExec) && self.is_binary(dir, name, &stat) {
            return Some(Found::Excepted);
        }
        let state = match follow && self.tree.options().has(Flag::Xattrs) {
            // The attributes are those of what the link leads to.
            true => sys::real_path(dir, name).and_then(|real| {
                let root = File::open("/")?;
                self.state(root.as_fd(), &real, &stat)
            }),
            false => self.state(dir, name, &stat),
        };
        Some(state.map_or_else(|error| unreadable(&error), Found::Present))
    }

    fn state(&self, dir: BorrowedFd<'_>, name: &[u8], stat: &Stat) -> io::Result<State> {
        let mut state = stat::state(dir, name, stat, self.tree.options(), self.started)?;
        if let (Some(found), Labels::Read) = (&mut state.attrs.xattrs, self.labels)
            && let Some(label) = xattrs::label(dir, name)
        {
            *found = found.with([label]);
        }
        Ok(state)
    }

    fn checks_mounts(&self) -> bool {
        self.tree.options().has(Flag::ChkNfs) || self.tree.options().has(Flag::ChkReadOnly)
    }

    fn is_off_limits(&self, dir: BorrowedFd<'_>) -> bool {
        let options = self.tree.options();
        options.has(Flag::ChkNfs) && sys::is_on_nfs(dir)
            || options.has(Flag::ChkReadOnly) && sys::is_on_read_only_mount(dir)
    }

    /// Whether it is an executable in ELF, a.out or Mach-O format.
    fn is_binary(&self, dir: BorrowedFd<'_>, name: &[u8], stat: &Stat) -> bool {
        if stat.file_type() != FileType::RegularFile || stat.mode().bits() & 0o111 == 0 {
            return false;
        }
        let mut magic = [0; 4];
        let file = sys::open_to_read(dir, name, self.links);
        let _ = file.map(|file| io::Read::read(&mut File::from(file), &mut magic));
        matches!(
            magic,
            [0x7f, b'E', b'L', b'F']
                | [0x07 | 0x08 | 0x0b, 0x01, ..]
                | [0xce | 0xcf, 0xfa, 0xed, 0xfe]
        )
    }
}

/// Visits those of `names` that exist in `dir`. Where the file system may find one under another
/// spelling, the directory is read after all, and the lookalikes are visited as it spells them.
fn each_of(
    dir: BorrowedFd<'_>,
    names: &[&Name],
    mut visit: impl FnMut(&[u8], FileType) -> io::Result<()>,
) -> io::Result<()> {
    let may_exist = |name: &[u8]| !matches!(sys::lstat(dir, name), Ok(None));
    let is_in_doubt = |name: &&Name| {
        let swap = |byte: &u8| if byte.is_ascii_alphabetic() { byte ^ 0x20 } else { *byte };
        let other: Vec<u8> = name.iter().map(swap).collect();
        !name.is_ascii()
            || matches!(name.last(), Some(b'.' | b' '))
            || other != name[..] && may_exist(&other)
    };
    let present: Vec<_> = names.iter().copied().filter(|name| may_exist(name)).collect();
    if !present.iter().any(is_in_doubt) {
        return present.into_iter().try_for_each(|name| visit(name, FileType::Unknown));
    }
    let wanted: HashSet<_> = names.iter().map(|name| folded(name)).collect();
    sys::each_name(dir, |name, listed_as| {
        if wanted.contains(&folded(name)) { visit(name, listed_as) } else { Ok(()) }
    })
}

/// Whether it is the state directory, or the cache of copied servers. No tree includes those.
pub fn is_our_own(dir: BorrowedFd<'_>, name: &[u8]) -> bool {
    let identity = |dir, name: &[u8]| Some(sys::lstat(dir, name).ok()??.identity());
    let is_it = |own: PathBuf| {
        identity(dir, name).is_some_and(|found| Some(found) == identity(CWD, &Bytes::from(own)))
    };
    name == b"rdist"
        && [state_dir::path(), machine::home().as_path().join(machine::CACHE)]
            .into_iter()
            .chain(machine::login_home().map(|home| state_dir::usual_in(home.as_path())))
            .any(is_it)
}

struct Collector<F> {
    enter: F,
    listings: Mutex<Vec<Listing>>,
}

impl<F: Fn(&RelPath) -> bool + Sync> Visitor for Collector<F> {
    fn enter(&self, path: &RelPath) -> bool {
        (self.enter)(path)
    }

    fn visit(&self, listing: Listing) {
        lock(&self.listings).push(listing);
    }
}
