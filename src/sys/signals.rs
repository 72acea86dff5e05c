//! What a child inherits of this process's signal handling, and of its terminal.
//!
//! A hook between fork and exec rules out the faster `posix_spawn`, so one is added only where
//! there is something for it to do.

use libc::{SIGHUP, SIGINT, SIGPIPE, c_int};
use std::os::unix::process::CommandExt;
use std::process::Command;

/// The highest signal number that any supported system has.
const LAST_SIGNAL: c_int = 64;

pub(super) fn is_ignored(signal: c_int) -> bool {
    // SAFETY: an all-zero `sigaction` is valid, and a null new action makes the call only read.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}

fn is_blocked(signal: c_int) -> bool {
    // SAFETY: an all-zero set is valid, and a null new set makes the call only read.
    unsafe {
        let mut blocked: libc::sigset_t = std::mem::zeroed();
        libc::pthread_sigmask(libc::SIG_BLOCK, std::ptr::null(), &mut blocked) == 0
            && libc::sigismember(&blocked, signal) == 1
    }
}

/// Has the child neither ignore nor block any signal. Handlers end with the exec by themselves.
fn reset_signals(command: &mut Command) {
    // The standard library ignores SIGPIPE, and puts that right for each child.
    let is_inherited =
        |&signal: &c_int| signal != SIGPIPE && is_ignored(signal) || is_blocked(signal);
    let inherited: Vec<_> = (1..=LAST_SIGNAL).filter(is_inherited).collect();
    if inherited.is_empty() {
        return;
    }
    // SAFETY: between fork and exec the closure allocates nothing, and its calls are all
    // async-signal-safe. The set is initialised before it is used.
    unsafe {
        command.pre_exec(move || {
            for &signal in &inherited {
                libc::signal(signal, libc::SIG_DFL);
            }
            let mut none: libc::sigset_t = std::mem::zeroed();
            libc::sigemptyset(&mut none);
            libc::sigprocmask(libc::SIG_SETMASK, &none, std::ptr::null_mut());
            Ok(())
        });
    }
}

fn start_session(command: &mut Command) {
    // SAFETY: between fork and exec the closure makes one system call and allocates nothing.
    unsafe {
        command.pre_exec(|| Ok(rustix::process::setsid().map(drop)?));
    }
}

/// Gives the child default signal handling, and leaves it the terminal to ask for passwords on.
/// Under nohup it gets a session of its own instead, where no hang-up meant for the run reaches it.
pub fn with_default_signals(command: &mut Command) {
    if is_ignored(SIGHUP) {
        start_session(command);
    }
    reset_signals(command);
}

/// What the terminal's interrupt key does to a child that carries a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interrupt {
    EndsChild,
    /// This process has work to finish over the connection, and ends the child afterwards.
    SparesChild,
}

impl Interrupt {
    /// To be called after `with_default_signals`.
    pub fn apply(self, command: &mut Command) {
        if self == Self::SparesChild {
            // SAFETY: between fork and exec the closure allocates nothing, and its calls are all
            // async-signal-safe. The set is initialised before it is used.
            unsafe {
                command.pre_exec(|| {
                    // A shell may unblock it, and an ssh that uses a master catches it in any case.
                    libc::signal(SIGINT, libc::SIG_IGN);
                    let mut only_it: libc::sigset_t = std::mem::zeroed();
                    libc::sigemptyset(&mut only_it);
                    libc::sigaddset(&mut only_it, SIGINT);
                    libc::sigprocmask(libc::SIG_BLOCK, &only_it, std::ptr::null_mut());
                    Ok(())
                });
            }
        }
    }
}

/// Gives the child default signal handling, a process group that it leads, and no controlling
/// terminal. With one, it would be stopped as a background job when it reads that.
pub fn detach(command: &mut Command) {
    if std::fs::File::open("/dev/tty").is_ok() {
        start_session(command);
    } else {
        command.process_group(0);
    }
    reset_signals(command);
}
