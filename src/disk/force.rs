//! What `force` deletes with a directory that is in a file's way. It deletes all of it or nothing.

use super::cursor::{Cursor, step};
use super::scan::{Litter, Mounts, Scan};
use super::stage::Staged;
use super::{accounts, preflight};
use crate::tree::{Found, Listing, RelPath, cause};
use std::io;
use std::os::fd::AsFd;

impl Staged {
    /// All that the directory in the way holds. It is an error if any of that could not be deleted.
    pub fn doomed_by_force(&self) -> io::Result<Vec<Listing>> {
        let site = &self.at.site;
        let stays = |path: &RelPath, why: &str| {
            let name = site.root.name(path);
            io::Error::other(format!("the directory in the way cannot be cleared: {name}: {why}"))
        };
        let hidden =
            || io::Error::other("the directory in the way holds excepted or unreadable files");
        let mut cursor = Cursor::default();
        let (dir, name) = cursor.parent(&self.at.spot)?;
        preflight::may_unlink(dir, name)?;
        let scan = Scan::new(site, &self.ground.filter, Litter::Leave).at_mounts(Mounts::Stop);
        let listings = scan.collect(&self.at.path, |_| true);
        for Listing { path, entries } in &listings {
            let entries = entries.as_ref().map_err(|why| stays(path, why))?;
            let spot = site.spot(path);
            let dir = cursor.parent(&spot).and_then(|(dir, name)| step(dir, name))?;
            // Its owner can give itself the permission.
            if !entries.is_empty() && !accounts::acts_as(rustix::fs::fstat(&dir)?.st_uid) {
                preflight::may_write_in(dir.as_fd())
                    .map_err(|error| stays(path, &cause(&error)))?;
            }
            for entry in entries {
                if !matches!(entry.found, Found::Present(_)) {
                    return Err(hidden());
                }
                preflight::may_unlink(dir.as_fd(), &entry.name)
                    .map_err(|error| stays(&path.child(&entry.name), &cause(&error)))?;
            }
        }
        Ok(listings)
    }
}
