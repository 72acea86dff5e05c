//! What a survey tells of the mounts and the followed links beneath a rule's roots.

use crate::apply::ApplyContext;
use crate::fs::{Cursor, LinkTarget, ResolvedRoot, trusted_target};
use crate::model::{Capabilities, Entry, Place, RelPath, RootId, Volume, join, lock};
use crate::protocol::framed::Finding;
use crate::sys;
use std::collections::HashMap;
use std::sync::Mutex;

/// What the client has been told of one root.
struct ToldVolumes {
    top: Volume,
    device: Option<u32>,
    has_others: bool,
}

/// Tells of each root's mount, and of a directory's where the client could not infer it.
pub struct VolumeTeller<'a> {
    context: &'a ApplyContext,
    told: Mutex<HashMap<RootId, ToldVolumes>>,
}

impl<'a> VolumeTeller<'a> {
    pub fn new(context: &'a ApplyContext) -> Self {
        Self { context, told: Mutex::default() }
    }

    fn volume(&self, tree: &ResolvedRoot, path: &RelPath) -> Option<Volume> {
        self.context.prober.volume(&tree.anchor(path), tree.options())
    }

    pub fn of_root(
        &self,
        root: RootId,
        tree: &ResolvedRoot,
        device: Option<u32>,
    ) -> Option<Finding> {
        let top = self.volume(tree, &RelPath::ROOT)?;
        lock(&self.told).insert(root, ToldVolumes { top, device, has_others: false });
        Some(Finding::Volume(Place { root, path: RelPath::ROOT }, top))
    }

    pub fn of_dir(&self, root: RootId, tree: &ResolvedRoot, path: &RelPath) -> Option<Finding> {
        let volume = self.volume(tree, path).filter(|_| !path.is_empty())?;
        let mut told = lock(&self.told);
        let told = told.get_mut(&root)?;
        told.has_others |= volume != told.top;
        told.has_others.then(|| Finding::Volume(Place { root, path: path.clone() }, volume))
    }

    /// The same for a directory that is known to be on the root's mount. It has to be looked at only
    /// if the root took no trial file.
    pub fn of_dir_on_root_mount(
        &self,
        root: RootId,
        tree: &ResolvedRoot,
        path: &RelPath,
    ) -> Option<Finding> {
        let is_untried = lock(&self.told).get(&root)?.top.keeps == Capabilities::ASSUMED;
        is_untried.then(|| self.of_dir(root, tree, path))?
    }

    /// For the entries of `dir` that are on another device than it is.
    pub fn of_mount_points(
        &self,
        root: RootId,
        tree: &ResolvedRoot,
        dir: &RelPath,
        entries: &[Entry],
    ) -> Vec<Finding> {
        let device = |entry: &Entry| entry.found.state().map(|state| state.stamp.device);
        let dirs = || entries.iter().filter(|entry| entry.found.is_dir());
        let Some((top, has_others)) =
            lock(&self.told).get(&root).map(|told| (told.device, told.has_others))
        else {
            return Vec::new();
        };
        if !has_others && dirs().all(|entry| device(entry) == top) {
            return Vec::new();
        }
        let own = Cursor::default()
            .parent(&tree.anchor(dir))
            .and_then(|(above, name)| sys::lstat(above, name));
        let own = own.ok().flatten().map(|stat| stat.short_device());
        let points = dirs().filter(|entry| device(entry) != own);
        points.filter_map(|entry| self.of_dir(root, tree, &dir.child(&entry.name))).collect()
    }
}

/// Follows the link at `path`, if it leads to a directory and may be trusted.
pub fn follow_link(tree: &ResolvedRoot, path: &RelPath) -> Option<LinkTarget> {
    let target = Cursor::default().parent(&tree.anchor(path)).ok().and_then(|(dir, name)| {
        // An earlier survey of the rule may have followed it.
        let found = sys::lstat(dir, name).ok()??;
        (found.file_type().is_symlink() || !path.is_empty()).then(|| trusted_target(dir, name))?
    })?;
    tree.follow(path, target.dir.clone());
    Some(target)
}

/// The directories that have two names within the rule, given the `links` that were followed and
/// their targets. What is extra under one name may be the source's under the other. With them come the
/// further links on the way to those targets, which must stay too.
pub fn shared_dirs(context: &ApplyContext, links: &[(Place, LinkTarget)]) -> Vec<Place> {
    if links.is_empty() {
        return Vec::new();
    }
    let mut regions: Vec<_> =
        links.iter().map(|(link, to)| (link.clone(), to.dir.clone())).collect();
    for (root, tree) in (0..).map(RootId).zip(context.trees()) {
        let top = tree.anchor(&RelPath::ROOT);
        let anchor = top.anchor.as_path().canonicalize().map(crate::model::Bytes::from);
        let real = anchor.ok().and_then(|anchor| RelPath::lenient(&join(&anchor, &top.path)).ok());
        regions.extend(real.map(|real| (Place { root, path: RelPath::ROOT }, real)));
    }
    let mut shared = Vec::new();
    for (link, LinkTarget { dir: target, through }) in links {
        for (region, real) in &regions {
            let within = through.iter().filter_map(|further| further.beneath(real));
            shared.extend(
                within.map(|path| Place { root: region.root, path: region.path.join(&path) }),
            );
        }
        for (other, real) in regions.iter().filter(|(other, _)| other != link) {
            let within =
                target.beneath(real).or_else(|| real.beneath(target).map(|_| RelPath::ROOT));
            if let Some(within) = within {
                shared.extend([
                    link.clone(),
                    Place { root: other.root, path: other.path.join(&within) },
                ]);
            }
        }
    }
    shared
}
