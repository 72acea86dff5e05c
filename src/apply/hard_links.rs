//! Finds the further names that a file has in a rule's destinations. `inplace` must not write
//! through one name into another, least of all into one that the rule excepts or does not know.

use crate::fs::{Cursor, ResolvedPath, ResolvedRoot, is_our_own, names_in, temp};
use crate::model::{Name, RelPath, lock};
use crate::sys::{self, Stat};
use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;

/// Surveys pass over too much to tell a file's names, so the destinations are searched when a file
/// with several is to be written. One search serves for all the files that it finds.
#[derive(Default)]
pub struct HardLinks {
    /// By a file's identity, each name with the inode of its directory.
    names: HashMap<(u64, u64), HashSet<(u64, Name)>>,
    /// Whether a directory could not be searched, which may hold a name of any file.
    has_gaps: bool,
}

impl HardLinks {
    /// Whether `file`, which is at `at`, may have another name beneath its own root or `trees`.
    pub fn may_have_other_name(
        &mut self,
        trees: &[Arc<ResolvedRoot>],
        at: &ResolvedPath,
        file: &Stat,
    ) -> io::Result<bool> {
        if !self.has_gaps && !self.names.contains_key(&file.identity()) {
            self.search(trees, at)?;
        }
        Ok(self.has_gaps || self.names.get(&file.identity()).is_some_and(|names| names.len() > 1))
    }

    /// Links do not cross file systems, so any but that of `goal` is entered only on the way there.
    fn search(&mut self, trees: &[Arc<ResolvedRoot>], goal: &ResolvedPath) -> io::Result<()> {
        let (mut cursor, mut entered) = (Cursor::default(), HashSet::new());
        // On an overlay, files have other devices than their directories.
        let device = sys::fstat(cursor.parent(&goal.anchored)?.0)?.device();
        let tops = trees.iter().chain([&goal.tree]).map(|tree| tree.anchor(&RelPath::ROOT));
        let mut pending: Vec<_> = tops.collect();
        // All roots of a rule share one list of followed links.
        pending.extend(lock(&goal.tree.followed).iter().map(|(_, target)| target.clone()));
        while let Some(path) = pending.pop() {
            goal.tree.heartbeat.beat()?;
            let Some((dir, name)) = self.unless_hidden(cursor.parent(&path)) else { continue };
            let Some(Some(found)) = self.unless_hidden(sys::lstat(dir, name)) else { continue };
            if found.is_dir() {
                let leads_on = path.anchor == goal.anchored.anchor
                    && goal.anchored.path.beneath(&path.path).is_some();
                let is_near = found.device() == device && !is_our_own(dir, name);
                if (is_near || leads_on) && entered.insert(found.identity()) {
                    let names = self.unless_hidden(names_in(dir, name)).unwrap_or_default();
                    let names = names.iter().filter(|name| !temp::is_private(name));
                    let names = names.flat_map(|name| Name::new(name));
                    pending.extend(names.map(|name| path.with_path(path.path.child(&name))));
                }
            } else if let (2.., Ok(name)) = (found.links(), Name::new(name)) {
                let holder = sys::fstat(dir)?.inode();
                self.names.entry(found.identity()).or_default().insert((holder, name));
            }
        }
        Ok(())
    }

    /// Notes a gap, unless the look has succeeded or there is nothing to see.
    fn unless_hidden<T>(&mut self, look: io::Result<T>) -> Option<T> {
        let is_absent = |error: &io::Error| {
            matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
        };
        self.has_gaps |= look.as_ref().is_err_and(|error| !is_absent(error));
        look.ok()
    }
}
