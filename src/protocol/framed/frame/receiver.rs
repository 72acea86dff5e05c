//! The half of a connection that reads, checks and decodes frames, and answers the peer's signals.

use super::{HEADER, MAX_DATA, MAX_MESSAGE, Shared, kind, numbers};
use crate::content::{Coding, Decompressor, Rate, codec};
use crate::model::lock;
use crate::protocol::framed::pacing::StreamMark;
use crate::protocol::port::{Input, lost};
use crate::protocol::rate::RateMeter;
use serde::de::DeserializeOwned;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

fn refuse(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the peer sent {what}"))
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
    pub(super) shared: Arc<Shared>,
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
    pub(super) fn new(input: Input, shared: Arc<Shared>) -> Self {
        let (decompressor, rate_meter) = Default::default();
        Self { input, shared, decompressor, rate_meter, has_news: false }
    }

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

    /// Whether the next message has arrived whole, so that `next` will not wait.
    pub fn has_message(&self) -> bool {
        let mut arrived = self.input.arrived();
        while let Some((header, rest)) = arrived.split_at_checked(HEADER) {
            match header[0] {
                kind::PLAIN | kind::FRESH | kind::CONTINUED => {
                    return numbers(header)[0] <= rest.len();
                }
                kind::ELSEWHERE => break,
                _ => arrived = rest,
            }
        }
        false
    }

    /// Waits while no message is due, until `waker` is readable or the peer has news.
    pub(in crate::protocol::framed) fn idle(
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
