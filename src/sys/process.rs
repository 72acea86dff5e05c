//! This process, its children and its terminal.

use crate::model::Bytes;
use rustix::process::{self, Pid, Resource, Rlimit};
use rustix::termios::{self, LocalModes};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

pub fn host_name() -> Bytes {
    rustix::system::uname().nodename().to_bytes().into()
}

/// As `uname -s` and `uname -m` print them, joined by a hyphen.
pub fn platform() -> String {
    let system = rustix::system::uname();
    format!("{}-{}", system.sysname().to_string_lossy(), system.machine().to_string_lossy())
}

pub fn effective_user() -> u32 {
    process::geteuid().as_raw()
}

pub fn effective_group() -> u32 {
    process::getegid().as_raw()
}

/// All the groups of this process.
pub fn groups() -> Vec<u32> {
    let others = process::getgroups().unwrap_or_default();
    others.into_iter().chain([process::getegid()]).map(|group| group.as_raw()).collect()
}

/// Hosts that wait for each other each hold a connection, and may be more than the soft limit.
pub fn allow_many_files() {
    let Rlimit { current, maximum } = process::getrlimit(Resource::Nofile);
    let wanted = maximum.map_or(1 << 16, |most| most.min(1 << 16));
    // macOS may refuse more than the second, whatever its hard limit says.
    for wanted in [wanted, wanted.min(10_240)] {
        let raised = Rlimit { current: Some(wanted), maximum };
        if current.is_none_or(|current| current >= wanted)
            || process::setrlimit(Resource::Nofile, raised).is_ok()
        {
            return;
        }
    }
}

/// This program's file, without symbolic links. Linux tells it only through `/proc`, which a chroot
/// may lack, so there it is the path by which the program was started.
pub fn own_program() -> io::Result<PathBuf> {
    let by_path = std::env::args_os().next().filter(|name| name.as_bytes().contains(&b'/'));
    std::env::current_exe().or_else(|error| by_path.map(PathBuf::from).ok_or(error))?.canonicalize()
}

#[derive(Clone, Copy)]
pub enum Signal {
    HangUp,
    Terminate,
    Kill,
}

impl Signal {
    fn send_by(self, id: u32, call: fn(Pid, process::Signal) -> rustix::io::Result<()>) {
        let signal = match self {
            Self::HangUp => process::Signal::HUP,
            Self::Terminate => process::Signal::TERM,
            Self::Kill => process::Signal::KILL,
        };
        if let Some(pid) = id.try_into().ok().and_then(Pid::from_raw) {
            // It may have ended by itself.
            let _ = call(pid, signal);
        }
    }

    pub fn send(self, process: u32) {
        self.send_by(process, process::kill_process);
    }

    pub fn send_to_group(self, leader: u32) {
        self.send_by(leader, process::kill_process_group);
    }
}

/// The width of the terminal on standard error, or 0.
pub fn terminal_columns() -> usize {
    termios::tcgetwinsize(io::stderr()).map_or(0, |size| size.ws_col.into())
}

/// Whether the terminal on standard error shows what is typed. It does not during a password.
pub fn terminal_echoes() -> bool {
    termios::tcgetattr(io::stderr()).is_ok_and(|tty| tty.local_modes.contains(LocalModes::ECHO))
}
