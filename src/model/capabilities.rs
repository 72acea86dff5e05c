//! What a file system, and the account that writes to it, can keep of a file.

use super::account::{Account, Role};
use super::change::{Place, RootId};
use super::entry::{Attrs, Kind, Mode, State, Time, Xattrs};
use super::path::RelPath;
use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

/// Something about a file, other than its contents, that a host may be unable to keep. A loss's
/// position is its bit on the wire, so a new one goes at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    Owners,
    Groups,
    Modes,
    Setuid,
    Setgid,
    Times,
    FineTimes,
    SymbolicLinks,
    HardLinks,
    UserAttributes,
    Acls,
    FileCapabilities,
    PrivilegedAttributes,
    SecurityLabels,
}

const LOSS_NAMES: [(Loss, &str); 13] = [
    (Loss::Owners, "owners"),
    (Loss::Groups, "groups"),
    (Loss::Modes, "modes"),
    (Loss::Setuid, "setuid bits"),
    (Loss::Setgid, "setgid bits"),
    (Loss::Times, "times"),
    (Loss::FineTimes, "exact times"),
    (Loss::SymbolicLinks, "symbolic links (left out)"),
    (Loss::HardLinks, "hard links (sent as copies)"),
    (Loss::UserAttributes, "extended attributes"),
    (Loss::Acls, "ACLs"),
    (Loss::FileCapabilities, "file capabilities"),
    (Loss::PrivilegedAttributes, "trusted and security attributes"),
];

pub const SELINUX_LABEL: &[u8] = b"security.selinux";
pub const FILE_CAPABILITIES: &[u8] = b"security.capability";

impl Loss {
    pub fn of_owner(role: Role) -> Self {
        if role == Role::User { Self::Owners } else { Self::Groups }
    }

    pub fn of_attribute(name: &[u8]) -> Self {
        match name {
            SELINUX_LABEL => Self::SecurityLabels,
            FILE_CAPABILITIES => Self::FileCapabilities,
            _ if name.starts_with(b"user.") => Self::UserAttributes,
            _ if name.starts_with(b"system.") => Self::Acls,
            _ => Self::PrivilegedAttributes,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Losses(pub u32);

impl Losses {
    pub const NONE: Self = Self(0);

    pub const fn with(self, loss: Loss) -> Self {
        Self(self.0 | 1 << loss as u32)
    }

    pub fn without(self, loss: Loss) -> Self {
        Self(self.0 & !(1 << loss as u32))
    }

    pub fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn has(self, loss: Loss) -> bool {
        self.with(loss) == self
    }

    pub fn add_if(&mut self, is_lost: bool, loss: Loss) {
        if is_lost {
            *self = self.with(loss);
        }
    }

    /// Those that are worth a warning. A host's own policy gives a label where it takes none.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        LOSS_NAMES.into_iter().filter(move |(loss, _)| self.has(*loss)).map(|(_, name)| name)
    }
}

impl fmt::Display for Losses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.names().collect::<Vec<_>>().join(", "))
    }
}

/// The modification times that a file system can hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimeRange {
    /// The distance between two of them, in nanoseconds.
    pub step: u32,
    /// In seconds. The bounds themselves are out of range, since all beyond them becomes them.
    pub earliest: i64,
    pub latest: i64,
}

impl TimeRange {
    pub const ALL: Self = Self { step: 1, earliest: i64::MIN, latest: i64::MAX };
    pub const NONE: Self = Self { step: 1, earliest: 0, latest: 0 };

    pub fn holds(self, time: Time) -> bool {
        self.earliest < time.seconds && { time.seconds } < self.latest
    }

    /// Whether `found` is what becomes of `set`. Some file systems round down, and some up.
    pub fn agrees(self, found: Time, set: Time) -> bool {
        found.is_cut_of(set) || (found.in_nanos() - set.in_nanos()).abs() < self.step.into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capabilities {
    /// The kinds of links and of extended attributes that cannot be made.
    pub lacks: Losses,
    /// The permission bits that can be both set and cleared.
    pub modes: Mode,
    /// The user and the group that every new file gets, where it can be given to no other.
    pub only_user: Option<Account>,
    pub only_group: Option<Account>,
    pub times: TimeRange,
}

impl Capabilities {
    /// What is assumed where nothing could be tried, or the server is too old to try.
    pub const ASSUMED: Self = Self {
        lacks: Losses::NONE.with(Loss::SecurityLabels),
        modes: Mode::new(0o7777),
        only_user: None,
        only_group: None,
        times: TimeRange::ALL,
    };

    pub fn only_owner(&self, role: Role) -> Option<Account> {
        if role == Role::User { self.only_user } else { self.only_group }
    }

    pub fn allows(&self, role: Role, owner: Account) -> bool {
        self.only_owner(role).is_none_or(|only| only == owner)
    }

    pub fn keeps_all_modes(&self) -> bool {
        self.modes == Self::ASSUMED.modes
    }

    /// `mode` in the bits that are kept, and `rest` in the others.
    pub fn blend(&self, mode: Mode, rest: Mode) -> Mode {
        Mode::new(mode.bits() & self.modes.bits() | rest.bits() & !self.modes.bits())
    }

    pub fn keeps_attribute(&self, name: &[u8]) -> bool {
        !self.lacks.has(Loss::of_attribute(name))
    }

    pub fn kept_attributes(&self, xattrs: &Xattrs) -> Xattrs {
        if xattrs.0.iter().all(|xattr| self.keeps_attribute(&xattr.name)) {
            return xattrs.clone();
        }
        let kept = xattrs.0.iter().filter(|xattr| self.keeps_attribute(&xattr.name));
        Xattrs(Arc::new(kept.cloned().collect()))
    }

    pub fn can_make(&self, kind: &Kind) -> bool {
        !kind.is_link() || !self.lacks.has(Loss::SymbolicLinks)
    }

    /// What a copy of `source` would lack. `may_own` says whether the account may give it an owner.
    pub fn losses(&self, source: &State, may_own: impl Fn(Role, Account) -> bool) -> Losses {
        let (mut losses, Attrs { mode, xattrs, .. }) = (Losses::NONE, &source.attrs);
        let setid =
            [(Role::User, Mode::SETUID, Loss::Setuid), (Role::Group, Mode::SETGID, Loss::Setgid)];
        for (role, bit, loss) in setid {
            let owner = source.attrs.owner(role);
            let is_owned = self.allows(role, owner) && may_own(role, owner);
            losses.add_if(!is_owned, Loss::of_owner(role));
            losses.add_if(mode.has(bit) && !(is_owned && self.modes.has(bit)), loss);
        }
        losses.add_if(!self.modes.has(0o777), Loss::Modes);
        losses.add_if(!self.times.holds(source.mtime), Loss::Times);
        // Nobody misses less than a millisecond.
        let is_inexact =
            source.mtime.in_nanos().rem_euclid(self.times.step.max(1).into()) >= 1_000_000;
        losses.add_if(is_inexact, Loss::FineTimes);
        for xattr in xattrs.iter().flat_map(|xattrs| xattrs.0.iter()) {
            losses.add_if(!self.keeps_attribute(&xattr.name), Loss::of_attribute(&xattr.name));
        }
        losses
    }
}

/// One mount on a host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Volume {
    /// Hard links join only the names of one mount.
    pub mount: u64,
    pub keeps: Capabilities,
}

/// The mounts that a host's roots lie on, as far as its server has told.
#[derive(Clone, Debug, Default)]
pub struct Volumes {
    roots: HashMap<RootId, Volume>,
    /// Directories beneath a root. Each stands for all beneath it that has no entry of its own.
    inner: HashMap<Place, Volume>,
}

impl Volumes {
    pub fn add(&mut self, place: Place, volume: Volume) {
        if place.path.is_empty() {
            self.roots.insert(place.root, volume);
        } else {
            self.inner.insert(place, volume);
        }
    }

    /// `path` is worked out only if there are mounts beneath the roots.
    pub fn at(&self, root: RootId, path: impl FnOnce() -> RelPath) -> Volume {
        let mut next = (!self.inner.is_empty()).then(path);
        while let Some(path) = next {
            next = path.parent();
            if let Some(volume) = self.inner.get(&Place { root, path }) {
                return *volume;
            }
        }
        self.roots.get(&root).copied().unwrap_or(Volume { mount: 0, keeps: Capabilities::ASSUMED })
    }
}
