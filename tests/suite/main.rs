//! Tests of the built programs, on real files. `cargo test` runs those that need neither root nor
//! an extra package, and counts the others as ignored. `tests/run` runs them all.

mod atomic;
mod bootstrap;
mod canaries;
mod cfm;
mod classic;
mod commands;
mod confinement;
mod deleting;
mod distfiles;
mod examples;
mod failures;
mod filesync;
mod flags;
mod frames;
mod history;
mod hostile;
mod interruptions;
mod layers;
mod limits;
mod manual;
mod mistyped;
mod options;
mod push;
mod rollouts;
mod ssh;
mod sshd;
mod terminal;
mod traffic;
mod twoway;
mod twoway_mishaps;
mod twoway_random;
mod undo;
mod undo_mishaps;
mod world;
