//! The programs: flags to jobs and settings, outcome to exit status.
//!
//! Each program has a module of its name with one entry point, which its `main` calls. They share
//! only `common`, for reading arguments and writing to the user. `rdist` and `cfmupdatenode` hand
//! jobs to `fleet`, `filesync` runs the two-way engine itself, and `rdistd` starts a `server`.

mod cfmupdatenode;
mod common;
mod filesync;
mod rdist;
mod rdistd;

pub use cfmupdatenode::cfmupdatenode;
pub use filesync::filesync;
pub use rdist::rdist;
pub use rdistd::rdistd;
