//! The system log, through its local socket.

use super::spec::Class;
use crate::model::lock;
use std::io::{self, Write};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::sync::Mutex;
use std::time::Duration;

/// How long a line waits for a daemon that does not read.
const WRITE_TIMEOUT: Option<Duration> = Some(Duration::from_secs(1));

/// Connects when a message is to be sent and there is no connection, or the daemon has left it.
pub struct Syslog {
    program: &'static str,
    socket: Mutex<Option<SyslogSocket>>,
}

/// Which kind it is, is the daemon's choice.
enum SyslogSocket {
    Datagram(UnixDatagram),
    Stream(UnixStream),
}

impl Syslog {
    pub fn new(program: &'static str) -> Self {
        Self { program, socket: Mutex::default() }
    }

    /// As with syslog(3), a machine that runs no log daemon is no error.
    pub fn send(&self, class: Class, line: &str) {
        const DAEMON: u8 = 3 << 3;
        let severity = match class {
            Class::Error | Class::Fatal => 3,
            Class::Warning => 4,
            Class::Notice => 5,
            Class::Change | Class::Info | Class::Verbose => 6,
            Class::Debug => 7,
        };
        let text =
            format!("<{}>{}[{}]: {line}", DAEMON | severity, self.program, std::process::id());
        let mut socket = lock(&self.socket);
        // A daemon that has restarted listens on a new socket of the same name.
        if socket.as_mut().is_none_or(|socket| socket.offer(&text).is_err()) {
            *socket = SyslogSocket::connect().ok();
            if let Some(socket) = &mut *socket {
                let _ = socket.offer(&text);
            }
        }
    }
}

impl SyslogSocket {
    fn connect() -> io::Result<Self> {
        let path = std::env::var_os("RDIST_SYSLOG").unwrap_or(crate::sys::SYSLOG_SOCKET.into());
        let socket = UnixDatagram::unbound()?;
        if socket.connect(&path).is_ok() {
            socket.set_write_timeout(WRITE_TIMEOUT)?;
            return Ok(Self::Datagram(socket));
        }
        let stream = UnixStream::connect(&path)?;
        stream.set_write_timeout(WRITE_TIMEOUT)?;
        Ok(Self::Stream(stream))
    }

    /// Fails only if the connection is of no more use. Once a line has waited in vain, no other
    /// waits until the daemon takes one again, so that a daemon which hangs cannot stall the run.
    fn offer(&mut self, text: &str) -> io::Result<()> {
        let is_stalled = match self.send(text) {
            Ok(()) => false,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => true,
            Err(error) => return Err(error),
        };
        match self {
            Self::Datagram(socket) => socket.set_nonblocking(is_stalled),
            Self::Stream(stream) => stream.set_nonblocking(is_stalled),
        }
    }

    fn send(&mut self, text: &str) -> io::Result<()> {
        match self {
            Self::Datagram(socket) => socket.send(text.as_bytes()).map(drop),
            // On a stream a NUL ends each message, as syslog(3) has it.
            Self::Stream(stream) => stream.write_all(format!("{text}\0").as_bytes()),
        }
    }
}
