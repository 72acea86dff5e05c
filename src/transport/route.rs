//! The ways to run a command on a host.

use super::channel::{Channel, ChannelKind, Process, StderrTail};
use super::ssh::{self, LoginError, Master};
use crate::fs::machine;
use crate::job::Host;
use crate::model::{Bytes, cause};
use crate::protocol::{Port, Throttle};
use crate::sys::{self, Cancel, Heartbeat};
use std::io;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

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
    Program(PathBuf, Vec<String>),
}

pub struct Route {
    kind: RouteKind,
    idle_timeout: Option<Duration>,
    throttle: Option<Arc<Throttle>>,
    cancel: Cancel,
}

impl Route {
    pub fn to(
        host: &Host,
        shell: &RemoteShell,
        idle_timeout: Option<Duration>,
        throttle: Option<Arc<Throttle>>,
        cancel: &Cancel,
    ) -> Result<Self, RouteError> {
        let kind = match shell {
            _ if is_oneself(host) => RouteKind::Program("/bin/sh".into(), vec!["-c".into()]),
            RemoteShell::OpenSsh => match Master::log_in(host, idle_timeout, cancel) {
                // Where a login takes more than a key, the user may have made one already.
                Err(LoginError::Denied(_)) if ssh::has_users_master(host) => RouteKind::Program(
                    "ssh".into(),
                    ["-T"].into_iter().chain(ssh::destination(host)).map(String::from).collect(),
                ),
                master => RouteKind::Ssh(Box::new(master?)),
            },
            RemoteShell::Program(path) => {
                let login = host.login.as_deref().unwrap_or(machine::login());
                RouteKind::Program(path.clone(), vec![host.name.clone(), "-l".into(), login.into()])
            }
        };
        Ok(Self { kind, idle_timeout, throttle, cancel: cancel.clone() })
    }

    /// Starts `command`, which is shell text.
    pub fn run(&self, command: &Bytes) -> Result<(Port, Channel), RouteError> {
        let (near, far) = sys::socket_pair()?;
        tracing::debug!(%command, "starting");
        let channel = match &self.kind {
            RouteKind::Ssh(master) => master.run(command, far, self.idle_timeout, &self.cancel)?,
            RouteKind::Program(program, arguments) => {
                let mut shell = tokio::process::Command::new(program);
                shell.args(arguments).arg(command.as_os()).stderr(Stdio::piped());
                let mut child = shell.stdin(far.try_clone()?).stdout(far).spawn()?;
                Channel {
                    stderr_tail: StderrTail::gather(child.stderr.take()),
                    kind: ChannelKind::Process(Process(child)),
                }
            }
        };
        Ok((
            Port::over(
                near,
                self.idle_timeout,
                self.throttle.clone(),
                &Heartbeat::new(&self.cancel),
            )?,
            channel,
        ))
    }

    /// The server is running; nothing else will be started.
    pub fn settle(&mut self) {
        if let RouteKind::Ssh(master) = &mut self.kind {
            master.unlist();
        }
    }

    /// What the login has said on standard error.
    pub fn said(&self) -> Vec<String> {
        match &self.kind {
            RouteKind::Ssh(master) => master.stderr_tail.take(),
            RouteKind::Program(..) => Vec::new(),
        }
    }
}

pub fn is_oneself(host: &Host) -> bool {
    host.name == "localhost" && host.login.as_deref().is_none_or(|login| login == machine::login())
}
