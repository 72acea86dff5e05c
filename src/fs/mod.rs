//! Reads this machine's file systems. Changing them is the job of `apply`.
//!
//! A rule's root is resolved once (`root`). Beneath it, a `cursor` reaches each path through
//! directory descriptors, so that no symbolic link is followed by accident. `scan` walks a tree and
//! lists it, `stat` looks at one name, and `read` gives a file's contents as the scan saw them.
//! `outgoing` reads a file to be sent, which may be busy, and `basis` what a delta copies from.
//! `probe` learns what a file system can keep, and `dir_links` which links may be followed.
//! `accounts` and `xattrs` translate owners and attributes to and from the model. `temp` names
//! staged files, `state_dir` finds the place for stored records, and `gitignore` reads git's rules.
//! `watch` tells which paths change, and `loans` passes open files between threads.

pub mod accounts;
mod basis;
mod cursor;
mod dir_links;
mod gitignore;
mod loans;
mod location;
pub mod machine;
mod mounts;
mod outgoing;
mod probe;
pub mod read;
mod root;
mod scan;
pub mod stat;
pub mod state_dir;
pub mod temp;
pub mod watch;
pub mod xattrs;

pub use accounts::Grant;
pub use basis::Basis;
pub use cursor::{Cursor, Overlay, names_in, step};
pub use dir_links::{LinkTarget, trusted_target};
pub use gitignore::{GitIgnore, WorkTrees};
pub use loans::{end_loan, open_loan};
pub use location::locate;
pub use machine::CACHE;
pub use mounts::{MOUNT_POINT, mount_holding};
pub use outgoing::{AgreedChecksum, OutgoingFile, add_zeros};
pub use probe::Prober;
pub use read::{FileReader, ScannedFile, too_large};
pub use root::{
    Access, AnchoredPath, Confinement, FollowedLinks, ResolvedPath, ResolvedRoot, RootError,
    WritePolicy, expand_tilde,
};
pub use scan::{Labels, Mounts, Scan, StaleTemps, Visitor, is_our_own};
