//! Frames: a header, an encoded message, and file data that the message refers to.

use super::channels::ExtraChannels;
use super::message::Compression;
use super::pacing::{Pacer, StreamMark};
use super::speed::LinkSpeed;
use crate::content::{Coding, Compressor, Decompressor, Rate, codec};
use crate::model::lock;
use crate::protocol::port::{Input, Output, Port, lost};
use crate::protocol::rate::RateMeter;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

pub const MAX_MESSAGE: usize = 8 << 20;
pub const MAX_DATA: usize = 1 << 20;
const HEADER: usize = 13;
/// A smaller frame always takes the main channel, and says nothing of the sender's pause.
const LARGE_FRAME: usize = 4 << 10;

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

fn refuse(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the peer sent {what}"))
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
    let (message, stored, decompressor, rate_meter) = Default::default();
    let written_at = Instant::now();
    (
        Sender {
            distance: Distance::Elsewhere,
            shared: shared.clone(),
            compressor: None,
            message,
            stored,
            written_at,
        },
        Receiver { input, shared, decompressor, rate_meter, has_news: false },
    )
}

/// Where the files that are sent will be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Distance {
    SameProcess,
    Elsewhere,
}

pub struct Sender {
    pub distance: Distance,
    shared: Arc<Shared>,
    compressor: Option<Compressor>,
    message: Vec<u8>,
    stored: Vec<u8>,
    written_at: Instant,
}

impl Sender {
    pub fn control(&self) -> Control {
        Control { output: lock(&self.shared.output).clone(), channels: self.channels() }
    }

    pub fn channels(&self) -> Arc<ExtraChannels> {
        self.shared.channels.clone()
    }

    pub(super) fn is_far(&self) -> bool {
        lock(&self.shared.speed).is_far()
    }

    pub(super) fn when_window_limits(&self, open: impl FnOnce() + Send + 'static) {
        *lock(&self.shared.open_channels) = Some(Box::new(open));
    }

    /// Whether what was given to `when_window_limits` is yet to be called.
    pub(super) fn awaits_window_limit(&self) -> bool {
        lock(&self.shared.open_channels).is_some()
    }

    pub fn pinger(&self) -> Pinger {
        Pinger(Arc::downgrade(&self.shared))
    }

    pub fn set_compression(&mut self, compression: Compression) {
        let kept = self.compressor.take().unwrap_or_default();
        self.compressor = (compression == Compression::Adaptive).then_some(kept);
    }

    /// Times a round trip. The peer must be reading, and so must this end.
    pub fn probe(&mut self) -> io::Result<()> {
        lock(&self.shared.speed).probe_sent();
        let mark = self.shared.pacer.mark().number();
        lock(&self.shared.output).write([&header(kind::PROBE, [0, mark, 0])])
    }

    fn rate(&self) -> Rate {
        /// A sample takes this long at the rate below which the highest level is used.
        const PATIENCE: Duration = Duration::from_millis(64);
        let (speed, started) = (&self.shared.speed, Instant::now());
        while self.compressor.is_some() && lock(speed).awaits_first_reading() {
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
        self.write([head, payload], stored)?;
        self.written_at = Instant::now();
        lock(&self.shared.speed).sent(stored, self.written_at - started);
        self.shared.pacer.note_sent(stored);
        if self.shared.pacer.is_probe_due() && lock(&self.shared.speed).is_adjacent() {
            self.probe()?;
            self.shared.pacer.wait();
        }
        Ok(())
    }

    fn write(&self, [head, payload]: [&[u8]; 2], stored: usize) -> io::Result<()> {
        let main = &self.shared.output;
        if stored < LARGE_FRAME {
            return lock(main).write([head, payload]);
        }
        let pause = header(kind::ALIVE, [0, 0, self.written_at.elapsed().as_micros() as usize + 1]);
        match self.shared.channels.next_output() {
            None => lock(main).write([&pause, head, payload]),
            Some((channel, output)) => {
                lock(main).write([&pause, &header(kind::ELSEWHERE, [0, channel, 0])])?;
                output.write([head, payload])
            }
        }
    }
}

/// The file data of a frame.
#[derive(Default)]
pub struct Data {
    payload: Vec<u8>,
    start: usize,
}

impl AsRef<[u8]> for Data {
    fn as_ref(&self) -> &[u8] {
        &self.payload[self.start..]
    }
}

pub struct Receiver {
    pub input: Input,
    shared: Arc<Shared>,
    decompressor: Decompressor,
    rate_meter: RateMeter,
    has_news: bool,
}

/// What has ended a wait between exchanges.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IdleEnd {
    Woken,
    News,
}

/// A frame as it was stored.
struct StoredFrame {
    coding: Coding,
    message: usize,
    data: usize,
    payload: Vec<u8>,
}

impl StoredFrame {
    fn read(header: &[u8], input: &mut Input) -> io::Result<Self> {
        let coding = match header[0] {
            kind::PLAIN => Coding::Plain,
            kind::FRESH => Coding::Fresh,
            kind::CONTINUED => Coding::Continued,
            _ => return Err(refuse("something that is not a frame")),
        };
        let [stored, message, data] = numbers(header);
        let size = message.saturating_add(data);
        let fits = match coding {
            Coding::Plain => stored == size,
            _ => stored <= size.saturating_add(size / 64 + 1024),
        };
        if message > MAX_MESSAGE || data > MAX_DATA || !fits {
            return Err(refuse("an oversized frame"));
        }
        Ok(Self { coding, message, data, payload: input.bytes(stored)? })
    }
}

impl Receiver {
    /// The next message; nothing if the peer hung up between frames.
    pub fn next<M: DeserializeOwned>(&mut self) -> io::Result<Option<(M, Data)>> {
        let (asked_at, mut pause) = (Instant::now(), None);
        loop {
            if self.input.peek()?.is_empty() {
                return Ok(None);
            }
            let (header, begun_at) = (self.input.bytes(HEADER)?, Instant::now());
            let StoredFrame { coding, message, data, mut payload } =
                match (header[0], numbers(&header)) {
                    (kind::ALIVE, [0, 0, micros]) if micros > 0 => {
                        pause = Some(Duration::from_micros(micros as u64 - 1));
                        continue;
                    }
                    (
                        signal @ (kind::ALIVE | kind::PROBE | kind::ECHO | kind::NEWS),
                        [0, number, _],
                    ) => {
                        self.signalled(signal, number);
                        continue;
                    }
                    (kind::ELSEWHERE, [0, channel, _]) => self.read_elsewhere(channel)?,
                    _ => StoredFrame::read(&header, &mut self.input)?,
                };
            self.measure(payload.len(), [asked_at, begun_at], pause);
            if coding != Coding::Plain {
                payload = self.decompressor.unpack(coding, &payload, message + data)?;
            }
            let message_itself = codec::decode(&payload[..message])?;
            return Ok(Some((message_itself, Data { payload, start: message })));
        }
    }

    /// Waits while no message is due, until `waker` is readable or the peer has news.
    pub(super) fn idle(
        &mut self,
        waker: BorrowedFd<'_>,
        silence: Option<Duration>,
    ) -> io::Result<IdleEnd> {
        while !std::mem::take(&mut self.has_news) {
            if !self.input.await_either(waker, silence)? {
                return Ok(IdleEnd::Woken);
            }
            let header = self.input.bytes(HEADER)?;
            match (header[0], numbers(&header)) {
                (
                    signal @ (kind::ALIVE | kind::PROBE | kind::ECHO | kind::NEWS),
                    [0, number, _],
                ) => self.signalled(signal, number),
                // A server speaks unasked only to say that it is ending.
                _ => return Err(lost()),
            }
        }
        Ok(IdleEnd::News)
    }

    fn read_elsewhere(&self, channel: usize) -> io::Result<StoredFrame> {
        let mut slot = self.shared.channels.input(channel);
        let input = slot.as_mut().and_then(|slot| slot.as_mut());
        let input = input.ok_or_else(|| refuse("a frame on a channel that is not open"))?;
        StoredFrame::read(&input.bytes(HEADER)?, input)
    }

    /// The link is to blame for all of the wait for a frame, less the time that the sender took to
    /// make it. Without that figure, only the wait within the frame counts. That alone would miss a
    /// slow link which delivers in bursts as large as a frame.
    fn measure(
        &mut self,
        bytes: usize,
        [asked_at, begun_at]: [Instant; 2],
        pause: Option<Duration>,
    ) {
        /// After a longer pause, the sender was not streaming.
        const LONGEST_PAUSE: Duration = Duration::from_millis(50);
        let seconds = match pause.filter(|pause| *pause < LONGEST_PAUSE) {
            Some(pause) => asked_at.elapsed().as_secs_f64() - pause.as_secs_f64(),
            None => begun_at.elapsed().as_secs_f64(),
        };
        lock(&self.shared.speed).crossed(bytes);
        if let Some(reading) = self.rate_meter.add(bytes, seconds) {
            self.shared.signal(kind::ALIVE, (reading.0 / 1000).max(1) as usize);
            self.shared.consider_channels(reading);
        }
    }

    fn signalled(&mut self, signal: u8, number: usize) {
        match signal {
            kind::NEWS => self.has_news = true,
            kind::PROBE => self.shared.signal(kind::ECHO, number),
            kind::ECHO => {
                lock(&self.shared.speed).probe_echoed();
                if let Some(mark) = StreamMark::new(number) {
                    self.shared.pacer.note_echo(mark);
                }
            }
            _ if number > 0 => {
                let reading = Rate(number as u64 * 1000);
                tracing::debug!(kilobytes_a_second = number, "the peer has measured the link");
                lock(&self.shared.speed).peer_has_read(reading);
                self.shared.consider_channels(reading);
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests;
