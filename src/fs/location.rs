//! Finds out what a two-way root is, whatever it is called.

use super::root::ResolvedRoot;
use super::{machine, stat};
use crate::content::key_of;
use crate::model::{Bytes, Location, base_name, join};
use crate::sys::{self, CWD};
use std::sync::LazyLock;

/// Clones of one disk share a machine id, and may share a name, but not their network hardware.
static MACHINE: LazyLock<[u8; 16]> = LazyLock::new(|| {
    let id = sys::machine_id();
    let name = if sys::MACHINE_ID_IS_UNIQUE && id.is_some() { "" } else { machine::host_name() };
    key_of(&(id, name, sys::hardware_address()))
});

/// Nothing if neither the root nor the directory for it can be reached.
pub fn locate(tree: &ResolvedRoot) -> Option<Location> {
    let full = tree.full_name();
    let is_dir = tree.root.rest.is_empty() || full.as_path().symlink_metadata().ok()?.is_dir();
    let (dir, name) = if is_dir {
        (full.as_path(), &b""[..])
    } else {
        (full.as_path().parent()?, base_name(&full))
    };
    let dir = Bytes::from(dir.canonicalize().ok()?);
    Some(Location {
        machine: *MACHINE,
        boot: sys::boot_id().map(|id| key_of(&id)),
        device: sys::lstat(CWD, &dir).ok()??.device(),
        dir: stat::identity(CWD, &dir).ok()?,
        name: name.into(),
        path: join(&dir, name).into(),
    })
}
