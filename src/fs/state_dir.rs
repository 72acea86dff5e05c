//! The state directory, which is private to its user.

use super::machine;
use crate::model::cause;
use crate::sys;
use std::fs::DirBuilder;
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

pub fn path() -> PathBuf {
    static PATH: LazyLock<PathBuf> = LazyLock::new(|| {
        let absolute = |name| machine::variable(name).filter(|dir| dir.starts_with(b"/"));
        let chosen = absolute("XDG_STATE_HOME").map(|dir| dir.as_path().join("rdist"));
        if machine::login_home().is_none() {
            return chosen.unwrap_or_else(|| usual_in(machine::home().as_path()));
        }
        // Some configurations of sudo pass the login's variables on. The login must not be able to
        // edit root's journals, and must not find its own directories taken by root.
        let offered = chosen.into_iter().chain(absolute("HOME").map(|dir| usual_in(dir.as_path())));
        let own = offered.into_iter().find(|dir| is_ours_alone(dir));
        own.unwrap_or_else(|| usual_in(&machine::listed_home().unwrap_or("/".into())))
    });
    PATH.clone()
}

/// Where a user with this home has the state directory, unless a variable names another place.
pub fn usual_in(home: &Path) -> PathBuf {
    home.join(".local/state/rdist")
}

/// Whether no other user owns a directory on the way to `dir`, or could make `dir` first.
pub fn is_ours_alone(dir: &Path) -> bool {
    let existing: Vec<_> = dir.ancestors().flat_map(Path::metadata).collect();
    let user = sys::effective_user();
    existing.first().is_some_and(|nearest| nearest.uid() == user && nearest.mode() & 0o002 == 0)
        && existing.iter().all(|above| [0, user].contains(&above.uid()))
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
