//! Gets a server running on a host and agrees with it on a protocol.

use super::bootstrap;
use super::channel::{Channel, Runner};
use super::route::{RemoteShell, Route, is_oneself};
use crate::classic;
use crate::disk::{machine, pulse};
use crate::job::{Host, Reserve, Retry, Run, RunId, Stream, Streams};
use crate::report::{Count, Event, HostLog};
use crate::server::{self, Policy};
use crate::tree::{Bytes, cause, printable};
use crate::wire::handshake::{self, Protocol};
use crate::wire::{Features, Hello, Link, Port, Throttle, VERSIONS, ping_interval};
use std::io;
use std::sync::Arc;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bootstrap {
    Allowed,
    Forbidden,
}

/// Says whether a classic server of a dialect will do.
pub type Need<'a> = &'a dyn Fn(classic::Dialect) -> bool;

#[derive(Clone)]
pub struct Dialer {
    pub shell: RemoteShell,
    /// `-p`: shell text that starts the server, less its `-S`.
    pub server: Option<Bytes>,
    pub bootstrap: Bootstrap,
    /// `-t`, in seconds; 0 for no limit.
    pub timeout: u32,
    pub throttle: Option<Arc<Throttle>>,
    pub logging: Vec<Bytes>,
    pub reserve: Reserve,
    pub streams: Streams,
    pub run: Run,
    pub retry: Retry,
}

pub enum Peer {
    Framed(Box<Link>),
    Classic(Box<classic::Client>),
}

enum Carrier {
    Thread(std::thread::JoinHandle<()>),
    /// The channel is ended before the route that it runs through.
    Remote(Channel, Box<Route>),
}

pub struct Connection {
    pub peer: Peer,
    carrier: Carrier,
}

/// Why no server answered.
pub enum Miss {
    /// The host's shell does not know the command.
    NoServer(String),
    /// It started, and ended without a greeting.
    Ended(String),
    Other(String),
}

impl From<Miss> for String {
    fn from(miss: Miss) -> Self {
        let (Miss::NoServer(why) | Miss::Ended(why) | Miss::Other(why)) = miss;
        why
    }
}

/// How long a command gets to end by itself once its input has.
const GRACE: Duration = Duration::from_secs(2);

impl Dialer {
    pub const DEFAULT_TIMEOUT: u32 = 900;

    pub fn new(shell: RemoteShell, server: Option<Bytes>, timeout: u32) -> Self {
        let (throttle, logging, reserve, streams, retry) = Default::default();
        let started = crate::disk::now();
        let who = format!("{}@{}", machine::login(), machine::host_name()).into();
        Self {
            run: Run { id: RunId::new(started, machine::random()), started, who },
            retry,
            shell,
            server,
            bootstrap: Bootstrap::Allowed,
            timeout,
            throttle,
            logging,
            reserve,
            streams,
        }
    }

    pub fn patience(&self) -> Option<Duration> {
        (self.timeout > 0).then(|| Duration::from_secs(self.timeout.into()))
    }

    fn hello(&self, features: Features) -> Hello {
        let (client, logging) = (machine::host_name().into(), self.logging.clone());
        Hello {
            version: *VERSIONS.end(),
            features,
            client,
            patience: self.timeout,
            logging,
            reserve: self.reserve,
            streams: self.streams,
        }
    }

    fn open(&self, port: Port, features: Features) -> io::Result<Link> {
        Link::open(port, self.hello(features), self.run.clone(), self.retry)
    }

    /// A server in this process, for the client's own side of a two-way rule.
    pub fn connect_here(&self) -> Result<Connection, String> {
        Self { logging: Vec::new(), ..self.clone() }.in_process().map_err(|error| cause(&error))
    }

    fn in_process(&self) -> io::Result<Connection> {
        let (near, far) = Port::socket_pair()?;
        let theirs = Port::over(far, None, None)?;
        let thread = std::thread::Builder::new().stack_size(machine::STACK).spawn(move || {
            let output = theirs.output.clone();
            // The client has been sent any error.
            let _ = server::serve(theirs, &Policy::default());
            output.cut();
        })?;
        let link = self.open(Port::over(near, self.patience(), None)?, Features::LOCAL)?;
        Ok(Connection { peer: Peer::Framed(Box::new(link)), carrier: Carrier::Thread(thread) })
    }

    pub fn connect(
        &self,
        host: &Host,
        need: Need<'_>,
        log: &HostLog,
    ) -> Result<Connection, String> {
        let connection = match &self.server {
            None if is_oneself(host) => self.in_process().map_err(|error| cause(&error))?,
            _ => {
                let mut route =
                    Route::to(host, &self.shell, self.patience(), self.throttle.clone())?;
                let (peer, channel) = self.find_server(&route, host, need, log)?;
                route.settle();
                Connection { peer, carrier: Carrier::Remote(channel, Box::new(route)) }
            }
        };
        log.tally.add(Count::Connected, 1);
        Ok(connection)
    }

    fn find_server(
        &self,
        route: &Route,
        host: &Host,
        need: Need<'_>,
        log: &HostLog,
    ) -> Result<(Peer, Channel), String> {
        let hint = "install rdistd there, or name it with -p";
        if self.server.is_some() || self.bootstrap == Bootstrap::Forbidden {
            return match self.start(route, self.server.as_deref().unwrap_or(b"rdistd")) {
                Err(Miss::NoServer(why)) => Err(format!("{why}; {hint}")),
                other => Ok(other?),
            };
        }
        if let Some(copy) = bootstrap::remembered(host) {
            match self.start(route, &copy) {
                Err(Miss::NoServer(_) | Miss::Ended(_)) => bootstrap::forget(host),
                other => return Ok(other?),
            }
        }
        let reason = match self.start(route, b"rdistd") {
            Ok((Peer::Classic(client), mut channel)) if !need(client.dialect) => {
                client.close();
                channel.wait(GRACE);
                "the host's rdistd speaks only protocol 6"
            }
            Err(Miss::NoServer(_)) => "the host has no rdistd",
            other => return Ok(other?),
        };
        let copy = bootstrap::install(route, host, reason, log)
            .map_err(|why| format!("{reason}, and {why}"))?;
        Ok(self.start(route, &copy)?)
    }

    fn start(&self, route: &Route, server: &[u8]) -> Result<(Peer, Channel), Miss> {
        let (mut port, mut channel) =
            route.run(&[server, b" -S"].concat().into()).map_err(Miss::Other)?;
        let mut chatter = Vec::new();
        let peer = handshake::offer(&mut port, &mut chatter).and_then(|protocol| match protocol {
            Protocol::Framed => self.open(port, Features::ALL).map(|link| self.keep_alive(link)),
            Protocol::Classic => classic::Client::open(port, &self.hello(Features::LOCAL))
                .map(|client| Peer::Classic(Box::new(client))),
        });
        let error = match peer {
            Ok(peer) => return Ok((peer, channel)),
            Err(error) => error,
        };
        let ended = error.kind() == io::ErrorKind::UnexpectedEof && !pulse::is_interrupted();
        let status = ended.then(|| channel.wait(GRACE)).flatten();
        let mut said = [route.said(), channel.murmur.take()].concat();
        said.extend(
            (said.is_empty() && chatter.len() > 1).then(|| printable(&chatter).to_string()),
        );
        let (server, said) = (printable(server), last_words(&said));
        Err(match status {
            _ if !ended => {
                Miss::Other(format!("{server} does not answer: {}{said}", cause(&error)))
            }
            Some(255) => Miss::Other(format!("cannot reach the host{said}")),
            // csh says "Command not found" with status 1.
            _ if status == Some(127) || said.contains("ommand not found") => {
                Miss::NoServer(format!("cannot start {server}{said}"))
            }
            Some(code) => {
                Miss::Ended(format!("{server} ended with status {code} before its greeting{said}"))
            }
            None => Miss::Ended(format!("{server} ended before its greeting{said}")),
        })
    }

    /// The server must not take a client that is scanning, asking or waiting for dead.
    fn keep_alive(&self, link: Link) -> Peer {
        let patience = (link.greeting.patience > 0)
            .then(|| Duration::from_secs(link.greeting.patience.into()));
        let (pinger, interval) = (link.sender.pinger(), ping_interval(patience));
        tokio::spawn(async move {
            while pinger.is_connected() {
                tokio::time::sleep(interval).await;
                pinger.ping();
            }
        });
        Peer::Framed(Box::new(link))
    }
}

/// The last lines of standard error, ready to follow a message.
pub fn last_words(said: &[String]) -> String {
    match &said[said.len().saturating_sub(2)..] {
        [] => String::new(),
        lines => format!(": {}", lines.join(" ")),
    }
}

impl Connection {
    pub fn link(&mut self) -> Option<&mut Link> {
        match &mut self.peer {
            Peer::Framed(link) => Some(link),
            Peer::Classic(_) => None,
        }
    }

    /// Ends the session. A `failure` comes back as a message, with what the other end last said.
    pub fn close(self, failure: Option<io::Error>, log: &HostLog) -> Option<String> {
        match self.peer {
            Peer::Framed(link) => link.close(),
            Peer::Classic(client) => client.close(),
        }
        let said = match self.carrier {
            Carrier::Thread(thread) => {
                // A server that hangs on a dead mount cannot be joined.
                if failure.as_ref().is_none_or(|error| error.kind() != io::ErrorKind::TimedOut) {
                    let _ = thread.join();
                }
                Vec::new()
            }
            Carrier::Remote(mut channel, route) => {
                // All is confirmed, so ssh's farewell would only cost another round trip.
                let settled = failure.is_none() && matches!(channel.runner, Runner::Ssh(_));
                if !settled
                    && failure.as_ref().is_none_or(|error| error.kind() != io::ErrorKind::TimedOut)
                {
                    channel.wait(GRACE);
                }
                [route.said(), channel.murmur.take()].concat()
            }
        };
        let Some(error) = failure else {
            said.iter().for_each(|line| {
                log.emit(&Event::Output { stream: Stream::Err, line: line.as_bytes() })
            });
            return None;
        };
        Some(match error.kind() {
            _ if pulse::is_interrupted() => "interrupted".into(),
            io::ErrorKind::TimedOut => format!("{}; -t allows more", cause(&error)),
            io::ErrorKind::UnexpectedEof => format!("{}{}", cause(&error), last_words(&said)),
            _ => cause(&error),
        })
    }
}
