//! Reaches paths through directory descriptors, so that no link is followed on the way.

use super::root::AnchoredPath;
use crate::model::{Bytes, Name, RelPath, lock, shown};
use crate::sys::{self, CWD, FileType, Links};
use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex};

/// The temporary names of what an atomic rule has staged, by the names they will get.
pub type Overlay = Mutex<HashMap<AnchoredPath, Name>>;

/// Keeps the last directory open, since work comes in the order of the tree.
#[derive(Default)]
pub struct Cursor {
    open: Option<(AnchoredPath, OwnedFd)>,
    anchor: Option<(Arc<Bytes>, OwnedFd)>,
    overlay: Option<Arc<Overlay>>,
}

impl Cursor {
    pub fn through(overlay: Option<Arc<Overlay>>) -> Self {
        Self { open: None, anchor: None, overlay }
    }

    /// To be called when directories may have been moved or removed.
    pub fn forget(&mut self) {
        (self.open, self.anchor) = (None, None);
    }

    /// The directory that holds `anchored`, and the name within it. An anchor itself is `.`.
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
                let fd = self.open_dir(&self.as_staged(&dir))?;
                (dir, fd)
            }
        };
        let (_, fd) = &*self.open.insert(open);
        Ok((fd.as_fd(), name))
    }

    /// Where `anchored` is for now, if it or a directory above it is staged.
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

    fn open_dir(&mut self, dir: &AnchoredPath) -> io::Result<OwnedFd> {
        if dir.path.is_empty() {
            return sys::enter_dir(CWD, &dir.anchor, Links::Follow);
        }
        let anchor = match self.anchor.take().filter(|(name, _)| *name == dir.anchor) {
            Some(anchor) => anchor,
            None => (dir.anchor.clone(), sys::enter_dir(CWD, &dir.anchor, Links::Follow)?),
        };
        let opened = match dir.links {
            Links::Follow => sys::enter_dir(anchor.1.as_fd(), &dir.path, Links::Follow),
            // The walk by hand serves kernels without openat2, and tells a link from other failures.
            Links::Refuse => sys::enter_dir_beneath(anchor.1.as_fd(), &dir.path).or_else(|_| {
                dir.path
                    .names()
                    .try_fold(anchor.1.try_clone()?, |parent, name| step(parent.as_fd(), name))
            }),
        };
        self.anchor = opened.is_ok().then_some(anchor);
        opened
    }
}

/// Opens the directory `name`, which must not be a symbolic link.
pub fn step(parent: BorrowedFd<'_>, name: &[u8]) -> io::Result<OwnedFd> {
    sys::enter_dir(parent, name, Links::Refuse).map_err(|error| match sys::lstat(parent, name) {
        Ok(Some(found)) if found.file_type() == FileType::Symlink => {
            io::Error::other(format!("{} is a symbolic link, which is not followed", shown(name)))
        }
        _ => error,
    })
}

pub fn names_in(parent: BorrowedFd<'_>, name: &[u8]) -> io::Result<Vec<Bytes>> {
    let dir = sys::open_to_list(parent, name, Links::Refuse)?;
    let mut names = Vec::new();
    sys::each_name(dir.as_fd(), |name, _| {
        names.push(name.into());
        Ok(())
    })?;
    Ok(names)
}
