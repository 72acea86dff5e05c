//! A rule's sources as its hosts get them. What is computed from them is computed once.

use super::scans::{Memo, SharedScans, SourceLayer};
use super::signing::{self, Signed};
use super::tree::{EntryOrigin, SourceDir, SourceTree};
use crate::content::{Summary, SummaryFields};
use crate::fs::{Cursor, OutgoingFile, ScannedFile};
use crate::job::{Filter, Flag, Job, LayerSharing, Options, Origin, Root};
use crate::model::{
    Account, Bytes, Digest, Entry, FileError, Found, Listing, Place, RelPath, Role, RootId, State,
    join,
};
use crate::protocol::framed::DirKey;
use crate::report::{Event, RuleLog};
use crate::sys::Cancel;
use rayon::prelude::*;
use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::{Arc, OnceLock};

/// One entry of a source. Items sort in the order of the rule, a directory before its contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SourceItem {
    pub root: RootId,
    /// One more than the index of its listing; 0 for the source itself.
    dir: u32,
    entry: u32,
}

impl SourceItem {
    pub fn top(root: RootId) -> Self {
        Self { root, dir: 0, entry: 0 }
    }

    pub fn within(root: RootId, listing: usize, entry: usize) -> Self {
        Self { root, dir: listing as u32 + 1, entry: entry as u32 }
    }

    /// The index of the listing that it is in.
    pub fn listing(self) -> Option<usize> {
        (self.dir as usize).checked_sub(1)
    }
}

/// The files of one target.
pub struct Source {
    top: Found,
    top_origin: EntryOrigin,
    pub listings: Vec<Arc<SourceDir>>,
    /// Where the files are read. There is none if they are on a host.
    layers: Vec<SourceLayer>,
    name: Bytes,
    options: Options,
}

impl Source {
    fn new(root: &Root, (tree, layers): (SourceTree, Vec<SourceLayer>)) -> Self {
        let SourceTree { top, top_origin, listings } = tree;
        Self { top, top_origin, listings, layers, name: root.source.clone(), options: root.options }
    }

    /// A source whose files this machine cannot read. `listings` must be sorted by path.
    pub fn listed(root: &Root, top: Found, listings: Vec<Listing>) -> Self {
        Self::new(root, (SourceTree::new(0, top, listings), Vec::new()))
    }

    /// Whether the host's entry at `path`, which the source lacks, is to be left alone by a rule
    /// that its server does not know of.
    pub fn protects(&self, path: &RelPath, is_dir: bool) -> bool {
        self.layers.iter().any(|layer| layer.protects(path, is_dir))
    }

    fn origin(&self, item: SourceItem) -> EntryOrigin {
        item.listing()
            .map_or(self.top_origin, |dir| self.listings[dir].origin_of(item.entry as usize))
    }

    fn layer(&self, item: SourceItem) -> Option<&SourceLayer> {
        self.layers.get(self.origin(item).layer as usize)
    }

    pub fn listing_at(&self, path: &[u8]) -> Option<usize> {
        self.listings.binary_search_by(|listing| listing.path[..].cmp(path)).ok()
    }

    pub fn item_at(&self, root: RootId, path: &RelPath) -> Option<SourceItem> {
        let Some((dir, name)) = path.split() else { return Some(SourceItem::top(root)) };
        let dir = self.listing_at(dir)?;
        let entry = self.listings[dir]
            .readable()
            .binary_search_by(|entry| entry.name[..].cmp(name))
            .ok()?;
        Some(SourceItem::within(root, dir, entry))
    }

    fn items(&self, root: RootId) -> impl Iterator<Item = (SourceItem, &Found)> {
        let within = self.listings.iter().enumerate().flat_map(move |(dir, listing)| {
            listing
                .readable()
                .iter()
                .enumerate()
                .map(move |(at, entry)| (SourceItem::within(root, dir, at), &entry.found))
        });
        [(SourceItem::top(root), &self.top)].into_iter().chain(within)
    }
}

/// A rule's sources for those of its hosts that have the same, scanned by whoever needs them first.
pub struct LazySources {
    shared: Arc<SharedScans>,
    sources: OnceLock<Sources>,
}

impl LazySources {
    pub fn new(shared: Arc<SharedScans>) -> Self {
        Self { shared, sources: OnceLock::new() }
    }

    /// For a host that has only the common layers in common with these.
    pub fn for_other_layers(&self) -> Self {
        Self::new(self.shared.clone())
    }

    pub fn is_scanned(&self) -> bool {
        self.sources.get().is_some()
    }

    pub fn get(&self, job: &Job, cancel: &Cancel) -> &Sources {
        self.sources.get_or_init(|| Sources::scan(job, self.shared.clone(), cancel))
    }
}

impl From<Sources> for LazySources {
    fn from(sources: Sources) -> Self {
        Self { shared: sources.shared.clone(), sources: sources.into() }
    }
}

pub type DirSummaries = Arc<Vec<(DirKey, Option<Summary>)>>;

pub struct Sources {
    pub all: Vec<Source>,
    /// The names of each file that has several within one pass.
    pub families: Vec<Vec<SourceItem>>,
    pub linked: HashSet<SourceItem>,
    /// Whether a file has names that are not among the sources.
    pub has_missing_links: bool,
    /// Every owner that occurs, with the options under which it does.
    pub owners: Vec<(Options, Role, Account)>,
    /// What every host is to be told.
    errors: Vec<(Bytes, String)>,
    warnings: Vec<(Bytes, String)>,
    summaries: Memo<(RootId, SummaryFields), DirSummaries>,
    shared: Arc<SharedScans>,
}

impl Sources {
    /// A job with layers must have been made for one host.
    pub fn scan(job: &Job, shared: Arc<SharedScans>, cancel: &Cancel) -> Self {
        // The reader has compiled these once already.
        let filter = Filter::new(&job.exceptions).unwrap_or_default();
        let (mut cursor, mut all) = (Cursor::default(), Vec::new());
        for (id, target) in (0..).map(RootId).zip(&job.targets) {
            let scanned = match target.layers() {
                Some(layers) => shared.layered((id, target), layers, cancel),
                None => shared.plain(target, &filter, &mut cursor, cancel),
            };
            all.push(Source::new(&target.root, scanned));
        }
        tracing::debug!(
            directories = all.iter().map(|source| source.listings.len()).sum::<usize>(),
            "scanned"
        );
        Self::new(job, all, shared)
    }

    /// `all` has a source for each of the job's targets.
    pub fn new(job: &Job, all: Vec<Source>, shared: Arc<SharedScans>) -> Self {
        let (families, linked, has_missing_links, owners, errors, warnings) = Default::default();
        let summaries = Memo::new(if job.hosts().len() > 1 { usize::MAX } else { 0 });
        let mut sources = Self {
            all,
            families,
            linked,
            has_missing_links,
            owners,
            errors,
            warnings,
            summaries,
            shared,
        };
        for pass in job.passes() {
            sources.review(job, pass);
        }
        let named = job
            .targets
            .iter()
            .zip(&sources.all)
            .filter(|(target, _)| target.origin == Origin::Named);
        for layer in
            named.flat_map(|(_, source)| &source.layers).filter(|layer| layer.is_ignored_whole())
        {
            let warning = "git ignores it, so -ogitignore leaves all of it out";
            sources.warnings.push((layer.root.root.source.clone(), warning.into()));
        }
        sources
    }

    /// Gathers the owners, the hard links, and what cannot be sent.
    fn review(&mut self, job: &Job, pass: Range<u32>) {
        let mut families: HashMap<_, Vec<SourceItem>> = HashMap::new();
        let (mut errors, mut warnings) = (Vec::new(), Vec::new());
        for root in pass.map(RootId) {
            let options = &job.targets[root.index()].root.options;
            let mut pairs = HashSet::new();
            let mut last = None;
            for (item, found) in self.all[root.index()].items(root) {
                match found {
                    Found::Excepted => {}
                    Found::Unreadable(why) => errors.push((self.name(item), why.to_string())),
                    Found::Present(state) if !options.carries(&state.kind) => {
                        warnings.push((self.name(item), state.kind.skipped()));
                    }
                    Found::Present(state) => {
                        let pair =
                            [(Role::User, state.attrs.user), (Role::Group, state.attrs.group)];
                        if last.replace(pair) != Some(pair) {
                            pairs.extend(pair);
                        }
                        if state.is_hard_linked() {
                            // Names that are to get different owners or modes cannot be one file.
                            let sent_as = (options.has(Flag::Verify), options.overrides);
                            families
                                .entry((state.stamp.identity(), sent_as))
                                .or_default()
                                .push(item);
                        }
                    }
                }
            }
            let known: HashSet<_> = self
                .owners
                .iter()
                .filter(|owner| owner.0 == *options)
                .map(|owner| (owner.1, owner.2))
                .collect();
            self.owners.extend(
                pairs.difference(&known).map(|(role, account)| (*options, *role, *account)),
            );
        }
        let mut families: Vec<_> = families.into_values().collect();
        families.sort();
        for family in families {
            let links = self.state(family[0]).map_or(0, |state| usize::from(state.stamp.links));
            let missing = links.saturating_sub(family.len());
            self.has_missing_links |= missing > 0;
            if missing > 0 && !job.targets[family[0].root.index()].root.options.has(Flag::IgnLnks) {
                warnings.push((
                    self.name(family[0]),
                    format!("{missing} missing link{}", if missing == 1 { "" } else { "s" }),
                ));
            }
            if family.len() > 1 {
                self.linked.extend(&family);
                self.families.push(family);
            }
        }
        self.errors.extend(errors);
        self.warnings.extend(warnings);
    }

    pub fn warn(&mut self, name: Bytes, message: &str) {
        self.warnings.push((name, message.into()));
    }

    pub fn has_errors(&self) -> bool {
        !self.errors.is_empty()
    }

    pub fn report_errors(&self, log: &RuleLog<'_>) {
        for (path, message) in self.errors.iter() {
            log.error(path, message);
        }
    }

    pub fn report_warnings(&self, log: &RuleLog<'_>) {
        for (path, message) in self.warnings.iter() {
            log.emit(&Event::Warning { path, message });
        }
    }

    pub fn items(&self) -> impl Iterator<Item = (SourceItem, &Found)> {
        (0..).map(RootId).zip(&self.all).flat_map(|(root, source)| source.items(root))
    }

    pub fn state(&self, item: SourceItem) -> Option<&State> {
        let source = &self.all[item.root.index()];
        item.listing()
            .map_or(&source.top, |dir| &source.listings[dir].readable()[item.entry as usize].found)
            .state()
    }

    pub fn path(&self, item: SourceItem) -> RelPath {
        let Some(dir) = item.listing() else { return RelPath::ROOT };
        let listing = &self.all[item.root.index()].listings[dir];
        listing.path.child(&listing.readable()[item.entry as usize].name)
    }

    pub fn place(&self, item: SourceItem) -> Place {
        Place { root: item.root, path: self.path(item) }
    }

    pub fn name(&self, item: SourceItem) -> Bytes {
        let source = &self.all[item.root.index()];
        let top = source.layer(item).map_or(&source.name, |layer| &layer.root.root.source);
        join(top, &self.path(item)).into()
    }

    /// The place of the item's layer among its target's; 0 if that has none.
    pub fn layer_of(&self, item: SourceItem) -> u32 {
        self.all[item.root.index()].origin(item).layer
    }

    /// Computes a fact about a file once for all the hosts that have it.
    fn once<V: Clone>(
        &self,
        memo: &Memo<(RootId, EntryOrigin), V>,
        item: SourceItem,
        compute: impl FnOnce() -> V,
    ) -> V {
        let source = &self.all[item.root.index()];
        match source.layer(item).map(|layer| layer.sharing) {
            Some(LayerSharing::Common) => memo.get((item.root, source.origin(item)), compute),
            _ => compute(),
        }
    }

    /// Gives `work` the file as it was scanned, if the item is a file on this machine.
    pub fn file<T>(&self, item: SourceItem, work: impl FnOnce(&ScannedFile<'_>) -> T) -> Option<T> {
        let state = self.state(item).filter(|state| state.kind.size().is_some())?;
        Some(work(&ScannedFile {
            tree: &self.all[item.root.index()].layer(item)?.root,
            path: &self.path(item),
            state,
        }))
    }

    pub fn digests(&self, items: &[SourceItem]) -> Vec<Result<Digest, FileError>> {
        let digest = |cursor: &mut Cursor, item: &SourceItem| {
            // A file that has changed since the scan matches nothing, and so is sent as it is now.
            let mut read = || {
                self.file(*item, |file| match file.digest(cursor) {
                    Err(_)
                        if OutgoingFile::open(*file, cursor)
                            .is_ok_and(|now| now.must_be_as_scanned().is_err()) =>
                    {
                        Ok(Digest::default())
                    }
                    other => other.map_err(FileError::from),
                })
            };
            self.once(&self.shared.digests, *item, || read().unwrap_or(Err("not a file".into())))
        };
        items.par_iter().map_init(Cursor::default, digest).collect()
    }

    fn key(&self, item: SourceItem) -> (RootId, EntryOrigin) {
        (item.root, self.all[item.root.index()].origin(item))
    }

    pub fn signature(&self, item: SourceItem, cursor: &mut Cursor) -> Option<Signed> {
        self.once(&self.shared.signatures, item, || {
            let afresh =
                || self.file(item, |file| signing::sign(file, cursor, &Cancel::default()))?;
            self.shared.ahead.take(self.key(item)).or_else(afresh)
        })
    }

    /// Signs the file that is most likely to need it, until it turns out not to.
    pub fn sign_ahead(&self) {
        let is_common = |item: SourceItem| {
            let source = &self.all[item.root.index()];
            source.layer(item).is_some_and(|layer| layer.sharing == LayerSharing::Common)
                && !source.options.has(Flag::NoDelta)
                && !source.options.has(Flag::Verify)
        };
        let files = self.items().filter_map(|(item, found)| Some((item, found.state()?)));
        let large = files.filter(|(item, state)| signing::is_good_guess(state) && is_common(*item));
        if let Some((item, _)) = large.max_by_key(|(_, state)| state.stamp.ctime) {
            self.file(item, |file| self.shared.ahead.sign(self.key(item), file));
        }
    }

    /// Tells which files the first host that has a plan may get as deltas.
    pub fn expect_deltas_of(&self, items: impl Iterator<Item = SourceItem>) {
        self.shared.ahead.keep_only_for(items.map(|item| self.key(item)));
    }

    pub fn summaries(&self, root: RootId, fields: SummaryFields) -> DirSummaries {
        let source = &self.all[root.index()];
        // A summary says nothing of contents, nor of which names are one file.
        let summary = |(dir, listing): (usize, &Arc<SourceDir>)| {
            let is_linked = |(at, entry): (usize, &Entry)| {
                entry.found.state().is_some_and(State::is_hard_linked)
                    && self.linked.contains(&SourceItem::within(root, dir, at))
            };
            let blind = source.options.has(Flag::Compare)
                || !self.linked.is_empty() && listing.readable().iter().enumerate().any(is_linked);
            (DirKey::of(&listing.path), (!blind).then(|| listing.summary(fields)).flatten())
        };
        self.summaries.get((root, fields), || {
            Arc::new(source.listings.par_iter().enumerate().map(summary).collect())
        })
    }
}

#[cfg(test)]
mod written;
