//! What the threads that work on one rule share: its roots, and the side effects of their work.

use super::hard_links::HardLinks;
use super::readonly_dirs::ReadOnlyDirs;
use crate::fs::{
    Access, AnchoredPath, Cursor, FollowedLinks, Overlay, Prober, ResolvedPath, ResolvedRoot,
    RootError, accounts,
};
use crate::job::{Filter, Flag, MAX_NAMES, Notice, Reserve, Root, Timing};
use crate::model::{Account, Bytes, Mode, Place, Role, RootId, Time, annotate, lock};
use crate::sys::{self, CWD, Stat};
use std::collections::HashSet;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, Mutex, RwLock};

pub struct ApplyContext {
    pub filter: Filter,
    pub access: Access,
    /// Whether a `prespecial` may get to see what is staged.
    pub vets: std::sync::atomic::AtomicBool,
    pub prober: Prober,
    followed: FollowedLinks,
    hard_links: Mutex<HardLinks>,
    /// The directories that the rule makes.
    new_dirs: Mutex<HashSet<AnchoredPath>>,
    reserve: Reserve,
    trees: RwLock<Vec<Arc<ResolvedRoot>>>,
    pub overlay: Option<Arc<Overlay>>,
    pub side_effects: Mutex<SideEffects>,
}

#[derive(Default)]
pub struct SideEffects {
    pub notices: Vec<Notice>,
    /// Directories that were made above a root, with their names for messages.
    pub made: Vec<(AnchoredPath, Option<Bytes>)>,
    pub readonly_dirs: ReadOnlyDirs,
    /// For the journal and for a rollback: the times that directories had before anything was staged in them.
    pub times: Vec<(ResolvedPath, Time)>,
    timed: HashSet<AnchoredPath>,
    unknown: HashSet<(Role, Account)>,
}

impl ApplyContext {
    pub fn new(filter: Filter, access: Access, reserve: Reserve, timing: Timing) -> Arc<Self> {
        let overlay = (timing == Timing::Atomic).then(Arc::default);
        Arc::new(Self {
            prober: Prober::new(access.writes),
            followed: FollowedLinks::default(),
            hard_links: Mutex::default(),
            new_dirs: Mutex::default(),
            filter,
            access,
            reserve,
            trees: RwLock::default(),
            vets: Default::default(),
            overlay,
            side_effects: Mutex::default(),
        })
    }

    pub fn timing(&self) -> Timing {
        if self.overlay.is_some() { Timing::Atomic } else { Timing::AsReady }
    }

    pub fn add_root(&self, root: &Root) -> Result<RootId, RootError> {
        let mut tree = ResolvedRoot::destination(root, &self.access)?;
        tree.followed = self.followed.clone();
        let mut trees = self.trees.write().unwrap_or_else(std::sync::PoisonError::into_inner);
        if trees.len() >= 2 * MAX_NAMES {
            return Err(RootError::TooMany);
        }
        trees.push(Arc::new(tree));
        Ok(RootId(trees.len() as u32 - 1))
    }

    pub fn tree(&self, root: RootId) -> io::Result<Arc<ResolvedRoot>> {
        let trees = self.trees.read().unwrap_or_else(std::sync::PoisonError::into_inner);
        let undeclared = || {
            io::Error::new(
                io::ErrorKind::InvalidData,
                "the client names a root that it never declared",
            )
        };
        trees.get(root.index()).cloned().ok_or_else(undeclared)
    }

    pub fn trees(&self) -> Vec<Arc<ResolvedRoot>> {
        self.trees.read().unwrap_or_else(std::sync::PoisonError::into_inner).clone()
    }

    pub fn locate(&self, place: Place) -> io::Result<ResolvedPath> {
        Ok(ResolvedPath::new(self.tree(place.root)?, place.path))
    }

    /// Whether `found`, which is at `at`, can be written without changing another path of the rule's
    /// destinations.
    pub fn may_overwrite(&self, at: &ResolvedPath, found: &Stat) -> io::Result<bool> {
        let is_shared = || lock(&self.hard_links).may_have_other_name(&self.trees(), at, found);
        Ok(found.file_type().is_file() && (found.links() == 1 || !is_shared()?))
    }

    pub fn cursor(&self) -> Cursor {
        Cursor::through(self.overlay.clone())
    }

    pub fn remark(&self, text: String) {
        lock(&self.side_effects).notices.push(Notice::Remark(text));
    }

    /// Whether this is the first time that the rule meets this unknown account.
    pub fn is_news(&self, role: Role, account: Account) -> bool {
        lock(&self.side_effects).unknown.insert((role, account))
    }

    pub fn check_room(&self, dir: BorrowedFd<'_>, size: u64) -> io::Result<()> {
        if self.reserve == Reserve::default() {
            return Ok(());
        }
        let (room, Reserve { bytes, files }) = (sys::free_space(dir)?, self.reserve);
        let free = room.bytes;
        let refuse = |text| Err(io::Error::new(io::ErrorKind::StorageFull, text));
        if bytes > 0 && free.saturating_sub(size) < bytes {
            return refuse(format!(
                "not enough free space: {free} bytes are free, and -a keeps {bytes}"
            ));
        }
        if let Some(free) = room.files.filter(|free| files > 0 && *free <= files) {
            return refuse(format!("not enough free files: {free} are free, and -A keeps {files}"));
        }
        Ok(())
    }

    /// Runs `change` on the directory that holds `at`, and the name in it. A read-only directory
    /// whose mode the rule manages is opened for writing until `relock`.
    pub fn within<T>(
        &self,
        cursor: &mut Cursor,
        at: &ResolvedPath,
        mut change: impl FnMut(BorrowedFd<'_>, &[u8]) -> io::Result<T>,
    ) -> io::Result<T> {
        let (dir, name) = cursor.parent(&at.anchored)?;
        let managed = || !accounts::is_root() && !at.tree.options().has(Flag::NoChkMode);
        match (change(dir, name), at.parent()) {
            (Err(error), Some(parent))
                if error.kind() == io::ErrorKind::PermissionDenied && managed() =>
            {
                let mut side_effects = lock(&self.side_effects);
                let stat = sys::fstat(dir)?;
                let mode = stat.mode();
                // A chmod would drop the bit, and only a member of the group can set it again.
                if mode.has(Mode::SETGID) && !accounts::is_own_group(stat.group()) {
                    return Err(error);
                }
                if !mode.has(Mode::OWNER_ALL) {
                    side_effects.readonly_dirs.note(parent.anchored, mode);
                    sys::set_mode(dir, mode.with(Mode::OWNER_ALL)).map_err(|_| error)?;
                }
                drop(side_effects);
                change(dir, name)
            }
            (result, _) => result,
        }
    }

    /// The mode that a directory has when it is not opened for writing, if it is now.
    pub fn true_mode(&self, dir: &AnchoredPath) -> Option<Mode> {
        lock(&self.side_effects).readonly_dirs.mode_of(dir)
    }

    pub fn relock(&self) {
        lock(&self.side_effects).readonly_dirs.relock(&mut self.cursor());
    }

    pub fn note_new(&self, dir: &ResolvedPath) {
        lock(&self.new_dirs).insert(dir.anchored.clone());
    }

    /// Whether the rule has made `dir`, so that nothing in it is the host's own.
    pub fn is_new(&self, dir: &AnchoredPath) -> bool {
        lock(&self.new_dirs).contains(dir)
    }

    /// Gives directories the times that they had before anything was staged in them.
    pub fn restore_times(&self) {
        let mut cursor = Cursor::default();
        for (dir, time) in &lock(&self.side_effects).times {
            if let Ok((above, name)) = cursor.parent(&dir.anchored) {
                let _ = sys::set_mtime_at(above, name, *time);
            }
        }
    }

    /// Remembers the time of `dir`, if it had one before the run and this is the first change in it.
    pub fn note_time(&self, cursor: &mut Cursor, dir: ResolvedPath) {
        if self.is_new(&dir.anchored) {
            return;
        }
        let mut side_effects = lock(&self.side_effects);
        if side_effects.timed.insert(dir.anchored.clone())
            && let Ok(Some(stat)) =
                cursor.parent(&dir.anchored).and_then(|(dir, name)| sys::lstat(dir, name))
        {
            side_effects.times.push((dir, stat.mtime()));
        }
    }

    /// Makes the missing directories above a root, and the root itself if it is an anchor.
    pub fn make_way(&self, top: &ResolvedPath) -> io::Result<()> {
        let (full, name) = (top.anchored.full(), top.name());
        let depth = |path: &Bytes| path.as_path().components().count();
        let mut side_effects = lock(&self.side_effects);
        let mut make =
            |dir: BorrowedFd<'_>, last: &[u8], anchored: AnchoredPath| match sys::make_dir(
                dir,
                last,
                Mode::new(0o777),
            ) {
                Ok(()) => {
                    let path = anchored.full();
                    let written =
                        name.as_path().ancestors().nth(depth(&full).saturating_sub(depth(&path)));
                    let name = written
                        .filter(|name| name.file_name().is_some())
                        .map_or(path.clone(), |name| name.to_owned().into());
                    side_effects
                        .made
                        .push((anchored, (path.as_path() != full.as_path()).then_some(name)));
                    Ok(())
                }
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
                Err(error) => Err(annotate(error, format_args!("cannot make {}", anchored.full()))),
            };
        let missing: Vec<_> =
            top.anchored.anchor.as_path().ancestors().take_while(|dir| !dir.exists()).collect();
        for dir in missing.into_iter().rev() {
            let path = Bytes::from(dir.to_owned());
            let root = Root::at(&path, Bytes::default(), Default::default());
            let anchored = AnchoredPath {
                anchor: Arc::new(root.base),
                path: root.rest,
                links: top.anchored.links,
            };
            make(CWD, &path, anchored)?;
        }
        let mut above: Vec<_> =
            std::iter::successors(top.anchored.parent(), AnchoredPath::parent).collect();
        above.pop();
        for anchored in above.into_iter().rev() {
            let mut cursor = self.cursor();
            let (dir, last) = cursor.parent(&anchored)?;
            make(dir, last, anchored.clone())?;
        }
        Ok(())
    }
}
