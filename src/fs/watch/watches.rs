//! Which of the system's watches stand for which paths.
//!
//! The system has one watch for a directory, however many trees have it and under whatever names.
//! It is given back when the last of them lets go.

use super::burst::TreePath;
use crate::job::TreeId;
use crate::model::{Bytes, Name, RelPath};
use crate::sys::{Interest, Links, NoEvents, Notifier, WatchId};
use std::collections::{BTreeMap, HashMap};
use std::path::Path;

/// What the events of one directory mean.
#[derive(Default)]
struct Uses {
    /// The directory is this path.
    is: Vec<TreePath>,
    /// The name in it is this path, or is on the way there from outside the tree.
    leads_to: HashMap<Bytes, Vec<TreePath>>,
}

pub struct Watches {
    pub notifier: Notifier,
    uses: HashMap<WatchId, Uses>,
    /// For each path its watches: its own, and those for the names that lead to it.
    held: BTreeMap<TreePath, Vec<(WatchId, Option<Bytes>)>>,
}

impl Watches {
    pub fn new(notifier: Notifier) -> Self {
        Self { notifier, uses: HashMap::new(), held: BTreeMap::new() }
    }

    fn hold(&mut self, at: &TreePath, watch: WatchId, name: Option<Bytes>) {
        let (held, entry) = (self.held.entry(at.clone()).or_default(), (watch, name));
        if held.contains(&entry) {
            return;
        }
        let uses = self.uses.entry(watch).or_default();
        match &entry.1 {
            None => uses.is.push(at.clone()),
            Some(name) => uses.leads_to.entry(name.clone()).or_default().push(at.clone()),
        }
        held.push(entry);
    }

    pub fn add_dir(
        &mut self,
        at: &TreePath,
        dir: &Path,
        interest: Interest,
        links: Links,
    ) -> Result<(), NoEvents> {
        if let Some(watch) = self.notifier.add(dir, interest, links)? {
            self.hold(at, watch, None);
        }
        Ok(())
    }

    /// Watches each name on the way to the absolute `path`, from the top, so that none that is made
    /// meanwhile is missed. `interest` is in the last.
    pub fn add_way(
        &mut self,
        at: &TreePath,
        path: &Path,
        interest: Interest,
    ) -> Result<(), NoEvents> {
        let steps: Vec<_> = path.ancestors().collect();
        for step in steps.into_iter().rev() {
            let Some((dir, name)) = step.parent().zip(step.file_name()) else { continue };
            let interest = if step == path { interest } else { Interest::Names };
            if let Some(watch) = self.notifier.add(dir, interest, Links::Follow)? {
                self.hold(at, watch, Some(name.as_encoded_bytes().into()));
            }
        }
        Ok(())
    }

    pub fn has_dir(&self, at: &TreePath) -> bool {
        self.held.get(at).is_some_and(|held| held.iter().any(|(_, name)| name.is_none()))
    }

    /// Lets go of `top` and all beneath it. Returns the watches that may now have no use.
    pub fn release(&mut self, tree: TreeId, top: &RelPath) -> Vec<WatchId> {
        let near = self.held.range((tree, top.clone())..).map(|(at, _)| at);
        let near = near.take_while(|at| at.0 == tree && at.1.starts_with(top));
        let paths: Vec<_> = near.filter(|at| at.1.beneath(top).is_some()).cloned().collect();
        let mut released = Vec::new();
        for at in paths {
            for (watch, name) in self.held.remove(&at).unwrap_or_default() {
                let Some(uses) = self.uses.get_mut(&watch) else { continue };
                match name {
                    None => uses.is.retain(|other| *other != at),
                    Some(name) => {
                        let mut others = uses.leads_to.remove(&name).unwrap_or_default();
                        others.retain(|other| *other != at);
                        uses.leads_to.extend((!others.is_empty()).then_some((name, others)));
                    }
                }
                released.push(watch);
            }
        }
        released
    }

    /// Gives back those of `watches` that nothing has taken up again since they were released.
    pub fn sweep(&mut self, watches: Vec<WatchId>) {
        for watch in watches {
            let is_idle = |uses: &Uses| uses.is.is_empty() && uses.leads_to.is_empty();
            if self.uses.get(&watch).is_some_and(is_idle) {
                self.uses.remove(&watch);
                self.notifier.remove(watch);
            }
        }
    }

    /// The paths that an event is about. An empty name stands for the directory itself.
    pub fn paths_of(&self, watch: WatchId, name: &Bytes) -> Vec<TreePath> {
        let Some(uses) = self.uses.get(&watch) else { return Vec::new() };
        let Ok(child) = Name::new(name) else { return uses.is.clone() };
        let within = uses.is.iter().map(|(tree, dir)| (*tree, dir.child(&child)));
        within.chain(uses.leads_to.get(name).into_iter().flatten().cloned()).collect()
    }
}
