//! The order to stop, and a session's signs of life. Neither belongs to the process: whoever
//! starts a session hands it a `Cancel`, and the session makes its own `Heartbeat` of that.

use super::signals::is_ignored;
use super::stream::{Readiness, poll};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// How long a wait goes without looking whether it is cancelled.
pub const CANCEL_LATENCY: Duration = Duration::from_millis(100);

/// Asks work to come to an orderly end. Its clones are cancelled with it.
#[derive(Clone, Debug, Default)]
pub struct Cancel(Arc<AtomicBool>);

impl Cancel {
    /// Has SIGINT, SIGTERM and SIGHUP cancel it, unless the last is ignored, as under nohup.
    /// Passing the file size limit becomes an error for that file.
    pub fn on_signals(&self) {
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            if signal != SIGHUP || !is_ignored(signal) {
                let _ = signal_hook::flag::register(signal, self.0.clone());
            }
        }
        let _ = signal_hook::flag::register(SIGXFSZ, Arc::default());
    }

    pub fn cancel(&self) {
        self.0.store(true, Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.0.load(Relaxed)
    }

    pub fn check(&self) -> io::Result<()> {
        if self.is_cancelled() { Err(io::Error::other("interrupted")) } else { Ok(()) }
    }
}

#[derive(Debug, Default)]
struct Activity {
    beats: AtomicU32,
    waiting: AtomicU32,
}

/// Shared by the threads of one session. A server keeps its connection alive only while this
/// beats, so that one which hangs on a dead mount runs into the client's timeout.
#[derive(Clone, Debug, Default)]
pub struct Heartbeat {
    pub cancel: Cancel,
    activity: Arc<Activity>,
}

impl Heartbeat {
    pub fn new(cancel: &Cancel) -> Self {
        Self { cancel: cancel.clone(), activity: Arc::default() }
    }

    /// Marks progress in a long piece of work, and fails if the work is to stop.
    pub fn beat(&self) -> io::Result<()> {
        self.activity.beats.fetch_add(1, Relaxed);
        self.cancel.check()
    }

    /// Runs something that shows no progress but is no hang: a flush, a command, a wait for the peer.
    pub fn during<T>(&self, wait: impl FnOnce() -> T) -> T {
        self.activity.waiting.fetch_add(1, Relaxed);
        let result = wait();
        self.activity.beats.fetch_add(1, Relaxed);
        self.activity.waiting.fetch_sub(1, Relaxed);
        result
    }

    /// Each call of the result says whether there was a sign of life since the last.
    pub fn monitor(&self) -> impl FnMut() -> bool + use<> {
        let (activity, mut last) = (self.activity.clone(), 0);
        move || {
            let beats = activity.beats.load(Relaxed);
            std::mem::replace(&mut last, beats) != beats || activity.waiting.load(Relaxed) > 0
        }
    }

    /// Waits until `stream` is ready. Fails if cancelled, and with `TimedOut` after `limit`.
    pub fn wait_for(
        &self,
        stream: impl AsFd,
        wanted: Readiness,
        limit: Option<Duration>,
    ) -> io::Result<()> {
        let started = Instant::now();
        loop {
            self.cancel.check()?;
            if self.during(|| poll(&[stream.as_fd()], wanted, CANCEL_LATENCY))?.contains(&true) {
                return Ok(());
            }
            if let Some(limit) = limit.filter(|limit| started.elapsed() >= *limit) {
                return Err(timed_out(limit));
            }
        }
    }
}

pub fn timed_out(limit: Duration) -> io::Error {
    let message = format!("timed out after {} s of silence", limit.as_secs());
    io::Error::new(io::ErrorKind::TimedOut, message)
}

#[test]
fn one_session_neither_cancels_another_nor_keeps_it_alive() {
    let [busy, idle] = [(); 2].map(|()| Heartbeat::new(&Cancel::default()));
    let (mut busy_is_alive, mut idle_is_alive) = (busy.monitor(), idle.monitor());
    busy.beat().unwrap();
    assert!(busy_is_alive() && !idle_is_alive() && !busy_is_alive());
    busy.cancel.cancel();
    assert!(busy.beat().is_err() && idle.beat().is_ok());
}
