//! The system calls. No other module uses rustix, libc or `/proc`.
//!
//! `linux` has what only Linux offers, and the other files keep to POSIX. Everything is used
//! through this one, so that callers do not know which is which. A file is named by a directory
//! descriptor and one name in it, and a symbolic link there is not followed unless a function says
//! so. `heartbeat` has the waits that a session can cancel.

mod file;
mod heartbeat;
mod linux;
mod process;
mod rendezvous;
mod signals;
mod stream;
mod wake;
mod watch;

pub use file::*;
pub use heartbeat::*;
pub use linux::*;
pub use process::*;
pub use rendezvous::*;
pub use signals::*;
pub use stream::*;
pub use wake::*;
pub use watch::*;
