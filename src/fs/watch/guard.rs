//! Tells a source that has vanished from one whose files were deleted.

use crate::fs::stat;
use crate::model::{Bytes, DirIdentity, join};
use crate::sys::{self, CWD};

/// What a source was like when it was last all there.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SourceGuard {
    /// It is absolute, and ends in `/.` if a link there is followed.
    pub path: Bytes,
    /// Absent unless it was a directory.
    pub identity: Option<DirIdentity>,
    /// The mount points above it and in it.
    pub mounts: Vec<Bytes>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Vanished {
    #[error("No such file or directory")]
    Missing,
    #[error("{0} is no longer mounted")]
    Unmounted(Bytes),
    #[error("an empty directory has taken its place")]
    ReplacedByEmpty,
}

fn is_empty_dir(path: &Bytes) -> bool {
    path.as_path().read_dir().is_ok_and(|mut entries| entries.next().is_none())
}

fn identity(path: &Bytes) -> Option<DirIdentity> {
    sys::lstat(CWD, path).ok()?.filter(sys::Stat::is_dir)?;
    stat::identity(CWD, path).ok()
}

fn is_mounted(path: &Bytes) -> bool {
    // Looking into it brings back what an automounter has let go.
    let _ = path.as_path().read_dir();
    sys::is_mount_point(CWD, path)
}

impl SourceGuard {
    /// `inner_mounts` are the mount points beneath `path`.
    pub(super) fn observe(path: Bytes, inner_mounts: impl Iterator<Item = Bytes>) -> Self {
        let absolute = |path: Bytes| match std::env::current_dir() {
            Ok(dir) if !path.starts_with(b"/") => join(&Bytes::from(dir), &path).into(),
            _ => path,
        };
        let (path, inner_mounts) = (absolute(path), inner_mounts.map(absolute));
        let identity = identity(&path);
        let real = identity.as_ref().and_then(|_| path.as_path().canonicalize().ok());
        let above =
            real.iter().flat_map(|real| real.ancestors()).filter(|dir| dir.parent().is_some());
        let mounts = above.map(|dir| Bytes::from(dir.to_owned())).filter(is_mounted);
        Self { identity, mounts: mounts.chain(inner_mounts).collect(), path }
    }

    pub fn check(&self) -> Result<(), Vanished> {
        if let Some(mount) = self.mounts.iter().find(|mount| !is_mounted(mount)) {
            return Err(Vanished::Unmounted(mount.clone()));
        }
        if matches!(sys::lstat(CWD, &self.path), Ok(None)) {
            return Err(Vanished::Missing);
        }
        let is_replaced = self.identity.is_some() && identity(&self.path) != self.identity;
        if is_replaced && is_empty_dir(&self.path) {
            Err(Vanished::ReplacedByEmpty)
        } else {
            Ok(())
        }
    }

    /// Whether it was a directory, and the one that held it is gone too.
    pub fn has_lost_parent(&self) -> bool {
        self.identity.is_some() && self.path.as_path().parent().is_some_and(|dir| !dir.exists())
    }
}
