//! Loads a pair's baseline and surveys both its sides, as much of it at once as the run allows.

use super::events::SyncEvent;
use super::head_start::HeadStart;
use super::pair::{Consent, Ends, Pair, PairError};
use super::review::PairFrontEnd;
use super::survey::{self, Skipped, SkippedPaths};
use super::tree::SyncTree;
use crate::model::{Side, joined, lock};
use crate::protocol::framed::{Link, RuleError};
use crate::state::{Intent, Lock, StateError};
use std::sync::{Mutex, OnceLock};

/// When the client's side is surveyed.
pub enum SurveyOrder<'a, 's> {
    Together,
    /// Not until the host's has been, and this returns.
    HostFirst(&'a mut dyn FnMut()),
    Ahead(HeadStart<'s>),
}

impl Pair<'_> {
    fn load(&self) -> Result<(SyncTree, Vec<Intent>), PairError> {
        match self.store.load() {
            Err(StateError::Damaged | StateError::Cut) if self.consent == Consent::Given => {
                Ok(Default::default())
            }
            Err(error) => {
                let mend = if let StateError::Damaged | StateError::Cut = error {
                    format!("; {} merges afresh, deleting nothing", self.brakes.release())
                } else {
                    String::new()
                };
                Err(PairError::State(format!(
                    "cannot use the baseline {}: {error}{mend}",
                    self.store.path.display()
                )))
            }
            Ok(loaded) => Ok(loaded),
        }
    }

    /// Both sides scan at once, and while the baseline loads, unless the client's has to wait.
    pub(super) fn survey(
        &self,
        [here, there]: &mut Ends<'_>,
        front_end: &mut dyn PairFrontEnd,
        (start, excerpt): (SurveyOrder<'_, '_>, Option<SyncTree>),
        held: &mut Option<Lock>,
    ) -> Result<(SyncTree, Vec<Intent>), PairError> {
        let (tree, focus) = (OnceLock::new(), self.focus());
        let look = |link: &mut Option<&mut Link>, side| -> Result<SkippedPaths, RuleError> {
            link.as_mut().map_or(Ok(Vec::new()), |link| {
                survey::survey(
                    link,
                    (self.root, focus),
                    &self.policy.options,
                    self.gitignore.as_ref(),
                    side,
                    &tree,
                )
            })
        };
        let (intents, skipped) = std::thread::scope(|scope| {
            let theirs = scope.spawn(|| look(there, Side::There));
            let load = || {
                let loaded = excerpt.map_or_else(|| self.load(), |tree| Ok((tree, Vec::new())));
                let (loaded, intents) = loaded.map_or_else(
                    |pair_error| (SyncTree::default(), Err(pair_error)),
                    |(tree, intents)| (tree, Ok(intents)),
                );
                tree.get_or_init(|| Mutex::new(loaded));
                intents
            };
            let local_survey = match start {
                SurveyOrder::Together => None,
                SurveyOrder::HostFirst(before_here) => {
                    let (intents, theirs) = (load(), joined(theirs));
                    before_here();
                    return (intents, [look(here, Side::Here), theirs]);
                }
                SurveyOrder::Ahead(HeadStart { lock, work, .. }) => {
                    *held = Some(lock);
                    joined(work)
                }
            };
            if let Some((surveyed, intents, skipped)) = local_survey {
                tree.get_or_init(|| Mutex::new(surveyed));
                return (Ok(intents), [Ok(skipped), joined(theirs)]);
            }
            let ours = scope.spawn(|| look(here, Side::Here));
            (load(), [joined(ours), joined(theirs)])
        });
        let mut tree = tree.get().map(|tree| std::mem::take(&mut *lock(tree))).unwrap_or_default();
        let [ours, theirs] = skipped;
        let (skipped, intents) = ([ours?, theirs?], intents?);
        survey::inherit(&mut tree);
        for (side, (node, skip)) in Side::BOTH
            .into_iter()
            .flat_map(|side| skipped[side].iter().map(move |found| (side, found)))
        {
            front_end.report(match skip {
                Skipped::Unreadable(why) => SyncEvent::Failed { side, path: tree.path(*node), why },
                Skipped::Unsupported(kind) => {
                    SyncEvent::Unsupported { side, path: tree.path(*node), kind }
                }
            });
        }
        Ok((tree, intents))
    }
}
