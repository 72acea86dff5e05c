//! Lets one process hand its standard input and output to another on the same machine.

use rustix::io::FdFlags;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};

/// An abstract socket touches no file, and ends with its process.
#[cfg(all(target_os = "linux", not(feature = "posix")))]
fn address(name: &str) -> io::Result<SocketAddr> {
    use std::os::linux::net::SocketAddrExt;
    SocketAddr::from_abstract_name(name)
}

#[cfg(any(not(target_os = "linux"), feature = "posix"))]
fn address(name: &str) -> io::Result<SocketAddr> {
    SocketAddr::from_pathname(format!("/tmp/{name}"))
}

/// A socket that any local user may be able to reach. It listens until this is dropped.
pub struct Rendezvous(SocketAddr, UnixListener);

impl Rendezvous {
    pub fn listen(name: &str) -> io::Result<(Self, UnixListener)> {
        let address = address(name)?;
        let listener = UnixListener::bind_addr(&address)?;
        Ok((Self(address, listener.try_clone()?), listener))
    }

    pub fn connect(name: &str) -> io::Result<UnixStream> {
        UnixStream::connect_addr(&address(name)?)
    }
}

impl Drop for Rendezvous {
    fn drop(&mut self) {
        // On Linux this ends a wait in `accept`. Elsewhere that thread stays, and nobody can reach it.
        let _ = rustix::net::shutdown(&self.1, rustix::net::Shutdown::Both);
        if let Some(path) = self.0.as_pathname() {
            let _ = std::fs::remove_file(path);
        }
    }
}

/// Sends this process's standard input and output, together with a few bytes.
pub fn send_standard_streams(socket: &UnixStream, bytes: &[u8]) -> io::Result<()> {
    let (input, output) = (io::stdin(), io::stdout());
    let streams = [input.as_fd(), output.as_fd()];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&streams));
    rustix::net::sendmsg(socket, &[IoSlice::new(bytes)], &mut control, SendFlags::empty())?;
    Ok(())
}

/// Receives an input and an output, and exactly as many bytes as `bytes` has.
pub fn receive_streams(socket: &UnixStream, bytes: &mut [u8]) -> io::Result<[OwnedFd; 2]> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
    let (mut control, wanted) = (RecvAncillaryBuffer::new(&mut space), bytes.len());
    let got = rustix::net::recvmsg(
        socket,
        &mut [IoSliceMut::new(bytes)],
        &mut control,
        RecvFlags::empty(),
    )?;
    let mut streams = Vec::new();
    for message in control.drain() {
        if let RecvAncillaryMessage::ScmRights(received) = message {
            streams.extend(received);
        }
    }
    for stream in &streams {
        rustix::io::fcntl_setfd(stream, FdFlags::CLOEXEC)?;
    }
    let streams = streams.try_into().ok().filter(|_| got.bytes == wanted);
    streams.ok_or_else(|| io::ErrorKind::InvalidData.into())
}

/// A descriptor of a socket file, and a path that reaches the socket through it even after the file
/// has been removed. Only Linux with `/proc` has such paths.
pub fn pin_socket(socket: &std::path::Path) -> Option<(OwnedFd, std::path::PathBuf)> {
    #[cfg(all(target_os = "linux", not(feature = "posix")))]
    {
        use rustix::fs::{Mode, OFlags};
        let pinned =
            rustix::fs::open(socket, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).ok()?;
        let number = std::os::fd::AsRawFd::as_raw_fd(&pinned);
        let path = std::path::PathBuf::from(format!("/proc/self/fd/{number}"));
        path.exists().then_some((pinned, path))
    }
    #[cfg(any(not(target_os = "linux"), feature = "posix"))]
    {
        let _ = socket;
        None
    }
}
