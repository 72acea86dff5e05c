//! Two-way rules: `reconcile` decides from a baseline and two scans, and `pair` carries it out.
//! Both sides are servers, the client's own within this process.

mod baseline;
mod brakes;
mod edit_times;
mod events;
mod execute;
mod head_start;
mod intent;
mod interactive;
mod listed;
mod moves;
mod pair;
mod prompt;
mod reconcile;
mod relay;
mod rule;
mod survey;
mod tree;
mod update;
mod wildcards;

pub use baseline::BaselineStore;
pub use brakes::Brakes;
pub use events::{SideChange, SyncEvent};
pub use head_start::HeadStart;
pub use pair::{
    Absence, Consent, OnFailure, Pair, PairError, PairFrontEnd, Prompting, Reconciled, SurveyOrder,
    Times,
};
pub use prompt::Terminal;
pub use reconcile::{ConflictKind, ReconcilePolicy, Unify};
pub use rule::{RuleRun, SharedRuleState, Turns, side_name};
