//! Gets a server running on a host and agrees with it on a protocol.

use super::bootstrap::{self, BootstrapError, BootstrapReason};
use super::channel::{Channel, ChannelKind, LastWords};
use super::extra_channels;
use super::route::{RemoteShell, Route, RouteError, is_oneself};
use super::script::NOT_FOUND;
use super::ssh::SSH_FAILED;
use super::ssh_cache::SshConfigCache;
use super::ssh_config::WaitLimits;
use super::sudo::{Diagnosis, ServerCommand, Sudo, SudoError};
use crate::fs::{Access, machine};
use crate::job::{Host, Reserve, Retry, Run, RunId, Stream, Streams};
use crate::model::{Bytes, cause, printable};
use crate::protocol::classic::Dialect;
use crate::protocol::framed::{Distance, Features, Hello, Link, VERSIONS};
use crate::protocol::{Port, Protocol, Throttle, handshake, ping_interval};
use crate::report::{Count, Event, HostLog};
use crate::server::{ServerPolicy, serve_framed};
use crate::sys::{self, Cancel, Heartbeat, Interrupt};
use crate::transport::classic::ClassicClient;
use std::io;
use std::sync::Arc;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bootstrap {
    Allowed,
    Forbidden,
}

/// Says whether a classic server of a dialect will do.
pub type ClassicWillDo<'a> = &'a dyn Fn(Dialect) -> bool;

#[derive(Clone)]
pub struct Dialer {
    pub shell: RemoteShell,
    pub ssh_cache: Arc<SshConfigCache>,
    /// `-p`: shell text that starts the server, less its `-S`.
    pub server: Option<Bytes>,
    pub sudo: Option<Sudo>,
    pub bootstrap: Bootstrap,
    /// `-t`, in seconds; 0 for no limit.
    pub timeout: u32,
    pub throttle: Option<Arc<Throttle>>,
    pub logging: Vec<Bytes>,
    pub reserve: Reserve,
    pub streams: Streams,
    pub run: Run,
    pub retry: Retry,
    /// Every session that is dialled ends with this.
    pub cancel: Cancel,
    pub interrupt: Interrupt,
}

pub enum Peer {
    Framed(Box<Link>),
    Classic(Box<ClassicClient>),
}

enum ServerHost {
    Thread(std::thread::JoinHandle<()>),
    /// The channel is ended before the route that it runs through.
    Remote(Channel, Box<Route>),
}

pub struct Connection {
    pub peer: Peer,
    server_host: ServerHost,
    cancel: Cancel,
}

/// Why no server answered.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Route(#[from] RouteError),
    #[error("{}", cause(.0))]
    InProcess(io::Error),
    #[error("cannot reach the host{0}")]
    Unreachable(LastWords),
    /// The host's shell does not know the command.
    #[error("cannot start {server}{said}; install rdistd there, or name it with -p")]
    NoServer { server: Bytes, said: LastWords },
    #[error("{server} ended with status {status} before its greeting{said}")]
    Exited { server: Bytes, status: i32, said: LastWords },
    /// It closed its output, and gave no exit status.
    #[error("{server} ended before its greeting{said}")]
    Ended { server: Bytes, said: LastWords },
    #[error("{server} does not answer: {}{said}", cause(.error))]
    NoAnswer { server: Bytes, error: io::Error, said: LastWords },
    #[error(transparent)]
    Sudo(#[from] SudoError),
    #[error("{0}, and {1}")]
    Bootstrap(BootstrapReason, BootstrapError),
}

/// Why a session broke off.
#[derive(Debug, thiserror::Error)]
pub enum Disconnect {
    #[error("interrupted")]
    Interrupted,
    #[error("{}; -t allows more", cause(.0))]
    TimedOut(io::Error),
    #[error("{}{}", cause(.0), .1)]
    ClosedByHost(io::Error, LastWords),
    #[error("{}", cause(.0))]
    Io(io::Error),
}

/// How long a command gets to end by itself once its input has.
const GRACE: Duration = Duration::from_secs(2);

impl Dialer {
    pub const DEFAULT_TIMEOUT: u32 = 900;

    pub fn new(shell: RemoteShell, server: Option<Bytes>, timeout: u32) -> Self {
        let (throttle, logging, reserve, streams, retry) = Default::default();
        Self {
            run: Self::new_run(),
            retry,
            cancel: Cancel::default(),
            interrupt: Interrupt::EndsChild,
            shell,
            ssh_cache: Arc::default(),
            server,
            sudo: None,
            bootstrap: Bootstrap::Allowed,
            timeout,
            throttle,
            logging,
            reserve,
            streams,
        }
    }

    /// A run that starts now.
    pub fn new_run() -> Run {
        let started = sys::now();
        let who = format!("{}@{}", machine::login(), machine::host_name()).into();
        Run { id: RunId::new(started, machine::random()), started, who }
    }

    pub fn idle_timeout(&self) -> Option<Duration> {
        (self.timeout > 0).then(|| Duration::from_secs(self.timeout.into()))
    }

    fn hello(&self, features: Features) -> Hello {
        let (client, logging) = (machine::host_name().into(), self.logging.clone());
        Hello {
            version: *VERSIONS.end(),
            features,
            client,
            idle_timeout: self.timeout,
            logging,
            reserve: self.reserve,
            streams: self.streams,
        }
    }

    fn open(&self, port: Port, features: Features) -> io::Result<Link> {
        Link::open(port, self.hello(features), self.run.clone(), self.retry)
    }

    /// A server in this process, for the client's own side of a two-way rule.
    pub fn connect_here(&self) -> Result<Connection, StartError> {
        Self { logging: Vec::new(), ..self.clone() }.in_process().map_err(StartError::InProcess)
    }

    fn in_process(&self) -> io::Result<Connection> {
        let (near, far) = sys::socket_pair()?;
        let access = Access { heartbeat: Heartbeat::new(&self.cancel), ..Access::default() };
        let theirs = Port::over(far, None, None, &access.heartbeat)?;
        let thread = std::thread::Builder::new().stack_size(machine::STACK).spawn(move || {
            let output = theirs.output.clone();
            // The client has been sent any error.
            let _ = serve_framed(
                theirs,
                &ServerPolicy { access, is_in_client: true, ..ServerPolicy::default() },
            );
            output.cut();
        })?;
        let mut link = self.open(
            Port::over(near, self.idle_timeout(), None, &Heartbeat::new(&self.cancel))?,
            Features::LOCAL,
        )?;
        link.sender.distance = Distance::SameProcess;
        Ok(Connection {
            peer: Peer::Framed(Box::new(link)),
            cancel: self.cancel.clone(),
            server_host: ServerHost::Thread(thread),
        })
    }

    pub fn connect(
        &self,
        host: &Host,
        classic_will_do: ClassicWillDo<'_>,
        log: &HostLog,
    ) -> Result<Connection, StartError> {
        let connection = match &self.server {
            None if is_oneself(host) && self.sudo.is_none() => {
                self.in_process().map_err(StartError::InProcess)?
            }
            _ => {
                let limits = WaitLimits {
                    idle_timeout: self.idle_timeout(),
                    cancel: self.cancel.clone(),
                    interrupt: self.interrupt,
                };
                let throttle = self.throttle.clone();
                let mut route =
                    Route::to(host, &self.shell, &self.ssh_cache, limits, throttle, log)?;
                let (peer, channel) = self.find_server(&route, host, classic_will_do, log)?;
                route.settle();
                Connection {
                    peer,
                    cancel: self.cancel.clone(),
                    server_host: ServerHost::Remote(channel, Box::new(route)),
                }
            }
        };
        log.counters.add(Count::Connected, 1);
        Ok(connection)
    }

    fn find_server(
        &self,
        route: &Route,
        host: &Host,
        classic_will_do: ClassicWillDo<'_>,
        log: &HostLog,
    ) -> Result<(Peer, Channel), StartError> {
        if let Some(text) = &self.server {
            return self.start(route, ServerCommand::Text(text));
        }
        let installed = ServerCommand::Program(b"rdistd");
        if self.bootstrap == Bootstrap::Forbidden {
            return self.start(route, installed);
        }
        if let Some(copy) = bootstrap::remembered(host) {
            match self.start(route, ServerCommand::Program(&copy)) {
                Err(
                    StartError::NoServer { .. }
                    | StartError::Exited { .. }
                    | StartError::Ended { .. }
                    | StartError::Sudo(_),
                ) => bootstrap::forget(host),
                other => return other,
            }
        }
        let reason = match self.start(route, installed) {
            Ok((Peer::Classic(client), mut channel)) if !classic_will_do(client.dialect) => {
                client.close();
                channel.wait(GRACE);
                BootstrapReason::ClassicServer
            }
            Err(StartError::NoServer { .. }) => BootstrapReason::NoServer,
            Err(StartError::Sudo(SudoError::OldServer(_))) => BootstrapReason::TooOldForSudo,
            other => return other,
        };
        let copy = bootstrap::install(route, host, reason, log)
            .map_err(|why| StartError::Bootstrap(reason, why))?;
        self.start(route, ServerCommand::Program(&copy))
    }

    fn start(
        &self,
        route: &Route,
        server: ServerCommand<'_>,
    ) -> Result<(Peer, Channel), StartError> {
        let command = match &self.sudo {
            Some(sudo) => sudo.command(server),
            None => [server.text(), b" -S"].concat().into(),
        };
        let (mut port, mut channel) = route.run(&command)?;
        let mut chatter = Vec::new();
        let peer = handshake::offer(&mut port, &mut chatter).and_then(|protocol| match protocol {
            Protocol::Framed => self.open(port, Features::ALL).map(|mut link| {
                extra_channels::offer(&mut link, route, command);
                self.keep_alive(link)
            }),
            Protocol::Classic => ClassicClient::open(port, &self.hello(Features::LOCAL))
                .map(|client| Peer::Classic(Box::new(client))),
        });
        let error = match peer {
            Ok(peer) => return Ok((peer, channel)),
            Err(error) => error,
        };
        let ended = error.kind() == io::ErrorKind::UnexpectedEof && !self.cancel.is_cancelled();
        let status = ended.then(|| channel.wait(GRACE)).flatten();
        let mut said = [route.said(), channel.stderr_tail.take()].concat();
        said.extend(
            (said.is_empty() && chatter.len() > 1).then(|| printable(&chatter).to_string()),
        );
        let said = LastWords(said);
        if let (Some(sudo), Some(status)) = (&self.sudo, status.filter(|code| *code != SSH_FAILED))
        {
            return Err(match sudo.diagnose(route, server, status, said) {
                Diagnosis::NoServer(said) => {
                    StartError::NoServer { server: server.text().into(), said }
                }
                Diagnosis::Other(error) => error.into(),
            });
        }
        let server = Bytes::from(server.text());
        Err(match status {
            _ if !ended => StartError::NoAnswer { server, error, said },
            Some(SSH_FAILED) => StartError::Unreachable(said),
            Some(NOT_FOUND) => StartError::NoServer { server, said },
            // csh gives this status for a command that it lacks, and says so in any language.
            Some(1) if bootstrap::lacks_command(route, &server) => {
                StartError::NoServer { server, said }
            }
            Some(status) => StartError::Exited { server, status, said },
            None => StartError::Ended { server, said },
        })
    }

    /// The server must not take a client that is scanning, asking or waiting for dead.
    fn keep_alive(&self, link: Link) -> Peer {
        let idle_timeout = (link.greeting.idle_timeout > 0)
            .then(|| Duration::from_secs(link.greeting.idle_timeout.into()));
        let (pinger, interval) = (link.sender.pinger(), ping_interval(idle_timeout));
        tokio::spawn(async move {
            while pinger.is_connected() {
                tokio::time::sleep(interval).await;
                pinger.ping();
            }
        });
        Peer::Framed(Box::new(link))
    }
}

impl Connection {
    pub fn link(&mut self) -> Option<&mut Link> {
        match &mut self.peer {
            Peer::Framed(link) => Some(link),
            Peer::Classic(_) => None,
        }
    }

    /// Ends the session, and passes on what the other end has said on standard error.
    pub fn close(self, log: &HostLog) {
        for line in self.end(None) {
            log.emit(&Event::Output { stream: Stream::Err, line: line.as_bytes() });
        }
    }

    /// Ends a session that has failed with `error`.
    pub fn abandon(self, error: io::Error) -> Disconnect {
        let cancel = self.cancel.clone();
        let said = self.end(Some(error.kind()));
        match error.kind() {
            _ if cancel.is_cancelled() => Disconnect::Interrupted,
            io::ErrorKind::TimedOut => Disconnect::TimedOut(error),
            io::ErrorKind::UnexpectedEof => Disconnect::ClosedByHost(error, LastWords(said)),
            _ => Disconnect::Io(error),
        }
    }

    /// Returns the lines of standard error.
    fn end(self, failure: Option<io::ErrorKind>) -> Vec<String> {
        // A server that hangs, as on a dead mount, cannot be waited for.
        let hangs = failure == Some(io::ErrorKind::TimedOut);
        match self.peer {
            Peer::Framed(link) => link.close(),
            Peer::Classic(client) => client.close(),
        }
        match self.server_host {
            ServerHost::Thread(thread) => {
                if !hangs {
                    let _ = thread.join();
                }
                Vec::new()
            }
            ServerHost::Remote(mut channel, route) => {
                // All is confirmed, so ssh's farewell would only cost another round trip.
                let settled = failure.is_none() && matches!(channel.kind, ChannelKind::Ssh(_));
                if !settled && !hangs {
                    channel.wait(GRACE);
                }
                [route.said(), channel.stderr_tail.take()].concat()
            }
        }
    }
}
