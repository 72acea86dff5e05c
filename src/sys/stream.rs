//! Sockets and pipes on which no call waits, and the wait for them.

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, Shutdown};
use std::io::{self, IoSlice};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

/// What a wait is for.
#[derive(Clone, Copy)]
pub enum Readiness {
    Readable,
    Writable,
    /// The peer has closed its end.
    HungUp,
}

/// Waits up to `time` for one of `streams`, and says which are ready. A signal ends the wait early.
pub fn poll(
    streams: &[BorrowedFd<'_>],
    wanted: Readiness,
    time: Duration,
) -> io::Result<Vec<bool>> {
    let flags = match wanted {
        Readiness::Readable => PollFlags::IN,
        Readiness::Writable => PollFlags::OUT,
        Readiness::HungUp => super::calls::HUNG_UP,
    };
    let mut fds: Vec<_> = streams.iter().map(|stream| PollFd::new(stream, flags)).collect();
    let time = Timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos().into() };
    match rustix::event::poll(&mut fds, Some(&time)) {
        Ok(_) | Err(Errno::INTR) => Ok(fds.iter().map(|fd| !fd.revents().is_empty()).collect()),
        Err(error) => Err(error.into()),
    }
}

/// How many bytes can be read from a pipe at once.
pub fn bytes_waiting(pipe: impl AsFd) -> usize {
    rustix::io::ioctl_fionread(pipe).unwrap_or(0) as usize
}

/// Two ends of a new connection within this machine.
pub fn socket_pair() -> io::Result<(OwnedFd, OwnedFd)> {
    let (near, far) = std::os::unix::net::UnixStream::pair()?;
    // Fewer wake-ups with more room, where the system grants it.
    let _ = rustix::net::sockopt::set_socket_send_buffer_size(&near, 1 << 20);
    Ok((near.into(), far.into()))
}

/// A descriptor whose reads and writes fail with `WouldBlock` instead of waiting.
#[derive(Clone)]
pub enum Descriptor {
    /// It may be the input of another program in a pipeline too, so its flags are left alone.
    Socket(Arc<OwnedFd>),
    Stream(Arc<OwnedFd>),
}

impl Descriptor {
    pub fn new(fd: Arc<OwnedFd>) -> io::Result<Self> {
        if rustix::net::sockopt::socket_type(&fd).is_ok() {
            // There, a send waits for room in spite of MSG_DONTWAIT.
            if cfg!(target_os = "macos") {
                rustix::io::ioctl_fionbio(&fd, true)?;
            }
            return Ok(Self::Socket(fd));
        }
        if !rustix::termios::isatty(&fd) {
            rustix::io::ioctl_fionbio(&fd, true)?;
        }
        Ok(Self::Stream(fd))
    }

    /// Reads into the spare capacity of `into`.
    pub fn read(&self, into: &mut Vec<u8>) -> io::Result<usize> {
        let room = rustix::buffer::spare_capacity(into);
        Ok(match self {
            Self::Socket(fd) => rustix::net::recv(fd, room, RecvFlags::DONTWAIT)?.0,
            Self::Stream(fd) => rustix::io::read(fd, room)?,
        })
    }

    pub fn write(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        Ok(match self {
            Self::Socket(fd) => {
                rustix::net::sendmsg(fd, slices, &mut Default::default(), SendFlags::DONTWAIT)?
            }
            Self::Stream(fd) => rustix::io::writev(fd, slices)?,
        })
    }

    /// Lets the peer of a socket see the end of its input.
    pub fn finish(&self) {
        let _ = rustix::net::shutdown(self, Shutdown::Write);
    }

    /// Ends both directions of a socket, and any thread's wait on them.
    pub fn cut(&self) {
        let _ = rustix::net::shutdown(self, Shutdown::Both);
    }
}

impl AsFd for Descriptor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        let (Self::Socket(fd) | Self::Stream(fd)) = self;
        fd.as_fd()
    }
}
