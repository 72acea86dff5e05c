//! `--interactive`: lets the user settle each conflict, and accept or decline each action.

use super::ask::Terminal;
use super::happening::Happening;
use super::ledger::NodeId;
use super::pair::Review;
use super::reconcile::{Act, Dispute, Policy, Step, reconcile};
use crate::report::{Side, Tense};
use crate::wire::Stop;
use std::collections::HashMap;

#[derive(Clone, Copy, PartialEq)]
enum Rest {
    Ask,
    Accept,
    Decline,
}

pub struct Dialogue<'a> {
    pub terminal: Terminal,
    /// Puts something into the words in which it would be reported.
    pub words: &'a dyn Fn(Happening<'_>) -> String,
}

impl Dialogue<'_> {
    pub fn review(&self, review: &mut Review<'_, '_>) -> Result<(), Stop> {
        let (mut policy, mut rest) = (review.pair.policy.clone(), Rest::Ask);
        for (node, dispute) in review
            .plan
            .conflicts
            .clone()
            .into_iter()
            .filter(|(_, dispute)| *dispute != Dispute::Pinned)
        {
            let question = "  keep [l]ocal, keep [r]emote, show [d]iff, [s]kip, [q]uit? ";
            match self.choose(
                review,
                Happening::of_conflict(review.ledger, node, dispute),
                (question, "lrdsq"),
                (node, Side::Here),
            )? {
                'l' => _ = policy.choices.insert(node, Side::Here),
                'r' => _ = policy.choices.insert(node, Side::There),
                's' => {}
                _ => {
                    rest = Rest::Decline;
                    break;
                }
            }
        }
        *review.plan = reconcile(review.ledger, &policy);
        self.sift(review, &policy, rest)
    }

    /// The end of the input counts as `q`.
    fn choose(
        &self,
        review: &mut Review<'_, '_>,
        matter: Happening<'_>,
        (question, letters): (&str, &str),
        (node, to): (NodeId, Side),
    ) -> Result<char, Stop> {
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
        policy: &Policy,
        mut rest: Rest,
    ) -> Result<(), Stop> {
        let ledger = review.ledger;
        let mut asked = review.plan.steps.clone();
        asked.sort_by_cached_key(|step| ledger.path(step.node));
        let (mut for_trees, mut for_steps) = (HashMap::new(), HashMap::new());
        for step in asked {
            let chosen = policy.choices.contains_key(&step.node).then_some(true);
            let inherited =
                ledger.lineage(step.node).find_map(|node| for_trees.get(&node).copied());
            let accepted = match chosen.or(inherited) {
                Some(accepted) => accepted,
                None if rest != Rest::Ask => rest == Rest::Accept,
                None => {
                    let question = ("  [y]es, [n]o, show [d]iff, yes to [a]ll, [q]uit? ", "yndaq");
                    let letter = self.choose(
                        review,
                        Happening::of_step(ledger, &step, Tense::Needed),
                        question,
                        (step.node, step.to),
                    )?;
                    rest = match letter {
                        'a' => Rest::Accept,
                        'q' => Rest::Decline,
                        _ => Rest::Ask,
                    };
                    "ya".contains(letter)
                }
            };
            for_trees
                .extend((!matches!(step.act, Act::Adjust(_))).then_some((step.node, accepted)));
            for_steps.insert((step.node, step.to), accepted);
        }
        let accepted = |node, to| for_steps.get(&(node, to)) != Some(&false);
        // A link needs its file, and a directory cannot go while something is not moved out of it.
        let unmoved = review.plan.steps.iter().filter(|step| !accepted(step.node, step.to));
        let kept: Vec<_> = unmoved
            .filter_map(|step| if let Act::Rename(from) = step.act { Some(from) } else { None })
            .flat_map(|from| ledger.lineage(from))
            .collect();
        let is_declined = |step: &mut Step| match step.act {
            _ if !accepted(step.node, step.to) => true,
            Act::Link(leader) => !ledger.lineage(leader).all(|node| accepted(node, step.to)),
            Act::Remove => kept.contains(&step.node),
            _ => false,
        };
        review.plan.declined =
            review.plan.steps.extract_if(.., is_declined).map(|step| step.node).collect();
        Ok(())
    }
}
