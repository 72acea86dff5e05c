//! What a scan finds.

use super::account::{Account, Privileges, Role};
use super::error::FileError;
use super::path::{Name, RelPath};
use super::text::Bytes;
use std::fmt;
use std::sync::Arc;

/// BLAKE3 of a file's contents. Equal digests are taken for equal contents.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Digest(pub [u8; 32]);

/// XXH3-128 of a file's contents. It shows that what was written is what was read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Checksum(pub [u8; 16]);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(Rust, packed(4))]
pub struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

impl Time {
    pub fn from_nanos(nanos: i64) -> Self {
        const SECOND: i64 = 1_000_000_000;
        Self { seconds: nanos.div_euclid(SECOND), nanos: nanos.rem_euclid(SECOND) as u32 }
    }

    pub fn in_nanos(self) -> i128 {
        i128::from(self.seconds) * 1_000_000_000 + i128::from(self.nanos)
    }

    /// Whether this is `exact`, as a file system or protocol with a coarser clock would keep it.
    pub fn is_cut_of(self, exact: Self) -> bool {
        let cut = |digits| exact.nanos - exact.nanos % 10u32.pow(digits);
        self.seconds == exact.seconds && (0..=9).any(|digits| self.nanos == cut(digits))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = self.seconds;
        match jiff::Timestamp::from_second(seconds) {
            Ok(at) => at.strftime("%Y-%m-%d %H:%M:%S UTC").fmt(f),
            Err(_) => write!(f, "@{seconds}"),
        }
    }
}

/// The twelve permission bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Mode(u16);

impl Mode {
    /// All permissions for the owner.
    pub const OWNER_ALL: u32 = 0o700;
    pub const OWNER_WRITE: u32 = 0o200;
    pub const STICKY: u32 = 0o1000;
    pub const SETGID: u32 = 0o2000;
    pub const SETUID: u32 = 0o4000;

    pub const fn new(bits: u32) -> Self {
        Self((bits & 0o7777) as u16)
    }

    pub fn bits(self) -> u32 {
        u32::from(self.0) & 0o7777
    }

    /// With these bits set too.
    pub fn with(self, bits: u32) -> Self {
        Self::new(self.bits() | bits)
    }

    pub fn has(self, bits: u32) -> bool {
        self.bits() & bits == bits
    }

    /// Without setuid (for the user) or setgid (for the group).
    pub fn without_setid(self, role: Role) -> Self {
        Self(self.0 & if role == Role::User { !0o4000 } else { !0o2000 })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    File { size: u64 },
    Dir,
    Link(Box<Bytes>),
    Fifo,
    CharDevice(u32, u32),
    BlockDevice(u32, u32),
    Socket,
}

impl Kind {
    pub fn size(&self) -> Option<u64> {
        match self {
            Self::File { size } => Some(*size),
            _ => None,
        }
    }

    pub fn is_dir(&self) -> bool {
        *self == Self::Dir
    }

    pub fn is_link(&self) -> bool {
        matches!(self, Self::Link(_))
    }

    /// Whether only the `devices` option carries it.
    pub fn is_node(&self) -> bool {
        matches!(self, Self::Fifo | Self::CharDevice(..) | Self::BlockDevice(..))
    }

    /// The warning for one that is not carried.
    pub fn skipped(&self) -> String {
        format!(
            "a {} is skipped{}",
            self.noun(),
            if self.is_node() { "; -odevices sends it" } else { "" }
        )
    }

    pub fn noun(&self) -> &'static str {
        match self {
            Self::File { .. } => "file",
            Self::Dir => "directory",
            Self::Link(_) => "symbolic link",
            Self::Fifo => "fifo",
            Self::CharDevice(..) | Self::BlockDevice(..) => "device",
            Self::Socket => "socket",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AclEntry {
    pub tag: u16,
    pub account: Option<Account>,
    pub permissions: u16,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum XattrValue {
    Raw(Bytes),
    /// Parsed, so that the accounts in it go by name as owners do.
    Acl(Vec<AclEntry>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Xattr {
    pub name: Bytes,
    pub value: XattrValue,
}

/// Extended attributes, sorted by name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Xattrs(pub Arc<Vec<Xattr>>);

impl Xattrs {
    pub fn get(&self, name: &[u8]) -> Option<&Xattr> {
        self.0.iter().find(|xattr| xattr.name[..] == *name)
    }

    pub fn without(&self, name: &[u8]) -> Self {
        Self(Arc::new(self.0.iter().filter(|xattr| xattr.name[..] != *name).cloned().collect()))
    }

    /// With these too, whose names it must not have.
    pub fn with(&self, more: impl IntoIterator<Item = Xattr>) -> Self {
        let mut all: Vec<_> = self.0.iter().cloned().chain(more).collect();
        all.sort_by(|a, b| a.name.cmp(&b.name));
        Self(Arc::new(all))
    }

    /// As they are once the file has this mode, whose bits stand in three entries of its ACL too.
    pub fn under_mode(&self, mode: Mode) -> Self {
        const ACL: &[u8] = b"system.posix_acl_access";
        let (owner, group, mask, others) = (0x01, 0x04, 0x10, 0x20);
        let Some(Xattr { name, value: XattrValue::Acl(entries) }) = self.get(ACL) else {
            return self.clone();
        };
        let middle = if entries.iter().any(|entry| entry.tag == mask) { mask } else { group };
        let mut entries = entries.clone();
        for (tag, shift) in [(owner, 6), (middle, 3), (others, 0)] {
            for entry in entries.iter_mut().filter(|entry| entry.tag == tag) {
                entry.permissions = mode.0 >> shift & 7;
            }
        }
        self.without(ACL).with([Xattr { name: name.clone(), value: XattrValue::Acl(entries) }])
    }

    /// Those that a server with these privileges can set.
    pub fn within(&self, privileges: &Privileges) -> Self {
        if *privileges == Privileges::Root {
            return self.clone();
        }
        let open = |x: &&Xattr| x.name.starts_with(b"user.") || x.name.starts_with(b"system.");
        Self(Arc::new(self.0.iter().filter(open).cloned().collect()))
    }

    /// An upper bound on the bytes that they take in a message.
    pub fn max_encoded_len(&self) -> usize {
        let value = |x: &Xattr| match &x.value {
            XattrValue::Raw(bytes) => bytes.len(),
            XattrValue::Acl(entries) => entries.len() * 270,
        };
        self.0.iter().map(|x| x.name.len() + value(x) + 12).sum()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Attrs {
    pub mode: Mode,
    pub user: Account,
    pub group: Account,
    /// Absent where the scan was not asked to read them.
    pub xattrs: Option<Xattrs>,
}

impl Attrs {
    pub fn owner(&self, role: Role) -> Account {
        match role {
            Role::User => self.user,
            Role::Group => self.group,
        }
    }
}

/// Whether a later write is sure to move a file's ctime.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Age {
    /// Changed within a clock tick of being looked at: the stamp vouches for nothing.
    #[default]
    Young,
    Settled,
}

/// What identifies a file on its own machine. It is never compared across machines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    /// That of a two-way directory has its time of birth mixed in: a directory that is removed and
    /// made again often gets the same number.
    pub inode: u64,
    pub ctime: i64,
    pub device: u32,
    pub links: u16,
    pub age: Age,
}

impl Stamp {
    /// What all the names of one file share.
    pub fn identity(&self) -> (u32, u64) {
        (self.device, self.inode)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct State {
    pub kind: Kind,
    pub attrs: Attrs,
    pub mtime: Time,
    pub stamp: Stamp,
}

impl State {
    /// Whether no write is to be seen between the two looks at one path.
    pub fn looks_like(&self, other: &Self) -> bool {
        self.kind == other.kind
            && self.mtime == other.mtime
            && (self.stamp.inode, self.stamp.ctime) == (other.stamp.inode, other.stamp.ctime)
    }

    /// Whether contents that were read under this state are sure to be there `now`.
    pub fn vouches_for(&self, now: &Self) -> bool {
        self.stamp.age == Age::Settled && self.looks_like(now)
    }

    /// Whether this is the file that was seen as `earlier`, with the same size and time or longer.
    pub fn extends(&self, earlier: &Self) -> bool {
        self.stamp.inode == earlier.stamp.inode
            && (self.kind.size() > earlier.kind.size()
                || (&self.kind, self.mtime) == (&earlier.kind, earlier.mtime))
    }

    pub fn is_hard_linked(&self) -> bool {
        self.stamp.links > 1 && !self.kind.is_dir()
    }

    /// An upper bound on the bytes that it takes in a message.
    pub fn max_encoded_len(&self) -> usize {
        let target = if let Kind::Link(target) = &self.kind { target.len() } else { 0 };
        600 + target + self.attrs.xattrs.as_ref().map_or(0, Xattrs::max_encoded_len)
    }
}

/// A state whose contents are known. The digest of anything but a file is the default.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Version {
    pub state: State,
    pub digest: Digest,
}

impl Version {
    pub fn same_contents(&self, other: &Self) -> bool {
        self.state.kind == other.state.kind && self.digest == other.digest
    }
}

/// What is known of a name that exists. One that does not exist has no entry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Found {
    Present(State),
    Excepted,
    Unreadable(FileError),
}

impl Found {
    pub fn state(&self) -> Option<&State> {
        match self {
            Self::Present(state) => Some(state),
            _ => None,
        }
    }

    pub fn is_dir(&self) -> bool {
        self.state().is_some_and(|state| state.kind.is_dir())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub name: Name,
    pub found: Found,
}

/// One directory: its entries sorted by name, or why they cannot be read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listing {
    pub path: RelPath,
    pub entries: Result<Vec<Entry>, FileError>,
}

impl Listing {
    pub fn readable(&self) -> &[Entry] {
        self.entries.as_deref().unwrap_or_default()
    }

    pub fn get(&self, name: &[u8]) -> Option<&Found> {
        let entries = self.readable();
        let at = entries.binary_search_by(|entry| entry.name[..].cmp(name)).ok()?;
        Some(&entries[at].found)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_coarser_clock_is_no_difference() {
        let at = |seconds, nanos| Time { seconds, nanos };
        let exact = at(-5, 123_456_789);
        for nanos in [123_456_789, 123_456_700, 123_456_000, 120_000_000, 0] {
            assert!(at(-5, nanos).is_cut_of(exact));
        }
        assert!(!at(-5, 123_456_788).is_cut_of(exact));
        assert!(!at(-4, 0).is_cut_of(exact));
        assert!(!exact.is_cut_of(at(-5, 0)));
    }

    #[test]
    fn a_million_entries_fit_the_memory_budget() {
        assert!(size_of::<Entry>() <= 112 && size_of::<Version>() <= 120);
    }
}
