//! The two directions of a connection, as bytes. No wait here outlasts its limit or an interruption.

use super::rate::Throttle;
use crate::sys::{self, Descriptor, Heartbeat, Readiness};
use std::io::{self, IoSlice};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub struct Port {
    pub input: Input,
    pub output: Output,
}

impl Port {
    pub fn new(
        input: Arc<OwnedFd>,
        output: Arc<OwnedFd>,
        silence: Option<Duration>,
        throttle: Option<Arc<Throttle>>,
        heartbeat: &Heartbeat,
    ) -> io::Result<Self> {
        let fd = Descriptor::new(input)?;
        let output = Output {
            fd: Descriptor::new(output)?,
            input: fd.clone(),
            silence,
            throttle: throttle.clone(),
            heartbeat: heartbeat.clone(),
        };
        let heartbeat = heartbeat.clone();
        Ok(Self {
            input: Input { fd, buffer: Vec::new(), taken: 0, silence, throttle, heartbeat },
            output,
        })
    }

    pub fn over(
        socket: OwnedFd,
        silence: Option<Duration>,
        throttle: Option<Arc<Throttle>>,
        heartbeat: &Heartbeat,
    ) -> io::Result<Self> {
        let socket = Arc::new(socket);
        Self::new(socket.clone(), socket, silence, throttle, heartbeat)
    }

    pub fn standard(silence: Option<Duration>, heartbeat: &Heartbeat) -> io::Result<Self> {
        let (input, output) =
            (io::stdin().as_fd().try_clone_to_owned()?, io::stdout().as_fd().try_clone_to_owned()?);
        sys::enlarge_pipe(&input);
        Self::new(Arc::new(input), Arc::new(output), silence, None, heartbeat)
    }
}

pub fn lost() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was lost")
}

pub struct Input {
    fd: Descriptor,
    buffer: Vec<u8>,
    taken: usize,
    pub silence: Option<Duration>,
    throttle: Option<Arc<Throttle>>,
    heartbeat: Heartbeat,
}

impl Input {
    const BUFFER: usize = 16 << 10;

    /// Reads into the spare capacity of `into`; nothing at the end of the input.
    fn read(&self, into: &mut Vec<u8>) -> io::Result<usize> {
        loop {
            self.heartbeat.cancel.check()?;
            match self.fd.read(into) {
                Ok(count) => {
                    if let Some(throttle) = &self.throttle {
                        throttle.pay(count, &self.heartbeat.cancel)?;
                    }
                    return Ok(count);
                }
                Err(error) => match error.kind() {
                    io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted => {
                        self.heartbeat.wait_for(&self.fd, Readiness::Readable, self.silence)?
                    }
                    io::ErrorKind::ConnectionReset => return Ok(0),
                    _ => return Err(error),
                },
            }
        }
    }

    /// What has been read and is not taken yet.
    pub fn arrived(&self) -> &[u8] {
        &self.buffer[self.taken..]
    }

    /// The same after a wait for some, so it is empty only at the end of the input.
    pub fn peek(&mut self) -> io::Result<&[u8]> {
        if self.taken == self.buffer.len() {
            let mut buffer = std::mem::take(&mut self.buffer);
            buffer.clear();
            buffer.reserve_exact(Self::BUFFER);
            self.taken = 0;
            self.read(&mut buffer)?;
            self.buffer = buffer;
        }
        Ok(self.arrived())
    }

    /// Exactly `count` bytes, which the caller has bounded.
    pub fn bytes(&mut self, count: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(count);
        while bytes.len() < count {
            let missing = count - bytes.len();
            // Large payloads go straight to where they are wanted.
            let direct = self.taken == self.buffer.len()
                && missing >= Self::BUFFER
                && bytes.capacity() == count;
            let got = if direct {
                self.read(&mut bytes)?
            } else {
                let there = self.peek()?;
                let some = there.len().min(missing);
                bytes.extend_from_slice(&there[..some]);
                self.taken += some;
                some
            };
            if got == 0 {
                return Err(lost());
            }
        }
        Ok(bytes)
    }

    /// A line without its end.
    pub fn line(&mut self, longest: usize) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        loop {
            let there = Some(self.peek()?).filter(|there| !there.is_empty()).ok_or_else(lost)?;
            let end = memchr::memchr(b'\n', there);
            let some = end.unwrap_or(there.len());
            if line.len() + some > longest {
                return Err(io::Error::new(
                    io::ErrorKind::InvalidData,
                    format!("the peer sent a line of more than {longest} bytes"),
                ));
            }
            line.extend_from_slice(&there[..some]);
            self.taken += end.map_or(some, |end| end + 1);
            if end.is_some() {
                return Ok(line);
            }
        }
    }

    /// Waits for input or for `other` to be readable, and says whether there is input. Nothing but
    /// these wakes it, and it fails after `silence`.
    pub fn await_either(
        &self,
        other: BorrowedFd<'_>,
        silence: Option<Duration>,
    ) -> io::Result<bool> {
        let started = Instant::now();
        while self.taken == self.buffer.len() {
            let left = silence.map(|limit| limit.saturating_sub(started.elapsed()));
            if let (Some(Duration::ZERO), Some(limit)) = (left, silence) {
                return Err(sys::timed_out(limit));
            }
            let time = left.unwrap_or(Duration::from_secs(3600));
            match sys::poll(&[self.fd.as_fd(), other], Readiness::Readable, time)?[..] {
                [true, _] => break,
                [_, true] => return Ok(false),
                _ => {}
            }
        }
        Ok(true)
    }

    /// A way to wait, for at most the given time, for the peer to hang up.
    pub fn hang_up_watch(&self) -> impl Fn(Duration) -> bool + use<> {
        let fd = self.fd.clone();
        move |time| {
            sys::poll(&[fd.as_fd()], Readiness::HungUp, time)
                .is_ok_and(|ready| ready.contains(&true))
        }
    }
}

#[derive(Clone)]
pub struct Output {
    fd: Descriptor,
    /// The other direction, which is cut with this one.
    input: Descriptor,
    pub silence: Option<Duration>,
    pub throttle: Option<Arc<Throttle>>,
    heartbeat: Heartbeat,
}

impl Output {
    pub fn write<const N: usize>(&self, parts: [&[u8]; N]) -> io::Result<()> {
        let Some(throttle) = &self.throttle else { return self.write_now(parts) };
        for slice in parts.into_iter().flat_map(|part| part.chunks(throttle.slice_len())) {
            throttle.pay(slice.len(), &self.heartbeat.cancel)?;
            self.write_now([slice])?;
        }
        Ok(())
    }

    fn write_now<const N: usize>(&self, parts: [&[u8]; N]) -> io::Result<()> {
        let mut slices = parts.map(IoSlice::new);
        let mut slices = &mut slices[..];
        IoSlice::advance_slices(&mut slices, 0);
        while !slices.is_empty() {
            match self.fd.write(slices) {
                Ok(count) => IoSlice::advance_slices(&mut slices, count),
                Err(error) => match error.kind() {
                    io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted => {
                        self.heartbeat.wait_for(&self.fd, Readiness::Writable, self.silence)?
                    }
                    io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset => {
                        return Err(lost());
                    }
                    _ => return Err(error),
                },
            }
        }
        Ok(())
    }

    /// Writes a few bytes unless that would mean waiting.
    pub fn offer(&self, bytes: &[u8]) {
        if let Ok(count @ 1..) = self.fd.write(&[IoSlice::new(bytes)]) {
            let _ = self.write_now([&bytes[count..]]);
        }
    }

    pub fn is_closed(&self) -> bool {
        sys::poll(&[self.fd.as_fd()], Readiness::HungUp, Duration::ZERO)
            .is_ok_and(|ready| ready.contains(&true))
    }

    /// Lets the peer see the end of its input.
    pub fn finish(&self) {
        self.fd.finish();
    }

    /// Ends both directions, and any thread's wait on them.
    pub fn cut(&self) {
        self.fd.cut();
        self.input.cut();
    }
}
