//! Scans each source and each common layer once, and keeps what all of a rule's hosts share.

use super::signing::{Signed, SigningAhead};
use super::tree::{EntryOrigin, SourceTree, entry_in};
use crate::fs::{Cursor, GitIgnore, Labels, ResolvedRoot, Scan, StaleTemps, WorkTrees};
use crate::job::{Filter, Flag, Job, Layer, LayerSharing, Layers, Narrowing, Root, Scope, Target};
use crate::model::{Bytes, Digest, FileError, Found, Listing, RelPath, RootId, join, lock, tidy};
use crate::sys::Cancel;
use rayon::prelude::*;
use std::collections::HashMap;
use std::hash::Hash;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::{Arc, Mutex, OnceLock};

/// Computes each value once, however many hosts ask for it at the same time.
pub(super) struct Memo<K, V> {
    values: Mutex<HashMap<K, Arc<OnceLock<V>>>>,
    /// How many values are worth their memory; the rest are computed for each host.
    room: usize,
}

impl<K: Eq + Hash, V: Clone> Memo<K, V> {
    pub fn new(room: usize) -> Self {
        Self { values: Mutex::default(), room }
    }

    pub fn get(&self, key: K, compute: impl FnOnce() -> V) -> V {
        let mut values = lock(&self.values);
        let cell = (values.len() < self.room || values.contains_key(&key))
            .then(|| values.entry(key).or_default().clone());
        drop(values);
        match cell {
            Some(cell) => cell.get_or_init(compute).clone(),
            None => compute(),
        }
    }
}

/// One source, or one layer of a target: where its files are read, and what it leaves out.
pub struct SourceLayer {
    pub root: ResolvedRoot,
    pub sharing: LayerSharing,
    gitignore: Option<GitIgnore>,
    /// The rule's exceptions, where the server has not been told of them.
    filter: Option<Arc<Filter>>,
    narrowing: Option<Arc<Narrowing>>,
}

impl SourceLayer {
    /// Whether the host's entry at `path` is to be left alone, although the server has listed it.
    pub fn protects(&self, path: &RelPath, is_dir: bool) -> bool {
        let is_excepted = |filter: &Arc<Filter>| {
            let scope = Scope::new(filter, &self.root.root);
            let mut above = std::iter::successors(Some(path.clone()), RelPath::parent);
            !scope.admits_everything() && above.any(|path| scope.hides(&path).is_some())
        };
        self.filter.as_ref().is_some_and(is_excepted)
            || self.gitignore.as_ref().is_some_and(|rules| rules.hides(path, is_dir).is_some())
    }

    pub fn is_ignored_whole(&self) -> bool {
        let is_dir = || self.root.full_name().as_path().is_dir();
        self.gitignore
            .as_ref()
            .is_some_and(|rules| rules.hides(b"", is_dir()) == Some(Found::Excepted))
    }

    /// Nothing if the source does not exist.
    fn scan(&self, filter: &Filter, cursor: &mut Cursor) -> Option<(Found, Vec<Listing>)> {
        let scan = Scan::new(&self.root, filter, StaleTemps::Leave).with_labels(Labels::Read);
        let scan = scan.within(self.narrowing.as_ref().map(|part| &part.focus));
        let unsettled = self.narrowing.as_ref().map_or(&[][..], |part| &part.unsettled);
        let mut top = scan.look(cursor, &RelPath::ROOT)?;
        if unsettled.contains(&RelPath::ROOT) && !top.is_dir() {
            top = Found::Excepted;
        }
        self.hide_ignored(b"", &mut top);
        if !top.is_dir() || self.root.options().has(Flag::NoDescend) {
            return Some((top, Vec::new()));
        }
        let enters = |dir: &RelPath| {
            self.gitignore.as_ref().is_none_or(|rules| rules.hides(dir, true).is_none())
        };
        let mut listings = scan.collect(&RelPath::ROOT, enters);
        if self.gitignore.is_some() {
            listings.par_iter_mut().for_each(|Listing { path, entries }| {
                for entry in entries.iter_mut().flatten() {
                    self.hide_ignored(&join(path, &entry.name), &mut entry.found);
                }
            });
        }
        for (dir, name) in unsettled.iter().filter_map(RelPath::split) {
            if let Some(found) = entry_in(&mut listings, dir, name).filter(|it| !it.is_dir()) {
                *found = Found::Excepted;
            }
        }
        Some((top, listings))
    }

    fn hide_ignored(&self, path: &[u8], found: &mut Found) {
        let rules = self.gitignore.as_ref().filter(|_| *found != Found::Excepted);
        if let Some(hidden) = rules.and_then(|rules| rules.hides(path, found.is_dir())) {
            *found = hidden;
        }
    }

    /// A layer is a directory, or a link to one. One with `%h` may also be absent, but a link that
    /// leads nowhere, there or above it, is not an absence.
    fn scan_as_layer(&self, number: u32, filter: &Filter) -> SourceTree {
        let is_absent = || {
            let name = Bytes::from(tidy(&self.root.root.source));
            let is_missing = |path: &&Path| {
                path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound)
            };
            let nearest = name.as_path().ancestors().find(|path| !is_missing(path));
            is_missing(&name.as_path()) && nearest.is_none_or(Path::is_dir)
        };
        let (top, listings) = match self.scan(filter, &mut Cursor::default()) {
            Some(found) => found,
            None if self.sharing == LayerSharing::PerHost && is_absent() => {
                (Found::Excepted, Vec::new())
            }
            None => (missing(), Vec::new()),
        };
        SourceTree::new(number, top, listings)
    }
}

fn missing() -> Found {
    Found::Unreadable("No such file or directory".into())
}

/// What the hosts of one rule share, even where their trees differ.
pub struct SharedScans {
    work_trees: WorkTrees,
    /// Of one layer of a target.
    layers: Memo<(RootId, u32), Arc<SourceTree>>,
    /// Of all its layers below the first that differs among hosts.
    foundations: Memo<RootId, Option<Arc<SourceTree>>>,
    pub(super) digests: Memo<(RootId, EntryOrigin), Result<Digest, FileError>>,
    pub(super) signatures: Memo<(RootId, EntryOrigin), Option<Signed>>,
    pub(super) ahead: SigningAhead,
}

impl SharedScans {
    pub fn for_rule(job: &Job) -> Arc<Self> {
        let shared = |room| if job.hosts().len() > 1 { room } else { 0 };
        Arc::new(Self {
            work_trees: WorkTrees::default(),
            layers: Memo::new(shared(usize::MAX)),
            foundations: Memo::new(shared(usize::MAX)),
            digests: Memo::new(shared(500_000)),
            signatures: Memo::new(shared(4096)),
            ahead: SigningAhead::default(),
        })
    }

    fn layer(
        &self,
        target: &Target,
        root: &Root,
        sharing: LayerSharing,
        cancel: &Cancel,
    ) -> SourceLayer {
        let gitignore = (root.options.has(Flag::GitIgnore))
            .then(|| self.work_trees.rules_for(&root.source).while_writing(target.unsettled()));
        let (root, narrowing) = (ResolvedRoot::source(root, cancel), target.narrowing.clone());
        SourceLayer { root, sharing, gitignore, filter: None, narrowing }
    }

    /// Scans a source that has no layers. All its hosts share the result as a whole.
    pub(super) fn plain(
        &self,
        target: &Target,
        filter: &Filter,
        cursor: &mut Cursor,
        cancel: &Cancel,
    ) -> (SourceTree, Vec<SourceLayer>) {
        let layer = self.layer(target, &target.root, LayerSharing::Common, cancel);
        let (top, listings) = layer.scan(filter, cursor).unwrap_or((missing(), Vec::new()));
        (SourceTree::new(0, top, listings), vec![layer])
    }

    /// Lays one host's layers over each other.
    pub(super) fn layered(
        &self,
        (id, target): (RootId, &Target),
        layers: &Layers,
        cancel: &Cancel,
    ) -> (SourceTree, Vec<SourceLayer>) {
        // The reader has compiled these once already.
        let filter = Arc::new(Filter::new(&layers.exceptions).unwrap_or_default());
        let open = |Layer { local, sharing, .. }: &Layer| {
            // With `/.` a link to a directory is followed, and anything else is an error.
            let mut layer = self.layer(
                target,
                &Root { source: join(local, b".").into(), ..target.root.clone() },
                *sharing,
                cancel,
            );
            layer.root.root.source = local.clone();
            SourceLayer { filter: Some(filter.clone()), ..layer }
        };
        let layers: Vec<_> = layers.list.iter().map(open).collect();
        let scan = |at: usize| Arc::new(layers[at].scan_as_layer(at as u32, &filter));
        let over = |lower: Option<Arc<SourceTree>>, upper: Arc<SourceTree>| match lower {
            Some(lower) => Some(Arc::new(lower.under(&upper))),
            None => Some(upper),
        };
        let common =
            layers.iter().take_while(|layer| layer.sharing == LayerSharing::Common).count();
        let mut tree = self.foundations.get(id, || (0..common).map(scan).fold(None, over));
        for (at, layer) in layers.iter().enumerate().skip(common) {
            let upper = match layer.sharing {
                LayerSharing::Common => self.layers.get((id, at as u32), || scan(at)),
                _ => scan(at),
            };
            tree = over(tree, upper);
        }
        let empty = || SourceTree::new(0, Found::Excepted, Vec::new());
        (tree.map_or_else(empty, Arc::unwrap_or_clone), layers)
    }
}
