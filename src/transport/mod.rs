//! A connection to a server: through OpenSSH, through a remote shell, or within this process.
//!
//! `dial` is the way in. It asks `route` for a way to run commands on the host, starts the server
//! there, and agrees with it on a protocol. Each such command is a `channel`. If the host has no
//! server that will do, `bootstrap` copies ours over the same route. `classic` is the client for
//! a server that speaks only protocol 6. `sudo` starts the server as another user. It and
//! `bootstrap` ask the host's shell what they need to know, each by a `script`.
//!
//! The default route is `ssh`, which logs in once and opens a session for each command.
//! `ssh_config` reads the user's configuration and overrides what would break a run, for `-P ssh`
//! too. `ssh_cache` keeps that configuration between runs, for as long as its `ssh_fingerprint`
//! stays the same. `ssh_greeting` tells a busy sshd, which is tried again, from one that denies the
//! login. `extra_channels` opens more sessions on a link that is both long and fast.
//!
//! Callers are ordinary threads. The runtime runs the child processes, their standard error and
//! the keep-alives.

mod bootstrap;
mod channel;
pub mod classic;
mod dial;
mod extra_channels;
mod route;
mod script;
mod ssh;
mod ssh_cache;
mod ssh_config;
mod ssh_fingerprint;
mod ssh_greeting;
mod sudo;

pub use dial::{Bootstrap, Connection, Dialer, Disconnect, Peer, StartError};
pub use route::{NoRemoteShell, RemoteShell};
pub use ssh_cache::SshConfigCache;
pub use sudo::Sudo;
