//! Two-way rules. Both sides are servers, the client's own within this process.
//!
//! A `pair` of roots has a `baseline`: what the sides last agreed on. `baseline_file` reads and
//! writes that. `survey` adds what each side has now, in the `survey_order` that the run allows,
//! which makes one `tree`. From that `reconcile` makes a `plan`, in which `moves` finds renames and
//! hard links. The `brakes` stop a plan that looks like an accident, and the front end may `review`
//! it. `execute` carries it out, one side at a time (`update`), with the contents passed on by
//! `sync::relay`. `run` is this course for one pair, and `rule` runs the pairs of a distfile's rule,
//! which `wildcards` may add to. `losses` and `lookalikes` allow for a side that cannot keep an
//! attribute, or that takes two names for the same. A watcher's runs add `watching`, and read and
//! write only `excerpts` of the baseline. The hosts of a rule take `turns` with the client's files,
//! `rollout` gives all waves the same contents, and `versions` keeps the tree small.

mod baseline;
mod baseline_file;
mod brakes;
mod edit_times;
mod events;
mod excerpts;
mod execute;
mod head_start;
mod intent;
mod interactive;
mod lines;
mod listed;
mod lookalikes;
mod losses;
mod moves;
mod pair;
mod plan;
mod prompt;
mod reconcile;
mod review;
mod rollout;
mod roots;
mod rule;
mod run;
mod survey;
mod survey_order;
mod tree;
mod turns;
mod update;
mod versions;
mod watching;
mod wildcards;

pub use baseline::BaselineStore;
pub use brakes::Brakes;
pub use events::{SideChange, SyncEvent};
pub use head_start::HeadStart;
pub use pair::{Absence, Consent, OnFailure, Pair, PairError, Prompting, Times};
pub use plan::ConflictKind;
pub use prompt::Terminal;
pub use reconcile::{ReconcilePolicy, Unify};
pub use review::PairFrontEnd;
pub use rollout::LateEdits;
pub use roots::side_name;
pub use rule::RuleRun;
pub use run::Reconciled;
pub use survey_order::SurveyOrder;
pub use turns::{SharedRuleState, Turns};
pub use watching::{PairMemory, WatchedPairs};
pub use wildcards::watched_on_host;
