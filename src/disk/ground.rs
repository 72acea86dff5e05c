//! What the threads that work on one rule share: its roots, and the marks they leave around them.

use super::cursor::{Cursor, Overlay};
use super::site::{Fence, Site, Spot};
use super::unlocked::Unlocked;
use super::{accounts, attrs, stat};
use crate::job::{Filter, Flag, Notice, Reserve, Root};
use crate::tree::{Account, Bytes, Place, RelPath, Role, RootId, Time, cause, lock};
use rustix::fs::{Mode, fstat, fstatvfs, mkdirat};
use rustix::io::Errno;
use std::collections::HashSet;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, Mutex, RwLock};

/// When staged changes take effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Timing {
    AsReady,
    /// Not before the client says so.
    Atomic,
}

/// A path beneath a root, resolved.
#[derive(Clone)]
pub struct Located {
    pub site: Arc<Site>,
    pub path: RelPath,
    pub(super) spot: Spot,
}

impl Located {
    pub fn new(site: Arc<Site>, path: RelPath) -> Self {
        Self { spot: site.spot(&path), site, path }
    }

    pub fn name(&self) -> Bytes {
        self.site.root.name(&self.path)
    }

    /// The directory that holds it, if that is within the root.
    pub fn parent(&self) -> Option<Self> {
        Some(Self::new(self.site.clone(), self.path.parent()?))
    }
}

pub struct Ground {
    pub filter: Filter,
    pub fence: Fence,
    /// Whether a `prespecial` may get to see what is staged.
    pub(super) vets: std::sync::atomic::AtomicBool,
    reserve: Reserve,
    sites: RwLock<Vec<Arc<Site>>>,
    pub(super) overlay: Option<Arc<Overlay>>,
    pub(super) marks: Mutex<Marks>,
}

#[derive(Default)]
pub(super) struct Marks {
    pub notices: Vec<Notice>,
    /// Directories that were made above a root, with their names for messages.
    pub made: Vec<(Spot, Option<Bytes>)>,
    pub unlocked: Unlocked,
    /// For the journal and for a rollback: the times that directories had before anything was staged in them.
    pub times: Vec<(Located, Time)>,
    timed: HashSet<Spot>,
    unknown: HashSet<(Role, Account)>,
}

impl Ground {
    pub fn new(filter: Filter, fence: Fence, reserve: Reserve, timing: Timing) -> Arc<Self> {
        let overlay = (timing == Timing::Atomic).then(Arc::default);
        Arc::new(Self {
            filter,
            fence,
            reserve,
            sites: RwLock::default(),
            vets: Default::default(),
            overlay,
            marks: Mutex::default(),
        })
    }

    pub fn timing(&self) -> Timing {
        if self.overlay.is_some() { Timing::Atomic } else { Timing::AsReady }
    }

    pub fn add_root(&self, root: &Root) -> Result<RootId, String> {
        let site = Arc::new(Site::destination(root, &self.fence)?);
        let mut sites = self.sites.write().unwrap_or_else(std::sync::PoisonError::into_inner);
        if sites.len() >= 2 * crate::job::MAX_NAMES {
            return Err("a rule has more than two million roots".into());
        }
        sites.push(site);
        Ok(RootId(sites.len() as u32 - 1))
    }

    pub fn site(&self, root: RootId) -> io::Result<Arc<Site>> {
        let sites = self.sites.read().unwrap_or_else(std::sync::PoisonError::into_inner);
        let undeclared = || {
            io::Error::new(
                io::ErrorKind::InvalidData,
                "the client names a root that it never declared",
            )
        };
        sites.get(root.index()).cloned().ok_or_else(undeclared)
    }

    pub fn sites(&self) -> Vec<Arc<Site>> {
        self.sites.read().unwrap_or_else(std::sync::PoisonError::into_inner).clone()
    }

    pub fn locate(&self, place: Place) -> io::Result<Located> {
        Ok(Located::new(self.site(place.root)?, place.path))
    }

    pub fn cursor(&self) -> Cursor {
        Cursor::through(self.overlay.clone())
    }

    pub(super) fn remark(&self, text: String) {
        lock(&self.marks).notices.push(Notice::Remark(text));
    }

    /// Whether this is the first time that the rule meets this unknown account.
    pub(super) fn is_news(&self, role: Role, account: Account) -> bool {
        lock(&self.marks).unknown.insert((role, account))
    }

    pub(super) fn check_room(&self, dir: BorrowedFd<'_>, size: u64) -> io::Result<()> {
        if self.reserve == Reserve::default() {
            return Ok(());
        }
        let (room, Reserve { bytes, files }) = (fstatvfs(dir)?, self.reserve);
        let free = room.f_bavail.saturating_mul(room.f_frsize);
        let refuse = |text| Err(io::Error::other(text));
        if bytes > 0 && free.saturating_sub(size) < bytes {
            return refuse(format!(
                "not enough free space: {free} bytes are free, and -a keeps {bytes}"
            ));
        }
        // A file system that does not count its inodes reports none at all.
        if room.f_files > 0 && files > 0 && room.f_favail <= files {
            return refuse(format!(
                "not enough free files: {} are free, and -A keeps {files}",
                room.f_favail
            ));
        }
        Ok(())
    }

    /// Runs `change` on the directory that holds `at`, and the name in it. A read-only directory
    /// whose mode the rule manages is opened for writing until `relock`.
    pub(super) fn within<T>(
        &self,
        cursor: &mut Cursor,
        at: &Located,
        mut change: impl FnMut(BorrowedFd<'_>, &[u8]) -> io::Result<T>,
    ) -> io::Result<T> {
        let (dir, name) = cursor.parent(&at.spot)?;
        let managed = || !accounts::is_root() && !at.site.options().has(Flag::NoChkMode);
        match (change(dir, name), at.parent()) {
            (Err(error), Some(parent))
                if error.kind() == io::ErrorKind::PermissionDenied && managed() =>
            {
                let mut marks = lock(&self.marks);
                let stat = fstat(dir)?;
                let mode = Mode::from_raw_mode(stat.st_mode);
                // A chmod would drop the bit, and only a member of the group can set it again.
                if mode.contains(Mode::SGID) && !accounts::is_own_group(stat.st_gid) {
                    return Err(error);
                }
                if !mode.contains(Mode::RWXU) {
                    marks.unlocked.note(parent.spot, mode);
                    attrs::chmod(dir, mode | Mode::RWXU).map_err(|_| error)?;
                }
                drop(marks);
                change(dir, name)
            }
            (result, _) => result,
        }
    }

    /// The mode that a directory has when it is not opened for writing, if it is now.
    pub(super) fn true_mode(&self, dir: &Spot) -> Option<crate::tree::Mode> {
        let mode = lock(&self.marks).unlocked.mode_of(dir)?;
        Some(crate::tree::Mode::new(mode.bits()))
    }

    pub(super) fn relock(&self) {
        lock(&self.marks).unlocked.relock(&mut self.cursor());
    }

    /// A directory that the run makes has no earlier time.
    pub(super) fn note_new(&self, dir: &Located) {
        lock(&self.marks).timed.insert(dir.spot.clone());
    }

    /// Gives directories the times that they had before anything was staged in them.
    pub(super) fn restore_times(&self) {
        let mut cursor = Cursor::default();
        for (dir, time) in &lock(&self.marks).times {
            if let Ok((above, name)) = cursor.parent(&dir.spot) {
                let _ = attrs::touch(above, name, *time);
            }
        }
    }

    /// Remembers the time of `dir`, if this is the first change in it.
    pub(super) fn note_time(&self, cursor: &mut Cursor, dir: Located) {
        let mut marks = lock(&self.marks);
        if marks.timed.insert(dir.spot.clone())
            && let Ok(Some(stat)) =
                cursor.parent(&dir.spot).and_then(|(dir, name)| stat::lstat(dir, name))
        {
            marks.times.push((dir, stat::mtime(&stat)));
        }
    }

    /// Makes the missing directories above a root, and the root itself if it is an anchor.
    pub(super) fn make_way(&self, top: &Located) -> io::Result<()> {
        let (full, name) = (top.spot.full(), top.name());
        let depth = |path: &Bytes| path.as_path().components().count();
        let mut marks = lock(&self.marks);
        let mut make = |dir: BorrowedFd<'_>, last: &[u8], spot: Spot| match mkdirat(
            dir,
            last,
            Mode::from_raw_mode(0o777),
        ) {
            Ok(()) => {
                let path = spot.full();
                let written =
                    name.as_path().ancestors().nth(depth(&full).saturating_sub(depth(&path)));
                let name = written
                    .filter(|name| name.file_name().is_some())
                    .map_or(path.clone(), |name| name.to_owned().into());
                marks.made.push((spot, (path.as_path() != full.as_path()).then_some(name)));
                Ok(())
            }
            Err(Errno::EXIST) => Ok(()),
            Err(error) => Err(io::Error::other(format!(
                "cannot make {}: {}",
                spot.full(),
                cause(&error.into())
            ))),
        };
        let missing: Vec<_> =
            top.spot.anchor.as_path().ancestors().take_while(|dir| !dir.exists()).collect();
        for dir in missing.into_iter().rev() {
            let path = Bytes::from(dir.to_owned());
            let root = Root::at(&path, Bytes::default(), Default::default());
            let spot = Spot { anchor: Arc::new(root.base), path: root.rest, links: top.spot.links };
            make(rustix::fs::CWD, &path, spot)?;
        }
        let mut above: Vec<_> = std::iter::successors(top.spot.parent(), Spot::parent).collect();
        above.pop();
        for spot in above.into_iter().rev() {
            let mut cursor = self.cursor();
            let (dir, last) = cursor.parent(&spot)?;
            make(dir, last, spot.clone())?;
        }
        Ok(())
    }
}
