//! Reaches paths through directory descriptors, so that no link is followed on the way.

use super::root::{AnchoredPath, Links};
use crate::model::{Bytes, Name, RelPath, lock, shown};
use rustix::fs::{AtFlags, FileType, Mode, OFlags, ResolveFlags, open, openat, openat2, statat};
use rustix::io::Errno;
use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex};

/// Enough to work within a directory, and needs no permission to read it.
const PASS: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

/// The temporary names of what an atomic rule has staged, by the names they will get.
pub type Overlay = Mutex<HashMap<AnchoredPath, Name>>;

/// Keeps the last directory open, since work comes in the order of the tree.
#[derive(Default)]
pub struct Cursor {
    open: Option<(AnchoredPath, OwnedFd)>,
    overlay: Option<Arc<Overlay>>,
}

impl Cursor {
    pub fn through(overlay: Option<Arc<Overlay>>) -> Self {
        Self { open: None, overlay }
    }

    /// To be called when directories may have been moved or removed.
    pub fn forget(&mut self) {
        self.open = None;
    }

    /// The directory that holds `spot`, and the name within it. An anchor itself is `.`.
    pub fn parent<'s>(
        &mut self,
        anchored: &'s AnchoredPath,
    ) -> io::Result<(BorrowedFd<'_>, &'s [u8])> {
        let (dir, name) = anchored.path.split().unwrap_or((b"", b"."));
        let same = |open: &AnchoredPath| {
            *open.path == *dir && open.anchor == anchored.anchor && open.links == anchored.links
        };
        let open = match self.open.take().filter(|(open, _)| same(open)) {
            Some(open) => open,
            None => {
                let dir = anchored.parent().unwrap_or_else(|| anchored.clone());
                let fd = open_dir(&self.as_staged(&dir))?;
                (dir, fd)
            }
        };
        let (_, fd) = &*self.open.insert(open);
        Ok((fd.as_fd(), name))
    }

    /// Where `spot` is for now, if it or a directory above it is staged.
    pub fn as_staged(&self, anchored: &AnchoredPath) -> AnchoredPath {
        let Some(overlay) = &self.overlay else { return anchored.clone() };
        let overlay = lock(overlay);
        let (mut real, mut staged) = (anchored.with_path(RelPath::ROOT), RelPath::ROOT);
        for name in anchored.path.names().flat_map(Name::new) {
            real.path = real.path.child(&name);
            staged = staged.child(overlay.get(&real).unwrap_or(&name));
        }
        anchored.with_path(staged)
    }
}

fn open_dir(dir: &AnchoredPath) -> io::Result<OwnedFd> {
    let anchor = open(dir.anchor.as_path(), PASS, Mode::empty())?;
    if dir.path.is_empty() {
        return Ok(anchor);
    }
    if dir.links == Links::Follow {
        return Ok(openat(&anchor, &dir.path[..], PASS, Mode::empty())?);
    }
    // The walk by hand serves kernels without openat2, and tells a link from other failures.
    match openat2(&anchor, &dir.path[..], PASS, Mode::empty(), ResolveFlags::NO_SYMLINKS) {
        Ok(fd) => Ok(fd),
        Err(_) => dir.path.names().try_fold(anchor, |parent, name| step(parent.as_fd(), name)),
    }
}

pub fn step(parent: BorrowedFd<'_>, name: &[u8]) -> io::Result<OwnedFd> {
    openat(parent, name, PASS | OFlags::NOFOLLOW, Mode::empty()).map_err(|error| {
        let stat = statat(parent, name, AtFlags::SYMLINK_NOFOLLOW);
        match stat.map(|stat| FileType::from_raw_mode(stat.st_mode)) {
            Ok(FileType::Symlink) => io::Error::other(format!(
                "{} is a symbolic link, which is not followed",
                shown(name)
            )),
            _ => error.into(),
        }
    })
}

/// Opens for reading without touching the access time where that is allowed, and without
/// waiting if a fifo has taken the file's place.
pub fn open_to_read(
    dir: BorrowedFd<'_>,
    name: &[u8],
    more: OFlags,
    links: Links,
) -> io::Result<OwnedFd> {
    let mut flags = more | OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY;
    flags.set(OFlags::NOFOLLOW, links == Links::Refuse);
    match openat(dir, name, flags | OFlags::NOATIME, Mode::empty()) {
        Err(Errno::PERM) => Ok(openat(dir, name, flags, Mode::empty())?),
        other => Ok(other?),
    }
}

/// The names in a directory that is open for reading.
pub fn each_name(
    dir: BorrowedFd<'_>,
    mut visit: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(32 << 10);
    let mut entries = rustix::fs::RawDir::new(dir, buffer.spare_capacity_mut());
    while let Some(entry) = entries.next() {
        match entry?.file_name().to_bytes() {
            b"." | b".." => {}
            name => visit(name)?,
        }
    }
    Ok(())
}

pub fn names_in(parent: BorrowedFd<'_>, name: &[u8]) -> io::Result<Vec<Bytes>> {
    let dir = open_to_read(parent, name, OFlags::DIRECTORY, Links::Refuse)?;
    let mut names = Vec::new();
    each_name(dir.as_fd(), |name| {
        names.push(name.into());
        Ok(())
    })?;
    Ok(names)
}
