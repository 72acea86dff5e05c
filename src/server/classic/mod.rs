//! TODO

mod changes;
mod session;

pub use session::serve_classic;
