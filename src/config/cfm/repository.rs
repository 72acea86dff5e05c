//! Which file of the repository each node gets at each path.

use super::nodes::{Members, Nodes};
use crate::fs::{Cursor, ResolvedRoot, Scan, StaleTemps};
use crate::job::{Filter, Flag, Host, Options, Root};
use crate::model::{Bytes, FileError, Found, Name, RelPath, State, Time, join};
use crate::sys::Cancel;
use std::collections::{BTreeMap, BTreeSet, HashMap};

/// What an entry of the repository is to its nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClaimKind {
    Dir,
    File,
    /// It cannot be read, or is contested. Its nodes get nothing here, rather than what is meant for others.
    Broken,
}

/// The suffix of each kind of script, and the command that runs it.
pub const SCRIPTS: [(&[u8], &str); 2] = [(b".pre", "prespecial"), (b".post", "special")];

/// One entry of the repository, and the nodes that get it.
#[derive(Clone)]
pub struct Claim {
    /// Within the repository, with its suffixes.
    pub source: RelPath,
    pub kind: ClaimKind,
    pub nodes: Members,
    pub changed: Time,
    /// The groups in its path. A claim with more of them is the more particular, and wins.
    groups: BTreeSet<Bytes>,
}

/// The files under `CFMROOT`, and which of the chosen nodes get each.
pub struct Repository {
    pub root: Bytes,
    /// By the path on the nodes. No node is in two claims for one path.
    pub paths: BTreeMap<RelPath, Vec<Claim>>,
    /// What is wrong with names in the repository. The files concerned are left out.
    pub errors: Vec<RepositoryError>,
}

/// What is wrong with a repository. Only `NoRoot` keeps the rest from being distributed.
#[derive(Debug, thiserror::Error)]
pub enum RepositoryError {
    #[error("{root}: not a directory that can be read; CFMROOT names the repository")]
    NoRoot { root: Bytes },
    #[error("{name}: {fault}")]
    Entry { name: Bytes, fault: EntryFault },
    /// Several entries are for one path on a node, and none is the most particular.
    #[error("{node}: {} both claim it; it gets neither", joined_by_and(.names))]
    Contested { node: Host, names: Vec<Bytes> },
}

/// Why one entry of the repository is not distributed.
#[derive(Debug, thiserror::Error)]
pub enum EntryFault {
    #[error("a distfile cannot have a name with a line end")]
    LineEndInName,
    /// With the reason that the scan gave.
    #[error("{0}")]
    Unreadable(FileError),
    #[error("neither a file nor a directory")]
    WrongType,
    #[error("there is no node group \"{0}\"")]
    UnknownGroup(Bytes),
}

fn joined_by_and(names: &[Bytes]) -> String {
    names.iter().map(Bytes::to_string).collect::<Vec<_>>().join(" and ")
}

/// The name on the nodes, and the group of a `._group` suffix.
fn split_suffix(name: &Name) -> (Name, Option<&[u8]>) {
    let split = memchr::memmem::rfind(name, b"._")
        .and_then(|at| Some((Name::new(&name[..at]).ok()?, Some(&name[at + 2..]))));
    split.unwrap_or_else(|| (name.clone(), None))
}

impl Repository {
    pub fn scan(root: &Bytes, nodes: &Nodes, chosen: &Members) -> Result<Self, RepositoryError> {
        let tree = ResolvedRoot::source(
            &Root::at(b"", join(root, b".").into(), Options::default().with(Flag::Follow)),
            &Cancel::default(),
        );
        let filter = Filter::default();
        let scan = Scan::new(&tree, &filter, StaleTemps::Leave);
        let Some(Found::Present(top)) = scan.look(&mut Cursor::default(), &RelPath::ROOT) else {
            return Err(RepositoryError::NoRoot { root: root.clone() });
        };
        let mut repository =
            Self { root: root.clone(), paths: BTreeMap::new(), errors: Vec::new() };
        let top = Claim {
            source: RelPath::ROOT,
            kind: ClaimKind::Dir,
            nodes: chosen.clone(),
            changed: top.mtime,
            groups: BTreeSet::new(),
        };
        let mut dirs = HashMap::from([(RelPath::ROOT, (RelPath::ROOT, top))]);
        for listing in scan.collect(&RelPath::ROOT, |_| true) {
            let Some((dir, above)) = dirs.remove(&listing.path) else { continue };
            if let Err(why) = &listing.entries {
                repository.note_fault(&listing.path, EntryFault::Unreadable(why.clone()));
                let claims = repository.paths.get_mut(&dir).into_iter().flatten();
                for claim in claims.filter(|claim| claim.source == listing.path) {
                    claim.kind = ClaimKind::Broken;
                }
            }
            for entry in listing.readable() {
                let (source, (name, group)) =
                    (listing.path.child(&entry.name), split_suffix(&entry.name));
                match claim(&above, source.clone(), &entry.found, group, nodes) {
                    Ok((claim, fault)) => {
                        if let Some(fault) = fault {
                            repository.note_fault(&source, fault);
                        }
                        if claim.kind == ClaimKind::Dir {
                            dirs.insert(source, (dir.child(&name), claim.clone()));
                        }
                        repository.paths.entry(dir.child(&name)).or_default().push(claim);
                    }
                    Err(fault) => {
                        repository.note_fault(&source, fault);
                        // It may be meant for any node, and its file must not go without it.
                        if SCRIPTS.iter().any(|(suffix, _)| name.ends_with(suffix)) {
                            let claim = Claim { source, kind: ClaimKind::Broken, ..above.clone() };
                            repository.paths.entry(dir.child(&name)).or_default().push(claim);
                        }
                    }
                }
            }
        }
        repository.settle(nodes);
        Ok(repository)
    }

    pub fn name(&self, source: &RelPath) -> Bytes {
        join(&self.root, source).into()
    }

    fn note_fault(&mut self, source: &RelPath, fault: EntryFault) {
        self.errors.push(RepositoryError::Entry { name: self.name(source), fault });
    }

    /// Leaves each node in one claim for each path, and in none beneath what it does not get as a directory.
    fn settle(&mut self, nodes: &Nodes) {
        let mut with_dir: HashMap<RelPath, Members> = HashMap::new();
        for (path, mut claims) in std::mem::take(&mut self.paths) {
            let reachable = path
                .parent()
                .filter(|dir| !dir.is_empty())
                .map(|dir| with_dir.get(&dir).cloned().unwrap_or_default());
            if let Some(reachable) = reachable {
                for claim in &mut claims {
                    claim.nodes.retain(|node| reachable.contains(node));
                }
            }
            let contested: Members = if claims.len() > 1 {
                claims.iter().flat_map(|claim| claim.nodes.clone()).collect()
            } else {
                Members::new()
            };
            for node in contested {
                let rivals: Vec<_> =
                    (0..claims.len()).filter(|at| claims[*at].nodes.contains(&node)).collect();
                let is_outdone = |at: &usize| {
                    rivals.iter().any(|other| {
                        claims[*other].groups.len() > claims[*at].groups.len()
                            && claims[*other].groups.is_superset(&claims[*at].groups)
                    })
                };
                let best: Vec<_> = rivals.iter().copied().filter(|at| !is_outdone(at)).collect();
                // Directories of several groups are merged.
                let is_clear =
                    best.len() == 1 || best.iter().all(|at| claims[*at].kind == ClaimKind::Dir);
                if !is_clear {
                    let names = best.iter().map(|at| self.name(&claims[*at].source)).collect();
                    self.errors
                        .push(RepositoryError::Contested { node: nodes.all[node].clone(), names });
                }
                for at in rivals {
                    if !is_clear || at != best[0] {
                        claims[at].nodes.remove(&node);
                    }
                }
                if !is_clear {
                    claims.push(Claim {
                        kind: ClaimKind::Broken,
                        nodes: Members::from([node]),
                        ..claims[best[0]].clone()
                    });
                }
            }
            with_dir.insert(
                path.clone(),
                claims
                    .iter()
                    .filter(|claim| claim.kind == ClaimKind::Dir)
                    .flat_map(|claim| claim.nodes.clone())
                    .collect(),
            );
            self.paths.insert(path, claims);
        }
    }

    /// Whether an error keeps anything from `node`.
    pub fn withholds_from(&self, node: usize) -> bool {
        self.paths
            .values()
            .flatten()
            .any(|claim| claim.kind == ClaimKind::Broken && claim.nodes.contains(&node))
    }

    /// When anything that `node` gets was last changed.
    pub fn newest(&self, node: usize) -> Option<Time> {
        self.paths
            .values()
            .flatten()
            .filter(|claim| claim.nodes.contains(&node))
            .map(|claim| claim.changed)
            .max()
    }
}

/// The claim of an entry in the directory `above`, and its fault if it is `Broken`. It is an error
/// if there is no telling which nodes the entry is for.
fn claim(
    above: &Claim,
    source: RelPath,
    found: &Found,
    group: Option<&[u8]>,
    nodes: &Nodes,
) -> Result<(Claim, Option<EntryFault>), EntryFault> {
    let (kind, fault) = match found {
        _ if source.contains(&b'\n') || source.contains(&b'\r') => {
            (ClaimKind::Broken, Some(EntryFault::LineEndInName))
        }
        Found::Present(state) if state.kind.is_dir() => (ClaimKind::Dir, None),
        Found::Present(state) if state.kind.size().is_some() => (ClaimKind::File, None),
        Found::Unreadable(why) => (ClaimKind::Broken, Some(EntryFault::Unreadable(why.clone()))),
        _ => (ClaimKind::Broken, Some(EntryFault::WrongType)),
    };
    let changed = |state: &State| state.mtime.max(Time::from_nanos(state.stamp.ctime));
    let changed = found.state().map_or(above.changed, changed);
    let mut claim = Claim { source, kind, changed, ..above.clone() };
    if let Some(group) = group {
        let members = nodes.group(group).ok_or_else(|| EntryFault::UnknownGroup(group.into()))?;
        claim.nodes.retain(|node| members.contains(node));
        claim.groups.insert(group.into());
    }
    Ok((claim, fault))
}
