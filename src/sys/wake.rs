//! Ends a wait from another thread, or on a signal.

use super::signals::is_ignored;
use super::stream::{Readiness, poll};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

/// A descriptor that is readable from `wake` until `clear`.
pub struct Waker {
    reader: UnixStream,
    writer: UnixStream,
}

impl Waker {
    pub fn new() -> io::Result<Arc<Self>> {
        let (reader, writer) = UnixStream::pair()?;
        reader.set_nonblocking(true)?;
        writer.set_nonblocking(true)?;
        Ok(Arc::new(Self { reader, writer }))
    }

    pub fn wake(&self) {
        // A socket that is full is readable already.
        let _ = (&self.writer).write(&[0]);
    }

    /// Returns when it is readable, after `time`, or sooner for no reason.
    pub fn wait(&self, time: Duration) {
        let _ = poll(&[self.as_fd()], Readiness::Readable, time);
    }

    /// To be called before looking at whatever the waking was for.
    pub fn clear(&self) {
        while (&self.reader).read(&mut [0; 256]).is_ok_and(|count| count == 256) {}
    }
}

impl AsFd for Waker {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.reader.as_fd()
    }
}

/// What a signal asks of a program that runs until it is told otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ServiceRequest {
    Reload,
    Stop,
}

pub struct ServiceSignals {
    hang_up: Arc<AtomicBool>,
    stop: Arc<AtomicBool>,
    had_terminal: bool,
    under_nohup: bool,
}

fn has_terminal() -> bool {
    std::fs::File::open("/dev/tty").is_ok()
}

impl ServiceSignals {
    /// Passing the file size limit becomes an error for that file.
    pub fn catch(waker: &Waker) -> io::Result<Self> {
        let (hang_up, stop) = Default::default();
        let signals =
            Self { hang_up, stop, had_terminal: has_terminal(), under_nohup: is_ignored(SIGHUP) };
        for (signal, flag) in
            [(SIGHUP, &signals.hang_up), (SIGINT, &signals.stop), (SIGTERM, &signals.stop)]
        {
            signal_hook::flag::register(signal, flag.clone())?;
            signal_hook::low_level::pipe::register(signal, waker.writer.try_clone()?)?;
        }
        signal_hook::flag::register(SIGXFSZ, Arc::default())?;
        Ok(signals)
    }

    /// A SIGHUP that comes of a lost terminal is nobody's wish to reload.
    pub fn take(&mut self) -> Option<ServiceRequest> {
        if self.stop.swap(false, SeqCst) {
            return Some(ServiceRequest::Stop);
        }
        if !self.hang_up.swap(false, SeqCst) {
            return None;
        }
        if self.had_terminal && !has_terminal() {
            self.had_terminal = !self.under_nohup;
            return (!self.under_nohup).then_some(ServiceRequest::Stop);
        }
        Some(ServiceRequest::Reload)
    }
}
