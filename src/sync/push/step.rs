//! One thing that a push does on a host.

use super::source::SourceItem;
use crate::content::SMALLEST;
use crate::model::State;

/// What a step finds at its path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Existing {
    Nothing,
    /// Nothing, in a directory that is new itself.
    NewDir,
    SmallFile,
    /// A file that may serve as the basis of a delta.
    LargeFile,
    Dir,
    Other,
}

impl Existing {
    pub(super) fn of(host: Option<&State>) -> Self {
        match host.map(|host| (host.kind.size(), host.kind.is_dir())) {
            None => Self::Nothing,
            Some((Some(size), _)) if size >= SMALLEST => Self::LargeFile,
            Some((Some(_), _)) => Self::SmallFile,
            Some((None, true)) => Self::Dir,
            Some((None, false)) => Self::Other,
        }
    }

    pub fn is_nothing(self) -> bool {
        matches!(self, Self::Nothing | Self::NewDir)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StepKind {
    Put(Existing),
    /// The file may be on the host already, under the name of this removal.
    Reuse(Existing, u32),
    /// A further name for the file that the plan has as its leader.
    Link(Existing),
    Adjust,
    Touch,
    /// The host has it under a name that it takes for the same.
    Respell,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Item(SourceItem, StepKind),
    Remove(u32),
}
