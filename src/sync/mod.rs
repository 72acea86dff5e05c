//! TODO

pub mod push;
mod transfer;
pub mod twoway;

#[cfg(test)]
mod notation;
