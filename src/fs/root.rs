//! A root, resolved on this machine.

use super::{machine, state_dir};
use crate::job::{Flag, Options, Root, STATE_TILDE};
use crate::model::{Bytes, RelPath, Role, cause, join, lock, tidy};
use crate::sys::{self, Cancel, Heartbeat, Links};
use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex};

/// A path in two parts: links are followed in the anchor and, but for a source with `follow`,
/// never after it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct AnchoredPath {
    pub anchor: Arc<Bytes>,
    pub path: RelPath,
    pub links: Links,
}

impl AnchoredPath {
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

/// The links that a rule follows, in the order in which they were met, each with its target.
pub type FollowedLinks = Arc<Mutex<Vec<(AnchoredPath, AnchoredPath)>>>;

/// Why a root has no place on this machine.
#[derive(Debug, thiserror::Error)]
pub enum RootError {
    #[error("{name}: outside {confinement}, to which this server is confined (rdistd --root)")]
    Outside { name: Bytes, confinement: Bytes },
    #[error("{0}: a confined server (rdistd --root) follows no symbolic link")]
    LinkInConfinement(Bytes),
    #[error("{0}: {why}", why = cause(.1))]
    Io(Bytes, io::Error),
    #[error("{0}: a confined server (rdistd --root) refuses keepdirlinks")]
    KeepDirLinksInConfinement(Bytes),
    #[error("a rule has more than two million roots")]
    TooMany,
}

/// The directory outside which a server touches nothing.
#[derive(Clone, Debug, Default)]
pub struct Confinement(Option<[Bytes; 2]>);

impl Confinement {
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
        self.anchor(path, &RelPath::ROOT).is_some()
    }

    /// Nothing if the path is outside. The anchor is the confining directory itself, so that no
    /// link leads out.
    fn anchor(&self, base: &[u8], rest: &RelPath) -> Option<AnchoredPath> {
        let Some(names @ [real, _]) = &self.0 else {
            return Some(AnchoredPath {
                anchor: Arc::new(base.into()),
                path: rest.clone(),
                links: Links::Refuse,
            });
        };
        let whole = RelPath::lenient(&join(base, rest)).ok()?;
        let path = names.iter().find_map(|name| whole.beneath(&RelPath::lenient(name).ok()?))?;
        Some(AnchoredPath { anchor: Arc::new(real.clone()), path, links: Links::Refuse })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum WritePolicy {
    #[default]
    Allowed,
    Refused,
}

/// How one session gets at files: how far it may reach, and what it shows its progress by.
#[derive(Clone, Debug, Default)]
pub struct Access {
    pub confinement: Confinement,
    pub writes: WritePolicy,
    pub heartbeat: Heartbeat,
}

/// A root with its place on this machine. It belongs to one session.
#[derive(Debug)]
pub struct ResolvedRoot {
    pub heartbeat: Heartbeat,
    /// With the `~` of its base expanded.
    pub root: Root,
    top: AnchoredPath,
    pub followed: FollowedLinks,
}

impl ResolvedRoot {
    /// A destination, whose relative names start at the home directory.
    pub fn destination(
        root: &Root,
        Access { confinement, heartbeat, .. }: &Access,
    ) -> Result<Self, RootError> {
        let name = || root.name(&RelPath::ROOT);
        let base = expand_tilde(&root.base).map_err(|error| RootError::Io(name(), error))?;
        let absolute =
            if base.starts_with(b"/") { base.to_vec() } else { join(machine::home(), &base) };
        let top = confinement.anchor(&tidy(&absolute), &root.rest).ok_or_else(|| {
            let [real, _] = confinement.0.clone().unwrap_or_default();
            RootError::Outside { name: name(), confinement: real }
        })?;
        // In a confinement, `link/.` can be neither followed nor taken for the link itself.
        if root.rest.is_empty() && !top.path.is_empty() && top.full().as_path().is_symlink() {
            return Err(RootError::LinkInConfinement(name()));
        }
        if confinement.is_up() && root.options.has(Flag::KeepDirLinks) {
            return Err(RootError::KeepDirLinksInConfinement(name()));
        }
        if root.base.starts_with(STATE_TILDE) && !root.options.has(Flag::Verify) {
            state_dir::folder("").map_err(|error| RootError::Io(name(), error))?;
        }
        let (heartbeat, followed) = (heartbeat.clone(), FollowedLinks::default());
        Ok(Self { root: Root { base, ..root.clone() }, top, heartbeat, followed })
    }

    /// The client's side of `root`, whose relative names start at the working directory.
    pub fn source(root: &Root, cancel: &Cancel) -> Self {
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
        Self {
            top: AnchoredPath { anchor, path: root.rest.clone(), links },
            root,
            heartbeat: Heartbeat::new(cancel),
            followed: FollowedLinks::default(),
        }
    }

    /// A root that this session works on besides this one, and that needs no confinement.
    pub fn beside(&self, root: &Root) -> io::Result<Self> {
        let access = Access { heartbeat: self.heartbeat.clone(), ..Access::default() };
        Self::destination(root, &access).map_err(io::Error::other)
    }

    pub fn full_name(&self) -> Bytes {
        self.top.full()
    }

    pub fn options(&self) -> &Options {
        &self.root.options
    }

    pub fn anchor(&self, path: &RelPath) -> AnchoredPath {
        let mut anchored = self.top.with_path(self.top.path.join(path));
        if self.options().has(Flag::KeepDirLinks) {
            for (link, target) in lock(&self.followed).iter() {
                if let Some(rest) =
                    anchored.path.beneath(&link.path).filter(|_| anchored.anchor == link.anchor)
                {
                    anchored = target.with_path(target.path.join(&rest));
                }
            }
        }
        anchored
    }

    /// From now on `path` stands for `target`, which is a path from `/`.
    pub fn follow(&self, path: &RelPath, target: RelPath) {
        let target =
            AnchoredPath { anchor: Arc::new("/".into()), path: target, links: Links::Refuse };
        let link = self.anchor(path);
        lock(&self.followed).push((link, target));
    }

    /// A root and a path that reach `path` in a later session too, which follows no link.
    pub fn without_links(&self, path: &RelPath) -> (Root, RelPath) {
        let is_followed = |path: &RelPath| match path.parent().zip(path.name()) {
            Some((dir, name)) => self.anchor(path).path != self.anchor(&dir).path.child(&name),
            None => self.anchor(path) != self.top,
        };
        let mut lineage = std::iter::successors(Some(path.clone()), RelPath::parent);
        let Some(link) =
            self.options().has(Flag::KeepDirLinks).then(|| lineage.find(is_followed)).flatten()
        else {
            return (Root { only: Vec::new(), ..self.root.clone() }, path.clone());
        };
        let root = Root::within(
            b"/",
            self.anchor(&link).path,
            self.root.source_name(&link),
            *self.options(),
        );
        (root, path.beneath(&link).unwrap_or_default())
    }
}

/// A path beneath a root, resolved.
#[derive(Clone)]
pub struct ResolvedPath {
    pub tree: Arc<ResolvedRoot>,
    pub path: RelPath,
    pub anchored: AnchoredPath,
}

impl ResolvedPath {
    pub fn new(tree: Arc<ResolvedRoot>, path: RelPath) -> Self {
        Self { anchored: tree.anchor(&path), tree, path }
    }

    pub fn name(&self) -> Bytes {
        self.tree.root.name(&self.path)
    }

    /// The directory that holds it, if that is within the root.
    pub fn parent(&self) -> Option<Self> {
        Some(Self::new(self.tree.clone(), self.path.parent()?))
    }
}

/// Replaces a leading `~` or `~user`.
pub fn expand_tilde(path: &[u8]) -> io::Result<Bytes> {
    if !path.starts_with(b"~") {
        return Ok(path.into());
    }
    let (tilde, rest) = path.split_at(memchr::memchr(b'/', path).unwrap_or(path.len()));
    let name = Bytes::from(&tilde[1..]);
    let dir = match tilde {
        b"~" => machine::home().clone(),
        STATE_TILDE => state_dir::path().into(),
        _ => match sys::account_by_name(Role::User, &name) {
            Some(user) => user.home,
            None => return Err(io::Error::other(format!("there is no user {name}"))),
        },
    };
    let dir = if rest.is_empty() { &dir } else { dir.strip_suffix(b"/").unwrap_or(&dir) };
    Ok([dir, rest].concat().into())
}
