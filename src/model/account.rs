//! Users and groups as they travel between hosts.

use super::text::shown;
use super::threads::lock;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use std::cell::Cell;
use std::collections::HashMap;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::{LazyLock, Mutex};

const MAX_NAME: usize = 255;
/// Accounts are never freed, so a peer may not invent them without end.
const MAX_ACCOUNTS: usize = 250_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Role {
    User,
    Group,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Who<'a> {
    Id(u32),
    Name(#[serde(serialize_with = "serde_bytes::serialize")] &'a [u8]),
}

/// A user or group, by name where it has one. Interned: a million entries share a few of them.
#[derive(Clone, Copy, Eq, PartialOrd, Ord)]
pub struct Account(&'static Who<'static>);

/// Since each account is in memory once, its address stands for it.
impl PartialEq for Account {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.0, other.0)
    }
}

impl Hash for Account {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        std::ptr::hash(self.0, hasher);
    }
}

#[derive(Debug, thiserror::Error)]
#[error("more than {MAX_ACCOUNTS} users and groups, or a name of more than {MAX_NAME} bytes")]
pub struct TooManyAccounts;

impl Account {
    pub fn new(who: Who<'_>) -> Result<Self, TooManyAccounts> {
        thread_local!(static RECENT: Cell<[Option<Account>; 2]> = const { Cell::new([None; 2]) });
        let recent = RECENT.get();
        if let Some(known) = recent.into_iter().flatten().find(|known| known.who() == who) {
            return Ok(known);
        }
        let account = Self::intern(who)?;
        RECENT.set([Some(account), recent[0]]);
        Ok(account)
    }

    fn intern(who: Who<'_>) -> Result<Self, TooManyAccounts> {
        static ALL: LazyLock<Mutex<HashMap<Who<'static>, Account>>> = LazyLock::new(Mutex::default);
        let mut all = lock(&ALL);
        let known: &HashMap<Who<'_>, Account> = &all;
        if let Some(account) = known.get(&who) {
            return Ok(*account);
        }
        let owned = match who {
            _ if all.len() >= MAX_ACCOUNTS => return Err(TooManyAccounts),
            Who::Name(name) if name.len() > MAX_NAME => return Err(TooManyAccounts),
            Who::Name(name) => Who::Name(name.to_vec().leak()),
            Who::Id(id) => Who::Id(id),
        };
        Ok(*all.entry(owned).or_insert(Self(Box::leak(Box::new(owned)))))
    }

    pub fn who(self) -> Who<'static> {
        *self.0
    }
}

impl fmt::Display for Account {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.who() {
            Who::Id(id) => id.fmt(f),
            Who::Name(name) => shown(name).fmt(f),
        }
    }
}

impl fmt::Debug for Account {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Account {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Account {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::new(Who::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

/// Which owners a server has the right to give to a file.
#[derive(Clone, Debug, PartialEq)]
pub enum Privileges {
    Root,
    /// Only these, each listed by name and by number.
    Only(Vec<(Role, Account)>),
}

impl Privileges {
    pub fn allow(&self, role: Role, account: Account) -> bool {
        match self {
            Self::Root => true,
            Self::Only(own) => own.contains(&(role, account)),
        }
    }
}
