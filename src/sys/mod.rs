//! The system calls. No other module uses rustix, libc or `/proc`.
//!
//! Three jobs have a file for each kind of system, with the same functions in both:
//!
//! - `linux` and `posix` open, rename and flush files and watch processes. The feature `posix`
//!   selects the second on Linux too, so that the tests can run it.
//! - `facts_linux` and `facts_bsd` tell what POSIX has no call for.
//! - `xattr_linux` and `xattr_bsd` reach extended attributes.
//!
//! Everything is used through this module, so that callers do not know which is which. A file is
//! named by a directory descriptor and one name in it, and a symbolic link there is not followed
//! unless a function says so. `heartbeat` has the waits that a session can cancel.
//! `watch` gives file events and `clone` copies in the kernel, both only on Linux. `wake` ends a wait.
//! `allocator` fits the memory allocator to a program with many threads, and `memcpy` replaces
//! musl's slow one. `page_supply` lets a second thread help with writes to tmpfs.

mod allocator;
mod clone;
#[cfg(not(target_os = "linux"))]
mod facts_bsd;
#[cfg(target_os = "linux")]
mod facts_linux;
mod file;
mod file_at;
mod heartbeat;
#[cfg(all(target_os = "linux", not(feature = "posix")))]
mod linux;
#[cfg(all(target_os = "linux", target_arch = "x86_64", any(target_env = "musl", test)))]
mod memcpy;
mod page_supply;
#[cfg(any(not(target_os = "linux"), feature = "posix"))]
mod posix;
mod process;
mod real_path;
mod rendezvous;
mod signals;
mod stat;
mod stream;
mod users;
mod wake;
mod watch;
#[cfg(any(not(target_os = "linux"), test))]
mod xattr_bsd;
#[cfg(target_os = "linux")]
mod xattr_linux;

#[cfg(all(target_os = "linux", not(feature = "posix")))]
use linux as calls;
#[cfg(any(not(target_os = "linux"), feature = "posix"))]
use posix as calls;

pub use allocator::*;
pub use calls::*;
pub use clone::*;
pub use file::*;
pub use file_at::*;
pub use heartbeat::*;
pub use page_supply::*;
pub use process::*;
pub use rendezvous::*;
pub use signals::*;
pub use stat::*;
pub use stream::*;
pub use users::*;
pub use wake::*;
pub use watch::*;
#[cfg(not(target_os = "linux"))]
pub use {facts_bsd::*, xattr_bsd::*};
#[cfg(target_os = "linux")]
pub use {facts_linux::*, xattr_linux::*};
