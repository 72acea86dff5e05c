//! Finds out what one side has: the server lists the directories that differ from the baseline,
//! and hashes the files that its stamps do not vouch for.

use super::tree::{NodeId, Seen, SyncTree};
use crate::content::{Summariser, Summary, SummaryFields};
use crate::fs::GitIgnore;
use crate::job::{Flag, Focus, Options};
use crate::model::{
    Age, Digest, FileError, Found, Kind, Listing, MAX_PATH, Name, Place, RootId, Side, State,
    Version, lock,
};
use crate::protocol::framed::{
    DirKey, Link, ListedFile, Outline, Reply, Request, RuleError, Sender, Survey, SurveyItem,
    declare_focus, in_batches, out_of_turn,
};
use std::collections::HashSet;
use std::sync::{Mutex, OnceLock};

/// Why something that exists is left alone, where the user should know.
pub enum Skipped {
    Unreadable(FileError),
    Unsupported(Kind),
}

pub type SkippedPaths = Vec<(NodeId, Skipped)>;

/// A directory with a young file is always listed, so that the file is hashed again.
fn outline(tree: &SyncTree, side: Side, fields: SummaryFields) -> Vec<(DirKey, Option<Summary>)> {
    let summary = |dir: NodeId| {
        let mut summariser = Summariser::new(fields);
        for child in tree.children(dir) {
            let Some(state) = tree.base_state(*child, side) else { continue };
            (state.kind.is_dir() || state.stamp.age == Age::Settled).then_some(())?;
            summariser.add(tree.name(*child), &state);
        }
        Some((DirKey::of(&tree.path(dir)), Some(summariser.finish())))
    };
    tree.nodes().filter(|node| tree.was_dir(*node)).filter_map(summary).collect()
}

struct SideScan<'a> {
    side: Side,
    options: &'a Options,
    listed: HashSet<NodeId>,
    unhashed: Vec<NodeId>,
    skipped: SkippedPaths,
}

impl SideScan<'_> {
    fn see(&mut self, tree: &mut SyncTree, node: NodeId, found: Option<Found>) {
        tree[node].seen[self.side] = match found {
            None => Seen::Absent,
            Some(Found::Excepted) => Seen::Hidden,
            Some(Found::Unreadable(why)) => self.hide(node, Skipped::Unreadable(why)),
            Some(Found::Present(state)) if !self.options.carries(&state.kind) => {
                self.hide(node, Skipped::Unsupported(state.kind))
            }
            Some(Found::Present(state)) => self.present(tree, node, state),
        };
    }

    fn hide(&mut self, node: NodeId, skip: Skipped) -> Seen {
        self.skipped.push((node, skip));
        Seen::Hidden
    }

    fn present(&mut self, tree: &mut SyncTree, node: NodeId, mut state: State) -> Seen {
        // A server has no say in whether attributes are carried.
        state.attrs.xattrs.take_if(|_| !self.options.has(Flag::Xattrs));
        let base = tree.base(node, self.side).filter(|base| match state.kind {
            Kind::Dir => base.state.kind.is_dir() && base.state.stamp.inode == state.stamp.inode,
            _ => base.state.vouches_for(&state),
        });
        let digest = match base {
            Some(base) if base.state.attrs == state.attrs => return Seen::AsBefore,
            Some(base) => base.digest,
            None => {
                self.unhashed.extend(state.kind.size().map(|_| node));
                Digest::default()
            }
        };
        Seen::Now(tree.store(node, Version { state, digest }))
    }

    fn directory(
        &mut self,
        tree: &mut SyncTree,
        Listing { path, entries }: Listing,
    ) -> std::io::Result<()> {
        let dir =
            path.names().flat_map(Name::new).fold(NodeId::ROOT, |dir, name| tree.enter(dir, name));
        if tree.is_full()
            || entries
                .as_ref()
                .is_ok_and(|all| all.iter().map(|it| it.name.len()).sum::<usize>() > 1 << 30)
        {
            return Err(std::io::Error::other(
                "the pair has more than 2 GiB of names; split the rule",
            ));
        }
        if !self.listed.insert(dir) {
            return Err(out_of_turn());
        }
        let entries = match entries {
            Ok(entries) => entries,
            Err(why) => {
                self.hide(dir, Skipped::Unreadable(why));
                return Ok(());
            }
        };
        tree.see_children(dir, self.side, Seen::Absent);
        for entry in entries {
            let too_long = path.len() + entry.name.len() > MAX_PATH;
            let node = tree.enter(dir, entry.name);
            self.see(
                tree,
                node,
                Some(if too_long {
                    Found::Unreadable("the path is too long".into())
                } else {
                    entry.found
                }),
            );
        }
        Ok(())
    }

    /// Goes through all the nodes, since the baseline may know a path that is ignored only now.
    fn hide_ignored(&mut self, tree: &mut SyncTree, gitignore: &GitIgnore) {
        let (mut hidden, mut failures) = (HashSet::new(), Vec::new());
        for node in tree.nodes() {
            let found = match tree.parent(node) {
                Some(parent) if hidden.contains(&parent) => Some(Found::Excepted),
                _ => gitignore
                    .hides(&tree.path(node), tree.is_dir(node, self.side) || tree.was_dir(node)),
            };
            let Some(found) = found else { continue };
            if let (Found::Unreadable(why), Side::Here) = (found, self.side) {
                failures.push((node, Skipped::Unreadable(why)));
            }
            tree[node].seen[self.side] = Seen::Hidden;
            hidden.insert(node);
        }
        self.unhashed.retain(|node| !hidden.contains(node));
        self.skipped.retain(|(node, _)| !hidden.contains(node));
        self.skipped.extend(failures);
    }

    /// Whatever was not listed is as before only in a directory that the baseline knows, and that
    /// is still there.
    fn complete(&self, tree: &mut SyncTree) {
        for (node, _) in self.skipped.iter() {
            tree[*node].seen[self.side] = Seen::Hidden;
        }
        for node in tree.nodes() {
            if matches!(tree[node].seen[self.side], Seen::Now(_))
                && tree.is_dir(node, self.side)
                && !tree.was_dir(node)
                && !self.listed.contains(&node)
            {
                tree[node].seen[self.side] = Seen::Hidden;
            }
        }
    }
}

/// Passes absence and hiddenness down to what lies beneath. To be called once both sides are in.
pub fn inherit(tree: &mut SyncTree) {
    for dir in tree.parents().collect::<Vec<_>>() {
        for side in Side::BOTH {
            let seen = match tree[dir].seen[side] {
                Seen::Hidden => Seen::Hidden,
                _ if tree.is_dir(dir, side) => continue,
                _ => Seen::Absent,
            };
            tree.see_children(dir, side, seen);
        }
    }
}

/// Surveys one side into the tree, which may still be loading while the server starts to scan.
pub fn survey(
    link: &mut Link,
    (root, focus): (RootId, Option<&Focus>),
    options: &Options,
    gitignore: Option<&GitIgnore>,
    side: Side,
    tree: &OnceLock<Mutex<SyncTree>>,
) -> Result<SkippedPaths, RuleError> {
    let fields = link.features.two_way_fields();
    let ask = |sender: &mut Sender| {
        declare_focus(sender, root, focus)?;
        sender.send(&Request::Survey(root.0..root.0 + 1))?;
        let dirs = outline(&lock(tree.wait()), side, fields);
        in_batches(
            sender,
            Outline::split(root, fields, &dirs),
            Outline::max_encoded_len,
            Request::Outlines,
        )?;
        sender.send(&Request::Outlined(Vec::new()))
    };
    let mut scan = SideScan {
        side,
        options,
        listed: HashSet::new(),
        unhashed: Vec::new(),
        skipped: Vec::new(),
    };
    let (mut survey, mut top) = (Survey::new(root.0..root.0 + 1), None);
    link.exchange(ask, |reply, _| match reply {
        Reply::Notices(_) => Ok(()),
        Reply::Findings(findings) => survey.take(findings, |item| match item {
            SurveyItem::Owners(_) | SurveyItem::Shared(_) => Ok(()),
            SurveyItem::Volume(Place { path, .. }, volume) => {
                lock(tree.wait()).volumes[side].add(Place { root: RootId(0), path }, volume);
                Ok(())
            }
            SurveyItem::Partial(target) => {
                lock(tree.wait()).partials[side].insert(target);
                Ok(())
            }
            SurveyItem::Top(_, found) => {
                top = Some(found);
                Ok(())
            }
            SurveyItem::Dir(_, listing) => scan.directory(&mut lock(tree.wait()), listing),
        }),
        _ => Err(out_of_turn()),
    })?;
    let tree = tree.wait();
    scan.see(&mut lock(tree), NodeId::ROOT, top.ok_or_else(out_of_turn)?);
    if let Some(gitignore) = gitignore {
        scan.hide_ignored(&mut lock(tree), gitignore);
    }
    scan.complete(&mut lock(tree));
    // In parts, so that a first run does not hold a million requests and answers at once.
    for nodes in std::mem::take(&mut scan.unhashed).chunks(1 << 13) {
        let listed = |tree: &SyncTree, node: &NodeId| {
            Some((
                *node,
                ListedFile {
                    place: Place { root, path: tree.path(*node) },
                    state: tree.now(*node, side)?.state.clone(),
                },
            ))
        };
        let (nodes, files): (Vec<_>, Vec<_>) = {
            let tree = lock(tree);
            nodes.iter().filter_map(|node| listed(&tree, node)).unzip()
        };
        let digests = link.digests_of_busy_files(files.into_iter(), |at, mut state| {
            state.attrs.xattrs.take_if(|_| !options.has(Flag::Xattrs));
            lock(tree).revise(nodes[at], side, |version| version.state = state);
            Ok(())
        })?;
        let mut tree = lock(tree);
        for (node, digest) in nodes.into_iter().zip(digests) {
            match digest {
                Ok(digest) => tree.revise(node, side, |version| version.digest = digest),
                Err(why) => tree[node].seen[side] = scan.hide(node, Skipped::Unreadable(why)),
            }
        }
    }
    Ok(scan.skipped)
}
