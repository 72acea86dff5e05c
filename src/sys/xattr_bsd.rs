//! Extended attributes on the BSDs and macOS, under the names that Linux gives them.
//!
//! Only those of the `user.` class exist here, and only on files and directories. macOS has no
//! classes, so all of its attributes count as that one. OpenBSD has no attributes.

use super::calls::open_to_read;
use super::file::{FileType, OsError};
use super::stat::{Links, lstat};
use crate::model::Bytes;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use xattr::FileExt;

const CLASS: &[u8] = b"user.";

/// The part of a name that the system leaves out.
const IMPLIED: &[u8] = if cfg!(target_os = "macos") { CLASS } else { b"" };

fn native(name: &[u8]) -> io::Result<&OsStr> {
    let rest = name.strip_prefix(IMPLIED).filter(|_| name.starts_with(CLASS));
    Ok(OsStr::from_bytes(rest.ok_or(io::ErrorKind::Unsupported)?))
}

fn is_unsupported(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::Unsupported
        || error
            .raw_os_error()
            .is_some_and(|code| [libc::ENOTSUP, libc::EOPNOTSUPP].contains(&code))
}

/// The extended attributes of one file.
pub struct XattrFile<'a> {
    dir: BorrowedFd<'a>,
    name: &'a [u8],
}

impl<'a> XattrFile<'a> {
    pub fn at(dir: BorrowedFd<'a>, name: &'a [u8]) -> Self {
        Self { dir, name }
    }

    fn open(&self) -> io::Result<File> {
        match lstat(self.dir, self.name)?.ok_or(OsError::NotFound)?.file_type() {
            FileType::RegularFile | FileType::Directory => {
                Ok(open_to_read(self.dir, self.name, Links::Refuse)?.into())
            }
            _ => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    pub fn names(&self) -> io::Result<Vec<Bytes>> {
        match self.open().and_then(|file| file.list_xattr()) {
            Ok(names) => Ok(names
                .map(|name| Bytes::from([IMPLIED, name.as_bytes()].concat()))
                .filter(|name| name.starts_with(CLASS))
                .collect()),
            Err(error) if is_unsupported(&error) => Ok(Vec::new()),
            Err(error) => Err(error),
        }
    }

    pub fn get(&self, name: &[u8]) -> io::Result<Bytes> {
        let name = native(name)?;
        Ok(self.open()?.get_xattr(name)?.ok_or(OsError::NotFound)?.into())
    }

    pub fn set(&self, name: &[u8], value: &[u8]) -> io::Result<()> {
        self.open()?.set_xattr(native(name)?, value)
    }

    pub fn remove(&self, name: &[u8]) -> io::Result<()> {
        self.open()?.remove_xattr(native(name)?)
    }
}

/// Whether an open file takes this extended attribute.
pub fn takes_xattr(file: impl AsFd, name: &[u8], value: &[u8]) -> bool {
    let file = file.as_fd().try_clone_to_owned().map(File::from);
    file.and_then(|file| file.set_xattr(native(name)?, value)).is_ok()
}

#[test]
fn only_user_attributes_of_files_and_directories_are_reached() {
    let top = tempfile::tempdir().unwrap();
    let file = File::create(top.path().join("f")).unwrap();
    std::os::unix::fs::symlink("f", top.path().join("link")).unwrap();
    let dir = File::open(top.path()).unwrap();
    let [plain, link] = [&b"f"[..], b"link"].map(|name| XattrFile::at(dir.as_fd(), name));
    assert!(!takes_xattr(&file, b"trusted.a", b"1"));
    let is_kept = takes_xattr(&file, b"user.a", b"1");
    assert_eq!(plain.set(b"user.a", b"2").is_ok(), is_kept);
    assert_eq!(plain.names().unwrap().contains(&"user.a".into()), is_kept);
    assert_eq!(plain.get(b"user.a").ok(), is_kept.then(|| "2".into()));
    assert!(link.names().unwrap().is_empty() && link.set(b"user.a", b"3").is_err());
    assert_eq!(plain.remove(b"user.a").is_ok(), is_kept);
    assert!(plain.get(b"user.a").is_err());
}
