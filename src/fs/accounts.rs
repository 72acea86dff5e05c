//! This machine's users and groups.

use crate::job::Options;
use crate::model::{Account, Privileges, Role, Who, lock};
use crate::sys;
use std::cell::Cell;
use std::collections::HashMap;
use std::io;
use std::sync::{LazyLock, Mutex};

fn intern(who: Who<'_>) -> io::Result<Account> {
    Account::new(who).map_err(io::Error::other)
}

/// The account with this number: by name, unless it has none or the options say by number.
pub fn account(role: Role, id: u32, options: &Options) -> io::Result<Account> {
    static NAMED: LazyLock<Mutex<HashMap<(Role, u32), Account>>> = LazyLock::new(Mutex::default);
    thread_local!(static LAST: [Cell<Option<(u32, Account)>>; 2] = const { [Cell::new(None), Cell::new(None)] });
    if options.numbers(role) {
        return intern(Who::Id(id));
    }
    if let Some((_, account)) =
        LAST.with(|last| last[role as usize].get()).filter(|last| last.0 == id)
    {
        return Ok(account);
    }
    let mut named = lock(&NAMED);
    let account = match named.get(&(role, id)) {
        Some(account) => *account,
        None => {
            let name = sys::account_by_id(role, id).map(|found| found.name);
            let account = intern(name.as_deref().map_or(Who::Id(id), Who::Name))?;
            *named.entry((role, id)).or_insert(account)
        }
    };
    LAST.with(|last| last[role as usize].set(Some((id, account))));
    Ok(account)
}

/// The number of an account. A name that is unknown is looked up anew each time, since a
/// command of this run may have added it.
pub fn number(role: Role, account: Account) -> Option<u32> {
    static KNOWN: LazyLock<Mutex<HashMap<(Role, Account), u32>>> = LazyLock::new(Mutex::default);
    let name = match account.who() {
        // To chown(2), the highest number means "leave as it is".
        Who::Id(id) => return Some(id).filter(|id| *id != u32::MAX),
        Who::Name(name) => name,
    };
    let mut known = lock(&KNOWN);
    known.get(&(role, account)).copied().or_else(|| {
        let id = sys::account_by_name(role, name)?.id;
        Some(*known.entry((role, account)).or_insert(id))
    })
}

fn own_numbers() -> &'static [(Role, u32)] {
    static OWN: LazyLock<Vec<(Role, u32)>> = LazyLock::new(|| {
        let groups = sys::groups().into_iter().map(|group| (Role::Group, group));
        [(Role::User, sys::effective_user())].into_iter().chain(groups).collect()
    });
    &OWN
}

pub fn is_root() -> bool {
    own_numbers().first() == Some(&(Role::User, 0))
}

/// Whether this process has the rights of a file's owner.
pub fn acts_as(user: u32) -> bool {
    is_root() || own_numbers().contains(&(Role::User, user))
}

pub fn is_own_group(id: u32) -> bool {
    own_numbers().contains(&(Role::Group, id))
}

/// A user or group that this process should be able to give a file to, if `now` has it.
pub fn another(role: Role, now: u32) -> Option<u32> {
    match is_root() {
        true => Some(if now == 1 { 2 } else { 1 }),
        false => own_numbers().iter().find(|own| own.0 == role && own.1 != now).map(|own| own.1),
    }
}

/// The user and the group that this process runs as.
pub fn own(options: &Options) -> io::Result<[Account; 2]> {
    Ok([
        account(Role::User, sys::effective_user(), options)?,
        account(Role::Group, sys::effective_group(), options)?,
    ])
}

pub fn privileges() -> Privileges {
    if is_root() {
        return Privileges::Root;
    }
    let forms = |&(role, id): &(Role, u32)| {
        [account(role, id, &Options::default()), intern(Who::Id(id))]
            .into_iter()
            .flatten()
            .map(move |account| (role, account))
    };
    Privileges::Only(own_numbers().iter().flat_map(forms).collect())
}

/// What becomes of an owner that a client asks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Grant {
    Id(u32),
    Unknown,
    /// This process has no right to give files to it.
    Denied,
}

pub fn grant(role: Role, account: Account, options: &Options) -> Grant {
    match number(role, account).or_else(|| number(role, options.fallback(role)?)) {
        Some(id) if is_root() && sys::has_id(role, id) || own_numbers().contains(&(role, id)) => {
            Grant::Id(id)
        }
        None if is_root() => Grant::Unknown,
        _ => Grant::Denied,
    }
}

/// The owner that a scan would find after `wanted` was asked for; nothing if it cannot be set.
pub fn resolve(role: Role, wanted: Account, options: &Options) -> Option<Account> {
    match grant(role, wanted, options) {
        Grant::Id(id) => account(role, id, options).ok(),
        Grant::Unknown | Grant::Denied => None,
    }
}
