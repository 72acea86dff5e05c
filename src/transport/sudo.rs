//! `--sudo`: starts the server behind a command that runs it as another user.
//!
//! That command is given the server itself, with no `env` or shell between them, so that one line
//! in sudoers can allow just that program. The login's home goes along as an argument.

use super::channel::LastWords;
use super::route::Route;
use super::script::{NOT_FOUND, ask, in_sh};
use crate::model::Bytes;
use std::str::FromStr;

/// Shell text that starts a server, less its flags.
#[derive(Clone, Copy)]
pub enum ServerCommand<'a> {
    /// One word: the name or path of a program.
    Program(&'a [u8]),
    /// Whatever `-p` says.
    Text(&'a [u8]),
}

impl<'a> ServerCommand<'a> {
    pub fn text(self) -> &'a [u8] {
        let (Self::Program(text) | Self::Text(text)) = self;
        text
    }

    /// Script text that must come first, and the words that then stand for the server.
    ///
    /// The login's shell looks for a program, since sudo has a `PATH` of its own, and since its
    /// status does not tell a missing program from a forbidden one.
    fn found(self) -> (Vec<u8>, &'a [u8]) {
        const FIND: &[u8] = b"p=`PATH=$PATH:/usr/local/sbin:/usr/local/bin:/usr/sbin; command -v ";
        match self {
            Self::Program(word) => {
                ([FIND, word, b"` && test -x \"$p\" || exit 127; "].concat(), b"\"$p\"")
            }
            Self::Text(text) => (Vec::new(), text),
        }
    }
}

/// Shell text such as `sudo -n`.
#[derive(Clone, Debug)]
pub struct Sudo(Bytes);

#[derive(Debug, thiserror::Error)]
#[error("expected a command, as in --sudo='doas -n'")]
pub struct NoSudoCommand;

impl FromStr for Sudo {
    type Err = NoSudoCommand;

    fn from_str(text: &str) -> Result<Self, NoSudoCommand> {
        if text.trim().is_empty() { Err(NoSudoCommand) } else { Ok(Self(text.trim().into())) }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum SudoError {
    #[error("--sudo needs rdistd 7.1 or later, and {0} is older")]
    OldServer(String),
    #[error("cannot run {sudo}{said}; --sudo=COMMAND names another")]
    NoSudo { sudo: Bytes, said: LastWords },
    #[error("{sudo} did not start the server{said}; it must be allowed without a password, {how}")]
    Refused { sudo: Bytes, said: LastWords, how: String },
}

pub enum Diagnosis {
    NoServer(LastWords),
    Other(SudoError),
}

impl Sudo {
    pub fn command(&self, server: ServerCommand<'_>) -> Bytes {
        let (find, words) = server.found();
        in_sh(&[&find[..], &self.0, b" ", words, b" -S --home \"${HOME:-/}\""].concat())
    }

    /// Finds out why `command` ended with `status` before the server's greeting.
    pub fn diagnose(
        &self,
        route: &Route,
        server: ServerCommand<'_>,
        status: i32,
        said: LastWords,
    ) -> Diagnosis {
        let (find, words) = server.found();
        let script = [
            b"say \"`id -un`\"; ",
            &find[..],
            b"say \"$p\"; case `",
            words,
            b" --help 2>&1 < /dev/null` in *--home*) ;; *-S*) say old;; esac",
        ];
        let answer =
            ask(route, script.concat(), b"").map(|answer| answer.words).unwrap_or_default();
        let path = match server {
            ServerCommand::Program(_) if answer.len() == 1 => return Diagnosis::NoServer(said),
            ServerCommand::Program(_) => answer.get(1).cloned(),
            ServerCommand::Text(_) => None,
        };
        let path = path.unwrap_or_else(|| Bytes::from(server.text()).to_string());
        let sudo = self.0.clone();
        Diagnosis::Other(match &answer[..] {
            [_, _, _old] => SudoError::OldServer(path),
            _ if status == NOT_FOUND => SudoError::NoSudo { sudo, said },
            _ => {
                let how = self.how_to_allow(answer.first().map_or("LOGIN", |login| login), &path);
                SudoError::Refused { sudo, said, how }
            }
        })
    }

    fn how_to_allow(&self, login: &str, path: &str) -> String {
        if self.0.split(|byte| b" /".contains(byte)).any(|word| word == b"doas") {
            format!("as by this line in doas.conf: permit nopass {login} cmd {path}")
        } else {
            format!("as by this line in sudoers: {login} ALL=(root) NOPASSWD: {path}")
        }
    }
}
