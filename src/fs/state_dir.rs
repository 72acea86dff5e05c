//! The state directory, which is private to its user.

use super::machine;
use crate::model::cause;
use std::fs::DirBuilder;
use std::io;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

pub fn path() -> PathBuf {
    let chosen = machine::variable("XDG_STATE_HOME").filter(|dir| dir.starts_with(b"/"));
    chosen
        .map_or_else(|| machine::home().as_path().join(".local/state"), |dir| dir.as_path().into())
        .join("rdist")
}

/// A folder of the state directory, made private if need be.
pub fn folder(name: impl AsRef<Path>) -> io::Result<PathBuf> {
    let top = path();
    let dir = top.join(name);
    let made = DirBuilder::new().recursive(true).mode(0o700).create(&dir).and_then(|()| {
        match top.metadata()?.permissions().mode() & 0o077 {
            0 => Ok(()),
            _ => std::fs::set_permissions(&top, std::fs::Permissions::from_mode(0o700)),
        }
    });
    let named = |error: io::Error| {
        let why = cause(&error);
        io::Error::new(
            error.kind(),
            format!("cannot use the state directory {}: {why}", top.display()),
        )
    };
    made.map(|()| dir).map_err(named)
}
