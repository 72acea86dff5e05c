//! Where a source lands.

use super::options::Options;
use super::pattern::Pattern;
use crate::model::{Bytes, Name, RelPath, join};

/// In a destination, the host's state directory.
pub const STATE_TILDE: &[u8] = b"~@state";

/// The top of a tree on one machine: `base`, in which links are followed, then `rest`, in which
/// they are not.
#[derive(Clone, Debug, PartialEq)]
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
