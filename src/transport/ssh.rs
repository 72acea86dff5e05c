//! The default transport: the user's master connection if one is open, or else one that is started
//! with our own flags. The openssh crate adopts it to open sessions. That crate's own way of
//! connecting would override the user's host key checking, forbid prompts, and leave the master
//! running after a kill.

use super::channel::{Channel, ChannelKind, LastWords, Process, Sockets, StderrTail};
use super::ssh_cache::SshConfigCache;
use super::ssh_config::{SSH, SshConfig, WaitLimits, destination, option};
use super::ssh_greeting::GreetingWitness;
use crate::fs::machine;
use crate::job::Host;
use crate::model::{Bytes, cause, shell_quote};
use crate::sys;
use std::cell::RefCell;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The least milliseconds between tries, at a login or at a session.
const PAUSES: [u64; 5] = [100, 200, 400, 800, 1600];

/// A busy sshd hangs up at once, so logins that have failed for this long are not repeated.
const RETRY_WITHIN: Duration = Duration::from_secs(20);

/// The status with which ssh reports a failure of its own.
pub const SSH_FAILED: i32 = 255;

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
    #[error("the host's sshd refuses a session; its MaxSessions may allow no more")]
    SessionRefused,
    /// No sshd greeted. One that is beyond its `MaxStartups` hangs up so, at random.
    #[error("cannot log in{0}; if its sshd or a jump host is busy, a lower -M helps")]
    Busy(LastWords),
    #[error("cannot log in{0}{hint}", hint = known_cause(.0).unwrap_or_default())]
    Failed(LastWords),
}

impl LoginError {
    /// The error for a wait that `limits` cut short.
    pub fn of_wait(error: io::Error, limits: &WaitLimits) -> Self {
        match limits.idle_timeout {
            Some(limit) if error.kind() == io::ErrorKind::TimedOut => Self::TimedOut(limit),
            _ => Self::Io(error),
        }
    }
}

/// If ssh or its jump names a cause that no further try mends, the advice for it. This only ever
/// spares tries: none depends on ssh's having said something.
fn known_cause(said: &LastWords) -> Option<&'static str> {
    let causes = [
        ("Host key verification failed", " Check the host's key with ssh first."),
        ("ssh: ", ""),
        ("Permission denied", " Give the host your key, as ssh-copy-id does."),
        ("Too many authentication failures", ""),
        ("Unable to negotiate", ""),
        ("open failed", ""),
        ("configuration option", ""),
        ("Bad owner or permissions", ""),
    ];
    let is_said = |words: &str| said.0.iter().any(|line| line.contains(words));
    causes.into_iter().find(|(words, _)| is_said(words)).map(|(_, advice)| advice)
}

/// A master that has opened no session in this time may have lost its network.
const USERS_MASTER_PATIENCE: Duration = Duration::from_secs(5);

/// The socket of a master connection.
pub struct Sessions {
    /// Dropping it does not end the master.
    session: Arc<openssh::Session>,
    /// Keeps the socket within reach once it has no name.
    pin: Option<OwnedFd>,
}

/// A connection on which sessions can be opened.
pub struct Master {
    login: Login,
    /// The user's master is exchanged for one of our own if it gives no session.
    open: RefCell<OpenMaster>,
}

struct OpenMaster {
    sessions: Arc<Sessions>,
    /// Absent if the connection is the user's, which is left as it was found.
    own: Option<MasterProcess>,
}

struct MasterProcess {
    process: Process,
    /// Dropped after the process has ended.
    _tether: sys::Tether,
    stderr_tail: StderrTail,
    remarks: Remarks,
    socket_dir: Option<tempfile::TempDir>,
}

/// What becomes of the things that ssh says about a login which succeeds.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Remarks {
    PassedOn,
    /// The user's `LogLevel` hides them, and was raised only to learn why a login fails.
    Dropped,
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

/// The time is drawn at random, so that hosts which failed together do not try again together.
fn pause(least: u64, limits: &WaitLimits) -> io::Result<()> {
    let time = Duration::from_millis(least + machine::random() % least);
    WaitLimits { idle_timeout: None, ..limits.clone() }.complete(tokio::time::sleep(time))
}

/// What all tries at logging in to one host have in common.
struct Login {
    host: Host,
    config: SshConfig,
    limits: WaitLimits,
}

fn config_for(
    host: &Host,
    cache: &SshConfigCache,
    limits: &WaitLimits,
) -> Result<SshConfig, LoginError> {
    let arguments = [vec!["-N".into()], destination(host)].concat();
    cache.read(&arguments, limits).map_err(|error| LoginError::of_wait(error, limits))
}

impl Login {
    /// Many hosts may be behind one jump host, so a busy sshd is tried again, for some seconds.
    fn try_while_busy(&self) -> Result<OpenMaster, LoginError> {
        let jump_overrides = self
            .config
            .jump_overrides(Path::new(SSH), &self.limits)
            .map_err(|error| LoginError::of_wait(error, &self.limits))?;
        let started = Instant::now();
        for least in PAUSES {
            match self.try_once(&jump_overrides) {
                Err(LoginError::Busy(_)) if started.elapsed() < RETRY_WITHIN => {
                    pause(least, &self.limits)?;
                }
                other => return other,
            }
        }
        self.try_once(&jump_overrides)
    }

    fn remarks(&self) -> Remarks {
        match self.config.get("LogLevel") {
            Some(b"QUIET" | b"SILENT" | b"FATAL") => Remarks::Dropped,
            _ => Remarks::PassedOn,
        }
    }

    fn command(
        &self,
        socket: &Path,
        witness: Option<&GreetingWitness>,
        jump_overrides: &[Bytes],
    ) -> Command {
        let mut options =
            [("ControlMaster", "yes"), ("ControlPersist", "no"), ("ClearAllForwardings", "yes")]
                .map(|(keyword, value)| option(keyword, value.as_bytes()))
                .to_vec();
        options.extend(witness.map(GreetingWitness::option));
        options.extend((self.remarks() == Remarks::Dropped).then(|| option("LogLevel", b"ERROR")));
        let mut command = Command::new(SSH);
        command.args(["-N", "-T"]);
        command.args(options.iter().flatten().chain(jump_overrides).map(Bytes::as_os));
        command.arg("-S").arg(socket).args(destination(&self.host).iter().map(Bytes::as_os));
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped());
        sys::with_default_signals(&mut command);
        self.limits.interrupt.apply(&mut command);
        command
    }

    fn try_once(&self, jump_overrides: &[Bytes]) -> Result<OpenMaster, LoginError> {
        let dir = socket_dir().map_err(LoginError::NoSocketDir)?;
        let socket = dir.path().join("s");
        let witness = GreetingWitness::place(dir.path(), &self.config);
        let mut command = self.command(&socket, witness.as_ref(), jump_overrides);
        let tether = sys::Tether::attach(&mut command, dir.path()).map_err(LoginError::NoSsh)?;
        tracing::debug!(?command, "logging in");
        let spawned = tokio::process::Command::from(command).spawn();
        let mut process = Process(spawned.map_err(LoginError::NoSsh)?);
        let mut stderr_tail = StderrTail::gather(process.0.stderr.take());
        if let Some(status) = self.await_socket(&socket, &mut process)? {
            stderr_tail.await_end();
            let said = LastWords::or(stderr_tail.take(), format!("ssh ended with {status}"));
            let may_be_busy = status.code() == Some(SSH_FAILED)
                && !witness.is_some_and(|witness| witness.saw_greeting())
                && known_cause(&said).is_none();
            return Err(if may_be_busy {
                LoginError::Busy(said)
            } else {
                LoginError::Failed(said)
            });
        }
        let own = MasterProcess {
            process,
            _tether: tether,
            stderr_tail,
            remarks: self.remarks(),
            socket_dir: Some(dir),
        };
        let sessions = match sys::pin_socket(&socket) {
            Some((pin, path)) => Sessions::at(&path, Some(pin)),
            None => Sessions::at(&socket, None),
        };
        Ok(OpenMaster { sessions, own: Some(own) })
    }

    /// ssh makes the socket once it has logged in, and gives no other sign. Returns its status if
    /// it ends instead.
    fn await_socket(
        &self,
        socket: &Path,
        process: &mut Process,
    ) -> Result<Option<ExitStatus>, LoginError> {
        let started = Instant::now();
        while !socket.exists() {
            self.limits.cancel.check()?;
            if let Ok(Some(status)) = process.0.try_wait()
                && !(status.success() && socket.exists())
            {
                return Ok(Some(status));
            }
            if let Some(limit) = self.limits.idle_timeout.filter(|limit| started.elapsed() > *limit)
            {
                return Err(LoginError::TimedOut(limit));
            }
            std::thread::sleep(
                (started.elapsed() / 100)
                    .clamp(Duration::from_millis(1), Duration::from_millis(50)),
            );
        }
        Ok(None)
    }

    /// The master connection that the user's configuration leads to, if it seems to be open.
    fn users_master(&self, cache: &SshConfigCache) -> Option<OpenMaster> {
        let socket = self.config.get("ControlPath").map(Bytes::from)?;
        socket.as_path().metadata().ok().filter(|found| found.file_type().is_socket())?;
        // A path that is the same for every login may lead to a master of the usual one.
        if self.host.login.is_some() {
            let usual =
                config_for(&Host { login: None, ..self.host.clone() }, cache, &self.limits).ok()?;
            let is_shared = usual.get("ControlPath") == Some(&socket);
            if is_shared && usual.get("User") != self.config.get("User") {
                return None;
            }
        }
        Some(OpenMaster { sessions: Sessions::at(socket.as_path(), None), own: None })
    }
}

impl Sessions {
    fn at(socket: &Path, pin: Option<OwnedFd>) -> Arc<Self> {
        Arc::new(Self { session: Arc::new(openssh::Session::resume_mux(socket.into(), None)), pin })
    }

    /// Starts `command`, and returns our ends of its input and output.
    pub fn start(
        &self,
        command: &Bytes,
        limits: &WaitLimits,
    ) -> Result<(Sockets, Channel), LoginError> {
        // One socket must not serve as both. When a session's input ends, the master makes that
        // socket blocking again, and a write of the output would then stop all its sessions.
        let ((to_command, input), (from_command, output)) =
            (sys::socket_pair()?, sys::socket_pair()?);
        let sockets = Sockets { from_command: from_command.into(), to_command: to_command.into() };
        let mut remote = self.session.clone().arc_raw_command(command.as_os());
        remote.stdin(input).stdout(output).stderr(openssh::Stdio::piped());
        let opened = limits.complete(remote.spawn()).map_err(|error| match error.kind() {
            io::ErrorKind::TimedOut => LoginError::SessionTimedOut,
            _ => LoginError::Io(error),
        })?;
        let mut child = opened.map_err(|error| match error {
            openssh::Error::SshMux(_) => LoginError::SessionRefused,
            error => {
                let why = std::error::Error::source(&error).unwrap_or(&error);
                LoginError::Failed(LastWords(vec![format!("ssh opens no session: {why}")]))
            }
        })?;
        let stderr_tail = StderrTail::gather(child.stderr().take());
        Ok((sockets, Channel { kind: ChannelKind::Ssh(Some(Box::new(child))), stderr_tail }))
    }
}

impl Master {
    pub fn log_in(
        host: &Host,
        cache: &SshConfigCache,
        limits: &WaitLimits,
    ) -> Result<Self, LoginError> {
        let login = Login {
            host: host.clone(),
            config: config_for(host, cache, limits)?,
            limits: limits.clone(),
        };
        let open = login.users_master(cache).map_or_else(|| login.try_while_busy(), Ok)?;
        Ok(Self { login, open: RefCell::new(open) })
    }

    pub fn sessions(&self) -> Arc<Sessions> {
        self.open.borrow().sessions.clone()
    }

    /// Starts `command`, and returns our ends of its input and output.
    pub fn run(
        &self,
        command: &Bytes,
        limits: &WaitLimits,
    ) -> Result<(Sockets, Channel), LoginError> {
        if self.open.borrow().own.is_none() {
            let patience = limits.idle_timeout.into_iter().chain([USERS_MASTER_PATIENCE]).min();
            let brief = WaitLimits { idle_timeout: patience, ..limits.clone() };
            let refusal = match self.sessions().start(command, &brief) {
                Ok(started) => return Ok(started),
                Err(refusal) => refusal,
            };
            match self.login.try_while_busy() {
                Ok(own) => _ = self.open.replace(own),
                // Where a login takes more than a key, the user's master is worth waiting for.
                Err(_) if matches!(refusal, LoginError::SessionRefused) => {}
                Err(error) => return Err(error),
            }
        }
        self.start_patiently(command, limits)
    }

    /// An sshd counts a session against `MaxSessions` until a moment after its end, so one that is
    /// refused is asked for again.
    fn start_patiently(
        &self,
        command: &Bytes,
        limits: &WaitLimits,
    ) -> Result<(Sockets, Channel), LoginError> {
        let mut pauses = PAUSES.into_iter();
        loop {
            match (self.sessions().start(command, limits), pauses.next()) {
                (Err(LoginError::SessionRefused), Some(least)) => pause(least, limits)?,
                (Err(LoginError::Failed(LastWords(why))), _) => {
                    return Err(LoginError::Failed(LastWords::or(self.said(), why.concat())));
                }
                (other, _) => return other,
            }
        }
    }

    /// What ssh has said on standard error since the last call.
    pub fn said(&self) -> Vec<String> {
        let open = self.open.borrow();
        let Some(own) = open.own.as_ref().filter(|own| own.remarks == Remarks::PassedOn) else {
            return Vec::new();
        };
        // A refused session is asked for again, done without, or reported in our own words.
        own.stderr_tail.forget(b"open failed");
        own.stderr_tail.take()
    }

    /// Takes the name from our master's socket, so that not even SIGKILL can leave litter. If
    /// further channels need that name, it stays until the end.
    pub fn unlist(&mut self) {
        let open = self.open.get_mut();
        if let Some(own) = open.own.as_mut().filter(|_| open.sessions.pin.is_some()) {
            own.unlist();
        }
    }
}

impl MasterProcess {
    fn unlist(&mut self) {
        // With `ForkAfterAuthentication`, the master is not our child, and has to be told to end.
        if let Some(dir) = self.socket_dir.take()
            && matches!(self.process.0.try_wait(), Ok(Some(status)) if status.success())
        {
            let mut stop = Command::new(SSH);
            // Without -N, that setting makes it ask for a command.
            stop.args(["-N", "-O", "stop", "-S"]).arg(dir.path().join("s")).arg("master");
            sys::with_default_signals(&mut stop);
            let _ = stop.stdin(Stdio::null()).output();
        }
    }
}

impl Drop for MasterProcess {
    fn drop(&mut self) {
        self.unlist();
    }
}
