//! Copies a server to a host that has only a shell.
//!
//! The copy's name holds its digest and it is renamed into place once it has proved to run and to
//! be whole, so clients that do this at the same time, or with different releases, cannot clash.

use super::channel::LastWords;
use super::route::Route;
use super::script::{ScriptAnswer, ScriptError, ask};
use crate::content::key_of;
use crate::fs::{CACHE, machine, state_dir};
use crate::job::Host;
use crate::model::{Bytes, cause, hex, lock, shell_quote};
use crate::report::{Event, HostLog};
use crate::state::{Lock, StateFormat, record_file};
use crate::sys;
use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock, Mutex};

const FORMAT: StateFormat = StateFormat { tag: *b"host", version: 1 };

const ELSEWHERE: &str = "install rdistd elsewhere on the host and name it with -p";

/// Where an installation keeps its servers, from the prefix that holds `bin`.
const SHIPPED: &str = "libexec/rdist";

/// Why a host got no copy of the server.
#[derive(Debug, thiserror::Error)]
pub enum BootstrapError {
    #[error("copying one failed: {0}")]
    Script(#[from] ScriptError),
    #[error("its shell does not tell the platform{0}; install rdistd there")]
    UnknownPlatform(LastWords),
    #[error(
        "it is another platform: install rdist here from a release, which has more servers, or rdistd there, or put a build for it in $RDIST_SERVERS/{name}"
    )]
    OtherPlatform { name: String },
    #[error(
        "there is no rdistd beside this program to copy; put one there, or in $RDIST_SERVERS/{name}"
    )]
    NothingToCopy { name: String },
    #[error("{} cannot be read: {}", .0.display(), cause(.1))]
    Unreadable(PathBuf, io::Error),
    #[error("~/{CACHE} cannot be written{0}; {ELSEWHERE}")]
    Unwritable(LastWords),
    #[error("~/{CACHE} is on a file system mounted noexec; {ELSEWHERE}")]
    NoExec,
    #[error(
        "the copy will not run there{complaint}; put a build that does in $RDIST_SERVERS/rdistd-{platform}, or {ELSEWHERE}"
    )]
    Unfit { complaint: LastWords, platform: String },
    #[error(
        "the copy will not run there{0}; it needs this machine's C library, since this rdist has no static server: install rdist with ./install or from a release, or {ELSEWHERE}"
    )]
    NotStatic(LastWords),
    #[error("the copy did not arrive whole{0}; try again, or {ELSEWHERE}")]
    Damaged(LastWords),
}

/// Why a host needs a copy.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum BootstrapReason {
    #[error("the host has no rdistd")]
    NoServer,
    #[error("the host's rdistd speaks only protocol 6")]
    ClassicServer,
    #[error("the host's rdistd is too old for --sudo")]
    TooOldForSudo,
}

struct ServerBinary {
    bytes: Vec<u8>,
    digest: String,
    portability: Portability,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Portability {
    /// It was built to be copied to any host of its platform.
    AnyHost,
    /// It is what `cargo install` makes on Linux, which needs the C library that it was built with.
    SameLibrary,
}

impl ServerBinary {
    /// The server for a platform such as `Linux-x86_64`.
    fn of(platform: &str) -> Result<Arc<Self>, BootstrapError> {
        static READ: LazyLock<Mutex<HashMap<String, Arc<ServerBinary>>>> =
            LazyLock::new(Mutex::default);
        let mut read = lock(&READ);
        if let Some(program) = read.get(platform) {
            return Ok(program.clone());
        }
        let (path, portability) = Self::find(platform)?;
        let bytes =
            std::fs::read(&path).map_err(|error| BootstrapError::Unreadable(path, error))?;
        let digest = blake3::hash(&bytes).to_string();
        Ok(read
            .entry(platform.into())
            .or_insert(Arc::new(Self { bytes, digest, portability }))
            .clone())
    }

    fn find(platform: &str) -> Result<(PathBuf, Portability), BootstrapError> {
        let (name, client) = (format!("rdistd-{platform}"), sys::own_program().ok());
        let offered = machine::variable("RDIST_SERVERS").map(|dir| dir.as_path().to_owned());
        let prefix = client.as_ref().and_then(|client| client.parent()?.parent());
        let dirs = offered.into_iter().chain(prefix.map(|prefix| prefix.join(SHIPPED)));
        if let Some(path) = dirs.map(|dir| dir.join(&name)).find(|path| path.is_file()) {
            return Ok((path, Portability::AnyHost));
        }
        if platform != sys::platform() {
            return Err(BootstrapError::OtherPlatform { name });
        }
        let beside = client.map(|client| client.with_file_name("rdistd"));
        let path =
            beside.filter(|path| path.is_file()).ok_or(BootstrapError::NothingToCopy { name })?;
        let is_dynamic = cfg!(all(target_os = "linux", not(target_feature = "crt-static")));
        Ok((path, if is_dynamic { Portability::SameLibrary } else { Portability::AnyHost }))
    }

    fn name(&self) -> String {
        format!("rdistd-{}", &self.digest[..16])
    }

    fn command(&self) -> Bytes {
        format!("\"$HOME\"/{CACHE}/{}", self.name()).into()
    }
}

fn note(host: &Host) -> PathBuf {
    state_dir::path().join("bootstrapped").join(hex(&key_of(&host.to_string())))
}

/// The command for the copy that an earlier run left on this host, which spares asking the host.
pub fn remembered(host: &Host) -> Option<Bytes> {
    let platform: String = record_file::read_sealed(&note(host), FORMAT).ok()?.pop()?;
    Some(ServerBinary::of(&platform).ok()?.command())
}

pub fn forget(host: &Host) {
    let _ = std::fs::remove_file(note(host));
}

/// Without the note the next run only takes two more logins, so a failure is no error.
fn remember(host: &Host, platform: &str) {
    let _ = state_dir::folder("bootstrapped").and_then(|_| {
        let Some(_lock) = Lock::try_take(&note(host).with_extension("lock"))? else {
            return Ok(());
        };
        record_file::replace(&note(host), FORMAT, |out| out.add(&platform))
    });
}

/// Whether the host says that it has no such program. Only a plain name or path can be asked about.
pub fn lacks_command(route: &Route, command: &Bytes) -> bool {
    let script = format!("command -v {command} > /dev/null || say absent");
    shell_quote(command) == **command
        && ask(route, &script, b"").is_ok_and(|answer| answer.words == ["absent"])
}

/// Sees to it that the host has a copy, and returns the command for it.
pub fn install(
    route: &Route,
    host: &Host,
    reason: BootstrapReason,
    log: &HostLog,
) -> Result<Bytes, BootstrapError> {
    let probe = format!(
        "say \"`uname -s`-`uname -m`\"; cd \"$HOME\"/{CACHE} 2>/dev/null && for f in rdistd-*; do say \"$f-`./$f --digest 2>/dev/null`\"; done"
    );
    let ScriptAnswer { words, complaint } = ask(route, &probe, b"")?;
    let plain = |word: &&String| {
        word.len() < 64 && word.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
    };
    let platform = words.first().filter(plain).ok_or(BootstrapError::UnknownPlatform(complaint))?;
    let program = ServerBinary::of(platform)?;
    let (name, digest) = (program.name(), &program.digest);
    if !words.contains(&format!("{name}-{digest}")) {
        log.emit(&Event::Notice(&format!("{reason}; copying ours to ~/{CACHE}/{name}")));
        let script = format!(
            "umask 077; d=\"$HOME\"/{CACHE}; t=\"$d/new.{:x}\"; trap \"rm -f \\\"\\$t\\\"\" 0; trap exit 1 2 13 15; \
             mkdir -p \"$d\" && cat > \"$t\" && chmod 700 \"$t\" || {{ say unwritable; exit; }}; \
             test -x \"$t\" || {{ say noexec; exit; }}; s=`\"$t\" --digest` || {{ say unfit; exit; }}; \
             test \"$s\" = {digest} || {{ say damaged; exit; }}; mv -f \"$t\" \"$d/{name}\" && say done",
            machine::random()
        );
        let ScriptAnswer { words, complaint } = ask(route, &script, &program.bytes)?;
        match words.first().map(String::as_str) {
            Some("done") => {}
            Some("unwritable") => return Err(BootstrapError::Unwritable(complaint)),
            Some("noexec") => return Err(BootstrapError::NoExec),
            Some("unfit") if program.portability == Portability::SameLibrary => {
                return Err(BootstrapError::NotStatic(complaint));
            }
            Some("unfit") => {
                return Err(BootstrapError::Unfit { complaint, platform: platform.clone() });
            }
            _ => return Err(BootstrapError::Damaged(complaint)),
        }
    }
    remember(host, platform);
    Ok(program.command())
}

#[test]
fn a_note_of_version_1_opens_whole() {
    let note = record_file::read_sealed::<String>(&crate::fixture("state-1/bootstrapped"), FORMAT);
    assert_eq!(note.unwrap(), ["Linux-x86_64"]);
}
