//! The default transport: a master connection started with our own flags, which the openssh crate
//! adopts to open sessions. Its own way of connecting would override the user's host key
//! checking, forbid prompts, and leave the master running after a kill.

use super::channel::{Channel, Murmur, Process, Runner};
use crate::disk::{machine, pulse};
use crate::job::Host;
use crate::tree::{Bytes, cause};
use std::os::fd::OwnedFd;
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::runtime::Handle;

pub struct Master {
    session: Arc<openssh::Session>,
    _process: Process,
    pub murmur: Murmur,
    socket_dir: Option<tempfile::TempDir>,
}

/// A private directory whose name leaves room for a socket, and has nothing that ssh would expand.
fn socket_dir() -> std::io::Result<tempfile::TempDir> {
    let plain = |dir: &Bytes| {
        dir.len() <= 60
            && dir.starts_with(b"/")
            && crate::tree::shell_quote(dir) == **dir
            && !dir.contains(&b'%')
    };
    let mut builder = tempfile::Builder::new();
    builder.prefix("rdist.").permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
    let chosen = machine::variable("TMPDIR")
        .filter(plain)
        .and_then(|dir| builder.tempdir_in(dir.as_path()).ok());
    chosen.map_or_else(|| builder.tempdir_in("/tmp"), Ok)
}

impl Master {
    pub fn log_in(host: &Host, patience: Option<Duration>) -> Result<Self, String> {
        let dir = socket_dir().map_err(|error| {
            format!("cannot make a directory for ssh's socket: {}", cause(&error))
        })?;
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
        command
            .arg("-S")
            .arg(&socket)
            .args(host.login.iter().flat_map(|login| ["-l", login]))
            .args(["--", &host.name]);
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped());
        machine::bind_to_this_thread(&mut command);
        tracing::debug!(?command, "logging in");
        let spawned = tokio::process::Command::from(command).spawn();
        let mut process = Process(spawned.map_err(|error| {
            format!("cannot run ssh: {}; -P names another remote shell", cause(&error))
        })?);
        let mut murmur = Murmur::gather(process.0.stderr.take());
        let started = Instant::now();
        // ssh makes the socket once it has logged in, and gives no other sign.
        while !socket.exists() {
            pulse::check().map_err(|error| cause(&error))?;
            if let Ok(Some(status)) = process.0.try_wait() {
                murmur.await_end();
                return Err(login_failure(&murmur.take(), &format!("ssh ended with {status}")));
            }
            if let Some(limit) = patience.filter(|limit| started.elapsed() > *limit) {
                return Err(format!(
                    "cannot log in: timed out after {} s; -t allows more",
                    limit.as_secs()
                ));
            }
            std::thread::sleep(
                (started.elapsed() / 100)
                    .clamp(Duration::from_millis(1), Duration::from_millis(50)),
            );
        }
        let session = Arc::new(openssh::Session::resume_mux(socket.into(), None));
        Ok(Self { session, _process: process, murmur, socket_dir: Some(dir) })
    }

    pub fn run(
        &self,
        command: &Bytes,
        socket: OwnedFd,
        patience: Option<Duration>,
    ) -> Result<Channel, String> {
        let mut remote = self.session.clone().arc_raw_command(command.as_os());
        remote
            .stdin(socket.try_clone().map_err(|error| cause(&error))?)
            .stdout(socket)
            .stderr(openssh::Stdio::piped());
        let (mut opening, started) = (Box::pin(remote.spawn()), Instant::now());
        let opened = loop {
            pulse::check().map_err(|error| cause(&error))?;
            match Handle::current().block_on(tokio::time::timeout(pulse::SLICE, &mut opening)) {
                Ok(opened) => break opened,
                Err(_) if patience.is_some_and(|limit| started.elapsed() > limit) => {
                    return Err("timed out opening an ssh session".into());
                }
                Err(_) => {}
            }
        };
        let mut child = opened.map_err(|error| {
            login_failure(&self.murmur.take(), &format!("ssh opens no session: {error}"))
        })?;
        let murmur = Murmur::gather(child.stderr().take());
        Ok(Channel { runner: Runner::Ssh(Some(Box::new(child))), murmur })
    }

    /// No further session is needed. Without its socket, not even SIGKILL can leave litter.
    pub fn unlist(&mut self) {
        self.socket_dir = None;
    }
}

fn login_failure(said: &[String], otherwise: &str) -> String {
    let last = said[said.len().saturating_sub(2)..].join(" ");
    let mend = match () {
        () if last.contains("Host key verification failed") => {
            " Check the host's key with ssh first."
        }
        () if last.contains("Permission denied") => " Give the host your key, as ssh-copy-id does.",
        () => "",
    };
    format!("cannot log in: {}{mend}", if last.is_empty() { otherwise } else { &last })
}
