//! New names that the other side takes for ones that it has, as `Docs` for `docs`.
//!
//! Where one side has renamed a path like that, the other does too, and the baseline moves along, so
//! that edits within it are reconciled as ever. Any other such name is left alone, with an error.

use super::events::{SideChange, SyncEvent};
use super::pair::Ends;
use super::survey;
use super::tree::{NodeId, Seen, SyncTree};
use crate::job::{Notice, Timing};
use crate::model::{
    Action, Change, ChangeId, FileError, Name, Op, Outcome, Place, RelPath, RootId, Side,
    lookalikes,
};
use crate::protocol::framed::RuleError;
use crate::report::Completion;
use crate::sync::transfer::{ChangeRole, Transfer};
use std::collections::HashSet;

/// A name is not tried against more than so many others.
const MOST_RIVALS: usize = 16;

/// A rename that the tree takes for done, and that side `to` has yet to make.
pub struct Respelling {
    pub to: Side,
    path: RelPath,
    old: Name,
}

impl Respelling {
    pub fn event(&self, completion: Completion) -> SyncEvent<'static> {
        let from = self.path.parent().unwrap_or_default().child(&self.old);
        let (to, path, change) = (self.to, self.path.clone(), SideChange::Rename { from });
        SyncEvent::Acted { to, path, change, old: None, new: None, completion }
    }
}

/// Each name that would be made on side `to`, with each lookalike that is or would be there.
fn rivals(tree: &SyncTree, to: Side) -> Vec<(NodeId, NodeId)> {
    let is_new = |node: NodeId| {
        matches!(tree[node].seen[to.other()], Seen::Now(_))
            && tree.now_id(node, to).is_none()
            && !tree.is_hidden(node)
            && tree.contents_changed(node, to.other())
    };
    let mut pairs = Vec::new();
    for children in tree
        .parents()
        .map(|dir| tree.children(dir))
        .filter(|children| children.iter().any(|node| is_new(*node)))
    {
        for group in lookalikes(children.iter().map(|node| tree.name(*node))) {
            let (new, others): (Vec<_>, Vec<_>) =
                group.into_iter().map(|at| children[at]).partition(|node| is_new(*node));
            let there = others.iter().filter(|node| {
                tree.now_id(**node, to).is_some() || tree[**node].seen[to] == Seen::Hidden
            });
            for (position, node) in new.iter().enumerate() {
                let rivals = there.clone().chain(&new[..position]).take(MOST_RIVALS);
                pairs.extend(rivals.map(|rival| (*node, *rival)));
            }
        }
    }
    pairs
}

/// Asks each side about the lookalikes that it would get, and changes the tree by its answers.
pub fn settle(
    tree: &mut SyncTree,
    root: RootId,
    ends: &mut Ends<'_>,
    frozen: Option<Side>,
    report: &mut dyn FnMut(SyncEvent<'_>),
) -> Result<Vec<Respelling>, RuleError> {
    let mut respellings = Vec::new();
    for to in Side::BOTH {
        let Some(link) = &mut ends[to] else { continue };
        let mut asked = HashSet::new();
        // These are hidden, but are not on that side, so they stand in no other name's way.
        let mut refused = HashSet::new();
        // A directory that is respelt may hold more such names.
        loop {
            let named = |(node, rival)| Some((node, rival, Name::new(tree.name(rival)).ok()?));
            let pairs: Vec<_> = rivals(tree, to)
                .into_iter()
                .filter(|pair| !refused.contains(&pair.1) && asked.insert(*pair))
                .filter_map(named)
                .collect();
            let questions = pairs
                .iter()
                .map(|(node, _, name)| (Place { root, path: tree.path(*node) }, name.clone()));
            let answers = link.confuses(questions.collect())?;
            if !answers.contains(&true) {
                break;
            }
            for ((node, rival, old), _) in
                pairs.into_iter().zip(answers).filter(|(_, is_confused)| *is_confused)
            {
                let was_renamed = tree.agreement(node).is_none()
                    && tree.agreement(rival).is_some()
                    && tree.now_id(rival, to).is_some()
                    && tree[rival].seen[to.other()] == Seen::Absent;
                let path = tree.path(node);
                if tree.is_hidden(node) || tree.now_id(node, to).is_some() {
                    continue;
                } else if was_renamed && frozen != Some(to) {
                    tree.respell(rival, node, to);
                    respellings.push(Respelling { to, path, old });
                } else {
                    report(SyncEvent::Failed {
                        side: to,
                        path,
                        why: &FileError::same_name_as(&old),
                    });
                    tree[node].seen = [Seen::Hidden; 2];
                    refused.insert(node);
                }
            }
            survey::inherit(tree);
        }
    }
    Ok(respellings)
}

/// The changes of the plan reach their paths under either name, so they go on if one of these fails.
pub fn carry_out(
    respellings: &[Respelling],
    root: RootId,
    ends: &mut Ends<'_>,
    report: &mut dyn FnMut(SyncEvent<'_>),
) -> Result<(), RuleError> {
    for (side, link) in Side::BOTH.into_iter().zip(ends) {
        let chosen: Vec<u32> =
            (0..).zip(respellings).filter(|(_, it)| it.to == side).map(|(at, _)| at).collect();
        let Some(link) = link.as_deref_mut().filter(|_| !chosen.is_empty()) else { continue };
        let hear = &mut |notice| {
            match &notice {
                Notice::Outcome(ChangeId(at), Outcome::Failed(why)) => report(SyncEvent::Failed {
                    side,
                    path: respellings[*at as usize].path.clone(),
                    why,
                }),
                Notice::Outcome(ChangeId(at), _) => {
                    report(respellings[*at as usize].event(Completion::Done))
                }
                other => report(SyncEvent::Notice(other)),
            }
            Ok(())
        };
        let mut transfer = Transfer {
            link,
            counters: None,
            timing: Timing::AsReady,
            count: respellings.len(),
            hear,
        };
        transfer.send(
            &chosen,
            |_| ChangeRole::Plain,
            |chosen, _, packer| {
                for at in chosen {
                    let Respelling { path, old, .. } = &respellings[*at as usize];
                    let change = Change::new(
                        ChangeId(*at),
                        Place { root, path: path.clone() },
                        Action::Respell(old.clone()),
                    );
                    packer.push(change.max_encoded_len(), Op::Change(change))?;
                }
                Ok(())
            },
        )?;
    }
    Ok(())
}
