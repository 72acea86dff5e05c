//! The words for files and for changes to them. Nothing here does I/O.

mod account;
mod change;
mod entry;
mod location;
mod path;
mod text;

pub use account::{Account, Powers, Role, Who};
pub use change::{
    Action, Change, ChangeId, Displaced, Expect, Landed, Meta, Op, Outcome, Piece, Place, RootId,
};
pub use entry::{
    AclEntry, Age, Attrs, Checksum, Digest, Entry, Found, Kind, Listing, Mode, Stamp, State, Time,
    Version, Xattr, XattrValue, Xattrs,
};
pub use location::{DirIdentity, Location};
pub use path::{MAX_PATH, Name, RelPath, base_name, join, tidy};
pub use text::{Bytes, cause, hex, printable, shell_quote, shown};

/// Takes a lock even if a thread panicked with it, so that clean-up can still run.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
