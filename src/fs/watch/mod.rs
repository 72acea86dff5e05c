//! Tells which paths in some trees have changed.
//!
//! A `watcher` keeps the system's `watches` on each `tree`'s directories, and gathers their events in
//! a `burst` until they have settled. A tree that gives no events is scanned and compared with its
//! last `snapshot`. What comes out is only a hint of where to look: the run that follows finds out
//! what is there. A `guard` tells a source that has vanished from one whose files were deleted.

mod burst;
mod guard;
mod snapshot;
mod tree;
mod watcher;
mod watches;

pub use burst::{ChangedTrees, Pace};
pub use guard::{SourceGuard, Vanished};
pub use tree::TreeToWatch;
pub use watcher::Watcher;
