//! The half of a connection that encodes, compresses and writes frames.

use super::{Control, HEADER, MAX_MESSAGE, Pinger, Shared, header, kind};
use crate::content::{Coding, Compressor, Rate, codec};
use crate::model::lock;
use crate::protocol::framed::channels::ExtraChannels;
use crate::protocol::framed::message::Compression;
use serde::Serialize;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A smaller frame always takes the main channel, and says nothing of the sender's pause.
const LARGE_FRAME: usize = 4 << 10;

/// Where the files that are sent will be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Distance {
    SameProcess,
    Elsewhere,
}

pub struct Sender {
    pub distance: Distance,
    pub(super) shared: Arc<Shared>,
    compressor: Option<Compressor>,
    message: Vec<u8>,
    stored: Vec<u8>,
    written_at: Instant,
    /// The frames that wait for the end of `together`.
    held: Option<Vec<u8>>,
}

impl Sender {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        let (compressor, message, stored, held) = Default::default();
        let (distance, written_at) = (Distance::Elsewhere, Instant::now());
        Self { distance, shared, compressor, message, stored, written_at, held }
    }

    pub fn control(&self) -> Control {
        Control { output: lock(&self.shared.output).clone(), channels: self.channels() }
    }

    pub fn channels(&self) -> Arc<ExtraChannels> {
        self.shared.channels.clone()
    }

    pub(in crate::protocol::framed) fn is_far(&self) -> bool {
        lock(&self.shared.speed).is_far()
    }

    pub(in crate::protocol::framed) fn when_window_limits(
        &self,
        open: impl FnOnce() + Send + 'static,
    ) {
        *lock(&self.shared.open_channels) = Some(Box::new(open));
    }

    /// Whether what was given to `when_window_limits` is yet to be called.
    pub(in crate::protocol::framed) fn awaits_window_limit(&self) -> bool {
        lock(&self.shared.open_channels).is_some()
    }

    pub fn pinger(&self) -> Pinger {
        Pinger(Arc::downgrade(&self.shared))
    }

    pub fn set_compression(&mut self, compression: Compression) {
        let kept = self.compressor.take().unwrap_or_default();
        self.compressor = (compression == Compression::Adaptive).then_some(kept);
    }

    /// Times a round trip. The peer must be reading, and so must this end. A probe is never
    /// held, since the frames beside it would add to its time.
    pub fn probe(&mut self) -> io::Result<()> {
        lock(&self.shared.speed).probe_sent();
        let mark = self.shared.pacer.mark().number();
        lock(&self.shared.output).write([&header(kind::PROBE, [0, mark, 0])])
    }

    /// Puts the frames that `send` makes into one write, as far as they fit an ssh packet. Each write
    /// wakes ssh, sshd and the peer in turn. `send` must not wait for the peer.
    pub fn together(&mut self, send: impl FnOnce(&mut Self) -> io::Result<()>) -> io::Result<()> {
        self.held.get_or_insert_default();
        let sent = send(self);
        sent.and(self.shared.release(&mut self.held))
    }

    fn rate(&self) -> Rate {
        /// A sample takes this long at the rate below which the highest level is used.
        const PATIENCE: Duration = Duration::from_millis(64);
        let (speed, started) = (&self.shared.speed, Instant::now());
        // The peer cannot measure what is still held.
        let may_wait = self.compressor.is_some() && self.held.is_none();
        while may_wait && lock(speed).awaits_first_reading() {
            std::thread::sleep(Duration::from_micros(200));
            if started.elapsed() > PATIENCE {
                lock(speed).give_up_waiting();
            }
        }
        self.shared.within_limit(lock(speed).rate())
    }

    pub fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        self.send_with(message, b"")
    }

    pub fn send_with(&mut self, message: &impl Serialize, data: &[u8]) -> io::Result<()> {
        self.message.clear();
        self.message.resize(HEADER, 0);
        codec::encode(message, &mut self.message);
        let length = self.message.len() - HEADER;
        if length > MAX_MESSAGE {
            return Err(io::Error::other("a message would be larger than 8 MiB; split the rule"));
        }
        self.stored.clear();
        let (rate, parts) = (self.rate(), [&self.message[HEADER..], data]);
        let coding = self
            .compressor
            .as_mut()
            .map(|zstd| zstd.pack(parts, rate, &mut self.stored))
            .transpose()?;
        let (kind, stored, payload) = match coding {
            None | Some(Coding::Plain) => (kind::PLAIN, length + data.len(), data),
            Some(Coding::Fresh) => (kind::FRESH, self.stored.len(), &self.stored[..]),
            Some(Coding::Continued) => (kind::CONTINUED, self.stored.len(), &self.stored[..]),
        };
        self.message[..HEADER].copy_from_slice(&header(kind, [stored, length, data.len()]));
        let head = if kind == kind::PLAIN { &self.message[..] } else { &self.message[..HEADER] };
        let started = Instant::now();
        let pause = (stored >= LARGE_FRAME).then(|| started - self.written_at);
        self.shared.write_frame(&mut self.held, [head, payload], pause)?;
        self.written_at = Instant::now();
        lock(&self.shared.speed).sent(stored, self.written_at - started);
        self.shared.pacer.note_sent(stored);
        if self.shared.pacer.is_probe_due() && lock(&self.shared.speed).is_adjacent() {
            self.probe()?;
            self.shared.pacer.wait();
        }
        Ok(())
    }
}

impl Shared {
    /// Only a large frame comes with the `pause` that the sender took to make it.
    fn write_frame(
        &self,
        held: &mut Option<Vec<u8>>,
        [head, payload]: [&[u8]; 2],
        pause: Option<Duration>,
    ) -> io::Result<()> {
        const SSH_PACKET: usize = 32 << 10;
        if let Some(held) =
            held.as_mut().filter(|held| held.len() + head.len() + payload.len() <= SSH_PACKET)
        {
            held.extend([head, payload].concat());
            return Ok(());
        }
        self.release(held)?;
        let main = &self.output;
        let Some(pause) = pause else { return lock(main).write([head, payload]) };
        let pause = header(kind::ALIVE, [0, 0, pause.as_micros() as usize + 1]);
        match self.channels.next_output() {
            None => lock(main).write([&pause, head, payload]),
            Some((channel, output)) => {
                lock(main).write([&pause, &header(kind::ELSEWHERE, [0, channel, 0])])?;
                output.write([head, payload])
            }
        }
    }

    fn release(&self, held: &mut Option<Vec<u8>>) -> io::Result<()> {
        held.take().map_or(Ok(()), |frames| lock(&self.output).write([&frames]))
    }
}
