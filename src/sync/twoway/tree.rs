//! The baseline and both scans as one tree: for each path, what the sides last agreed on and what
//! each has now. Nodes and versions live in flat tables, so that a million paths stay affordable.

use super::versions::{VersionId, VersionTable};
use crate::content::NameKey;
use crate::model::{
    Age, Digest, Kind, Name, RelPath, RootId, Side, Stamp, State, Version, Volume, Volumes,
};
use crate::state::{AgreedVersions, Agreement};
use crate::sys;
use std::collections::{BTreeMap, HashSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NodeId(u32);

impl NodeId {
    pub const ROOT: Self = Self(0);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seen {
    /// As in the baseline, or absent if that has nothing.
    AsBefore,
    Absent,
    /// Excepted or unreadable: it may be anything.
    Hidden,
    Now(VersionId),
}

pub struct Node {
    /// Where it starts among the tree's names. It ends where the next node's starts.
    name: u32,
    parent: NodeId,
    /// Each side's own version at the last agreement. Their attributes and times may differ.
    base: Option<([VersionId; 2], Agreement)>,
    pub seen: [Seen; 2],
    /// Its place among the tree's lists of children. The first of those stays empty.
    children: u32,
}

/// A record of the baseline's file, which has the rows of consecutive nodes.
pub struct SavedRecord {
    pub last: NodeId,
    pub checksum: [u8; 8],
}

impl SavedRecord {
    pub fn nodes_from(&self, first: NodeId) -> impl Iterator<Item = NodeId> {
        (first.0..=self.last.0).map(NodeId)
    }
}

pub struct SyncTree {
    nodes: Vec<Node>,
    names: Vec<u8>,
    /// Each is sorted by name.
    children: Vec<Vec<NodeId>>,
    versions: VersionTable,
    /// Whether the baseline differs from its file.
    pub unsaved: bool,
    /// Records of that file in which no row has changed since it was read, by their first nodes.
    pub saved: BTreeMap<NodeId, SavedRecord>,
    /// If this is an excerpt, how many other paths the baseline has.
    pub known_elsewhere: usize,
    /// What each side's file systems can keep. The pair's root has the number 0 here.
    pub volumes: [Volumes; 2],
    /// The names of the files of which each side has a part.
    pub partials: [HashSet<NameKey>; 2],
}

impl Default for SyncTree {
    fn default() -> Self {
        let root = Node {
            name: 0,
            parent: NodeId::ROOT,
            base: None,
            seen: [Seen::AsBefore; 2],
            children: 0,
        };
        let (versions, volumes, partials) = Default::default();
        Self {
            nodes: vec![root],
            names: Vec::new(),
            children: vec![Vec::new()],
            versions,
            unsaved: false,
            saved: BTreeMap::new(),
            known_elsewhere: 0,
            volumes,
            partials,
        }
    }
}

impl std::ops::Index<NodeId> for SyncTree {
    type Output = Node;
    fn index(&self, node: NodeId) -> &Node {
        &self.nodes[node.0 as usize]
    }
}

impl std::ops::IndexMut<NodeId> for SyncTree {
    fn index_mut(&mut self, node: NodeId) -> &mut Node {
        &mut self.nodes[node.0 as usize]
    }
}

impl SyncTree {
    /// An empty one with room for a baseline of so many paths.
    pub fn with_room_for(paths: usize) -> Self {
        let mut tree = Self::default();
        sys::reserve_table(&mut tree.nodes, paths);
        sys::reserve_table(&mut tree.names, 16 * paths);
        tree.versions.reserve(paths);
        tree
    }

    /// Every node, each after its parent.
    pub fn nodes(&self) -> impl DoubleEndedIterator<Item = NodeId> + use<> {
        (0..self.nodes.len() as u32).map(NodeId)
    }

    /// The nodes that have children, each after its parent.
    pub fn parents(&self) -> impl Iterator<Item = NodeId> {
        self.nodes().filter(|node| self[*node].children != 0)
    }

    pub fn name(&self, node: NodeId) -> &[u8] {
        let next = self.nodes.get(node.0 as usize + 1);
        &self.names[self[node].name as usize..next.map_or(self.names.len(), |it| it.name as usize)]
    }

    pub fn parent(&self, node: NodeId) -> Option<NodeId> {
        (node != NodeId::ROOT).then(|| self[node].parent)
    }

    /// The node, its parent and so on up to the root.
    pub fn lineage(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        std::iter::successors(Some(node), |node| self.parent(*node))
    }

    pub fn children(&self, node: NodeId) -> &[NodeId] {
        &self.children[self[node].children as usize]
    }

    /// None, unless the baseline has a directory here.
    #[inline]
    pub fn children_of_old_dir(&self, node: NodeId) -> &[NodeId] {
        // Asked in this order, the version of a file need not be fetched from memory.
        if self[node].children != 0 && self.was_dir(node) { self.children(node) } else { &[] }
    }

    pub fn see_children(&mut self, dir: NodeId, side: Side, seen: Seen) {
        for child in &self.children[self[dir].children as usize] {
            self.nodes[child.0 as usize].seen[side] = seen;
        }
    }

    /// The node and all beneath it, each directory before its contents.
    pub fn subtree(&self, top: NodeId) -> impl Iterator<Item = NodeId> {
        let mut stack = vec![top];
        std::iter::from_fn(move || {
            let node = stack.pop()?;
            stack.extend(self.children(node).iter().rev());
            Some(node)
        })
    }

    pub fn path(&self, node: NodeId) -> RelPath {
        let names: Vec<_> = self
            .lineage(node)
            .take_while(|it| *it != NodeId::ROOT)
            .flat_map(|it| Name::new(self.name(it)))
            .collect();
        RelPath::of_names(names.iter().rev())
    }

    fn position(&self, dir: NodeId, name: &[u8]) -> Result<usize, usize> {
        let children = self.children(dir);
        // Names mostly come in order.
        match children.last() {
            Some(last) if self.name(*last) >= name => {
                children.binary_search_by(|child| self.name(*child).cmp(name))
            }
            _ => Err(children.len()),
        }
    }

    pub fn child(&self, dir: NodeId, name: &[u8]) -> Option<NodeId> {
        self.position(dir, name).ok().map(|at| self.children(dir)[at])
    }

    pub fn find(&self, path: &RelPath) -> Option<NodeId> {
        path.names().try_fold(NodeId::ROOT, |dir, name| self.child(dir, name))
    }

    /// The child of this name, which is added if there is none.
    pub fn enter(&mut self, dir: NodeId, name: Name) -> NodeId {
        self.position(dir, &name).map(|at| self.children(dir)[at]).unwrap_or_else(|at| {
            let node = NodeId(self.nodes.len() as u32);
            self.nodes.push(Node {
                name: self.names.len() as u32,
                parent: dir,
                base: None,
                seen: [Seen::AsBefore; 2],
                children: 0,
            });
            self.names.extend(&name[..]);
            if self[dir].children == 0 {
                self[dir].children = self.children.len() as u32;
                self.children.push(Vec::new());
            }
            let list = self[dir].children as usize;
            self.children[list].insert(at, node);
            node
        })
    }

    fn related(&self, node: NodeId) -> [Option<VersionId>; 3] {
        let base = self[node].base.map(|(versions, _)| versions[Side::Here]);
        [self.now_id(node, Side::Here), self.now_id(node, Side::There), base]
    }

    /// A version for `node` to be seen as.
    pub fn store(&mut self, node: NodeId, version: Version) -> VersionId {
        self.versions.add(&version, &self.related(node))
    }

    /// Corrects what a side was found to have, which must not be its version in the baseline.
    pub fn revise(&mut self, node: NodeId, side: Side, edit: impl FnOnce(&mut Version)) {
        if let Some(id) = self.now_id(node, side) {
            let mut version = self.versions.get(id);
            edit(&mut version);
            self.versions.replace(id, &version, &self.related(node));
        }
    }

    /// Whether the names would no longer be found if there were many more.
    pub fn is_full(&self) -> bool {
        self.names.len() > 1 << 31
    }

    pub fn base(&self, node: NodeId, side: Side) -> Option<Version> {
        self[node].base.map(|(versions, _)| self.versions.get(versions[side]))
    }

    #[inline]
    pub fn base_state(&self, node: NodeId, side: Side) -> Option<State> {
        self[node].base.map(|(versions, _)| self.versions.state(versions[side]))
    }

    pub fn agreement(&self, node: NodeId) -> Option<Agreement> {
        self[node].base.map(|(_, agreement)| agreement)
    }

    /// The node's baseline, as it is stored.
    pub fn agreed(&self, node: NodeId) -> Option<AgreedVersions> {
        let ([here, there], agreement) = self[node].base?;
        let (here, there) = (self.versions.get(here), self.versions.state(there));
        Some(AgreedVersions { here, there, agreement })
    }

    pub fn now_id(&self, node: NodeId, side: Side) -> Option<VersionId> {
        match self[node].seen[side] {
            Seen::AsBefore => self[node].base.map(|(versions, _)| versions[side]),
            Seen::Absent | Seen::Hidden => None,
            Seen::Now(version) => Some(version),
        }
    }

    /// What the side has; nothing if that is absent or hidden.
    pub fn now(&self, node: NodeId, side: Side) -> Option<Version> {
        self.now_id(node, side).map(|version| self.versions.get(version))
    }

    pub fn is_dir(&self, node: NodeId, side: Side) -> bool {
        self.now_id(node, side).is_some_and(|now| self.versions.is_dir(now))
    }

    pub fn was_dir(&self, node: NodeId) -> bool {
        self[node].base.is_some_and(|(versions, _)| self.versions.is_dir(versions[Side::Here]))
    }

    pub fn volume(&self, node: NodeId, side: Side) -> Volume {
        self.volumes[side].at(RootId(0), || self.path(node))
    }

    pub fn is_hidden(&self, node: NodeId) -> bool {
        self[node].seen.contains(&Seen::Hidden)
    }

    /// Whether the side has made, deleted or edited it, or changed its type.
    pub fn contents_changed(&self, node: NodeId, side: Side) -> bool {
        match (self.base(node, side), self.now(node, side)) {
            (Some(base), Some(now)) => !base.same_contents(&now),
            (base, now) => base.is_some() != now.is_some(),
        }
    }

    /// The one place where a node's baseline changes, so that `saved` stays true.
    fn replace_base(&mut self, node: NodeId, base: Option<([VersionId; 2], Agreement)>) {
        self[node].base = base;
        if let Some((&first, record)) = self.saved.range(..=node).next_back()
            && node <= record.last
        {
            self.saved.remove(&first);
        }
    }

    pub fn set_base(&mut self, node: NodeId, base: Option<([VersionId; 2], Agreement)>) {
        if self[node].base != base {
            for side in Side::BOTH {
                if self[node].seen[side] == Seen::AsBefore {
                    self[node].seen[side] = self.now_id(node, side).map_or(Seen::Absent, Seen::Now);
                }
            }
            self.replace_base(node, base);
            self.unsaved = true;
        }
    }

    /// Sets the baseline as it was read, before anything has been seen.
    pub fn restore(&mut self, node: NodeId, agreed: &AgreedVersions) {
        let versions = self.versions.add_agreed(agreed);
        self.replace_base(node, Some((versions, agreed.agreement)));
    }

    /// The same for a path that the baseline no longer has, nor anything beneath it.
    pub fn restore_absence(&mut self, top: NodeId) {
        for node in self.subtree(top).collect::<Vec<_>>() {
            self.replace_base(node, None);
        }
    }

    /// Records what the sides have now as agreed.
    pub fn settle(&mut self, node: NodeId, agreement: Agreement) {
        let now = self.now_id(node, Side::Here).zip(self.now_id(node, Side::There));
        self.set_base(node, now.map(|(here, there)| ([here, there], agreement)));
    }

    /// Records that both sides have had these contents, and leaves the attributes as they were agreed.
    pub fn settle_contents(&mut self, node: NodeId, kind: &Kind, digest: Digest) {
        let Some((versions, agreement)) = self[node].base else { return };
        let versions = versions.map(|version| {
            let old = self.versions.get(version).state;
            let stamp = Stamp { age: Age::Young, ..old.stamp };
            self.store(node, Version { state: State { kind: kind.clone(), stamp, ..old }, digest })
        });
        self.set_base(node, Some((versions, agreement)));
    }

    /// Moves the baseline of `old`, and what `side` has there, to `new`, which has neither.
    pub fn respell(&mut self, old: NodeId, new: NodeId, side: Side) {
        let seen = match self[old].seen[side] {
            Seen::AsBefore => self.now_id(old, side).map_or(Seen::Absent, Seen::Now),
            seen => seen,
        };
        self.set_base(new, self[old].base);
        self[new].seen[side] = seen;
        for child in self.children(old).to_vec() {
            if let Ok(name) = Name::new(self.name(child)) {
                let counterpart = self.enter(new, name);
                self.respell(child, counterpart, side);
            }
        }
        self.set_base(old, None);
        self[old].seen = [Seen::Absent; 2];
    }

    /// Makes the baseline say nothing about the attributes.
    pub fn doubt_attrs(&mut self, node: NodeId) {
        self.set_base(node, self[node].base.map(|(versions, _)| (versions, Agreement::Contents)));
    }

    pub fn forget(&mut self, top: NodeId) {
        for node in self.subtree(top).collect::<Vec<_>>() {
            self.set_base(node, None);
        }
    }

    /// How many paths the baseline has beneath the root.
    pub fn known(&self) -> usize {
        self.known_elsewhere + self.nodes.iter().skip(1).filter(|node| node.base.is_some()).count()
    }
}

#[cfg(test)]
mod written;
