//! TODO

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
