//! TODO

pub mod pulse;
