//! Why one path could not be read or changed.

use super::text::{cause, shown};
use std::{fmt, io};

/// A reason may come from another machine, so beyond its class it is only text, to be shown.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum FileError {
    /// Permissions, or a read-only file system, forbid it.
    #[error("{0}")]
    Denied(Box<str>),
    /// There is no space, inode or quota left.
    #[error("{0}")]
    NoRoom(Box<str>),
    #[error("{0}")]
    Other(Box<str>),
}

impl FileError {
    pub fn text(&self) -> &str {
        match self {
            Self::Denied(text) | Self::NoRoom(text) | Self::Other(text) => text,
        }
    }

    /// Why a name is left out where the file system takes it for `other`.
    pub fn same_name_as(other: &[u8]) -> Self {
        format!("the file system takes it for the same name as {}", shown(other)).into()
    }

    /// Says what it was that failed.
    pub fn about(&self, what: impl fmt::Display) -> Self {
        let text = format!("{what}: {self}").into();
        match self {
            Self::Denied(_) => Self::Denied(text),
            Self::NoRoom(_) => Self::NoRoom(text),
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
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                Self::NoRoom(cause(error).into())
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
