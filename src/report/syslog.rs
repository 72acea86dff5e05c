//! The system log, through its local socket.

use super::spec::Class;
use std::os::unix::net::UnixDatagram;
use std::sync::OnceLock;

/// Connects when the first message is sent, and does not try again if that fails.
pub struct Syslog {
    program: &'static str,
    socket: OnceLock<Option<UnixDatagram>>,
}

impl Syslog {
    pub fn new(program: &'static str) -> Self {
        Self { program, socket: OnceLock::new() }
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
        if let Some(socket) = self.socket.get_or_init(|| connect().ok()) {
            let text =
                format!("<{}>{}[{}]: {line}", DAEMON | severity, self.program, std::process::id());
            let _ = socket.send(text.as_bytes());
        }
    }
}

fn connect() -> std::io::Result<UnixDatagram> {
    let socket = UnixDatagram::unbound()?;
    socket.connect(std::env::var_os("RDIST_SYSLOG").unwrap_or("/dev/log".into()))?;
    socket.set_write_timeout(Some(std::time::Duration::from_secs(1)))?;
    Ok(socket)
}
