//! Tests of the built programs, on real files. `tests/run` gets what they need.

mod bootstrap;
mod cfm;
mod classic;
mod commands;
mod confinement;
mod distfiles;
mod examples;
mod failures;
mod filesync;
mod flags;
mod frames;
mod hostile;
mod interruptions;
mod manual;
mod options;
mod push;
mod rollouts;
mod ssh;
mod sshd;
mod terminal;
mod traffic;
mod twoway;
mod twoway_random;
mod undo;
mod world;
