//! Frames: a header, an encoded message, and file data that the message refers to.

use super::message::Compression;
use crate::content::{Coding, Compressor, Decompressor, Rate, codec};
use crate::model::lock;
use crate::protocol::port::{Input, Output, Port};
use crate::protocol::rate::{self, RateMeter};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::io;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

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
    pub const ALIVE: u8 = 3;
    pub const PROBE: u8 = 4;
    pub const ECHO: u8 = 5;
}

fn header(kind: u8, numbers: [usize; 3]) -> [u8; HEADER] {
    let mut header = [kind; HEADER];
    for (field, number) in header[1..].chunks_mut(4).zip(numbers) {
        field.copy_from_slice(&u32::try_from(number).unwrap_or(u32::MAX).to_le_bytes());
    }
    header
}

/// What is known about the speed of the way out.
#[derive(Default)]
struct LinkSpeed {
    measured: Option<Rate>,
    round_trip: Option<Duration>,
    probes: std::collections::VecDeque<Instant>,
}

struct SharedOutput {
    /// Held while a frame is written.
    output: Mutex<Output>,
    speed: Mutex<LinkSpeed>,
}

impl SharedOutput {
    /// A frame that is under way shows life as well, and a peer that is not reading needs no more.
    fn signal(&self, kind: u8, number: usize) {
        if let Ok(output) = self.output.try_lock() {
            output.offer(&header(kind, [0, number, 0]));
        }
    }
}

/// Keeps a line alive from another thread.
pub struct Pinger(Weak<SharedOutput>);

impl Pinger {
    pub fn is_connected(&self) -> bool {
        self.0.strong_count() > 0
    }

    pub fn ping(&self) {
        if let Some(shared) = self.0.upgrade() {
            shared.signal(kind::ALIVE, 0);
        }
    }
}

pub fn split(Port { input, output }: Port) -> (Sender, Receiver) {
    let limit = output.throttle.as_ref().map(|throttle| throttle.rate);
    let shared = Arc::new(SharedOutput { output: Mutex::new(output), speed: Mutex::default() });
    let sender = Sender {
        shared: shared.clone(),
        limit,
        compressor: None,
        message: Vec::new(),
        stored: Vec::new(),
    };
    (
        sender,
        Receiver {
            input,
            shared,
            decompressor: Decompressor::default(),
            rate_meter: RateMeter::default(),
        },
    )
}

pub struct Sender {
    shared: Arc<SharedOutput>,
    limit: Option<Rate>,
    compressor: Option<Compressor>,
    message: Vec<u8>,
    stored: Vec<u8>,
}

impl Sender {
    pub fn pinger(&self) -> Pinger {
        Pinger(Arc::downgrade(&self.shared))
    }

    pub fn set_compression(&mut self, compression: Compression) {
        let kept = self.compressor.take().unwrap_or_default();
        self.compressor = (compression == Compression::Adaptive).then_some(kept);
    }

    /// Times a round trip. The peer must be reading, and so must this end.
    pub fn probe(&mut self) -> io::Result<()> {
        lock(&self.shared.speed).probes.push_back(Instant::now());
        lock(&self.shared.output).write([&header(kind::PROBE, [0; 3]), b""])
    }

    fn rate(&self) -> Rate {
        /// With nothing to go by, a cheap level is right for most links and harms none.
        const UNKNOWN: Rate = Rate(100_000_000);
        let known = lock(&self.shared.speed);
        let rate = known.measured.or(known.round_trip.map(rate::guess)).unwrap_or(UNKNOWN);
        self.limit.map_or(rate, |limit| limit.min(rate))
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
        lock(&self.shared.output).write([head, payload])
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
    shared: Arc<SharedOutput>,
    decompressor: Decompressor,
    rate_meter: RateMeter,
}

impl Receiver {
    /// The next message; nothing if the peer hung up between frames.
    pub fn next<M: DeserializeOwned>(&mut self) -> io::Result<Option<(M, Data)>> {
        let refuse =
            |what| io::Error::new(io::ErrorKind::InvalidData, format!("the peer sent {what}"));
        loop {
            if self.input.peek()?.is_empty() {
                return Ok(None);
            }
            let header = self.input.bytes(HEADER)?;
            let number = |at: usize| {
                header[at..at + 4].iter().rev().fold(0, |sum, &byte| sum << 8 | usize::from(byte))
            };
            let (stored, message, data) = (number(1), number(5), number(9));
            let coding = match header[0] {
                kind::PLAIN => Coding::Plain,
                kind::FRESH => Coding::Fresh,
                kind::CONTINUED => Coding::Continued,
                signal @ (kind::ALIVE | kind::PROBE | kind::ECHO) if stored == 0 => {
                    self.signalled(signal, message);
                    continue;
                }
                _ => return Err(refuse("something that is not a frame")),
            };
            let size = message.saturating_add(data);
            let fits = if coding == Coding::Plain {
                stored == size
            } else {
                stored <= size.saturating_add(size / 64 + 1024)
            };
            if message > MAX_MESSAGE || data > MAX_DATA || !fits {
                return Err(refuse("an oversized frame"));
            }
            let started = Instant::now();
            let mut payload = self.input.bytes(stored)?;
            if let Some(rate) = self.rate_meter.add(stored, started.elapsed()) {
                self.shared.signal(kind::ALIVE, (rate.0 / 1000).max(1) as usize);
            }
            if coding != Coding::Plain {
                payload = self.decompressor.unpack(coding, &payload, size)?;
            }
            return Ok(Some((
                codec::decode(&payload[..message])?,
                Data { payload, start: message },
            )));
        }
    }

    fn signalled(&self, signal: u8, number: usize) {
        let mut known = lock(&self.shared.speed);
        match signal {
            kind::PROBE => self.shared.signal(kind::ECHO, 0),
            kind::ECHO => {
                let time = known.probes.pop_front().map(|sent| sent.elapsed());
                known.round_trip = time.into_iter().chain(known.round_trip).min();
            }
            _ if number > 0 => known.measured = Some(Rate(number as u64 * 1000)),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    /// What the far end reads, up to the first error.
    fn carried(frames: &[(String, Vec<u8>)], compression: Compression) -> Vec<(String, Vec<u8>)> {
        let (near, far) = crate::sys::socket_pair().unwrap();
        let [(mut sender, _), (_, mut receiver)] =
            [near, far].map(|end| split(Port::over(end, None, None, &Default::default()).unwrap()));
        sender.set_compression(compression);
        std::thread::scope(|scope| {
            scope.spawn(move || {
                let _ = frames.iter().try_for_each(|(text, data)| sender.send_with(text, data));
                lock(&sender.shared.output).finish();
            });
            let read = std::iter::from_fn(|| receiver.next::<String>().ok()?);
            let read = read.map(|(text, data)| (text, data.as_ref().to_vec())).collect();
            lock(&receiver.shared.output).cut();
            read
        })
    }

    proptest! {
        #![proptest_config(crate::seeded(64))]

        #[test]
        fn frames_arrive_as_they_were_sent(
            frames in prop::collection::vec((".{0,80}", any::<Vec<u8>>(), 0..2000usize), 0..8),
            compression in prop::sample::select(&[Compression::Off, Compression::Adaptive][..]),
        ) {
            let frames: Vec<_> =
                frames.into_iter().map(|(text, data, times)| (text, data.repeat(times))).collect();
            prop_assert!(carried(&frames, compression) == frames);
        }
    }

    #[test]
    fn the_limits_hold_just_below_and_refuse_just_above() {
        // A long text's length takes five bytes.
        let longest = MAX_MESSAGE - 5;
        for (text, data, arrive) in
            [(longest, MAX_DATA, 1), (longest + 1, 0, 0), (0, MAX_DATA + 1, 0)]
        {
            let frame = ("x".repeat(text), vec![0; data]);
            assert_eq!(carried(&[frame], Compression::Off).len(), arrive);
        }
    }
}
