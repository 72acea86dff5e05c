//! Reads this machine's file systems. Changing them is the job of `apply`.
//!
//! A rule's root is resolved once (`root`). Beneath it, a `cursor` reaches each path through
//! directory descriptors, so that no symbolic link is followed by accident. `scan` walks a tree and
//! lists it, `stat` looks at one name, and `read` gives a file's contents as the scan saw them.
//! `accounts` and `xattrs` translate owners and attributes to and from the model. `temp` names
//! staged files, and `state_dir` finds the place for stored records.

pub mod accounts;
mod cursor;
mod location;
pub mod machine;
mod mounts;
pub mod read;
mod root;
mod scan;
pub mod stat;
pub mod state_dir;
pub mod temp;
pub mod xattrs;

pub use accounts::Grant;
pub use cursor::{Cursor, Overlay, names_in, step};
pub use location::locate;
pub use machine::CACHE;
pub use mounts::{MOUNT_POINT, mount_holding};
pub use read::{FileReader, ScannedFile, add_zeros, too_large};
pub use root::{
    Access, AnchoredPath, Confinement, ResolvedPath, ResolvedRoot, RootError, expand_tilde,
};
pub use scan::{Mounts, Scan, StaleTemps, Visitor};
