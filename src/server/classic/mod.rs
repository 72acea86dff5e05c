//! Serves a client of protocol 6. `session` reads its requests and knows where in the tree it is,
//! and `changes` turns those that change something into the operations of `apply`.

mod changes;
mod session;

pub use session::serve_classic;
