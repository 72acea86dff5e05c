//! The managed nodes and their groups, written as distfile variables.

use crate::config::distfile::read_groups;
use crate::fs::read::{self, ReadTextError};
use crate::job::{Host, HostNameError, TextError};
use crate::model::Bytes;
use std::collections::{BTreeSet, HashMap};

/// Nodes, by their positions in the list of all.
pub type Members = BTreeSet<usize>;

/// Every node that any group names, each once.
pub struct Nodes {
    /// In the order in which the file first names them.
    pub all: Vec<Host>,
    groups: HashMap<Bytes, Members>,
}

/// Why the file of node groups cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum NodesError {
    #[error(transparent)]
    Read(#[from] ReadTextError),
    #[error(transparent)]
    Syntax(#[from] TextError),
    #[error("{file}: {error}")]
    BadHost { file: Bytes, error: HostNameError },
    #[error("{file}: {} and {} are one node with two logins", .mentions[0], .mentions[1])]
    TwoLogins { file: Bytes, mentions: Box<[Host; 2]> },
}

impl Nodes {
    pub fn read(name: &Bytes) -> Result<Self, NodesError> {
        let mut nodes = Self { all: Vec::new(), groups: HashMap::new() };
        let mut positions = HashMap::new();
        for (group, words) in read_groups(&read::text(name)?)? {
            let mut members = Members::new();
            for word in words {
                let host = Host::parse(&word)
                    .map_err(|error| NodesError::BadHost { file: name.clone(), error })?;
                // A node is its host name, whichever of its mentions has the login.
                let at = *positions.entry(host.name.clone()).or_insert(nodes.all.len());
                match nodes.all.get_mut(at) {
                    None => nodes.all.push(host),
                    Some(known) if known.login.is_none() => known.login = host.login,
                    Some(known) if host.login.is_some() && host.login != known.login => {
                        let mentions = Box::new([known.clone(), host]);
                        return Err(NodesError::TwoLogins { file: name.clone(), mentions });
                    }
                    Some(_) => {}
                }
                members.insert(at);
            }
            nodes.groups.insert(group, members);
        }
        Ok(nodes)
    }

    pub fn everyone(&self) -> Members {
        (0..self.all.len()).collect()
    }

    pub fn group(&self, name: &[u8]) -> Option<&Members> {
        self.groups.get(name)
    }

    pub fn named(&self, word: &str) -> Option<usize> {
        self.all.iter().position(|host| host.answers_to(word))
    }
}
