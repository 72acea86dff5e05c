//! The directories that a survey has scanned before the client's outlines came.

use super::{RootVisitor, Surveyor};
use crate::content::{Summary, summarise};
use crate::fs::{Cursor, ResolvedRoot};
use crate::job::Flag;
use crate::model::{Listing, RelPath, RootId, lock};
use crate::protocol::framed::DirKey;
use rayon::prelude::*;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The most entries of two-way roots that wait for the outlines.
const MOST_EARLY: usize = 50_000;

enum EarlyDir {
    Listed(Listing),
    /// Most directories of a two-way root are as the baseline has them, and listings take much
    /// memory. One that turns out to differ is read again.
    Summarised(SummarisedDir),
}

struct SummarisedDir {
    path: RelPath,
    summary: Option<Summary>,
    /// Sorted. Each gets its own turn, and none may be listed twice.
    subdirs: Vec<RelPath>,
}

#[derive(Default)]
pub(super) struct EarlyDirs {
    dirs: Mutex<Vec<(RootId, EarlyDir)>>,
    /// How many entries of two-way roots have been found that no summary can stand for.
    entries: AtomicUsize,
}

impl Surveyor<'_> {
    pub(super) fn offer_early(&self) {
        let early = std::mem::take(&mut *lock(&self.early.dirs));
        early.into_par_iter().for_each(|(root, dir)| match dir {
            EarlyDir::Listed(listing) => self.offer(root, listing),
            EarlyDir::Summarised(dir) => self.offer_again(root, &dir),
        });
    }

    pub(super) fn keep_early(&self, root: RootId, tree: &ResolvedRoot, listing: Listing) {
        let dir = match &listing.entries {
            Ok(entries) if tree.options().has(Flag::TwoWay) => {
                let summary = summarise(entries, self.two_way_fields);
                let has_room = || self.early.entries.fetch_add(entries.len(), Relaxed) < MOST_EARLY;
                if summary.is_none() && has_room() {
                    EarlyDir::Listed(listing)
                } else {
                    self.tell_mount_points(root, tree, &listing.path, entries);
                    let subdirs = entries.iter().filter(|entry| entry.found.is_dir());
                    let subdirs = subdirs.map(|entry| listing.path.child(&entry.name)).collect();
                    EarlyDir::Summarised(SummarisedDir { path: listing.path, summary, subdirs })
                }
            }
            _ => EarlyDir::Listed(listing),
        };
        lock(&self.early.dirs).push((root, dir));
    }

    /// Reads the directory again, with any that have come into it since, unless the outline has the
    /// summary that it had. If it has gone meanwhile, that is for its parent's listing to show.
    fn offer_again(&self, root: RootId, SummarisedDir { path, summary, subdirs }: &SummarisedDir) {
        let (Some((fields, dirs)), Ok(tree)) = (self.outline(root), self.context.tree(root)) else {
            return;
        };
        let theirs = dirs.get(&DirKey::of(path)).copied().flatten();
        if *fields == self.two_way_fields && summary.is_some() && *summary == theirs {
            return;
        }
        let scan = self.scan_of(&tree).within(self.focus.get(&root));
        if scan.look(&mut Cursor::default(), path).is_some() {
            scan.walk(path, &RootVisitor { surveyor: self, root, tree: &tree, done: subdirs });
        }
    }
}
