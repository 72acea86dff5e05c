//! What a host has yet to be compared on.

use crate::job::RuleFocus;
use std::collections::BTreeMap;

/// A rule's place in the distfile.
pub type RuleNumber = usize;

/// It has no rule with nothing in focus.
#[derive(Clone, Default)]
pub struct Backlog(BTreeMap<RuleNumber, RuleFocus>);

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, rule: RuleNumber, focus: &RuleFocus) {
        if !focus.is_empty() {
            self.0.entry(rule).or_default().merge(focus);
        }
    }

    pub fn merge(&mut self, other: &Self) {
        for (rule, focus) in other.iter() {
            self.add(rule, focus);
        }
    }

    /// Moves all of `other` here.
    pub fn absorb(&mut self, other: &mut Self) {
        self.merge(&std::mem::take(other));
    }

    pub fn remove(&mut self, rule: RuleNumber) {
        self.0.remove(&rule);
    }

    /// In the order of the distfile.
    pub fn iter(&self) -> impl Iterator<Item = (RuleNumber, &RuleFocus)> {
        self.0.iter().map(|(rule, focus)| (*rule, focus))
    }
}
