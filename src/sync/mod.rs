//! Decides what has to change, and sends that.
//!
//! `push` compares a source with a host, and `twoway` reconciles two sides with their baseline. In
//! both, the decision is a pure function of what the scans found, so a preview and a real run cannot
//! disagree. Both send what they decide through `transfer`. `gather` is a push from a host to
//! the client's own server. There, and in two-way, `relay` passes contents between two servers.
//! A watcher's runs go the same way over fewer paths, with `watched` and its `deletion_brake`.

pub mod deletion_brake;
pub mod gather;
mod losses;
pub mod push;
mod relay;
mod transfer;
pub mod twoway;
pub mod watched;

#[cfg(test)]
mod notation;
