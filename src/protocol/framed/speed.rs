//! What one end knows of its link: how hard to compress for it, and whether ssh's window limits it.

use crate::content::Rate;
use crate::protocol::rate::RateMeter;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// The bytes that OpenSSH lets one channel have under way.
const SSH_WINDOW: usize = 2 << 20;
/// At a shorter round trip, one window carries more than ssh can encrypt.
const FAR: Duration = Duration::from_millis(10);
/// At a shorter round trip, even a part of the window does, and so the sender may be paced.
const ADJACENT: Duration = Duration::from_millis(3);
/// At a shorter round trip, a link is more likely fast than slow.
const NEAR: Duration = Duration::from_millis(15);
/// The cheapest level of compression is right for most links, and harms none.
const PROBABLY_FAST: Rate = Rate(100_000_000);
const PROBABLY_SLOW: Rate = Rate(2_000_000);

#[derive(Default)]
pub struct LinkSpeed {
    /// The rate to compress for, once there has been a reading.
    assumed: Option<Rate>,
    round_trip: Option<Duration>,
    probes: VecDeque<Instant>,
    /// The bytes that have been sent since the peer's last reading.
    unmeasured: usize,
    /// Times our own writes, for a server, which hears no reading while it sends.
    own_meter: RateMeter,
    /// Since when how many bytes have crossed, either way, up to most of a window.
    burst: Option<(Instant, usize)>,
    /// Whether the last such burst took only a few round trips.
    is_busy: bool,
}

impl LinkSpeed {
    pub fn probe_sent(&mut self) {
        self.probes.push_back(Instant::now());
    }

    pub fn probe_echoed(&mut self) {
        let time = self.probes.pop_front().map(|sent| sent.elapsed());
        self.round_trip = time.into_iter().chain(self.round_trip).min();
    }

    pub fn is_adjacent(&self) -> bool {
        self.round_trip.is_some_and(|time| time < ADJACENT)
    }

    pub fn is_far(&self) -> bool {
        self.round_trip >= Some(FAR)
    }

    pub fn rate(&self) -> Rate {
        let guess = if self.round_trip >= Some(NEAR) { PROBABLY_SLOW } else { PROBABLY_FAST };
        self.assumed.unwrap_or(guess)
    }

    /// Whether the first reading is on its way, and is worth a short wait. Buffers take megabytes at
    /// once however slow the link is, and all of that would be compressed by a guess.
    pub fn awaits_first_reading(&self) -> bool {
        self.assumed.is_none()
            && self.unmeasured >= RateMeter::SAMPLE
            && self.round_trip.is_some_and(|time| time < NEAR)
    }

    /// The first reading has taken too long for a fast link.
    pub fn give_up_waiting(&mut self) {
        self.assumed.get_or_insert(PROBABLY_SLOW);
    }

    pub fn peer_has_read(&mut self, reading: Rate) {
        self.unmeasured = 0;
        self.adopt(reading);
    }

    /// Falls at once, but rises reluctantly and in steps. A sender that barely keeps up makes the link
    /// look faster than it is, and each change of level costs the compressor its history.
    fn adopt(&mut self, reading: Rate) {
        self.assumed = Some(match self.assumed {
            Some(old) if reading > old => {
                Rate((reading.0 / 2).clamp(old.0, old.0.saturating_mul(3)))
            }
            _ => reading,
        });
    }

    pub fn sent(&mut self, bytes: usize, blocked: Duration) {
        self.crossed(bytes);
        self.unmeasured += bytes;
        if self.round_trip.is_none()
            && self.unmeasured > 2 * SSH_WINDOW
            && let Some(reading) = self.own_meter.add(bytes, blocked.as_secs_f64())
        {
            self.adopt(reading);
        }
    }

    pub fn crossed(&mut self, bytes: usize) {
        let (since, so_far) = self.burst.get_or_insert((Instant::now(), 0));
        *so_far += bytes;
        if *so_far >= SSH_WINDOW * 3 / 4 {
            self.is_busy = self.round_trip.is_some_and(|time| since.elapsed() < 4 * time);
            self.burst = None;
        }
    }

    /// Whether data that arrives at this rate fills most of the window.
    pub fn is_limited_by_window(&self, reading: Rate) -> bool {
        let under_way = reading.0 as f64 * self.round_trip.unwrap_or_default().as_secs_f64();
        self.is_far() && self.is_busy && under_way > 0.6 * SSH_WINDOW as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_falls_at_once_and_rises_in_steps() {
        let mut speed = LinkSpeed::default();
        for (reading, assumed) in [(30, 30), (50, 30), (9000, 90), (9000, 270), (400, 270), (5, 5)]
        {
            speed.peer_has_read(Rate(reading));
            assert_eq!(speed.rate(), Rate(assumed));
        }
    }

    #[test]
    fn only_a_long_and_fast_link_is_limited_by_the_window() {
        for (milliseconds, megabytes, is_limited) in
            [(100, 19, true), (100, 125, true), (50, 3, false), (2, 9000, false), (20, 25, false)]
        {
            let round_trip = Some(Duration::from_millis(milliseconds));
            let mut speed = LinkSpeed { round_trip, ..LinkSpeed::default() };
            assert!(!speed.is_limited_by_window(Rate(megabytes * 1_000_000)));
            speed.crossed(SSH_WINDOW);
            assert_eq!(speed.is_limited_by_window(Rate(megabytes * 1_000_000)), is_limited);
        }
    }
}
