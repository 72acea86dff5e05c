//! `--hosts VAR=FILE`: a variable from a list that has a host or a range of hosts on each line.

use super::variables::Variables;
use crate::fs::read::{self, ReadTextError};
use crate::job::{
    Host, HostNameError, Mistake, SyntaxError, Text, TextError, check_expansion, expand_host_ranges,
};
use crate::model::Bytes;
use std::collections::HashSet;

/// Why a `--hosts` sets no variable.
#[derive(Debug, thiserror::Error)]
pub enum HostListError {
    #[error("--hosts {0}: expected VARIABLE=FILE, or VARIABLE=- for standard input")]
    BadArgument(Bytes),
    #[error("{0} is set by both -d and --hosts")]
    AlsoDefined(Bytes),
    #[error("{0}: the list has no hosts")]
    Empty(Bytes),
    #[error(transparent)]
    Unreadable(#[from] ReadTextError),
    #[error(transparent)]
    Malformed(#[from] TextError),
}

/// What can be wrong with one line of a list.
#[derive(Debug, thiserror::Error)]
enum HostListMistake {
    #[error("more than a host on this line")]
    SeveralWords,
    #[error("a section heading")]
    Section,
    #[error("{0:?} cannot be in a host name")]
    OddCharacter(char),
    #[error(transparent)]
    BadHost(HostNameError),
}

impl Mistake for HostListMistake {
    fn hint(&self) -> Option<String> {
        Some(match self {
            Self::Section => "give each group a list of its own".into(),
            _ => "a line has one host or range, as in web[01-12]; # opens a comment".into(),
        })
    }
}

/// One argument of `--hosts`.
pub struct HostListSource {
    variable: Bytes,
    file: Bytes,
}

impl HostListSource {
    pub fn parse(argument: &Bytes) -> Result<Self, HostListError> {
        match memchr::memchr(b'=', argument) {
            Some(equals) if equals > 0 && equals + 1 < argument.len() => Ok(Self {
                variable: argument[..equals].into(),
                file: argument[equals + 1..].into(),
            }),
            _ => Err(HostListError::BadArgument(argument.clone())),
        }
    }

    pub fn is_standard_input(&self) -> bool {
        &self.file[..] == b"-"
    }
}

/// Sets each variable to the hosts of its list, or of all its lists if it has several.
pub fn read_host_lists(
    sources: &[HostListSource],
    variables: &mut Variables,
) -> Result<(), HostListError> {
    let mut lists = Vec::<(&Bytes, HostList)>::new();
    for HostListSource { variable, file } in sources {
        let place = lists.iter().position(|(name, _)| *name == variable).unwrap_or_else(|| {
            lists.push((variable, HostList::default()));
            lists.len() - 1
        });
        // No shell expands the `~` in `VAR=~/file` after an option.
        let file = crate::fs::expand_tilde(file).unwrap_or_else(|_| file.clone());
        let (text, list) = (read::text(&file)?, &mut lists[place].1);
        let before = list.count;
        list.read(&text).map_err(|error| text.explain(error))?;
        if list.count == before {
            return Err(HostListError::Empty(text.name));
        }
    }
    for (variable, list) in lists {
        if !variables.give(variable, list.hosts) {
            return Err(HostListError::AlsoDefined(variable.clone()));
        }
    }
    Ok(())
}

#[derive(Default)]
struct HostList {
    /// Each once, in the order in which they first come.
    hosts: Vec<Bytes>,
    seen: HashSet<Bytes>,
    /// The names so far and their bytes, repeated ones included. The limits go by these.
    count: usize,
    bytes: usize,
}

impl HostList {
    fn read(&mut self, text: &Text) -> Result<(), SyntaxError> {
        let mut start = 0;
        for line in text.bytes.split(|&byte| byte == b'\n') {
            let words = &line[..memchr::memchr(b'#', line).unwrap_or(line.len())];
            let indent = words.len() - words.trim_ascii_start().len();
            if indent < words.len() {
                self.add(words.trim_ascii(), start + indent)?;
            }
            start += line.len() + 1;
        }
        Ok(())
    }

    fn add(&mut self, word: &[u8], at: usize) -> Result<(), SyntaxError> {
        if let Some(space) = word.iter().position(u8::is_ascii_whitespace) {
            let next = word.len() - word[space..].trim_ascii_start().len();
            return Err(SyntaxError::new(at + next, HostListMistake::SeveralWords));
        }
        let names = expand_host_ranges(word).map_err(|why| SyntaxError::new(at, why))?;
        self.count += names.len();
        self.bytes += names.iter().map(Vec::len).sum::<usize>();
        check_expansion(self.count, self.bytes).map_err(|why| SyntaxError::new(at, why))?;
        for name in names {
            check_name(&name).map_err(|mistake| {
                let place = match mistake {
                    HostListMistake::OddCharacter(c) => {
                        String::from_utf8_lossy(word).rfind(c).filter(|place| *place < word.len())
                    }
                    _ => None,
                };
                SyntaxError::new(at + place.unwrap_or(0), mistake)
            })?;
            if self.seen.insert(name.clone().into()) {
                self.hosts.push(name.into());
            }
        }
        Ok(())
    }
}

/// A list is stricter than a distfile, since what it holds by mistake is often the output of a
/// program, a row of a table, or an inventory in another format.
fn check_name(name: &[u8]) -> Result<(), HostListMistake> {
    let host = Host::parse(name).map_err(|error| match name {
        [b'[', .., b']'] => HostListMistake::Section,
        _ => HostListMistake::BadHost(error),
    })?;
    let is_address = crate::job::ipv6_address(&host.name).is_some();
    let is_plain = |c: &char| c.is_alphanumeric() || "._-%".contains(*c) || is_address;
    let in_login = host.login.iter().flat_map(|login| login.chars()).find(|c| ",\\".contains(*c));
    match host.name.chars().find(|c| !is_plain(c)).or(in_login) {
        Some(c) => Err(HostListMistake::OddCharacter(c)),
        None => Ok(()),
    }
}
