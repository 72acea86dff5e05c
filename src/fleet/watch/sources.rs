//! The client's watched trees: what has changed in them, and which have vanished.

use super::backlog::RuleNumber;
use super::rules::{HostNumber, RuleSet, TreeRole};
use crate::fs::watch::{SourceGuard, Vanished, Watcher};
use crate::job::{Flag, TreeId};
use crate::model::{Bytes, RelPath, RootId};

use crate::sys::Cancel;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

pub type UnsettledFiles = BTreeMap<RootId, BTreeSet<RelPath>>;

pub struct WatchedSources {
    pub watcher: Watcher,
    roles: Vec<(RuleNumber, TreeRole)>,
    /// The trees of each one-way target. Two-way has brakes of its own for a root that is gone.
    guarded: HashMap<(RuleNumber, RootId), Vec<TreeId>>,
    guards: BTreeMap<TreeId, Arc<SourceGuard>>,
    vanished: BTreeSet<TreeId>,
    untold: Vec<(TreeId, Vanished)>,
}

impl WatchedSources {
    /// `known` has the guards from before a restart or a reload, by their paths.
    pub fn start(
        rules: &RuleSet,
        known: &BTreeMap<Bytes, SourceGuard>,
        own_files: Vec<(u64, u64)>,
        cancel: &Cancel,
    ) -> Self {
        let (roles, trees): (Vec<_>, _) = rules.local_trees(cancel).into_iter().unzip();
        let watcher = Watcher::new(trees, rules.pace(), own_files);
        let (mut guarded, mut guards) = (HashMap::<_, Vec<_>>::new(), BTreeMap::new());
        for (tree, (rule, role)) in watcher.ids().zip(&roles) {
            if let Some(target) = role.target().filter(|_| !rules.jobs[*rule].any(Flag::TwoWay)) {
                let now = watcher.guard(tree);
                guards.insert(tree, Arc::new(known.get(&now.path).cloned().unwrap_or(now)));
                guarded.entry((*rule, target)).or_default().push(tree);
            }
        }
        let (vanished, untold) = Default::default();
        let mut sources = Self { watcher, roles, guarded, guards, vanished, untold };
        sources.update_guards();
        sources
    }

    pub fn role(&self, tree: TreeId) -> (RuleNumber, TreeRole) {
        self.roles[tree.index()]
    }

    fn check(&self, tree: TreeId) -> Result<(), Vanished> {
        match (self.guards.get(&tree).map_or(Ok(()), |guard| guard.check()), self.role(tree).1) {
            (Err(Vanished::Missing | Vanished::ReplacedByEmpty), TreeRole::HostLayer(..))
                if self.guards.get(&tree).is_some_and(|guard| !guard.has_lost_parent()) =>
            {
                Ok(())
            }
            (result, _) => result,
        }
    }

    /// Takes the sources as they are now, unless they have vanished. Says whether any is different.
    pub fn update_guards(&mut self) -> bool {
        let mut has_changed = false;
        for tree in self.watcher.take_renewed() {
            if self.guards.contains_key(&tree) && self.check(tree).is_ok() {
                let now = Arc::new(self.watcher.guard(tree));
                has_changed |= self.guards.insert(tree, now.clone()) != Some(now);
            }
        }
        has_changed
    }

    /// The guards of a host's target, or nothing if one of its sources has vanished.
    pub fn guards_if_present(
        &mut self,
        (rule, target): (RuleNumber, RootId),
        host: HostNumber,
    ) -> Option<Vec<Arc<SourceGuard>>> {
        let mut guards = Some(Vec::new());
        for &tree in self.guarded.get(&(rule, target)).into_iter().flatten() {
            match self.role(tree).1 {
                role if !role.concerns(host) => {}
                _ if self.vanished.contains(&tree) => guards = None,
                role => match (self.check(tree), &mut guards) {
                    (Err(why), _) => {
                        self.vanished.insert(tree);
                        self.untold.push((tree, why));
                        guards = None;
                    }
                    (Ok(()), Some(guards)) if role == TreeRole::Target(target) => {
                        guards.extend(self.guards.get(&tree).cloned())
                    }
                    (Ok(()), _) => {}
                },
            }
        }
        guards
    }

    pub fn vanished(&self) -> impl Iterator<Item = (RuleNumber, TreeRole)> {
        self.vanished.iter().map(|tree| self.role(*tree))
    }

    /// Not every return gives an event, so this is called now and then while a source is gone.
    /// Returns those that are back.
    pub fn look_for_vanished(&mut self) -> Vec<(RuleNumber, TreeRole)> {
        let mut back = Vec::new();
        for tree in self.vanished.clone() {
            if self.check(tree).is_ok() {
                self.vanished.remove(&tree);
                self.watcher.renew(tree);
                back.push(self.role(tree));
            }
        }
        back
    }

    /// The sources that have vanished since this was last asked, each with its name.
    pub fn take_losses(&mut self) -> Vec<((RuleNumber, TreeRole), Bytes, Vanished)> {
        let untold = std::mem::take(&mut self.untold).into_iter();
        untold.map(|(tree, why)| (self.role(tree), self.watcher.name(tree).clone(), why)).collect()
    }

    /// The files that a host gets by a rule and that are being written, by target.
    pub fn unsettled(&self, rule: RuleNumber, host: HostNumber) -> UnsettledFiles {
        let mut paths = UnsettledFiles::new();
        for (tree, path) in self.watcher.unsettled() {
            let (its_rule, role) = self.role(*tree);
            if let Some(target) = role.target().filter(|_| its_rule == rule && role.concerns(host))
            {
                paths.entry(target).or_default().insert(path.clone());
            }
        }
        paths
    }

    /// Takes it that the layers with `%h` which are gone are meant to be, and so are the mounts
    /// whose mount points are.
    pub fn accept_losses(&mut self) {
        for (tree, guard) in &mut self.guards {
            let guard = Arc::make_mut(guard);
            guard.mounts.retain(|mount| mount.as_path().symlink_metadata().is_ok());
            if matches!(self.roles[tree.index()].1, TreeRole::HostLayer(..)) {
                guard.identity = None;
            }
        }
    }

    pub fn guards(&self) -> impl Iterator<Item = &SourceGuard> {
        self.guards.values().map(|guard| &**guard)
    }
}
