//! `--interactive`: lets the user settle each conflict, and accept or decline each action.

use super::events::SyncEvent;
use super::plan::{ConflictKind, SyncAction, SyncStep};
use super::prompt::Terminal;
use super::reconcile::{ReconcilePolicy, reconcile};
use super::review::Review;
use super::tree::NodeId;
use crate::model::Side;
use crate::protocol::framed::RuleError;
use crate::report::Completion;
use std::collections::HashMap;

/// What the user has said about the rest of the run, with all its pairs, hosts and rules.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum RemainingSteps {
    #[default]
    Ask,
    Accept,
    Decline,
}

pub struct InteractiveReview<'a> {
    pub terminal: Terminal,
    /// Puts something into the words in which it would be reported.
    pub words: &'a dyn Fn(SyncEvent<'_>) -> String,
}

impl InteractiveReview<'_> {
    pub fn review(
        &self,
        review: &mut Review<'_, '_>,
        rest: &mut RemainingSteps,
    ) -> Result<(), RuleError> {
        let mut policy = review.pair.policy.clone();
        for (node, conflict) in review
            .plan
            .conflicts
            .clone()
            .into_iter()
            .filter(|(_, conflict)| *conflict != ConflictKind::Pinned)
        {
            if *rest == RemainingSteps::Decline {
                break;
            }
            let question = "  keep [l]ocal, keep [r]emote, show [d]iff, [s]kip, [q]uit? ";
            match self.choose(
                review,
                SyncEvent::of_conflict(review.tree, node, conflict),
                (question, "lrdsq"),
                (node, Side::Here),
            )? {
                'l' => _ = policy.choices.insert(node, Side::Here),
                'r' => _ = policy.choices.insert(node, Side::There),
                's' => {}
                _ => *rest = RemainingSteps::Decline,
            }
        }
        *review.plan = reconcile(review.tree, &policy);
        self.sift(review, &policy, rest)
    }

    /// The end of the input counts as `q`.
    fn choose(
        &self,
        review: &mut Review<'_, '_>,
        matter: SyncEvent<'_>,
        (question, letters): (&str, &str),
        (node, to): (NodeId, Side),
    ) -> Result<char, RuleError> {
        self.terminal.show(&format!("{}\n", (self.words)(matter)));
        loop {
            match self.terminal.choose(question, letters).unwrap_or('q') {
                'd' => self.terminal.show(
                    &review.diff(node, to)?.unwrap_or("There is no difference in text.\n".into()),
                ),
                letter => return Ok(letter),
            }
        }
    }

    /// A directory that comes or goes is asked about once, for all that is in it.
    fn sift(
        &self,
        review: &mut Review<'_, '_>,
        policy: &ReconcilePolicy,
        rest: &mut RemainingSteps,
    ) -> Result<(), RuleError> {
        let tree = review.tree;
        let mut asked = review.plan.steps.clone();
        asked.sort_by_cached_key(|step| tree.path(step.node));
        let (mut for_trees, mut for_steps) = (HashMap::new(), HashMap::new());
        for step in asked {
            let chosen = policy.choices.contains_key(&step.node).then_some(true);
            let inherited = tree.lineage(step.node).find_map(|node| for_trees.get(&node).copied());
            let accepted = match chosen.or(inherited) {
                Some(accepted) => accepted,
                None if *rest != RemainingSteps::Ask => *rest == RemainingSteps::Accept,
                None => {
                    let question = ("  [y]es, [n]o, show [d]iff, yes to [a]ll, [q]uit? ", "yndaq");
                    let letter = self.choose(
                        review,
                        SyncEvent::of_step(tree, &step, Completion::Needed),
                        question,
                        (step.node, step.to),
                    )?;
                    *rest = match letter {
                        'a' => RemainingSteps::Accept,
                        'q' => RemainingSteps::Decline,
                        _ => RemainingSteps::Ask,
                    };
                    "ya".contains(letter)
                }
            };
            for_trees.extend(
                (!matches!(step.action, SyncAction::Adjust(_))).then_some((step.node, accepted)),
            );
            for_steps.insert((step.node, step.to), accepted);
        }
        let accepted = |node, to| for_steps.get(&(node, to)) != Some(&false);
        // A link needs its file, and a directory cannot go while something is not moved out of it.
        let unmoved = review.plan.steps.iter().filter(|step| !accepted(step.node, step.to));
        let kept: Vec<_> = unmoved
            .filter_map(
                |step| if let SyncAction::Rename(from) = step.action { Some(from) } else { None },
            )
            .flat_map(|from| tree.lineage(from))
            .collect();
        let is_declined = |step: &mut SyncStep| match step.action {
            _ if !accepted(step.node, step.to) => true,
            SyncAction::Link(leader) => !tree.lineage(leader).all(|node| accepted(node, step.to)),
            SyncAction::Remove => kept.contains(&step.node),
            _ => false,
        };
        review.plan.declined =
            review.plan.steps.extract_if(.., is_declined).map(|step| step.node).collect();
        Ok(())
    }
}
