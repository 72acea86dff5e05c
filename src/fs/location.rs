//! Finds out what a two-way root is, whatever it is called.

use super::root::ResolvedRoot;
use super::{machine, stat};
use crate::content::key_of;
use crate::model::{Bytes, Location, base_name, join};
use rustix::fs::CWD;
use std::sync::LazyLock;

/// Clones of one disk share a machine id, and may share a name, but not their network hardware.
static MACHINE: LazyLock<[u8; 16]> = LazyLock::new(|| {
    let interfaces = std::fs::read_dir("/sys/class/net").into_iter().flatten().flatten();
    let is_permanent = |dir: &std::path::PathBuf| {
        dir.join("device").exists()
            && std::fs::read(dir.join("addr_assign_type")).is_ok_and(|kind| kind == b"0\n")
    };
    let addresses = interfaces.map(|entry| entry.path()).filter(is_permanent);
    let first = addresses.filter_map(|dir| std::fs::read(dir.join("address")).ok()).min();
    key_of(&(std::fs::read("/etc/machine-id").ok(), machine::host_name(), first))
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
        boot: std::fs::read("/proc/sys/kernel/random/boot_id").ok().map(|id| key_of(&id)),
        device: stat::lstat(CWD, &dir).ok()??.st_dev,
        dir: stat::identity(CWD, &dir).ok()?,
        name: name.into(),
        path: join(&dir, name).into(),
    })
}
