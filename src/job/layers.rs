//! `-olayers`: directories that are laid over each other, and the names that a rule gives in them.

use super::filter::Exceptions;
use super::pattern::{PathSet, Pattern};
use crate::model::{Bytes, join, tidy};

/// In a layer, the name of the host.
const HOST_MARK: &[u8] = b"%h";

/// The sources of one `install`, the lowest first.
#[derive(Clone, Debug)]
pub struct Layers {
    pub list: Vec<Layer>,
    /// The rule's, once it has been made for one host. They go by the name of each layer, which a
    /// server does not know, so the client applies them to both sides.
    pub exceptions: Exceptions,
}

#[derive(Clone, Debug)]
pub struct Layer {
    /// As the distfile has it, and with `~` expanded.
    pub written: Bytes,
    pub local: Bytes,
    pub sharing: LayerSharing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LayerSharing {
    /// One scan serves all hosts.
    Common,
    /// All hosts have the directory, but an `except` with `%h` reaches into it.
    FilteredPerHost,
    /// Its name has `%h`. Only such a layer may be absent.
    PerHost,
}

/// `text` with `host` for each `%h`.
fn replace_mark(text: &[u8], host: &[u8]) -> Bytes {
    let (mut result, mut start) = (Vec::new(), 0);
    for at in memchr::memmem::find_iter(text, HOST_MARK) {
        result.extend([&text[start..at], host].concat());
        start = at + HOST_MARK.len();
    }
    [&result[..], &text[start..]].concat().into()
}

impl Pattern {
    /// Where the pattern has a `%h` that no backslash quotes.
    fn host_marks(&self) -> impl Iterator<Item = usize> {
        memchr::memmem::find_iter(&self.0, HOST_MARK).filter(|at| {
            self.0[..*at].iter().rev().take_while(|byte| **byte == b'\\').count() % 2 == 0
        })
    }

    pub fn has_host_mark(&self) -> bool {
        self.host_marks().next().is_some()
    }

    fn with_host(&self, host: &Self) -> Self {
        if self.has_host_mark() { Self(replace_mark(&self.0, &host.0)) } else { self.clone() }
    }
}

impl Layer {
    pub fn for_host(&self, host: &str) -> Self {
        let name = |text: &Bytes| match self.sharing {
            LayerSharing::PerHost => replace_mark(text, host.as_bytes()),
            _ => text.clone(),
        };
        Self { written: name(&self.written), local: name(&self.local), sharing: self.sharing }
    }
}

impl Layers {
    pub fn for_host(&self, host: &str, exceptions: &Exceptions) -> Self {
        let marked = exceptions.paths.iter().filter(|pattern| pattern.has_host_mark());
        let for_any_host: Vec<_> =
            marked.map(|name| name.with_host(&Pattern("*".into()))).collect();
        let for_any_host = PathSet::new(&for_any_host);
        let mut list: Vec<_> = self.list.iter().map(|layer| layer.for_host(host)).collect();
        for layer in list.iter_mut().filter(|layer| layer.sharing == LayerSharing::Common) {
            let dir = tidy(&layer.local);
            let is_working_dir = dir.is_empty() && !for_any_host.is_empty();
            if is_working_dir || for_any_host.leads_on(&dir) || for_any_host.holds(&dir) {
                layer.sharing = LayerSharing::FilteredPerHost;
            }
        }
        let host = Pattern::exact(host.as_bytes());
        let paths = exceptions.paths.iter().map(|pattern| pattern.with_host(&host)).collect();
        Self { list, exceptions: Exceptions { paths, ..exceptions.clone() } }
    }

    /// A command's name within one layer stands for that path of the tree, whichever layer it comes
    /// from. Returns the name for this host and, if it is a layer or lies in one, the same in each.
    pub fn in_every_layer(&self, name: &Pattern, host: &str) -> Vec<Pattern> {
        let name = name.with_host(&Pattern::exact(host.as_bytes()));
        let text = tidy(&name.0);
        let (parts, components) = (
            text.split(|&byte| byte == b'/').collect::<Vec<_>>(),
            Pattern(text[..].into()).components(),
        );
        let mut names = vec![name];
        for layer in &self.list {
            let dir = tidy(&layer.local);
            let dirs: Vec<_> =
                dir.split(|&byte| byte == b'/').filter(|_| !dir.is_empty()).collect();
            let agrees = components.iter().zip(&dirs).all(|(part, name)| part.matches(name));
            if agrees
                && parts.len() >= dirs.len()
                && dir.starts_with(b"/") == text.starts_with(b"/")
            {
                let path = parts[dirs.len()..].join(&b'/');
                let within =
                    |layer: &Layer| Pattern(join(&Pattern::exact(&layer.local).0, &path).into());
                names.extend(self.list.iter().map(within));
            }
        }
        names
    }
}
