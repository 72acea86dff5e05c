//! What the host's administrator allows a client to do.

use crate::fs::{Access, WritePolicy};
use std::time::Duration;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CommandPolicy {
    #[default]
    Allowed,
    Refused,
}

#[derive(Clone, Debug, Default)]
pub struct ServerPolicy {
    /// Whether the server is a thread of its client.
    pub is_in_client: bool,
    pub access: Access,
    pub commands: CommandPolicy,
    /// How long the client may be silent.
    pub idle_timeout: Option<Duration>,
}

/// What a client asked for and the administrator has forbidden.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PolicyError {
    #[error("this server changes nothing (rdistd --read-only)")]
    ReadOnly,
    #[error("this server runs no commands (rdistd --no-commands)")]
    NoCommands,
}

impl ServerPolicy {
    pub fn may_write(&self) -> Result<(), PolicyError> {
        match self.access.writes {
            WritePolicy::Allowed => Ok(()),
            WritePolicy::Refused => Err(PolicyError::ReadOnly),
        }
    }

    /// A command could change anything, so a read-only server runs none either.
    pub fn may_run(&self) -> Result<(), PolicyError> {
        match self.commands {
            CommandPolicy::Allowed => self.may_write(),
            CommandPolicy::Refused => Err(PolicyError::NoCommands),
        }
    }
}
