//! What a front end hears of a run, and its say in the plan.

use super::brakes::{self};
use super::events::SyncEvent;
use super::pair::{Ends, Pair};
use super::plan::SyncPlan;
use super::tree::{NodeId, SyncTree};
use crate::content::{LARGEST, unified};
use crate::fs::read;
use crate::model::{Bytes, Place, RelPath, Side, join};
use crate::protocol::framed::{ListedFile, RuleError};

/// The front end's part in a run.
pub trait PairFrontEnd {
    fn report(&mut self, sync_event: SyncEvent<'_>);
    /// Whether to go on in spite of `warning`.
    fn confirm(&mut self, warning: &str) -> bool;
    /// Whether an earlier host of this run has brought the client's file at `path`.
    fn has_just_arrived(&self, _: &RelPath) -> bool {
        false
    }
    /// A last word on the plan, which may be changed or made anew.
    fn review(&mut self, _: &mut Review<'_, '_>) -> Result<(), RuleError> {
        Ok(())
    }
}

pub struct Review<'a, 'l> {
    pub(super) pair: &'a Pair<'a>,
    pub(super) tree: &'a SyncTree,
    pub(super) plan: &'a mut SyncPlan,
    pub(super) ends: &'a mut Ends<'l>,
}

impl Review<'_, '_> {
    /// How many entries the plan would delete. What has only moved does not count.
    pub(super) fn deletions(&self) -> usize {
        brakes::deletions(self.tree, self.plan).len()
    }
    /// How the file on side `to` differs from the other side's; nothing if it does not.
    pub(super) fn diff(&mut self, node: NodeId, to: Side) -> Result<Option<String>, RuleError> {
        let path = self.tree.path(node);
        let mut sides = [(); 2].map(|()| (b"/dev/null".to_vec(), Ok(Vec::new())));
        for side in Side::BOTH {
            let file = self
                .tree
                .now(node, side)
                .and_then(|now| Some((now.state.kind.size()?, now.state.clone())));
            let (Some((size, state)), Some(link)) = (file, &mut self.ends[side]) else { continue };
            sides[side] = (join(&self.pair.names[side], &path), Err(read::too_large(LARGEST)));
            if size <= LARGEST {
                let place = Place { root: self.pair.root, path: path.clone() };
                link.contents(vec![ListedFile { place, state }], |_, contents| {
                    sides[side].1 = contents
                })?;
            }
        }
        Ok(match (&sides[to], &sides[to.other()]) {
            ((old_name, Ok(old)), (new_name, Ok(new))) => unified((old_name, old), (new_name, new)),
            ((name, Err(why)), _) | (_, (name, Err(why))) => {
                Some(format!("No diff of {}: {why}\n", Bytes::from(&name[..])))
            }
        })
    }
}
