//! Signs of life, and the order to stop. Both concern the whole process.
//!
//! A server keeps its line alive only while its pulse beats, so that one which hangs on a dead
//! mount runs into the client's timeout.

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

static BEATS: AtomicU32 = AtomicU32::new(0);
static WAITING: AtomicU32 = AtomicU32::new(0);
static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// How long a wait goes without looking for an interruption.
pub const SLICE: Duration = Duration::from_millis(100);

/// Makes SIGINT, SIGTERM and SIGHUP ask for an orderly end, unless they are ignored (nohup).
/// Passing the file size limit becomes an error for that file.
pub fn catch_signals() {
    use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        if signal != SIGHUP || !is_ignored(signal) {
            let _ = signal_hook::flag::register(signal, INTERRUPTED.clone());
        }
    }
    let _ = signal_hook::flag::register(SIGXFSZ, Arc::default());
}

fn is_ignored(signal: i32) -> bool {
    // SAFETY: an all-zero `sigaction` is valid, and a null new action makes the call only read.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}

pub fn is_interrupted() -> bool {
    INTERRUPTED.load(Relaxed)
}

pub fn check() -> io::Result<()> {
    if is_interrupted() { Err(io::Error::other("interrupted")) } else { Ok(()) }
}

/// Marks progress in a long piece of work, and fails if the work is to stop.
pub fn beat() -> io::Result<()> {
    BEATS.fetch_add(1, Relaxed);
    check()
}

/// Runs something that shows no progress but is no hang: a flush, a command, a wait for the peer.
pub fn patiently<T>(wait: impl FnOnce() -> T) -> T {
    WAITING.fetch_add(1, Relaxed);
    let result = wait();
    BEATS.fetch_add(1, Relaxed);
    WAITING.fetch_sub(1, Relaxed);
    result
}

#[derive(Default)]
pub struct Monitor(u32);

impl Monitor {
    /// Whether there was a sign of life since the last call.
    pub fn is_alive(&mut self) -> bool {
        let beats = BEATS.load(Relaxed);
        std::mem::replace(&mut self.0, beats) != beats || WAITING.load(Relaxed) > 0
    }
}

/// Waits up to `time` for one of `fds`; a signal ends the wait early.
pub fn poll_for(fds: &mut [PollFd<'_>], time: Duration) -> io::Result<usize> {
    let time = Timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos().into() };
    match poll(fds, Some(&time)) {
        Err(rustix::io::Errno::INTR) => Ok(0),
        other => Ok(other?),
    }
}

/// Waits until `fd` is ready. Fails on an interruption, and with `TimedOut` after `limit`.
pub fn wait_for(fd: impl AsFd, what: PollFlags, limit: Option<Duration>) -> io::Result<()> {
    let started = Instant::now();
    loop {
        check()?;
        if patiently(|| poll_for(&mut [PollFd::new(&fd, what)], SLICE))? > 0 {
            return Ok(());
        }
        if let Some(limit) = limit.filter(|limit| started.elapsed() >= *limit) {
            let message = format!("timed out after {} s of silence", limit.as_secs());
            return Err(io::Error::new(io::ErrorKind::TimedOut, message));
        }
    }
}
