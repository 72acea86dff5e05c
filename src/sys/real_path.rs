//! Finds the path of an open directory without `/proc`.

use super::stat::{fstat, lstat};
use crate::model::{Bytes, join};
use rustix::fs::{self, Dir, OFlags};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

/// The path of what `name` leads to.
pub(super) fn path_by_walking(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<Bytes> {
    let path = if name.starts_with(b"/") { name.into() } else { join(&dir_path(dir)?, name) };
    Ok(Bytes::from(path).as_path().canonicalize()?.into())
}

/// Climbs to the root, so every directory above `dir` must be readable.
pub(super) fn dir_path(dir: BorrowedFd<'_>) -> io::Result<Vec<u8>> {
    let (mut names, mut identity) = (Vec::new(), fstat(dir)?.identity());
    let mut above = parent(dir)?;
    while fstat(&above)?.identity() != identity {
        names.push(name_of(above.as_fd(), identity)?);
        identity = fstat(&above)?.identity();
        above = parent(above.as_fd())?;
    }
    names.reverse();
    Ok([b"/".to_vec(), names.join(&b'/')].concat())
}

fn parent(dir: BorrowedFd<'_>) -> io::Result<OwnedFd> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    Ok(fs::openat(dir, "..", flags, fs::Mode::empty())?)
}

fn name_of(above: BorrowedFd<'_>, identity: (u64, u64)) -> io::Result<Vec<u8>> {
    let mut entries = Dir::read_from(above)?.collect::<Result<Vec<_>, _>>()?;
    // A mount point is listed with the number of the directory that it covers.
    entries.sort_by_key(|entry| entry.ino() != identity.1);
    let is_it = |name: &&[u8]| {
        !matches!(*name, b"." | b"..")
            && matches!(lstat(above, name), Ok(Some(found)) if found.identity() == identity)
    };
    let name = entries.iter().map(|entry| entry.file_name().to_bytes()).find(is_it);
    Ok(name.ok_or(io::ErrorKind::NotFound)?.to_vec())
}

#[test]
fn a_path_is_found_through_links_and_across_mounts() {
    let top = tempfile::tempdir().unwrap();
    std::fs::create_dir_all(top.path().join("a/b")).unwrap();
    std::os::unix::fs::symlink("a/b", top.path().join("link")).unwrap();
    for (dir, name) in [(top.path(), "link"), ("/dev".as_ref(), "null"), ("/".as_ref(), ".")] {
        let found = path_by_walking(std::fs::File::open(dir).unwrap().as_fd(), name.as_bytes());
        assert_eq!(found.unwrap().as_path(), dir.join(name).canonicalize().unwrap());
    }
}
