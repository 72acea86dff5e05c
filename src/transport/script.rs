//! Asks a host's shell what no server can be asked.

use super::channel::LastWords;
use super::route::{Route, RouteError};
use crate::model::{Bytes, cause, printable, shell_quote};
use std::io;
use std::time::Duration;

/// Marks the scripts' answers among whatever else a login prints.
const MARK: &str = "rdist-says ";

/// The status with which a POSIX shell reports a command that it lacks.
pub const NOT_FOUND: i32 = 127;

#[derive(Debug, thiserror::Error)]
pub enum ScriptError {
    #[error(transparent)]
    Route(#[from] RouteError),
    #[error("{}", cause(.0))]
    Connection(io::Error),
}

pub struct ScriptAnswer {
    /// What the script has passed to `say`, fit for a terminal.
    pub words: Vec<String>,
    pub complaint: LastWords,
}

/// The command by which any login shell has `sh` run a script. For csh's sake, the script is one
/// line without `!`.
pub fn in_sh(script: &[u8]) -> Bytes {
    [b"sh -c ", &shell_quote(script)[..]].concat().into()
}

/// Runs a script with `input`.
pub fn ask(
    route: &Route,
    script: impl AsRef<[u8]>,
    input: &[u8],
) -> Result<ScriptAnswer, ScriptError> {
    let say = format!("say() {{ echo; echo \"{MARK}$1\"; }}; ");
    let (mut port, mut channel) = route.run(&in_sh(&[say.as_bytes(), script.as_ref()].concat()))?;
    // A script that gives up does not read its input, and says why.
    let _ = port.output.write([input, b""]);
    port.output.finish();
    let mut words = Vec::new();
    for _ in 0..10_000 {
        match port.input.line(64 << 10) {
            Ok(line) => words
                .extend(line.strip_prefix(MARK.as_bytes()).map(|word| printable(word).to_string())),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => break,
            Err(error) => return Err(ScriptError::Connection(error)),
        }
    }
    channel.wait(Duration::from_secs(2));
    Ok(ScriptAnswer { words, complaint: LastWords(channel.stderr_tail.take()) })
}
