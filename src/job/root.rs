//! Where a source lands.

use super::{Flag, Options, Origin, Pattern, PreviewOrigin, Target};
use crate::tree::{Bytes, Name, RelPath, base_name, join};
use serde::{Deserialize, Serialize};

/// In a destination, the host's state directory.
pub const STATE_TILDE: &[u8] = b"~@state";

/// The top of a tree on one machine: `base`, in which links are followed, then `rest`, in which
/// they are not.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Root {
    /// May start with `~`. Empty, or any other relative name, starts at the home directory.
    pub base: Bytes,
    pub rest: RelPath,
    /// The client's name for the tree, which filters and commands go by.
    pub source: Bytes,
    pub options: Options,
    /// Each list narrows the tree to the paths in it.
    pub only: Vec<Vec<Pattern>>,
}

impl Root {
    /// The root at `path`. Its last name is not followed, unless `/` or `/.` comes after it.
    pub fn at(path: &[u8], source: Bytes, options: Options) -> Self {
        let split = memchr::memrchr(b'/', path).map_or(0, |slash| slash + 1);
        let (base, rest) = match Name::new(&path[split..]) {
            Ok(name) if split > 0 || !path.starts_with(b"~") => {
                (&path[..split], RelPath::ROOT.child(&name))
            }
            _ => (path, RelPath::ROOT),
        };
        Self { base: base.into(), rest, source, options, only: Vec::new() }
    }

    /// The root at `rest` within the directory `base`.
    pub fn within(base: &[u8], rest: RelPath, source: Bytes, options: Options) -> Self {
        Self { base: base.into(), rest, source, options, only: Vec::new() }
    }

    /// The name of `path` on the machine that has this root.
    pub fn name(&self, path: &RelPath) -> Bytes {
        let tail = self.rest.join(path);
        let base = match self.base.strip_suffix(b"/.") {
            Some(base) if !tail.is_empty() => &self.base[..=base.len()],
            _ => &self.base,
        };
        join(base, &tail).into()
    }

    /// The client's name for `path`.
    pub fn source_name(&self, path: &RelPath) -> Bytes {
        join(&self.source, path).into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Landing {
    /// The destination is the source under another name.
    Renamed,
    /// The source keeps its name, within the destination if there is one.
    Named,
}

impl Target {
    /// `source` is `written` with its `~` expanded.
    pub fn new(
        written: Bytes,
        source: Bytes,
        destination: Option<Bytes>,
        landing: Landing,
        options: Options,
    ) -> Result<Self, String> {
        let within = |base: &[u8], rest: &[u8]| match RelPath::lenient(rest) {
            Ok(rest) => Ok(Root::within(base, rest, source.clone(), options)),
            Err(_) => {
                Err(format!("{written} would land outside the destination; name it without .."))
            }
        };
        let (root, landing) = match &destination {
            None => {
                let end = written.iter().rposition(|&byte| byte != b'/').map_or(1, |last| last + 1);
                // `link/` names the directory behind the link, on the host as here.
                let name = if source.ends_with(b"/") { &written } else { &written[..end] };
                (Root::at(name, source.clone(), options), Landing::Named)
            }
            Some(base) if options.has(Flag::Whole) => {
                let home = if written.starts_with(b"~") {
                    memchr::memchr(b'/', &written).unwrap_or(written.len())
                } else {
                    0
                };
                (within(base, &written[home..])?, Landing::Named)
            }
            Some(name) if landing == Landing::Renamed => {
                (Root::at(name, source.clone(), options), landing)
            }
            Some(base) => (within(base, base_name(&source))?, landing),
        };
        let (origin, preview) = (Origin::Named, PreviewOrigin::CommandLine);
        Ok(Self { written, destination, landing, origin, preview, root })
    }
}
