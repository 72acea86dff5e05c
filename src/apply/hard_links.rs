//! Finds the further names that a file has in a rule's destinations. `inplace` must not write
//! through one name into another, least of all into one that the rule excepts or does not know.

use crate::fs::{AnchoredPath, Cursor, ResolvedRoot, names_in, temp};
use crate::model::{Name, RelPath, lock};
use crate::sys::{self, Heartbeat, Stat};
use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;

/// A file with several names.
struct LinkedFile {
    /// How many it had in all when it was found.
    links: u16,
    /// Those in the destinations, each with the inode of its directory.
    names: HashSet<(u64, Name)>,
}

/// The hard-linked files by their identities. Surveys pass over too much to tell these, so the
/// destinations are searched when the first such file is to be written.
#[derive(Default)]
pub struct HardLinks(HashMap<(u64, u64), LinkedFile>);

impl HardLinks {
    /// Whether `file`, which is at `path`, has another name beneath `trees`.
    pub fn has_other_name(
        &mut self,
        trees: &[Arc<ResolvedRoot>],
        path: &AnchoredPath,
        file: &Stat,
        heartbeat: &Heartbeat,
    ) -> io::Result<bool> {
        if self.0.get(&file.identity()).is_none_or(|known| known.links < file.links()) {
            self.search(trees, path, file.device(), heartbeat)?;
        }
        Ok(self.0.get(&file.identity()).is_some_and(|known| known.names.len() > 1))
    }

    /// Links do not cross file systems, so another is entered only on the way to `goal`.
    fn search(
        &mut self,
        trees: &[Arc<ResolvedRoot>],
        goal: &AnchoredPath,
        device: u64,
        heartbeat: &Heartbeat,
    ) -> io::Result<()> {
        self.0.retain(|(known, _), _| *known != device);
        let mut pending: Vec<_> = trees.iter().map(|tree| tree.anchor(&RelPath::ROOT)).collect();
        // All roots of a rule share one list of followed links.
        if let Some(tree) = trees.first() {
            pending.extend(lock(&tree.followed).iter().map(|(_, target)| target.clone()));
        }
        let (mut cursor, mut entered) = (Cursor::default(), HashSet::new());
        while let Some(path) = pending.pop() {
            heartbeat.beat()?;
            let Ok((dir, name)) = cursor.parent(&path) else { continue };
            let Ok(Some(found)) = sys::lstat(dir, name) else { continue };
            let is_near = found.device() == device;
            if found.is_dir() {
                let leads_on =
                    path.anchor == goal.anchor && goal.path.beneath(&path.path).is_some();
                if (is_near || leads_on) && entered.insert(found.identity()) {
                    let names = names_in(dir, name).unwrap_or_default();
                    let names = names.iter().filter(|name| !temp::is_private(name));
                    let names = names.flat_map(|name| Name::new(name));
                    pending.extend(names.map(|name| path.with_path(path.path.child(&name))));
                }
            } else if let (true, 2.., Ok(name)) = (is_near, found.links(), Name::new(name)) {
                let new = || LinkedFile { links: found.links(), names: HashSet::new() };
                let file = self.0.entry(found.identity()).or_insert_with(new);
                file.names.insert((sys::fstat(dir)?.inode(), name));
            }
        }
        Ok(())
    }
}
