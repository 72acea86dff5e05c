//! Keeps files the same on many hosts. The library's surface is the four programs' entry points;
//! docs/architecture.md describes what is behind them.

mod apply;
mod cli;
mod config;
mod content;
mod fleet;
mod fs;
#[cfg(any(fuzzing, test))]
#[doc(hidden)]
pub mod fuzz;
mod hooks;
mod job;
mod model;
mod protocol;
mod report;
mod server;
mod state;
mod sync;
mod sys;
mod transport;

pub use cli::{cfmupdatenode, filesync, rdist, rdistd};

/// Property tests play the same cases on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(6);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}

#[cfg(test)]
fn fixture(name: &str) -> std::path::PathBuf {
    let path = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name);
    assert!(path.exists(), "{name}");
    path
}
