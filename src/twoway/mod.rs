//! Two-way rules: `reconcile` decides from a baseline and two scans, and `pair` carries it out.
//! Both sides are servers, the client's own within this process.

mod ask;
mod baseline;
mod brakes;
mod carry;
mod catalog;
mod edit_times;
mod execute;
mod happening;
mod head_start;
mod intent;
mod interactive;
mod ledger;
mod listed;
mod moves;
mod pair;
mod reconcile;
mod rule;
mod survey;
mod wildcards;

pub use ask::Terminal;
pub use baseline::Shelf;
pub use brakes::Brakes;
pub use happening::{Acted, Happening};
pub use head_start::HeadStart;
pub use pair::{
    Absence, Audience, Consent, Halt, Manner, OnFailure, Pair, Reconciled, Start, Times,
};
pub use reconcile::{Dispute, Policy, Unify};
pub use rule::{RuleRun, Shared, Turns, begin, side_name};
