//! The speed of a link: measuring it, and limiting it.

use crate::content::Rate;
use crate::model::lock;
use crate::sys::{CANCEL_LATENCY, Cancel};
use std::io;
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// One limit for all the connections of a run.
pub struct Throttle {
    pub rate: Rate,
    /// When all that has been let through is paid for.
    paid_at: Mutex<Instant>,
}

impl Throttle {
    pub fn new(rate: Rate) -> Self {
        Self { rate, paid_at: Mutex::new(Instant::now()) }
    }

    /// How much to write at a time, so that the hosts take turns often.
    pub fn slice_len(&self) -> usize {
        (self.rate.0 / 50).clamp(256, 256 << 10) as usize
    }

    /// Waits until `bytes` more are within the limit.
    pub fn pay(&self, bytes: usize, cancel: &Cancel) -> io::Result<()> {
        /// Time not used may be made up for, up to this much, since sleeps overshoot.
        const CREDIT: Duration = Duration::from_millis(20);
        let until = {
            let (mut paid_at, now) = (lock(&self.paid_at), Instant::now());
            *paid_at = now.checked_sub(CREDIT).unwrap_or(now).max(*paid_at);
            *paid_at += Duration::from_secs_f64(bytes as f64 / self.rate.0.max(1) as f64);
            *paid_at
        };
        while let Some(left) = until.checked_duration_since(Instant::now()) {
            cancel.check()?;
            std::thread::sleep(left.min(CANCEL_LATENCY));
        }
        Ok(())
    }
}

/// Measures a link by the time that an end has had to wait for it.
#[derive(Default)]
pub struct RateMeter {
    bytes: f64,
    seconds: f64,
    unreported: usize,
}

impl RateMeter {
    /// The least bytes between two readings.
    pub const SAMPLE: usize = 256 << 10;

    /// Gives a new reading now and then. `seconds` may be negative, to make up for other frames'.
    pub fn add(&mut self, bytes: usize, seconds: f64) -> Option<Rate> {
        const SAMPLE: usize = RateMeter::SAMPLE;
        self.bytes += bytes as f64;
        self.seconds += seconds;
        self.unreported += bytes;
        // A fast link needs telling less often than a slow one.
        if self.unreported < SAMPLE
            || self.seconds < 0.02
                && self.bytes > 2.0 * SAMPLE as f64
                && self.unreported < 16 * SAMPLE
        {
            return None;
        }
        let rate = Rate((self.bytes / self.seconds.max(1e-6)) as u64);
        *self =
            Self { bytes: self.bytes * 0.75, seconds: self.seconds.max(0.0) * 0.75, unreported: 0 };
        Some(rate)
    }
}

/// How often to show life to a peer that gives up after `idle_timeout`.
pub fn ping_interval(idle_timeout: Option<Duration>) -> Duration {
    const LONGEST: Duration = Duration::from_secs(30);
    idle_timeout.map_or(LONGEST, |time| LONGEST.min(time / 4))
}
