//! What the host's administrator allows a client to do.

use crate::disk::Fence;
use std::time::Duration;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Commands {
    #[default]
    Allowed,
    Refused,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Writes {
    #[default]
    Allowed,
    Refused,
}

#[derive(Clone, Debug, Default)]
pub struct Policy {
    pub fence: Fence,
    pub commands: Commands,
    pub writes: Writes,
    /// How long the client may be silent.
    pub patience: Option<Duration>,
}

impl Policy {
    pub fn may_write(&self) -> Result<(), String> {
        match self.writes {
            Writes::Allowed => Ok(()),
            Writes::Refused => Err("this server changes nothing (rdistd --read-only)".into()),
        }
    }

    /// A command could change anything, so a read-only server runs none either.
    pub fn may_run(&self) -> Result<(), String> {
        match self.commands {
            Commands::Allowed => self.may_write(),
            Commands::Refused => Err("this server runs no commands (rdistd --no-commands)".into()),
        }
    }
}
