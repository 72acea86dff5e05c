//! TODO

pub mod accounts;
mod cursor;
mod location;
pub mod machine;
pub mod mounts;
pub mod read;
mod root;
mod scan;
pub mod stat;
pub mod state_dir;
pub mod temp;
pub mod xattrs;

pub use accounts::Grant;
pub use cursor::{Cursor, Overlay, names_in, open_to_read, step};
pub use location::locate;
pub use machine::CACHE;
pub use mounts::{MOUNT_POINT, Mount};
pub use read::{FileReader, ScannedFile, add_zeros, too_large};
pub use root::{AnchoredPath, Confinement, Links, ResolvedPath, ResolvedRoot, expand_tilde};
pub use scan::{Mounts, Scan, StaleTemps, Visitor};
