//! `[login@]host[+]`.

use crate::model::shown;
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

impl Host {
    pub fn parse(word: &[u8]) -> Result<Self, String> {
        let refuse = |why: &str| format!("\"{}\" is not a host name: {why}", shown(word));
        let text = str::from_utf8(word).map_err(|_| refuse("it is not UTF-8"))?;
        let (text, nfs) = match text.strip_suffix('+') {
            Some(text) => (text, NfsCheck::Off),
            None => (text, NfsCheck::AsTheRuleSays),
        };
        let (login, name) = text.rsplit_once('@').unwrap_or(("", text));
        if name.is_empty() {
            return Err(refuse("it is empty"));
        }
        if name.starts_with('-') || login.starts_with('-') {
            return Err(refuse("the remote shell would take it for an option"));
        }
        // ssh pastes both into a ProxyCommand, which a shell reads.
        let odd = |c: &char| c.is_control() || c.is_whitespace() || "'\"`$;&|<>(){}".contains(*c);
        if let Some(c) = text.chars().find(odd) {
            return Err(refuse(&format!("it holds {c:?}")));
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
