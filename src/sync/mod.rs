//! TODO

pub mod push;
pub mod twoway;
