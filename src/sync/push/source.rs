//! A rule's sources: scanned once, for all its hosts, as is all that is computed from them.

use crate::content::{Signature, Summary, SummaryFields, summarise};
use crate::fs::{Cursor, Labels, OutgoingFile, ResolvedRoot, Scan, ScannedFile, StaleTemps};
use crate::job::{Filter, Flag, Job, Options, Root};
use crate::model::{
    Account, Bytes, Digest, Entry, FileError, Found, Listing, Place, RelPath, Role, RootId, State,
    lock,
};
use crate::protocol::framed::DirKey;
use crate::report::{Event, RuleLog};
use crate::sys::Cancel;
use rayon::prelude::*;
use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock};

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

pub struct Source {
    pub tree: ResolvedRoot,
    top: Found,
    pub listings: Vec<Listing>,
}

impl Source {
    fn scan(root: &Root, filter: &Filter, cursor: &mut Cursor, cancel: &Cancel) -> Self {
        let tree = ResolvedRoot::source(root, cancel);
        let scan = Scan::new(&tree, filter, StaleTemps::Leave).with_labels(Labels::Read);
        let top = scan
            .look(cursor, &RelPath::ROOT)
            .unwrap_or_else(|| Found::Unreadable("No such file or directory".into()));
        let descend = top.is_dir() && !root.options.has(Flag::NoDescend);
        let listings = if descend { scan.collect(&RelPath::ROOT, |_| true) } else { Vec::new() };
        let mut source = Self { tree, top, listings };
        // A directory that cannot be read must not look like an empty one.
        let unreadable: Vec<_> =
            source.listings.extract_if(.., |listing| listing.entries.is_err()).collect();
        for Listing { path, entries } in unreadable {
            let found =
                match source.item_at(RootId(0), &path).map(|item| (item.listing(), item.entry)) {
                    Some((Some(dir), entry)) => source.listings[dir]
                        .entries
                        .as_mut()
                        .ok()
                        .map(|all| &mut all[entry as usize].found),
                    _ => Some(&mut source.top),
                };
            for (found, why) in found.into_iter().zip(entries.err()) {
                *found = Found::Unreadable(why);
            }
        }
        source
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

/// Computes each value once, however many hosts ask for it at the same time.
struct Memo<K, V> {
    values: Mutex<HashMap<K, Arc<OnceLock<V>>>>,
    /// How many values are worth their memory; the rest are computed for each host.
    room: usize,
}

impl<K: Eq + Hash, V: Clone> Memo<K, V> {
    fn new(room: usize) -> Self {
        Self { values: Mutex::default(), room }
    }

    fn get(&self, key: K, compute: impl FnOnce() -> V) -> V {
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

pub type DirSummaries = Arc<Vec<(DirKey, Option<Summary>)>>;

pub struct Sources {
    pub all: Vec<Source>,
    /// The names of each file that has several within one pass.
    pub families: Vec<Vec<SourceItem>>,
    pub linked: HashSet<SourceItem>,
    /// Every owner that occurs, with the options under which it does.
    pub owners: Vec<(Options, Role, Account)>,
    /// What every host is to be told.
    errors: Vec<(Bytes, String)>,
    warnings: Vec<(Bytes, String)>,
    summaries: Memo<(RootId, SummaryFields), DirSummaries>,
    digests: Memo<SourceItem, Result<Digest, FileError>>,
    signatures: Memo<SourceItem, Option<(State, Arc<Signature>)>>,
}

impl Sources {
    pub fn scan(job: &Job, cancel: &Cancel) -> Self {
        let shared = |room| if job.hosts().len() > 1 { room } else { 0 };
        let mut sources = Self {
            all: Vec::new(),
            families: Vec::new(),
            linked: HashSet::new(),
            owners: Vec::new(),
            errors: Vec::new(),
            warnings: Vec::new(),
            summaries: Memo::new(shared(usize::MAX)),
            digests: Memo::new(shared(500_000)),
            signatures: Memo::new(shared(4096)),
        };
        // The reader has compiled these once already.
        let filter = Filter::new(&job.exceptions).unwrap_or_default();
        let mut cursor = Cursor::default();
        sources.all = job
            .targets
            .iter()
            .map(|target| Source::scan(&target.root, &filter, &mut cursor, cancel))
            .collect();
        for pass in job.passes() {
            sources.review(job, pass);
        }
        tracing::debug!(
            directories = sources.all.iter().map(|source| source.listings.len()).sum::<usize>(),
            "scanned"
        );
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
                            families
                                .entry((state.stamp.identity(), options.has(Flag::Verify)))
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
        self.all[item.root.index()].tree.root.source_name(&self.path(item))
    }

    /// Gives `work` the file as it was scanned.
    pub fn file<T>(&self, item: SourceItem, work: impl FnOnce(&ScannedFile<'_>) -> T) -> Option<T> {
        let state = self.state(item).filter(|state| state.kind.size().is_some())?;
        Some(work(&ScannedFile {
            tree: &self.all[item.root.index()].tree,
            path: &self.path(item),
            state,
        }))
    }

    pub fn digests(&self, items: &[SourceItem]) -> Vec<Result<Digest, FileError>> {
        let digest = |cursor: &mut Cursor, item: &SourceItem| {
            // A file that has changed since the scan matches nothing, and so is sent as it is now.
            let read = || {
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
            self.digests.get(*item, || { read }().unwrap_or(Err("not a file".into())))
        };
        items.par_iter().map_init(Cursor::default, digest).collect()
    }

    /// With the version that was signed, which may be later than the scan's.
    pub fn signature(
        &self,
        item: SourceItem,
        cursor: &mut Cursor,
    ) -> Option<(State, Arc<Signature>)> {
        let sign = |file: &ScannedFile<'_>| {
            let outgoing = OutgoingFile::open(*file, cursor).ok()?;
            let signature = Arc::new(outgoing.sign().ok()?);
            Some((outgoing.found.into_owned(), signature))
        };
        self.signatures.get(item, || self.file(item, sign)?)
    }

    pub fn summaries(&self, root: RootId, fields: SummaryFields) -> DirSummaries {
        let source = &self.all[root.index()];
        // A summary says nothing of contents, nor of which names are one file.
        let summary = |(dir, listing): (usize, &Listing)| {
            let is_linked = |(at, entry): (usize, &Entry)| {
                entry.found.state().is_some_and(State::is_hard_linked)
                    && self.linked.contains(&SourceItem::within(root, dir, at))
            };
            let blind = source.tree.options().has(Flag::Compare)
                || listing.readable().iter().enumerate().any(is_linked);
            (
                DirKey::of(&listing.path),
                (!blind).then(|| summarise(listing.readable(), fields)).flatten(),
            )
        };
        self.summaries.get((root, fields), || {
            Arc::new(source.listings.par_iter().enumerate().map(summary).collect())
        })
    }
}

#[cfg(test)]
mod written;
