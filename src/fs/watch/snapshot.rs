//! Finds changes by scanning, where there are no events.

use crate::model::{Found, Listing, Name, RelPath, Time};
use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

/// A tree, with just enough of each entry to tell that it has changed.
#[derive(Default)]
pub struct Snapshot {
    top: Option<u64>,
    /// Each directory's entries, in order.
    dirs: HashMap<RelPath, Vec<(Name, u64)>>,
}

pub enum Difference {
    /// With the time of a file's last write.
    Changed(RelPath, Option<Time>),
    Removed(RelPath),
}

/// A directory's times follow its entries, which are compared for themselves.
fn fingerprint(found: &Found) -> u64 {
    let mut hasher = DefaultHasher::new();
    std::mem::discriminant(found).hash(&mut hasher);
    if let Some(state) = found.state() {
        let attrs = &state.attrs;
        (state.stamp.identity(), attrs.mode.bits(), attrs.user, attrs.group).hash(&mut hasher);
        if !state.kind.is_dir() {
            (state.kind.size(), state.mtime, state.stamp.ctime).hash(&mut hasher);
        }
    }
    hasher.finish()
}

fn changed(path: RelPath, found: &Found) -> Difference {
    let file = found.state().filter(|state| state.kind.size().is_some());
    Difference::Changed(path, file.map(|state| state.mtime))
}

impl Snapshot {
    /// Takes a new scan, and returns how it differs from the last.
    pub fn update(&mut self, top: Option<&Found>, listings: Vec<Listing>) -> Vec<Difference> {
        let new = Self { top: top.map(fingerprint), dirs: HashMap::new() };
        let (mut old, mut differences) = (std::mem::replace(self, new), Vec::new());
        if old.top != self.top {
            differences.push(match top {
                Some(found) => changed(RelPath::ROOT, found),
                None => Difference::Removed(RelPath::ROOT),
            });
        }
        for listing in listings {
            let prints: Vec<_> = listing
                .readable()
                .iter()
                .map(|it| (it.name.clone(), fingerprint(&it.found)))
                .collect();
            // A new directory has been reported whole, as an entry of its parent.
            if let Some(before) = old.dirs.remove(&listing.path).filter(|it| *it != prints) {
                for (entry, print) in listing.readable().iter().zip(&prints) {
                    if before.binary_search(print).is_err() {
                        differences.push(changed(listing.path.child(&entry.name), &entry.found));
                    }
                }
                for (name, _) in before.iter().filter(|(name, _)| listing.get(name).is_none()) {
                    differences.push(Difference::Removed(listing.path.child(name)));
                }
            }
            self.dirs.insert(listing.path, prints);
        }
        differences
    }
}
