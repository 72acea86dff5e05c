//! How a host stands with a watcher.

use std::fmt;

/// How a host stands with a watcher, from the worst to the best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum HostState {
    Away,
    Behind(Lag),
    InStep,
}

/// Why a host is behind. Where several hold, the first is told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lag {
    SourceGone,
    DeletionsHeld,
    Failed,
    Conflicts,
    /// For an earlier wave, or for another host of an atomic rule.
    Waiting,
    Updating,
}

impl HostState {
    pub fn word(self) -> &'static str {
        match self {
            Self::Away => "away",
            Self::Behind(_) => "behind",
            Self::InStep => "in step",
        }
    }

    pub fn reason(self) -> Option<&'static str> {
        let Self::Behind(lag) = self else { return None };
        Some(match lag {
            Lag::SourceGone => "a source is gone",
            Lag::DeletionsHeld => "deletions are held",
            Lag::Failed => "an update failed",
            Lag::Conflicts => "conflicts",
            Lag::Waiting => "waiting for other hosts",
            Lag::Updating => "updating",
        })
    }
}

impl fmt::Display for HostState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.word())?;
        self.reason().map_or(Ok(()), |reason| write!(f, " ({reason})"))
    }
}
