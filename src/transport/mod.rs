//! A connection to a server: through OpenSSH, through a remote shell, or within this process.
//!
//! Callers are ordinary threads. The runtime runs the child processes, their standard error and
//! the keep-alives.

mod bootstrap;
mod channel;
pub mod classic;
mod dial;
mod route;
mod ssh;
mod ssh_config;
mod ssh_greeting;

pub use dial::{Bootstrap, Connection, Dialer, Peer};
pub use route::RemoteShell;
