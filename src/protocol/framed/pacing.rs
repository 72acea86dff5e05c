//! Keeps a sender on a near link from running far ahead of its peer.
//!
//! What the server has yet to read waits in its pipe, and beyond that in sshd. That copies its whole
//! buffer each time it has to enlarge it, which can cost more than the decryption. So a probe follows
//! the large frames, and its echo says how much the peer has read.

use crate::model::lock;
use std::sync::{Condvar, Mutex};
use std::time::Duration;

/// A little more than the server's pipe holds. With less, the programs on the way run dry.
const MOST_UNREAD: u64 = 1400 << 10;
const BETWEEN_PROBES: u64 = 192 << 10;

/// How far a stream has got, in KiB. It wraps, and is never 0, which an older peer's echoes have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamMark(u32);

impl StreamMark {
    const RANGE: u64 = 1 << 31;

    fn at(bytes: u64) -> Self {
        Self(((bytes >> 10) % Self::RANGE) as u32 + 1)
    }

    pub fn new(number: usize) -> Option<Self> {
        (1..=Self::RANGE).contains(&(number as u64)).then_some(Self(number as u32))
    }

    pub fn number(self) -> usize {
        self.0 as usize
    }

    fn bytes_since(self, earlier: Self) -> u64 {
        (u64::from(self.0.wrapping_sub(earlier.0)) % Self::RANGE) << 10
    }
}

#[derive(Default)]
struct StreamProgress {
    sent: u64,
    /// What had been sent at the last probe.
    probed: u64,
    /// Absent until the peer has shown that it returns marks.
    read: Option<StreamMark>,
}

impl StreamProgress {
    fn is_ahead(&self) -> bool {
        self.read.is_some_and(|read| StreamMark::at(self.probed).bytes_since(read) > MOST_UNREAD)
    }
}

#[derive(Default)]
pub struct Pacer {
    progress: Mutex<StreamProgress>,
    echoed: Condvar,
}

impl Pacer {
    pub fn note_sent(&self, bytes: usize) {
        lock(&self.progress).sent += bytes as u64;
    }

    pub fn is_probe_due(&self) -> bool {
        let progress = lock(&self.progress);
        progress.read.is_some() && progress.sent - progress.probed >= BETWEEN_PROBES
    }

    /// The mark for a probe that is about to be sent.
    pub fn mark(&self) -> StreamMark {
        let mut progress = lock(&self.progress);
        progress.probed = progress.sent;
        StreamMark::at(progress.sent)
    }

    pub fn note_echo(&self, mark: StreamMark) {
        lock(&self.progress).read = Some(mark);
        self.echoed.notify_one();
    }

    /// Waits until the peer has caught up. An echo may be lost, so the wait is short.
    pub fn wait(&self) {
        const PATIENCE: Duration = Duration::from_millis(50);
        let is_ahead = |progress: &mut StreamProgress| progress.is_ahead();
        drop(self.echoed.wait_timeout_while(lock(&self.progress), PATIENCE, is_ahead));
    }
}

#[test]
fn a_sender_is_ahead_until_the_echo_even_where_the_marks_wrap() {
    for start in [0, (StreamMark::RANGE << 10) - 4096] {
        let pacer = Pacer::default();
        let is_ahead = || lock(&pacer.progress).is_ahead();
        lock(&pacer.progress).sent = start;
        let first = pacer.mark();
        pacer.note_sent(MOST_UNREAD as usize);
        assert!(!pacer.is_probe_due(), "an older peer gets no further probes");
        pacer.note_echo(StreamMark::new(first.number()).unwrap());
        assert!(pacer.is_probe_due());
        let second = pacer.mark();
        assert!(!is_ahead() && !pacer.is_probe_due());
        pacer.note_sent(BETWEEN_PROBES as usize);
        pacer.mark();
        assert!(is_ahead());
        pacer.note_echo(StreamMark::new(second.number()).unwrap());
        assert!(!is_ahead());
    }
    assert_eq!(StreamMark::new(0), None);
}
