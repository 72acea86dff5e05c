//! What a client asks a server to do to a path, and how that turned out.

use super::account::Account;
use super::entry::{Attrs, Checksum, Digest, Kind, Mode, State, Time, Version, Xattrs};
use super::error::FileError;
use super::path::{Name, RelPath};
use super::text::Bytes;

/// One of a rule's roots, numbered in the order in which they were declared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RootId(pub u32);

impl RootId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Place {
    pub root: RootId,
    pub path: RelPath,
}

/// The client's number for a change. Changes take effect in this order where order matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChangeId(pub u32);

/// Attributes to set. What is absent is left as it is, or as it comes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Meta {
    pub mode: Option<Mode>,
    pub user: Option<Account>,
    pub group: Option<Account>,
    pub mtime: Option<Time>,
    pub xattrs: Option<Xattrs>,
}

impl Meta {
    /// What `attrs` would be once this is set.
    pub fn over(&self, attrs: &Attrs) -> Attrs {
        Attrs {
            mode: self.mode.unwrap_or(attrs.mode),
            user: self.user.unwrap_or(attrs.user),
            group: self.group.unwrap_or(attrs.group),
            xattrs: self.xattrs.clone().or_else(|| attrs.xattrs.clone()),
        }
    }

    pub fn of(state: &State) -> Self {
        Self {
            mode: Some(state.attrs.mode),
            user: Some(state.attrs.user),
            group: Some(state.attrs.group),
            mtime: Some(state.mtime),
            xattrs: state.attrs.xattrs.clone(),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Puts this here. A file's contents follow as pieces.
    Put(Kind, Meta),
    /// Puts a file here that the host has under another name, if the digest agrees.
    Reuse {
        from: Place,
        digest: Digest,
        meta: Meta,
    },
    HardLink(Place),
    /// Moves here what is at `from`, which must be as expected.
    Rename {
        from: Place,
        expect: Expect,
    },
    /// Sets attributes in place.
    Adjust(Meta),
    /// Sets the time of a directory or link where that is allowed. It counts as no change.
    Touch(Time),
    /// Removes anything but a directory that has entries.
    Remove,
    /// Gives this name to what is listed beside it under one that the host takes for the same.
    Respell(Name),
}

/// What must be at a path just before it is changed.
#[derive(Clone, Debug, PartialEq)]
pub enum Expect {
    Anything,
    Absent,
    /// These contents and attributes. A different time alone is no change.
    Version(Box<Version>),
}

/// What becomes of the version that a change displaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Displaced {
    Drop,
    /// It lost a conflict, and goes to the state directory.
    Keep,
    /// Likewise, although nothing is in dispute: what replaces it may come from an old backup.
    KeepInCase,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Change {
    pub id: ChangeId,
    pub place: Place,
    pub action: Action,
    pub expect: Expect,
    pub displaced: Displaced,
}

impl Change {
    /// A change that is made whatever the path holds.
    pub fn new(id: ChangeId, place: Place, action: Action) -> Self {
        Self { id, place, action, expect: Expect::Anything, displaced: Displaced::Drop }
    }

    /// An upper bound on the bytes that it takes in a message.
    pub fn max_encoded_len(&self) -> usize {
        let meta = |meta: &Meta| meta.xattrs.as_ref().map_or(0, Xattrs::max_encoded_len);
        let expect = |expect: &Expect| match expect {
            Expect::Version(version) => version.state.max_encoded_len(),
            _ => 0,
        };
        let action = match &self.action {
            Action::Put(Kind::Link(target), with) => target.len() + meta(with),
            Action::Put(_, with) | Action::Adjust(with) => meta(with),
            Action::Reuse { from, meta: with, .. } => from.path.len() + meta(with),
            Action::HardLink(from) => from.path.len(),
            Action::Rename { from, expect: was } => from.path.len() + expect(was),
            Action::Respell(old) => old.len(),
            Action::Touch(_) | Action::Remove => 0,
        };
        600 + self.place.path.len() + action + expect(&self.expect)
    }
}

/// A stretch of a file's contents, or their end.
#[derive(Clone, Debug, PartialEq)]
pub enum Piece {
    /// So many bytes of the frame's data.
    Data(u32),
    /// Bytes of the file that is being replaced.
    Copy {
        offset: u64,
        length: u64,
    },
    Hole(u64),
    End(Checksum),
    /// The source could not be read whole, for this reason.
    Abandon(FileError),
    /// All of a file that a thread of the same process has open.
    Lent {
        ticket: u64,
        length: u64,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub enum Op {
    Change(Change),
    /// Belongs to the last file that was put.
    Piece(Piece),
}

impl Op {
    /// The size of the file whose pieces follow, if this puts one.
    pub fn file_size(&self) -> Option<u64> {
        match self {
            Self::Change(Change { action: Action::Put(kind, _), .. }) => kind.size(),
            _ => None,
        }
    }
}

impl From<Piece> for Op {
    fn from(piece: Piece) -> Self {
        Self::Piece(piece)
    }
}

/// What a two-way client needs to know of a change that was made.
#[derive(Clone, Debug, PartialEq)]
pub struct Applied {
    pub state: Option<State>,
    /// Where the displaced version is kept.
    pub kept: Option<Bytes>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Done,
    Landed(Box<Applied>),
    /// The host's own bytes did not add up to the file: it has to be sent whole.
    Stale,
    /// The path is not as expected, and was left.
    Changed,
    /// A `prespecial` refused it, which has been told already.
    Refused,
    Failed(FileError),
}

impl From<std::io::Error> for Outcome {
    fn from(error: std::io::Error) -> Self {
        Self::Failed(error.into())
    }
}
