//! Why one path could not be read or changed.

use super::text::cause;
use std::{fmt, io};

/// A reason may come from another machine, so beyond its class it is only text, to be shown.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum FileError {
    /// Permissions, or a read-only file system, forbid it.
    #[error("{0}")]
    Denied(Box<str>),
    #[error("{0}")]
    Other(Box<str>),
}

impl FileError {
    pub fn text(&self) -> &str {
        match self {
            Self::Denied(text) | Self::Other(text) => text,
        }
    }

    /// Says what it was that failed.
    pub fn about(&self, what: impl fmt::Display) -> Self {
        let text = format!("{what}: {self}").into();
        match self {
            Self::Denied(_) => Self::Denied(text),
            Self::Other(_) => Self::Other(text),
        }
    }
}

impl From<&io::Error> for FileError {
    fn from(error: &io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem => {
                Self::Denied(cause(error).into())
            }
            _ => Self::Other(cause(error).into()),
        }
    }
}

impl From<io::Error> for FileError {
    fn from(error: io::Error) -> Self {
        Self::from(&error)
    }
}

impl From<&str> for FileError {
    fn from(text: &str) -> Self {
        Self::Other(text.into())
    }
}

impl From<String> for FileError {
    fn from(text: String) -> Self {
        Self::Other(text.into())
    }
}
