//! Frames: a header, an encoded message, and file data that the message refers to.

mod receiver;
mod sender;

pub use receiver::{Data, IdleEnd, Receiver};
pub use sender::{Distance, Sender};

use super::channels::ExtraChannels;
use super::pacing::Pacer;
use super::speed::LinkSpeed;
use crate::content::Rate;
use crate::model::lock;
use crate::protocol::port::{Output, Port};
use std::sync::{Arc, Mutex, Weak};

pub const MAX_MESSAGE: usize = 8 << 20;
pub const MAX_DATA: usize = 1 << 20;
const HEADER: usize = 13;

/// The first byte of a header. Three little-endian `u32`s follow it.
mod kind {
    /// The lengths of the payload as stored, of the message, and of the data.
    pub const PLAIN: u8 = 0;
    pub const FRESH: u8 = 1;
    pub const CONTINUED: u8 = 2;
    /// No payload. The second number is the rate at which data has been arriving, in kB/s, or 0.
    /// The third is 0, or 1 more than the microseconds that the sender took to make the next frame.
    pub const ALIVE: u8 = 3;
    /// No payload. The second number is 0 or a `StreamMark`, which the echo repeats.
    pub const PROBE: u8 = 4;
    pub const ECHO: u8 = 5;
    /// No payload. The next frame is on the further channel that the second number names.
    pub const ELSEWHERE: u8 = 6;
    /// No payload. A server that watches has news, and says so again until it is asked for them.
    pub const NEWS: u8 = 7;
}

fn header(kind: u8, numbers: [usize; 3]) -> [u8; HEADER] {
    let mut header = [kind; HEADER];
    for (field, number) in header[1..].chunks_mut(4).zip(numbers) {
        field.copy_from_slice(&u32::try_from(number).unwrap_or(u32::MAX).to_le_bytes());
    }
    header
}

fn numbers(header: &[u8]) -> [usize; 3] {
    [1, 5, 9].map(|at| {
        header[at..at + 4].iter().rev().fold(0, |sum, &byte| sum << 8 | usize::from(byte))
    })
}

/// What the two halves of one end have in common.
struct Shared {
    /// Held while a frame is written.
    output: Mutex<Output>,
    speed: Mutex<LinkSpeed>,
    pacer: Pacer,
    limit: Option<Rate>,
    channels: Arc<ExtraChannels>,
    /// Called once, when ssh's window turns out to be the limit.
    open_channels: Mutex<Option<Box<dyn FnOnce() + Send>>>,
}

impl Shared {
    fn within_limit(&self, rate: Rate) -> Rate {
        self.limit.map_or(rate, |limit| limit.min(rate))
    }

    fn consider_channels(&self, reading: Rate) {
        let is_limited = lock(&self.speed).is_limited_by_window(self.within_limit(reading));
        if let Some(open) = lock(&self.open_channels).take_if(|_| is_limited) {
            open();
        }
    }

    /// A frame that is under way shows life as well, and a peer that is not reading needs no more.
    fn signal(&self, kind: u8, number: usize) {
        if let Ok(output) = self.output.try_lock() {
            output.offer(&header(kind, [0, number, 0]));
        }
    }
}

/// Keeps a line alive from another thread.
pub struct Pinger(Weak<Shared>);

impl Pinger {
    pub fn is_connected(&self) -> bool {
        self.0.strong_count() > 0
    }

    pub fn ping(&self) {
        if let Some(shared) = self.0.upgrade() {
            shared.signal(kind::ALIVE, 0);
        }
    }

    /// It may be lost if a frame is under way.
    pub fn announce_news(&self) {
        if let Some(shared) = self.0.upgrade() {
            shared.signal(kind::NEWS, 0);
        }
    }
}

/// Ends a connection from another thread than the one that is writing to it.
pub struct Control {
    output: Output,
    channels: Arc<ExtraChannels>,
}

impl Control {
    /// Lets the peer see the end of its input.
    pub fn finish(&self) {
        self.output.finish();
    }

    /// Ends both directions, and any thread's wait on them.
    pub fn cut(&self) {
        self.output.cut();
        self.channels.cut();
    }
}

pub fn split(Port { input, output }: Port) -> (Sender, Receiver) {
    let shared = Arc::new(Shared {
        limit: output.throttle.as_ref().map(|throttle| throttle.rate),
        output: Mutex::new(output),
        speed: Mutex::default(),
        pacer: Pacer::default(),
        channels: Arc::default(),
        open_channels: Mutex::default(),
    });
    (Sender::new(shared.clone()), Receiver::new(input, shared))
}

#[cfg(test)]
mod tests;
