//! What `force` deletes with a directory that is in a file's way. It deletes all of it or nothing.

use super::preflight;
use super::stage::Staged;
use crate::fs::{Cursor, Mounts, Scan, StaleTemps, accounts, step};
use crate::model::{Found, Listing, RelPath, cause};
use crate::sys;
use std::io;
use std::os::fd::AsFd;

impl Staged {
    /// All that the directory in the way holds. It is an error if any of that could not be deleted.
    pub fn forced_contents(&self) -> io::Result<Vec<Listing>> {
        let tree = &self.at.tree;
        let stays = |path: &RelPath, why: &str| {
            let name = tree.root.name(path);
            io::Error::other(format!("the directory in the way cannot be cleared: {name}: {why}"))
        };
        let hidden =
            || io::Error::other("the directory in the way holds excepted or unreadable files");
        let mut cursor = Cursor::default();
        let (dir, name) = cursor.parent(&self.at.anchored)?;
        preflight::may_unlink(dir, name)?;
        let scan = Scan::new(tree, &self.context.filter, StaleTemps::Leave).at_mounts(Mounts::Stop);
        let listings = scan.collect(&self.at.path, |_| true);
        for Listing { path, entries } in &listings {
            let entries = entries.as_ref().map_err(|why| stays(path, why.text()))?;
            let anchored = tree.anchor(path);
            let dir = cursor.parent(&anchored).and_then(|(dir, name)| step(dir, name))?;
            // Its owner can give itself the permission.
            if !entries.is_empty() && !accounts::acts_as(sys::fstat(&dir)?.user()) {
                sys::may_write_in(dir.as_fd()).map_err(|error| stays(path, &cause(&error)))?;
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
