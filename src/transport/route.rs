//! The ways to run a command on a host.

use super::channel::{Channel, ChannelKind, Process, Sockets, StderrTail};
use super::ssh::{LoginError, Master, Sessions};
use super::ssh_cache::SshConfigCache;
use super::ssh_config::{SshConfig, WaitLimits, is_openssh};
use crate::fs::machine;
use crate::job::Host;
use crate::model::{Bytes, cause};
use crate::protocol::{Port, Throttle};
use crate::report::{Event, HostLog};
use crate::sys::{self, Heartbeat, Interrupt};
use std::io;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;

#[derive(Clone, Debug)]
pub enum RemoteShell {
    OpenSsh,
    /// Called as `rsh HOST -l USER COMMAND`.
    Program(PathBuf),
}

/// None of the programs in a colon list exists.
#[derive(Debug, thiserror::Error)]
#[error("no remote shell found in \"{0}\"")]
pub struct NoRemoteShell(Bytes);

/// Why a command did not start on a host.
#[derive(Debug, thiserror::Error)]
pub enum RouteError {
    #[error(transparent)]
    Login(#[from] LoginError),
    #[error("cannot start the remote shell: {}", cause(.0))]
    Spawn(#[from] io::Error),
}

impl RemoteShell {
    /// The first program of a colon list that exists: the given list, else the first of
    /// `variables` that is set. With none of them it is OpenSSH.
    pub fn choose(given: Option<Bytes>, variables: &[&str]) -> Result<Self, NoRemoteShell> {
        let Some(list) =
            given.or_else(|| variables.iter().find_map(|name| machine::variable(name)))
        else {
            return Ok(Self::OpenSsh);
        };
        let found = list.split(|&byte| byte == b':').find_map(machine::find_program);
        found.map(Self::Program).ok_or(NoRemoteShell(list))
    }
}

enum RouteKind {
    Ssh(Box<Master>),
    /// A program, and its arguments before the command.
    Program(PathBuf, Vec<Bytes>),
}

pub struct Route {
    kind: RouteKind,
    pub ports: PortSettings,
}

/// What all the ports of a route have in common.
#[derive(Clone)]
pub struct PortSettings {
    pub limits: WaitLimits,
    throttle: Option<Arc<Throttle>>,
}

impl PortSettings {
    pub fn over(&self, Sockets { from_command, to_command }: Sockets) -> io::Result<Port> {
        let heartbeat = Heartbeat::new(&self.limits.cancel);
        Port::new(
            from_command,
            to_command,
            self.limits.idle_timeout,
            self.throttle.clone(),
            &heartbeat,
        )
    }
}

/// The options that OpenSSH needs as a remote shell, which are none under most configurations.
fn openssh_overrides(
    program: &Path,
    host: &Host,
    limits: &WaitLimits,
    log: &HostLog,
) -> io::Result<Vec<Bytes>> {
    let mut config = SshConfig::read_for_command(program, host, limits)?;
    let login = machine::login();
    if host.login.is_none()
        && let Some(user) = config.get("User").filter(|user| *user != login.as_bytes())
    {
        let user = Bytes::from(user);
        let message = &format!(
            "logging in as {login}, although the configuration has User {user}; \
             write {user}@{host} for that login"
        );
        log.emit(&Event::Warning { path: b"ssh", message });
        // A `Match user` may make the rest depend on the login.
        let host = Host { login: Some(login.into()), ..host.clone() };
        config = SshConfig::read_for_command(program, &host, limits)?;
    }
    Ok([config.command_overrides(), config.jump_overrides(program, limits)?].concat())
}

fn spawn(
    program: &Path,
    arguments: &[Bytes],
    command: &Bytes,
    interrupt: Interrupt,
) -> io::Result<(Sockets, Channel)> {
    let (near, far) = sys::socket_pair()?;
    let near = Arc::new(near);
    let sockets = Sockets { from_command: near.clone(), to_command: near };
    let mut shell = std::process::Command::new(program);
    shell.args(arguments.iter().chain([command]).map(Bytes::as_os));
    shell.stdin(far.try_clone()?).stdout(far).stderr(Stdio::piped());
    sys::with_default_signals(&mut shell);
    interrupt.apply(&mut shell);
    let mut child = tokio::process::Command::from(shell).spawn()?;
    let stderr_tail = StderrTail::gather(child.stderr.take());
    Ok((sockets, Channel { stderr_tail, kind: ChannelKind::Process(Process(child)) }))
}

impl Route {
    pub fn to(
        host: &Host,
        shell: &RemoteShell,
        ssh_cache: &SshConfigCache,
        limits: WaitLimits,
        throttle: Option<Arc<Throttle>>,
        log: &HostLog,
    ) -> Result<Self, RouteError> {
        let kind = match shell {
            _ if is_oneself(host) => RouteKind::Program("/bin/sh".into(), vec!["-c".into()]),
            RemoteShell::OpenSsh => {
                RouteKind::Ssh(Box::new(Master::log_in(host, ssh_cache, &limits)?))
            }
            RemoteShell::Program(path) => {
                let mut arguments = Vec::new();
                if is_openssh(&Bytes::from(path.clone())) {
                    arguments = openssh_overrides(path, host, &limits, log)
                        .map_err(|error| LoginError::of_wait(error, &limits))?;
                }
                let login = host.login.as_deref().unwrap_or(machine::login());
                arguments.extend([&host.name, "-l", login].map(Bytes::from));
                RouteKind::Program(path.clone(), arguments)
            }
        };
        Ok(Self { kind, ports: PortSettings { limits, throttle } })
    }

    /// Starts `command`, which is shell text.
    pub fn run(&self, command: &Bytes) -> Result<(Port, Channel), RouteError> {
        tracing::debug!(%command, "starting");
        let (sockets, channel) = match &self.kind {
            RouteKind::Ssh(master) => master.run(command, &self.ports.limits)?,
            RouteKind::Program(program, arguments) => {
                spawn(program, arguments, command, self.ports.limits.interrupt)?
            }
        };
        Ok((self.ports.over(sockets)?, channel))
    }

    /// The way to further sessions that need no further login.
    pub fn sessions(&self) -> Option<Arc<Sessions>> {
        match &self.kind {
            RouteKind::Ssh(master) => Some(master.sessions()),
            RouteKind::Program(..) => None,
        }
    }

    /// The server is running; at most further channels will be started.
    pub fn settle(&mut self) {
        if let RouteKind::Ssh(master) = &mut self.kind {
            master.unlist();
        }
    }

    /// What the login has said on standard error.
    pub fn said(&self) -> Vec<String> {
        match &self.kind {
            RouteKind::Ssh(master) => master.said(),
            RouteKind::Program(..) => Vec::new(),
        }
    }
}

pub fn is_oneself(host: &Host) -> bool {
    host.name == "localhost" && host.login.as_deref().is_none_or(|login| login == machine::login())
}
