//! A pair of roots, and the choices with which it is reconciled.

use super::baseline::BaselineStore;
use super::brakes::Brakes;
use super::reconcile::ReconcilePolicy;
use super::watching::PairWatch;
use crate::fs::GitIgnore;
use crate::job::Pattern;
use crate::model::{Bytes, RootId, Side};
use crate::protocol::framed::{Link, RuleError};
use crate::report::Counters;
use crate::sync::deletion_brake::MatchCounts;
use crate::sync::push::Preview;

/// Whether the user has agreed beforehand to go on past a brake or a damaged baseline.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Consent {
    #[default]
    Ask,
    Given,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Prompting {
    pub consent: Consent,
    pub interactive: bool,
}

/// What time a copy gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Times {
    Kept,
    Now,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnFailure {
    GoOn,
    Halt,
}

/// What it means that a root which the baseline knows is missing on one side.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Absence {
    /// It is more likely unmounted than meant to take the other side with it.
    Accident,
    /// It is one of a wildcard's matches, and the side still has others.
    Deletion(MatchCounts),
    /// It is a new match that this side does not list, although it lists a lookalike. If the side
    /// finds it all the same, it takes the two for one.
    Unlisted(Side),
}

/// Why a pair was left as it was, or broken off.
#[derive(Debug, thiserror::Error)]
pub enum PairError {
    #[error("another run is reconciling this pair")]
    Locked,
    #[error("{0}")]
    State(String),
    #[error("the file system takes {0} for another name that it has")]
    Lookalike(Bytes),
    #[error("No such file or directory")]
    Missing(Side),
    #[error("{0}")]
    Brake(String),
    #[error(transparent)]
    Stop(#[from] RuleError),
}

/// The servers of the two sides. One may be away if nothing is to be changed.
pub type Ends<'a> = [Option<&'a mut Link>; 2];

pub struct Pair<'a> {
    pub root: RootId,
    /// The roots, for messages.
    pub names: [Bytes; 2],
    pub store: BaselineStore,
    pub policy: ReconcilePolicy,
    pub consent: Consent,
    pub brakes: Brakes,
    pub absence: Absence,
    /// The paths that the command line picks.
    pub picked: &'a [Pattern],
    /// With `gitignore`, the rules of the client's side. They count for both.
    pub gitignore: Option<GitIgnore>,
    pub times: Times,
    pub on_failure: OnFailure,
    pub preview: Preview,
    pub counters: Option<&'a Counters>,
    pub watch: Option<PairWatch<'a>>,
}
