//! `[login@]host[+]`.

use crate::model::{Bytes, shown};
use std::fmt;

#[derive(Clone, Debug)]
pub struct Host {
    pub login: Option<String>,
    pub name: String,
    pub nfs: NfsCheck,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NfsCheck {
    AsTheRuleSays,
    /// The name ended in `+`.
    Off,
}

/// A word that cannot be a host.
#[derive(Debug, thiserror::Error)]
#[error("\"{}\" is not a host name: {flaw}", shown(.word))]
pub struct HostNameError {
    word: Bytes,
    flaw: HostNameFlaw,
}

#[derive(Debug, thiserror::Error)]
enum HostNameFlaw {
    #[error("it is not UTF-8")]
    NotUtf8,
    #[error("it is empty")]
    Empty,
    #[error("the remote shell would take it for an option")]
    LikeAnOption,
    #[error("it holds {0:?}")]
    Holds(char),
}

impl Host {
    pub fn parse(word: &[u8]) -> Result<Self, HostNameError> {
        let refuse = |flaw| HostNameError { word: word.into(), flaw };
        let text = str::from_utf8(word).map_err(|_| refuse(HostNameFlaw::NotUtf8))?;
        let (text, nfs) = match text.strip_suffix('+') {
            Some(text) => (text, NfsCheck::Off),
            None => (text, NfsCheck::AsTheRuleSays),
        };
        let (login, name) = text.rsplit_once('@').unwrap_or(("", text));
        if name.is_empty() {
            return Err(refuse(HostNameFlaw::Empty));
        }
        if name.starts_with('-') || login.starts_with('-') {
            return Err(refuse(HostNameFlaw::LikeAnOption));
        }
        // ssh pastes both into a ProxyCommand, which a shell reads.
        let odd = |c: &char| c.is_control() || c.is_whitespace() || "'\"`$;&|<>(){}".contains(*c);
        if let Some(c) = text.chars().find(odd) {
            return Err(refuse(HostNameFlaw::Holds(c)));
        }
        let login = (!login.is_empty()).then(|| login.to_owned());
        Ok(Self { login, name: name.to_owned(), nfs })
    }

    /// Whether `word` names this host, with or without its login.
    pub fn answers_to(&self, word: &str) -> bool {
        let word = word.strip_suffix('+').unwrap_or(word);
        word == self.name || word == self.to_string()
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.login {
            Some(login) => write!(f, "{login}@{}", self.name),
            None => f.write_str(&self.name),
        }
    }
}
