//! Trees for tests, which need no disk.

use super::{AgreedVersions, Agreement, NodeId, Seen, SyncTree};
use crate::model::{Found, Name, RelPath, Side, Version};
use crate::sync::notation::{WrittenEntry, entries};

impl SyncTree {
    /// From what both sides had at the last agreement, and what each has now.
    pub fn written(baseline: &str, here: &str, there: &str) -> Self {
        let mut tree = Self::default();
        for WrittenEntry { path, found, digest } in entries(baseline) {
            let there = found.state().unwrap().clone();
            let here = Version { state: there.clone(), digest };
            let node = tree.enter_path(&path);
            tree.restore(node, &AgreedVersions { here, there, agreement: Agreement::Full });
            tree[node].seen = [Seen::Absent; 2];
        }
        for (side, now) in [(Side::Here, here), (Side::There, there)] {
            for WrittenEntry { path, found, digest } in entries(now) {
                let node = tree.enter_path(&path);
                tree[node].seen[side] = match found {
                    Found::Present(state) => match (Version { state, digest }) {
                        version if tree.base(node, side).as_ref() == Some(&version) => {
                            Seen::AsBefore
                        }
                        version => Seen::Now(tree.store(node, version)),
                    },
                    Found::Excepted | Found::Unreadable(_) => Seen::Hidden,
                };
            }
        }
        tree
    }

    fn enter_path(&mut self, path: &RelPath) -> NodeId {
        path.names().fold(NodeId::ROOT, |dir, name| self.enter(dir, Name::new(name).unwrap()))
    }
}
