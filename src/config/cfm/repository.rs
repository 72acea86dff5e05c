//! Which file of the repository each node gets at each path.

use super::nodes::{Members, Nodes};
use crate::fs::{Cursor, ResolvedRoot, Scan, StaleTemps};
use crate::job::{Filter, Flag, Options, Root};
use crate::model::{Bytes, Found, Name, RelPath, State, Time, join};
use crate::sys::Cancel;
use std::collections::{BTreeMap, BTreeSet, HashMap};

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
    pub shape: ClaimKind,
    pub nodes: Members,
    pub changed: Time,
    /// The groups in its path. A claim with more of them is the more particular, and wins.
    groups: BTreeSet<Bytes>,
}

pub struct Repository {
    pub root: Bytes,
    /// By the path on the nodes. No node is in two claims for one path.
    pub paths: BTreeMap<RelPath, Vec<Claim>>,
    /// What is wrong with names in the repository. The files concerned are left out.
    pub errors: Vec<String>,
}

/// The name on the nodes, and the group of a `._group` suffix.
fn split_suffix(name: &Name) -> (Name, Option<&[u8]>) {
    let split = memchr::memmem::rfind(name, b"._")
        .and_then(|at| Some((Name::new(&name[..at]).ok()?, Some(&name[at + 2..]))));
    split.unwrap_or_else(|| (name.clone(), None))
}

impl Repository {
    pub fn scan(root: &Bytes, nodes: &Nodes, chosen: &Members) -> Result<Self, String> {
        let tree = ResolvedRoot::source(
            &Root::at(b"", join(root, b".").into(), Options::default().with(Flag::Follow)),
            &Cancel::default(),
        );
        let filter = Filter::default();
        let scan = Scan::new(&tree, &filter, StaleTemps::Leave);
        let Some(Found::Present(top)) = scan.look(&mut Cursor::default(), &RelPath::ROOT) else {
            return Err(format!(
                "{root}: not a directory that can be read; CFMROOT names the repository"
            ));
        };
        let mut repository =
            Self { root: root.clone(), paths: BTreeMap::new(), errors: Vec::new() };
        let top = Claim {
            source: RelPath::ROOT,
            shape: ClaimKind::Dir,
            nodes: chosen.clone(),
            changed: top.mtime,
            groups: BTreeSet::new(),
        };
        let mut dirs = HashMap::from([(RelPath::ROOT, (RelPath::ROOT, top))]);
        for listing in scan.collect(&RelPath::ROOT, |_| true) {
            let Some((dir, above)) = dirs.remove(&listing.path) else { continue };
            if let Err(why) = &listing.entries {
                repository.wrong(&listing.path, why.text());
                let claims = repository.paths.get_mut(&dir).into_iter().flatten();
                claims
                    .filter(|claim| claim.source == listing.path)
                    .for_each(|claim| claim.shape = ClaimKind::Broken);
            }
            for entry in listing.readable() {
                let (source, (name, group)) =
                    (listing.path.child(&entry.name), split_suffix(&entry.name));
                match claim(&above, source.clone(), &entry.found, group, nodes) {
                    Ok((claim, fault)) => {
                        fault.inspect(|why| repository.wrong(&source, why));
                        dirs.extend(
                            (claim.shape == ClaimKind::Dir)
                                .then(|| (source, (dir.child(&name), claim.clone()))),
                        );
                        repository.paths.entry(dir.child(&name)).or_default().push(claim);
                    }
                    Err(why) => {
                        repository.wrong(&source, &why);
                        // It may be meant for any node, and its file must not go without it.
                        if SCRIPTS.iter().any(|(suffix, _)| name.ends_with(suffix)) {
                            let claim = Claim { source, shape: ClaimKind::Broken, ..above.clone() };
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

    fn wrong(&mut self, source: &RelPath, why: &str) {
        self.errors.push(format!("{}: {why}", self.name(source)));
    }

    /// Leaves each node in one claim for each path, and in none beneath what it does not get as a directory.
    fn settle(&mut self, nodes: &Nodes) {
        let mut with_dir: HashMap<RelPath, Members> = HashMap::new();
        for (path, mut claims) in std::mem::take(&mut self.paths) {
            let reachable = path
                .parent()
                .filter(|dir| !dir.is_empty())
                .map(|dir| with_dir.get(&dir).cloned().unwrap_or_default());
            claims.iter_mut().for_each(|claim| {
                claim
                    .nodes
                    .retain(|node| reachable.as_ref().is_none_or(|nodes| nodes.contains(node)))
            });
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
                    best.len() == 1 || best.iter().all(|at| claims[*at].shape == ClaimKind::Dir);
                if !is_clear {
                    let names: Vec<_> =
                        best.iter().map(|at| self.name(&claims[*at].source).to_string()).collect();
                    self.errors.push(format!(
                        "{}: {} both claim it; it gets neither",
                        nodes.all[node],
                        names.join(" and ")
                    ));
                }
                rivals
                    .into_iter()
                    .filter(|at| !is_clear || *at != best[0])
                    .for_each(|at| _ = claims[at].nodes.remove(&node));
                if !is_clear {
                    claims.push(Claim {
                        shape: ClaimKind::Broken,
                        nodes: Members::from([node]),
                        ..claims[best[0]].clone()
                    });
                }
            }
            with_dir.insert(
                path.clone(),
                claims
                    .iter()
                    .filter(|claim| claim.shape == ClaimKind::Dir)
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
            .any(|claim| claim.shape == ClaimKind::Broken && claim.nodes.contains(&node))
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

fn claim(
    above: &Claim,
    source: RelPath,
    found: &Found,
    group: Option<&[u8]>,
    nodes: &Nodes,
) -> Result<(Claim, Option<String>), String> {
    let (shape, fault) = match found {
        _ if source.contains(&b'\n') || source.contains(&b'\r') => {
            (ClaimKind::Broken, Some("a distfile cannot have a name with a line end".into()))
        }
        Found::Present(state) if state.kind.is_dir() => (ClaimKind::Dir, None),
        Found::Present(state) if state.kind.size().is_some() => (ClaimKind::File, None),
        Found::Unreadable(why) => (ClaimKind::Broken, Some(why.to_string())),
        _ => (ClaimKind::Broken, Some("neither a file nor a directory".into())),
    };
    let changed = |state: &State| {
        let ctime = state.stamp.ctime;
        state.mtime.max(Time {
            seconds: ctime.div_euclid(1_000_000_000),
            nanos: ctime.rem_euclid(1_000_000_000) as u32,
        })
    };
    let changed = found.state().map_or(above.changed, changed);
    let mut claim = Claim { source, shape, changed, ..above.clone() };
    if let Some(group) = group {
        let members = nodes
            .group(group)
            .ok_or_else(|| format!("there is no node group \"{}\"", Bytes::from(group)))?;
        claim.nodes.retain(|node| members.contains(node));
        claim.groups.insert(group.into());
    }
    Ok((claim, fault))
}
