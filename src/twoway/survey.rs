//! Finds out what one side has: the server lists the directories that differ from the baseline,
//! and hashes the files that its stamps do not vouch for.

use super::ledger::{Ledger, NodeId, Seen};
use crate::content::summary::{Facets, Summariser, Summary};
use crate::job::{Flag, Options};
use crate::report::Side;
use crate::tree::{
    Digest, Found, Kind, Listing, MAX_PATH, Name, Place, RootId, State, Version, lock,
};
use crate::wire::{
    DirKey, Link, Listed, Outline, Reply, Request, Sender, Sight, Stop, Survey, in_batches,
    out_of_turn,
};
use std::collections::HashSet;
use std::sync::{Mutex, OnceLock};

const FACETS: Facets = Facets::MODE.and(Facets::USER).and(Facets::GROUP).and(Facets::HISTORY);

/// Why something that exists is left alone, where the user should know.
pub enum Obstacle {
    Unreadable(String),
    Unsupported(Kind),
}

pub type Obstacles = Vec<(NodeId, Obstacle)>;

/// A directory with a young file is always listed, so that the file is hashed again.
fn outline(ledger: &Ledger, side: Side) -> Vec<(DirKey, Option<Summary>)> {
    let summary = |dir: NodeId| {
        let mut summariser = Summariser::new(FACETS);
        for child in ledger.children(dir) {
            let Some(Version { state, .. }) = ledger.base(*child, side) else { continue };
            (state.kind.is_dir() || state.vouches_for(state)).then_some(())?;
            summariser.add(ledger.name(*child), state);
        }
        Some((DirKey::of(&ledger.path(dir)), Some(summariser.finish())))
    };
    ledger.nodes().filter(|node| ledger.was_dir(*node)).filter_map(summary).collect()
}

struct Intake<'a> {
    side: Side,
    options: &'a Options,
    listed: HashSet<NodeId>,
    unhashed: Vec<NodeId>,
    obstacles: Obstacles,
}

impl Intake<'_> {
    fn see(&mut self, ledger: &mut Ledger, node: NodeId, found: Option<Found>) {
        ledger[node].seen[self.side] = match found {
            None => Seen::Absent,
            Some(Found::Excepted) => Seen::Hidden,
            Some(Found::Unreadable(why)) => self.hide(node, Obstacle::Unreadable(why.into())),
            Some(Found::Present(state)) if !self.options.carries(&state.kind) => {
                self.hide(node, Obstacle::Unsupported(state.kind))
            }
            Some(Found::Present(state)) => self.present(ledger, node, state),
        };
    }

    fn hide(&mut self, node: NodeId, obstacle: Obstacle) -> Seen {
        self.obstacles.push((node, obstacle));
        Seen::Hidden
    }

    fn present(&mut self, ledger: &mut Ledger, node: NodeId, mut state: State) -> Seen {
        // A server has no say in whether attributes are carried.
        state.attrs.xattrs.take_if(|_| !self.options.has(Flag::Xattrs));
        let base = ledger.base(node, self.side).filter(|base| match state.kind {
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
        Seen::Now(ledger.store(Version { state, digest }))
    }

    fn directory(
        &mut self,
        ledger: &mut Ledger,
        Listing { path, entries }: Listing,
    ) -> std::io::Result<()> {
        let dir = path
            .names()
            .flat_map(Name::new)
            .fold(NodeId::ROOT, |dir, name| ledger.enter(dir, name));
        if !self.listed.insert(dir) {
            return Err(out_of_turn());
        }
        let entries = match entries {
            Ok(entries) => entries,
            Err(why) => {
                self.hide(dir, Obstacle::Unreadable(why.into()));
                return Ok(());
            }
        };
        for child in ledger.children(dir).to_vec() {
            ledger[child].seen[self.side] = Seen::Absent;
        }
        for entry in entries {
            let too_long = path.len() + entry.name.len() > MAX_PATH;
            let node = ledger.enter(dir, entry.name);
            self.see(
                ledger,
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

    /// Whatever was not listed is as before only in a directory that the baseline knows, and that
    /// is still there.
    fn complete(&self, ledger: &mut Ledger) {
        self.obstacles.iter().for_each(|(node, _)| ledger[*node].seen[self.side] = Seen::Hidden);
        for node in ledger.nodes() {
            if ledger.is_dir(node, self.side)
                && !ledger.was_dir(node)
                && !self.listed.contains(&node)
            {
                ledger[node].seen[self.side] = Seen::Hidden;
            }
        }
    }
}

/// Passes absence and hiddenness down to what lies beneath. To be called once both sides are in.
pub fn inherit(ledger: &mut Ledger) {
    for node in ledger.nodes() {
        let Some(parent) = ledger.parent(node) else { continue };
        for side in Side::BOTH {
            match ledger[parent].seen[side] {
                Seen::Hidden => ledger[node].seen[side] = Seen::Hidden,
                _ if !ledger.is_dir(parent, side) => ledger[node].seen[side] = Seen::Absent,
                _ => {}
            }
        }
    }
}

/// Surveys one side into the ledger, which may still be loading while the server starts to scan.
pub fn survey(
    link: &mut Link,
    root: RootId,
    options: &Options,
    side: Side,
    ledger: &OnceLock<Mutex<Ledger>>,
) -> Result<Obstacles, Stop> {
    let ask = |sender: &mut Sender| {
        sender.send(&Request::Survey(root.0..root.0 + 1))?;
        let dirs = outline(&lock(ledger.wait()), side);
        in_batches(
            sender,
            Outline::split(root, FACETS, &dirs),
            Outline::weight,
            Request::Outlines,
        )?;
        sender.send(&Request::Outlined(Vec::new()))
    };
    let mut intake = Intake {
        side,
        options,
        listed: HashSet::new(),
        unhashed: Vec::new(),
        obstacles: Vec::new(),
    };
    let (mut survey, mut top) = (Survey::new(root.0..root.0 + 1), None);
    link.exchange(ask, |reply, _| match reply {
        Reply::Notices(_) => Ok(()),
        Reply::Findings(findings) => survey.take(findings, |sight| match sight {
            Sight::Owners(_) => Ok(()),
            Sight::Top(_, found) => {
                top = Some(found);
                Ok(())
            }
            Sight::Dir(_, listing) => intake.directory(&mut lock(ledger.wait()), listing),
        }),
        _ => Err(out_of_turn()),
    })?;
    let ledger = ledger.wait();
    intake.see(&mut lock(ledger), NodeId::ROOT, top.ok_or_else(out_of_turn)?);
    intake.complete(&mut lock(ledger));
    // In parts, so that a first run does not hold a million requests and answers at once.
    for nodes in std::mem::take(&mut intake.unhashed).chunks(1 << 16) {
        let listed = |ledger: &Ledger, node: &NodeId| {
            Some((
                *node,
                Listed {
                    place: Place { root, path: ledger.path(*node) },
                    state: ledger.now(*node, side)?.state.clone(),
                },
            ))
        };
        let (nodes, files): (Vec<_>, Vec<_>) = {
            let ledger = lock(ledger);
            nodes.iter().filter_map(|node| listed(&ledger, node)).unzip()
        };
        let digests = link.digests(files.into_iter())?;
        let mut ledger = lock(ledger);
        for (node, digest) in nodes.into_iter().zip(digests) {
            match (digest, ledger.now_id(node, side)) {
                (Ok(digest), Some(version)) => ledger.version_mut(version).digest = digest,
                (Ok(_), None) => {}
                (Err(why), _) => {
                    ledger[node].seen[side] = intake.hide(node, Obstacle::Unreadable(why))
                }
            }
        }
    }
    Ok(intake.obstacles)
}
