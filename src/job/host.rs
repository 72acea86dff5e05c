//! `[login@]host[+]`, where the host may be an IPv6 address in brackets.

use crate::model::{Bytes, shown};
use std::fmt;
use std::net::Ipv6Addr;

#[derive(Clone, Debug)]
pub struct Host {
    pub login: Option<String>,
    /// As a remote shell takes it, so an address has no brackets.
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
    #[error("its brackets must hold an IPv6 address, and end the name")]
    Brackets,
}

/// The address that `name` is, less any `%zone`.
pub fn ipv6_address(name: &str) -> Option<Ipv6Addr> {
    let (address, zone) = name.split_once('%').unwrap_or((name, ""));
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    address.parse().ok().filter(|_| zone.chars().all(is_plain))
}

/// The length of the `[address]` that `text` starts with, if it does. Its colons separate nothing.
pub fn bracketed_address_len(text: &[u8]) -> Option<usize> {
    // The bound keeps a text of many brackets from being searched to its end for each.
    const LONGEST: usize = 80;
    let rest = text.strip_prefix(b"[")?;
    let end = rest.iter().take(LONGEST).position(|&byte| byte == b']')?;
    ipv6_address(str::from_utf8(&rest[..end]).ok()?).map(|_| end + 2)
}

/// Splits `host:path` at the first colon that is not within an address.
pub fn split_host(word: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut at = 0;
    while *word.get(at)? != b':' {
        at += bracketed_address_len(&word[at..]).unwrap_or(1);
    }
    Some((&word[..at], &word[at + 1..]))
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
        let name = match bracketed_address_len(name.as_bytes()) {
            Some(len) if len == name.len() => &name[1..len - 1],
            _ if name.starts_with('[') => return Err(refuse(HostNameFlaw::Brackets)),
            _ => name,
        };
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
        Self::parse(word.as_bytes()).is_ok_and(|named| {
            named.name == self.name && (named.login.is_none() || named.login == self.login)
        })
    }

    /// The host as it is written before the colon of `host:path`.
    pub fn bracketed(&self) -> String {
        match ipv6_address(&self.name) {
            Some(_) => Self { name: format!("[{}]", self.name), ..self.clone() }.to_string(),
            None => self.to_string(),
        }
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
