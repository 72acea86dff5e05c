//! Facts about this machine and process.

use crate::model::{Bytes, Role};
use crate::sys;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::{LazyLock, OnceLock};

/// Room for a recursion as deep as the longest path. Only what is used takes memory.
pub const STACK: usize = 16 << 20;

/// Where, beneath the home directory, a client puts the server that it copies.
pub const CACHE: &str = ".cache/rdist";

pub fn variable(name: &str) -> Option<Bytes> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(Bytes::from)
}

pub fn host_name() -> &'static str {
    static NAME: LazyLock<String> = LazyLock::new(|| sys::host_name().to_string());
    &NAME
}

pub fn login() -> &'static str {
    static NAME: LazyLock<String> = LazyLock::new(|| {
        let known = sys::account_by_id(Role::User, sys::effective_user()).map(|user| user.name);
        let name = known.or_else(|| variable("USER")).or_else(|| variable("LOGNAME"));
        name.map_or_else(|| sys::effective_user().to_string(), |name| name.to_string())
    });
    &NAME
}

static LOGIN_HOME: OnceLock<Bytes> = OnceLock::new();

/// For a server that runs behind sudo: the home of the user who logged in. Call it before `home`.
pub fn set_login_home(dir: Bytes) {
    LOGIN_HOME.get_or_init(|| dir);
}

pub fn login_home() -> Option<&'static Bytes> {
    LOGIN_HOME.get()
}

/// The home directory that the user database has for this process's user.
pub fn listed_home() -> Option<PathBuf> {
    sys::account_by_id(Role::User, sys::effective_user()).map(|user| user.home.as_path().to_owned())
}

/// What `~` stands for, and where relative destinations start.
pub fn home() -> &'static Bytes {
    static HOME: LazyLock<Bytes> = LazyLock::new(|| {
        let given = login_home().cloned().or_else(|| variable("HOME"));
        let home = given.map(|home| home.as_path().to_owned()).or_else(listed_home);
        home.and_then(|home| std::path::absolute(home).ok()).unwrap_or("/".into()).into()
    });
    &HOME
}

/// The program that a shell would run for `name`.
pub fn find_program(name: &[u8]) -> Option<PathBuf> {
    let runnable = |path: &PathBuf| {
        path.metadata().is_ok_and(|meta| meta.is_file() && meta.permissions().mode() & 0o111 != 0)
    };
    let name = Bytes::from(name);
    if name.contains(&b'/') {
        return Some(name.as_path().to_owned()).filter(runnable);
    }
    let path = variable("PATH").unwrap_or("/usr/bin:/bin".into());
    std::env::split_paths(path.as_os()).map(|dir| dir.join(name.as_path())).find(runnable)
}

/// Sizes the pool that scans, hashes and writes. Only the first call has effect.
pub fn start_workers() {
    sys::tune_allocator();
    let cores = std::thread::available_parallelism().map_or(2, usize::from);
    let _ = rayon::ThreadPoolBuilder::new()
        .num_threads(cores.clamp(2, 8))
        .stack_size(STACK)
        .build_global();
}

pub fn random() -> u64 {
    use std::hash::BuildHasher;
    std::hash::RandomState::new().hash_one(0)
}

/// The one absolute name for all the ways to write `path` with `.` and `..`. A link is resolved
/// only where `..` follows it.
pub fn absolute(path: &[u8]) -> io::Result<Bytes> {
    let mut folded = PathBuf::new();
    for part in std::path::absolute(Bytes::from(path).as_path())?.components() {
        if part != std::path::Component::ParentDir {
            folded.push(part);
            continue;
        }
        if folded.is_symlink() {
            folded = folded.canonicalize()?;
        }
        folded.pop();
    }
    Ok(folded.into())
}
