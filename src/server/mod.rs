//! Answers a framed client's requests from `disk`.

mod answers;
mod log;
mod policy;
mod session;
mod survey;

pub use log::HostRecord;
pub use policy::{Commands, Policy, Writes};
pub use session::serve;
