//! The programs: flags to jobs and settings, outcome to exit status.

mod cfmupdatenode;
mod common;
mod filesync;
mod rdist;
mod rdistd;

pub use cfmupdatenode::cfmupdatenode;
pub use filesync::filesync;
pub use rdist::rdist;
pub use rdistd::rdistd;
