//! Answers a framed client's requests from `disk`.

mod answers;
pub mod classic;
mod log;
mod policy;
mod session;
mod survey;

pub use policy::{CommandPolicy, ServerPolicy, WritePolicy};
pub use session::serve_framed;
