//! Version 1 of paths, entries and changes.

use super::layout::{Layout, layouts, own_layout};
use crate::model::{
    Account, AclEntry, Action, Age, Applied, Attrs, Bytes, Capabilities, Change, ChangeId,
    Checksum, Digest, DirIdentity, Displaced, Entry, Expect, FileError, Found, Kind, Location,
    Losses, Meta, Mode, Mount, Name, Op, Outcome, Piece, Place, Privileges, RelPath, Role, RootId,
    Side, Stamp, State, Time, TimeRange, Version, Volume, Xattr, XattrValue, Xattrs,
};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::sync::Arc;

// These check what they read, and are a plain string of bytes or a number.
own_layout!(Bytes, Name, RelPath, Account);

layouts! {
    enum Role { User, Group }
    enum Privileges { Root, Only(Vec<(Role, Account)>) }
    struct RootId(u32);
    struct Place { root: RootId, path: RelPath }
    struct ChangeId(u32);
    struct Meta {
        mode: Option<Mode>,
        user: Option<Account>,
        group: Option<Account>,
        mtime: Option<Time>,
        xattrs: Option<Xattrs>,
    }
    enum Action {
        Put(Kind, Meta),
        Reuse { from: Place, digest: Digest, meta: Meta },
        HardLink(Place),
        Rename { from: Place, expect: Expect },
        Adjust(Meta),
        Touch(Time),
        Remove,
        Respell(Name),
    }
    enum Expect { Anything, Absent, Version(Box<Version>) }
    struct Change {
        id: ChangeId,
        place: Place,
        action: Action,
        expect: Expect,
        displaced: Displaced,
    }
    enum Piece {
        Data(u32),
        Copy { offset: u64, length: u64 },
        Hole(u64),
        End(Checksum),
        Abandon(FileError),
        Lent { ticket: u64, length: u64 },
    }
    enum Op { Change(Change), Piece(Piece) }
    struct Applied { state: Option<State>, kept: Option<Bytes> }
    enum Outcome { Done, Landed(Box<Applied>), Stale, Changed, Refused, Failed(FileError) }

    enum Kind {
        File { size: u64 },
        Dir,
        Link(Box<Bytes>),
        Fifo,
        CharDevice(u32, u32),
        BlockDevice(u32, u32),
        Socket,
    }
    struct AclEntry { tag: u16, account: Option<Account>, permissions: u16 }
    enum XattrValue { Raw(Bytes), Acl(Vec<AclEntry>) }
    struct Xattr { name: Bytes, value: XattrValue }
    struct Xattrs(Arc<Vec<Xattr>>);
    struct Attrs { mode: Mode, user: Account, group: Account, xattrs: Option<Xattrs> }
    enum Age { Young, Settled }
    struct Stamp { inode: u64, ctime: i64, device: u32, links: u16, age: Age }
    struct State { kind: Kind, attrs: Attrs, mtime: Time, stamp: Stamp }
    struct Version { state: State, digest: Digest }
    enum Found { Present(State), Excepted, Unreadable(FileError) }
    struct Entry { name: Name, found: Found }
    struct DirIdentity { inode: u64, birth: Option<u64> }
    struct Mount { point: Bytes, top: DirIdentity }
    struct Location {
        machine: [u8; 16],
        boot: Option<[u8; 16]>,
        device: u64,
        dir: DirIdentity,
        name: Bytes,
        path: Bytes,
    }
    enum Side { Here, There }
    struct Losses(u32);
    struct TimeRange { step: u32, earliest: i64, latest: i64 }
    struct Capabilities {
        lacks: Losses,
        modes: Mode,
        only_user: Option<Account>,
        only_group: Option<Account>,
        times: TimeRange,
    }
    struct Volume { mount: u64, keeps: Capabilities }
}

impl Layout for Digest {
    fn write<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_bytes(&self.0)
    }

    fn read<'de, D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        serde_bytes::deserialize(input).map(Self)
    }
}

impl Layout for Checksum {
    fn write<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_bytes(&self.0)
    }

    fn read<'de, D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        serde_bytes::deserialize(input).map(Self)
    }
}

impl Layout for Time {
    fn write<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let Self { seconds, nanos } = *self;
        (seconds, nanos).serialize(out)
    }

    fn read<'de, D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        <(i64, u32)>::deserialize(input).map(|(seconds, nanos)| Self { seconds, nanos })
    }
}

/// Version 1 has no field for the class of an error. Its text ends with the system's description
/// of the error number, in the C locale, and the class is restored from that here and nowhere else.
impl Layout for FileError {
    fn write<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(self.text())
    }

    fn read<'de, D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        const DENIALS: [&str; 3] =
            ["Permission denied", "Operation not permitted", "Read-only file system"];
        let text = Box::<str>::deserialize(input)?;
        let is_denial = DENIALS.iter().any(|ending| text.ends_with(ending));
        Ok(if is_denial { Self::Denied(text) } else { Self::Other(text) })
    }
}

impl Layout for Mode {
    fn write<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_u16(self.bits() as u16)
    }

    fn read<'de, D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        u16::deserialize(input).map(|bits| Self::new(bits.into()))
    }
}

/// Why a version is kept is the client's own business.
#[derive(Serialize, Deserialize)]
enum DisplacedV1 {
    Drop,
    Keep,
}

impl Layout for Displaced {
    fn write<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Drop => DisplacedV1::Drop.serialize(out),
            Self::Keep | Self::KeepInCase => DisplacedV1::Keep.serialize(out),
        }
    }

    fn read<'de, D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Ok(match DisplacedV1::deserialize(input)? {
            DisplacedV1::Drop => Self::Drop,
            DisplacedV1::Keep => Self::Keep,
        })
    }
}
