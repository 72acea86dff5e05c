//! The default transport: a master connection started with our own flags, which the openssh crate
//! adopts to open sessions. Its own way of connecting would override the user's host key
//! checking, forbid prompts, and leave the master running after a kill.

use super::channel::{Channel, ChannelKind, LastWords, Process, StderrTail};
use crate::fs::machine;
use crate::job::Host;
use crate::model::{Bytes, cause, shell_quote};
use crate::sys::{self, CANCEL_LATENCY, Cancel, Signal};
use std::ffi::OsStr;
use std::io;
use std::os::fd::OwnedFd;
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::runtime::Handle;

pub struct Master {
    session: Arc<openssh::Session>,
    process: Process,
    pub stderr_tail: StderrTail,
    socket_dir: Option<tempfile::TempDir>,
}

/// A private directory whose name leaves room for a socket, and has nothing that ssh would expand.
fn socket_dir() -> io::Result<tempfile::TempDir> {
    let plain = |dir: &Bytes| {
        dir.len() <= 60
            && dir.starts_with(b"/")
            && shell_quote(dir) == **dir
            && !dir.contains(&b'%')
    };
    let mut builder = tempfile::Builder::new();
    builder.prefix("rdist.").permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
    let chosen = machine::variable("TMPDIR")
        .filter(plain)
        .and_then(|dir| builder.tempdir_in(dir.as_path()).ok());
    chosen.map_or_else(|| builder.tempdir_in("/tmp"), Ok)
}

/// Why ssh gave no connection, or no session on it.
#[derive(Debug, thiserror::Error)]
pub enum LoginError {
    #[error("cannot make a directory for ssh's socket: {}", cause(.0))]
    NoSocketDir(io::Error),
    #[error("cannot run ssh: {}; -P names another remote shell", cause(.0))]
    NoSsh(io::Error),
    #[error("{}", cause(.0))]
    Io(#[from] io::Error),
    #[error("cannot log in: timed out after {} s; -t allows more", .0.as_secs())]
    TimedOut(Duration),
    #[error("timed out opening an ssh session")]
    SessionTimedOut,
    /// The sshd hung up before it greeted, as it does at random beyond its `MaxStartups`.
    #[error("cannot log in{0}; if its sshd or a jump host is busy, a lower -M helps")]
    Busy(LastWords),
    #[error("cannot log in{0} Check the host's key with ssh first.")]
    HostKey(LastWords),
    #[error("cannot log in{0} Give the host your key, as ssh-copy-id does.")]
    Denied(LastWords),
    #[error("cannot log in{0}")]
    Failed(LastWords),
}

/// The arguments by which ssh knows `host`.
pub fn destination(host: &Host) -> impl Iterator<Item = &str> {
    host.login.iter().flat_map(|login| ["-l", login]).chain(["--", &host.name])
}

/// Sends an order to a master, and says whether one took it.
fn control<'a>(order: &str, arguments: impl Iterator<Item = &'a OsStr>) -> bool {
    let mut ssh = std::process::Command::new("ssh");
    // Without -N, `ForkAfterAuthentication` makes it ask for a command.
    ssh.args(["-N", "-O", order]).args(arguments).stdin(Stdio::null());
    ssh.output().is_ok_and(|output| output.status.success())
}

/// Whether the user's configuration leads to a master connection that is open already.
pub fn has_users_master(host: &Host) -> bool {
    control("check", destination(host).map(OsStr::new))
}

/// ssh ends its `ProxyCommand` or jump only when it exits by itself.
fn give_up(process: &Process, why: LoginError) -> LoginError {
    for child in process.0.id().map(sys::children).unwrap_or_default() {
        Signal::HangUp.send(child);
    }
    why
}

impl Master {
    /// Many hosts may be behind one jump host, so a busy sshd is tried again, for some seconds.
    pub fn log_in(
        host: &Host,
        idle_timeout: Option<Duration>,
        cancel: &Cancel,
    ) -> Result<Self, LoginError> {
        for pause in [100, 200, 400, 800, 1600] {
            match Self::try_once(host, idle_timeout, cancel) {
                Err(LoginError::Busy(_)) => {
                    std::thread::sleep(Duration::from_millis(pause + machine::random() % pause))
                }
                other => return other,
            }
            cancel.check()?;
        }
        Self::try_once(host, idle_timeout, cancel)
    }

    fn try_once(
        host: &Host,
        idle_timeout: Option<Duration>,
        cancel: &Cancel,
    ) -> Result<Self, LoginError> {
        let dir = socket_dir().map_err(LoginError::NoSocketDir)?;
        let socket = dir.path().join("s");
        let mut command = std::process::Command::new("ssh");
        command.args([
            "-N",
            "-T",
            "-o",
            "ControlMaster=yes",
            "-o",
            "ControlPersist=no",
            "-o",
            "ClearAllForwardings=yes",
        ]);
        command.arg("-S").arg(&socket).args(destination(host));
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped());
        sys::bind_to_this_thread(&mut command);
        tracing::debug!(?command, "logging in");
        let spawned = tokio::process::Command::from(command).spawn();
        let mut process = Process(spawned.map_err(LoginError::NoSsh)?);
        let mut stderr_tail = StderrTail::gather(process.0.stderr.take());
        let started = Instant::now();
        // ssh makes the socket once it has logged in, and gives no other sign.
        while !socket.exists() {
            cancel.check().map_err(|error| give_up(&process, error.into()))?;
            if let Ok(Some(status)) = process.0.try_wait()
                && !(status.success() && socket.exists())
            {
                stderr_tail.await_end();
                return Err(login_failure(
                    &stderr_tail.take(),
                    &format!("ssh ended with {status}"),
                ));
            }
            if let Some(limit) = idle_timeout.filter(|limit| started.elapsed() > *limit) {
                return Err(give_up(&process, LoginError::TimedOut(limit)));
            }
            std::thread::sleep(
                (started.elapsed() / 100)
                    .clamp(Duration::from_millis(1), Duration::from_millis(50)),
            );
        }
        let session = Arc::new(openssh::Session::resume_mux(socket.into(), None));
        Ok(Self { session, process, stderr_tail, socket_dir: Some(dir) })
    }

    pub fn run(
        &self,
        command: &Bytes,
        socket: OwnedFd,
        idle_timeout: Option<Duration>,
        cancel: &Cancel,
    ) -> Result<Channel, LoginError> {
        let mut remote = self.session.clone().arc_raw_command(command.as_os());
        remote.stdin(socket.try_clone()?).stdout(socket).stderr(openssh::Stdio::piped());
        let (mut opening, started) = (Box::pin(remote.spawn()), Instant::now());
        let opened = loop {
            cancel.check()?;
            match Handle::current().block_on(tokio::time::timeout(CANCEL_LATENCY, &mut opening)) {
                Ok(opened) => break opened,
                Err(_) if idle_timeout.is_some_and(|limit| started.elapsed() > limit) => {
                    return Err(LoginError::SessionTimedOut);
                }
                Err(_) => {}
            }
        };
        let mut child = opened.map_err(|error| {
            login_failure(&self.stderr_tail.take(), &format!("ssh opens no session: {error}"))
        })?;
        let stderr_tail = StderrTail::gather(child.stderr().take());
        Ok(Channel { kind: ChannelKind::Ssh(Some(Box::new(child))), stderr_tail })
    }

    /// No further session is needed. Without its socket, not even SIGKILL can leave litter.
    pub fn unlist(&mut self) {
        // With `ForkAfterAuthentication`, the master is not our child, and has to be told to end.
        if let Some(dir) = self.socket_dir.take()
            && matches!(self.process.0.try_wait(), Ok(Some(status)) if status.success())
        {
            let socket = dir.path().join("s");
            control("stop", ["-S".as_ref(), socket.as_os_str(), "master".as_ref()].into_iter());
        }
    }
}

impl Drop for Master {
    fn drop(&mut self) {
        self.unlist();
    }
}

fn login_failure(said: &[String], otherwise: &str) -> LoginError {
    let last = LastWords(if said.is_empty() { vec![otherwise.into()] } else { said.to_vec() });
    let has = |words: &str| said.iter().any(|line| line.contains(words));
    match () {
        () if has("Host key verification failed") => LoginError::HostKey(last),
        () if has("Permission denied") => LoginError::Denied(last),
        // A jump that fails ends in the same words.
        () if has("kex_exchange_identification") && !has("open failed") && !has("ssh: ") => {
            LoginError::Busy(last)
        }
        () => LoginError::Failed(last),
    }
}
