//! The two directions of a connection, as bytes. No wait here outlasts its limit or an interruption.

use super::rate::Throttle;
use crate::sys::pulse;
use rustix::event::{PollFd, PollFlags};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, Shutdown};
use std::io::{self, IoSlice};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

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
    ) -> io::Result<Self> {
        let (input, output) = (Descriptor::new(input)?, Descriptor::new(output)?);
        let input =
            Input { fd: input, buffer: Vec::new(), taken: 0, silence, throttle: throttle.clone() };
        Ok(Self { input, output: Output { fd: output, silence, throttle } })
    }

    /// Two ends of a new connection within this machine.
    pub fn socket_pair() -> io::Result<(OwnedFd, OwnedFd)> {
        let (near, far) = std::os::unix::net::UnixStream::pair()?;
        // Fewer wake-ups with more room, where the system grants it.
        let _ = rustix::net::sockopt::set_socket_send_buffer_size(&near, 1 << 20);
        Ok((near.into(), far.into()))
    }

    pub fn over(
        socket: OwnedFd,
        silence: Option<Duration>,
        throttle: Option<Arc<Throttle>>,
    ) -> io::Result<Self> {
        let socket = Arc::new(socket);
        Self::new(socket.clone(), socket, silence, throttle)
    }

    pub fn standard(silence: Option<Duration>) -> io::Result<Self> {
        let (input, output) =
            (io::stdin().as_fd().try_clone_to_owned()?, io::stdout().as_fd().try_clone_to_owned()?);
        let _ = rustix::pipe::fcntl_setpipe_size(&input, 1 << 20);
        Self::new(Arc::new(input), Arc::new(output), silence, None)
    }
}

/// A descriptor on which no call waits.
#[derive(Clone)]
enum Descriptor {
    /// It may be the input of another program in a pipeline too, so its flags are left alone.
    Socket(Arc<OwnedFd>),
    Stream(Arc<OwnedFd>),
}

impl Descriptor {
    fn new(fd: Arc<OwnedFd>) -> io::Result<Self> {
        if rustix::net::sockopt::socket_type(&fd).is_ok() {
            return Ok(Self::Socket(fd));
        }
        if !rustix::termios::isatty(&fd) {
            rustix::io::ioctl_fionbio(&fd, true)?;
        }
        Ok(Self::Stream(fd))
    }

    fn read(&self, into: &mut Vec<u8>) -> Result<usize, Errno> {
        let room = rustix::buffer::spare_capacity(into);
        match self {
            Self::Socket(fd) => rustix::net::recv(fd, room, RecvFlags::DONTWAIT).map(|got| got.0),
            Self::Stream(fd) => rustix::io::read(fd, room),
        }
    }

    fn write(&self, slices: &[IoSlice<'_>]) -> Result<usize, Errno> {
        match self {
            Self::Socket(fd) => {
                rustix::net::sendmsg(fd, slices, &mut Default::default(), SendFlags::DONTWAIT)
            }
            Self::Stream(fd) => rustix::io::writev(fd, slices),
        }
    }
}

impl AsFd for Descriptor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        let (Self::Socket(fd) | Self::Stream(fd)) = self;
        fd.as_fd()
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
}

impl Input {
    const BUFFER: usize = 16 << 10;

    /// Reads into the spare capacity of `into`; nothing at the end of the input.
    fn read(&self, into: &mut Vec<u8>) -> io::Result<usize> {
        loop {
            pulse::check()?;
            match self.fd.read(into) {
                Ok(count) => {
                    return self
                        .throttle
                        .iter()
                        .try_for_each(|throttle| throttle.pay(count))
                        .map(|()| count);
                }
                Err(Errno::AGAIN | Errno::INTR) => {
                    pulse::wait_for(&self.fd, PollFlags::IN, self.silence)?
                }
                Err(Errno::CONNRESET) => return Ok(0),
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// What has arrived and is not taken yet; empty only at the end of the input.
    pub fn peek(&mut self) -> io::Result<&[u8]> {
        if self.taken == self.buffer.len() {
            let mut buffer = std::mem::take(&mut self.buffer);
            buffer.clear();
            buffer.reserve_exact(Self::BUFFER);
            self.taken = 0;
            self.read(&mut buffer)?;
            self.buffer = buffer;
        }
        Ok(&self.buffer[self.taken..])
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

    /// A way to wait, for at most the given time, for the peer to hang up.
    pub fn hang_up_watch(&self) -> impl Fn(Duration) -> bool + use<> {
        let fd = self.fd.clone();
        move |time| {
            pulse::poll_for(&mut [PollFd::new(&fd, PollFlags::RDHUP)], time)
                .is_ok_and(|ready| ready > 0)
        }
    }
}

#[derive(Clone)]
pub struct Output {
    fd: Descriptor,
    pub silence: Option<Duration>,
    pub throttle: Option<Arc<Throttle>>,
}

impl Output {
    pub fn write(&self, parts: [&[u8]; 2]) -> io::Result<()> {
        let Some(throttle) = &self.throttle else { return self.write_now(parts) };
        let mut slices = parts.into_iter().flat_map(|part| part.chunks(throttle.slice_len()));
        slices.try_for_each(|slice_len| {
            throttle.pay(slice_len.len()).and_then(|()| self.write_now([slice_len, b""]))
        })
    }

    fn write_now(&self, parts: [&[u8]; 2]) -> io::Result<()> {
        let mut slices = parts.map(IoSlice::new);
        let mut slices = &mut slices[..];
        IoSlice::advance_slices(&mut slices, 0);
        while !slices.is_empty() {
            match self.fd.write(slices) {
                Ok(count) => IoSlice::advance_slices(&mut slices, count),
                Err(Errno::AGAIN | Errno::INTR) => {
                    pulse::wait_for(&self.fd, PollFlags::OUT, self.silence)?
                }
                Err(Errno::PIPE | Errno::CONNRESET) => return Err(lost()),
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// Writes a few bytes unless that would mean waiting.
    pub fn offer(&self, bytes: &[u8]) {
        if let Ok(count @ 1..) = self.fd.write(&[IoSlice::new(bytes)]) {
            let _ = self.write_now([&bytes[count..], b""]);
        }
    }

    /// Lets the peer see the end of its input.
    pub fn finish(&self) {
        let _ = rustix::net::shutdown(&self.fd, Shutdown::Write);
    }

    /// Ends both directions, and any thread's wait on them.
    pub fn cut(&self) {
        let _ = rustix::net::shutdown(&self.fd, Shutdown::Both);
    }
}
