//! A root, resolved on this machine.

use super::{machine, state};
use crate::job::{Flag, Options, Root, STATE_TILDE};
use crate::tree::{Bytes, RelPath, cause, join, tidy};
use rustix::fs::{Mode, OFlags};
use std::io;
use std::path::Path;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Links {
    Follow,
    Refuse,
}

/// A path in two parts: links are followed in the anchor and, but for a source with `follow`,
/// never after it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Spot {
    pub anchor: Arc<Bytes>,
    pub path: RelPath,
    pub links: Links,
}

impl Spot {
    pub fn with_path(&self, path: RelPath) -> Self {
        Self { anchor: self.anchor.clone(), path, links: self.links }
    }

    pub fn parent(&self) -> Option<Self> {
        Some(self.with_path(self.path.parent()?))
    }

    pub fn full(&self) -> Bytes {
        join(&self.anchor, &self.path).into()
    }
}

/// The directory outside which a server touches nothing.
#[derive(Clone, Debug, Default)]
pub struct Fence(Option<[Bytes; 2]>);

impl Fence {
    pub fn around(dir: &Path) -> io::Result<Self> {
        let real = dir.canonicalize()?;
        std::fs::read_dir(&real)?;
        let given = Bytes::from(std::path::absolute(dir)?);
        Ok(Self(Some([real.into(), tidy(&given).into()])))
    }

    pub fn is_up(&self) -> bool {
        self.0.is_some()
    }

    /// Whether an absolute name lies within.
    pub fn admits(&self, path: &[u8]) -> bool {
        self.spot(path, &RelPath::ROOT).is_ok()
    }

    /// Within a fence the anchor is the fenced directory itself, so that no link leads out.
    fn spot(&self, base: &[u8], rest: &RelPath) -> Result<Spot, String> {
        let Some(names @ [real, _]) = &self.0 else {
            return Ok(Spot {
                anchor: Arc::new(base.into()),
                path: rest.clone(),
                links: Links::Refuse,
            });
        };
        let whole = RelPath::lenient(&join(base, rest)).ok();
        let within = |name: &Bytes| whole.as_ref()?.beneath(&RelPath::lenient(name).ok()?);
        match names.iter().find_map(within) {
            Some(path) => Ok(Spot { anchor: Arc::new(real.clone()), path, links: Links::Refuse }),
            None => {
                Err(format!("outside {real}, to which this server is confined (rdistd --root)"))
            }
        }
    }
}

#[derive(Debug)]
pub struct Site {
    /// With the `~` of its base expanded.
    pub root: Root,
    top: Spot,
}

impl Site {
    /// A destination, whose relative names start at the home directory.
    pub fn destination(root: &Root, fence: &Fence) -> Result<Self, String> {
        let failed = |why: String| format!("{}: {why}", root.name(&RelPath::ROOT));
        let base = machine::expand_tilde(&root.base).map_err(|error| failed(cause(&error)))?;
        let absolute =
            if base.starts_with(b"/") { base.to_vec() } else { join(machine::home(), &base) };
        let top = fence.spot(&tidy(&absolute), &root.rest).map_err(failed)?;
        // Within a fence, `link/.` can be neither followed nor taken for the link itself.
        if root.rest.is_empty() && !top.path.is_empty() && top.full().as_path().is_symlink() {
            return Err(failed(
                "a confined server (rdistd --root) follows no symbolic link".into(),
            ));
        }
        if root.base.starts_with(STATE_TILDE) && !root.options.has(Flag::Verify) {
            state::dir("").map_err(|error| failed(cause(&error)))?;
        }
        Ok(Self { root: Root { base, ..root.clone() }, top })
    }

    /// The client's side of `root`, whose relative names start at the working directory.
    pub fn source(root: &Root) -> Self {
        use Flag::*;
        let options = root.options.without(ChkNfs).without(ChkReadOnly);
        let path = if root.source.starts_with(b"~") {
            [b"./", &root.source[..]].concat()
        } else {
            root.source.to_vec()
        };
        let root =
            Root { only: root.only.clone(), ..Root::at(&path, root.source.clone(), options) };
        let anchor = Arc::new(if root.base.is_empty() { ".".into() } else { root.base.clone() });
        let links = if options.has(Follow) { Links::Follow } else { Links::Refuse };
        Self { top: Spot { anchor, path: root.rest.clone(), links }, root }
    }

    /// Opens the root as a log file, emptied as rdist 6 has it.
    pub fn open_log(&self, fence: &Fence) -> io::Result<std::fs::File> {
        let mut flags =
            OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC | OFlags::APPEND | OFlags::CLOEXEC;
        flags.set(OFlags::NOFOLLOW, fence.is_up());
        let mut cursor = super::Cursor::default();
        let (dir, name) = cursor.parent(&self.top)?;
        Ok(rustix::fs::openat(dir, name, flags, Mode::from_raw_mode(0o666))?.into())
    }

    pub fn full_name(&self) -> Bytes {
        self.top.full()
    }

    pub fn options(&self) -> &Options {
        &self.root.options
    }

    pub fn spot(&self, path: &RelPath) -> Spot {
        self.top.with_path(self.top.path.join(path))
    }
}
