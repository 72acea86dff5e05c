//! The system's lists of users and groups.
//!
//! A static program cannot load the modules by which the system knows users from LDAP and the like,
//! so it asks `getent` for what its own C library does not find.

use crate::model::{Bytes, Role, lock};
use std::collections::HashMap;
use std::process::{Command, Stdio};
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant};
use uzers::os::unix::UserExt;

/// A user or a group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AccountEntry {
    pub name: Bytes,
    pub id: u32,
    /// Empty for a group.
    pub home: Bytes,
}

impl From<uzers::User> for AccountEntry {
    fn from(user: uzers::User) -> Self {
        let (name, home) = (user.name().to_owned().into(), user.home_dir().to_owned().into());
        Self { name, id: user.uid(), home }
    }
}

impl From<uzers::Group> for AccountEntry {
    fn from(group: uzers::Group) -> Self {
        Self { name: group.name().to_owned().into(), id: group.gid(), home: Bytes::default() }
    }
}

pub fn account_by_id(role: Role, id: u32) -> Option<AccountEntry> {
    let found = match role {
        Role::User => uzers::get_user_by_uid(id).map(AccountEntry::from),
        Role::Group => uzers::get_group_by_gid(id).map(AccountEntry::from),
    };
    found.or_else(|| ask_getent(role, &id.to_string().into()))
}

pub fn account_by_name(role: Role, name: &[u8]) -> Option<AccountEntry> {
    let name = Bytes::from(name);
    let found = match role {
        Role::User => uzers::get_user_by_name(name.as_os()).map(AccountEntry::from),
        Role::Group => uzers::get_group_by_name(name.as_os()).map(AccountEntry::from),
    };
    // getent would take these for a number or a flag, and not every one knows `--`.
    let is_number = name.iter().all(|byte| b"0123456789+- \t\n\x0b\x0c\r".contains(byte));
    found.or_else(|| (!is_number && !name.starts_with(b"-")).then(|| ask_getent(role, &name))?)
}

/// When `getent` last did not know a key. Without this, each file of an unknown owner would start it.
static UNKNOWN: LazyLock<Mutex<HashMap<(Role, Bytes), Instant>>> = LazyLock::new(Mutex::default);

const UNKNOWN_FOR: Duration = Duration::from_secs(5);

/// For after a command, which may have added an account.
pub fn forget_unknown_accounts() {
    lock(&UNKNOWN).clear();
}

fn ask_getent(role: Role, key: &Bytes) -> Option<AccountEntry> {
    if !cfg!(target_env = "musl") {
        return None;
    }
    let (mut unknown, asked) = (lock(&UNKNOWN), (role, key.clone()));
    if unknown.get(&asked).is_some_and(|since| since.elapsed() < UNKNOWN_FOR) {
        return None;
    }
    let list = if role == Role::User { "passwd" } else { "group" };
    let run = |program| {
        let mut command = Command::new(program);
        command.arg(list).arg(key.as_os()).stdin(Stdio::null()).stderr(Stdio::null()).output().ok()
    };
    let answer = ["/usr/bin/getent", "getent"].into_iter().find_map(run);
    let found = answer.and_then(|answer| parse_entry(&answer.stdout));
    if found.is_none() {
        unknown.insert(asked, Instant::now());
    }
    found
}

/// The first line of a text in the form of passwd(5) or group(5).
fn parse_entry(text: &[u8]) -> Option<AccountEntry> {
    let line = text.split(|byte| *byte == b'\n').next()?;
    let fields: Vec<_> = line.split(|byte| *byte == b':').collect();
    let (name, id, home) = match fields[..] {
        [name, _, id, .., home, _] if fields.len() >= 7 => (name, id, home),
        [name, _, id, ..] => (name, id, &b""[..]),
        _ => return None,
    };
    let id = str::from_utf8(id).ok()?.parse().ok()?;
    Some(AccountEntry { name: name.into(), id, home: home.into() })
}

#[test]
fn the_lines_of_getent_are_read() {
    let entry =
        |name: &str, id, home: &str| AccountEntry { name: name.into(), id, home: home.into() };
    for (text, expected) in [
        ("ann:*:7001:100:Ann:/home/ann:/bin/sh\n", Some(entry("ann", 7001, "/home/ann"))),
        ("web staff:x:7002:ann,bob\n", Some(entry("web staff", 7002, ""))),
        ("wheel:x:10\n", Some(entry("wheel", 10, ""))),
        ("ann:x:-1:\n", None),
        ("", None),
    ] {
        assert_eq!(parse_entry(text.as_bytes()), expected, "{text}");
    }
}
