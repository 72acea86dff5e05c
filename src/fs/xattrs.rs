//! Extended attributes and POSIX ACLs.

use super::accounts;
use crate::job::Options;
use crate::model::{
    AclEntry, Bytes, Capabilities, Role, SELINUX_LABEL, Xattr, XattrValue, Xattrs, annotate,
};
use crate::sys::XattrFile;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

/// The most bytes of attributes on one file.
const MOST: usize = 1 << 20;

const ACL_VERSION: [u8; 4] = 2u32.to_le_bytes();

fn is_acl(name: &[u8]) -> bool {
    name.starts_with(b"system.posix_acl_")
}

fn role_of(tag: u16) -> Option<Role> {
    match tag {
        0x02 => Some(Role::User),
        0x08 => Some(Role::Group),
        _ => None,
    }
}

/// The SELinux label is left out: it may be replaced, but is never removed.
fn names(file: &XattrFile) -> io::Result<Vec<Bytes>> {
    let mut names = file.names()?;
    names.retain(|name| {
        let privileged = name.starts_with(b"trusted.") || name.starts_with(b"security.");
        is_acl(name) || name.starts_with(b"user.") || privileged && name[..] != *SELINUX_LABEL
    });
    names.sort();
    Ok(names)
}

pub fn read(dir: BorrowedFd<'_>, name: &[u8], options: &Options) -> io::Result<Xattrs> {
    thread_local!(static NONE: Xattrs = Xattrs::default());
    let file = XattrFile::at(dir, name);
    let mut all = Vec::new();
    for name in names(&file)? {
        let raw = file.get(&name)?;
        let value = if is_acl(&name) { parse_acl(&raw, options)? } else { XattrValue::Raw(raw) };
        all.push(Xattr { name, value });
    }
    let xattrs = if all.is_empty() { NONE.with(Xattrs::clone) } else { Xattrs(Arc::new(all)) };
    if xattrs.max_encoded_len() > MOST {
        return Err(io::Error::other("it has more than 1 MiB of extended attributes"));
    }
    Ok(xattrs)
}

/// One attribute, if the file has it.
pub fn one(dir: BorrowedFd<'_>, name: &[u8], attribute: &[u8]) -> Option<Xattr> {
    let value = XattrValue::Raw(XattrFile::at(dir, name).get(attribute).ok()?);
    Some(Xattr { name: attribute.into(), value })
}

pub fn label(dir: BorrowedFd<'_>, name: &[u8]) -> Option<Xattr> {
    one(dir, name, SELINUX_LABEL)
}

/// Sets an attribute that `one` has read, and leaves the others.
pub fn put_back(dir: BorrowedFd<'_>, name: &[u8], xattr: &Xattr) -> io::Result<()> {
    let XattrValue::Raw(value) = &xattr.value else { return Ok(()) };
    XattrFile::at(dir, name).set(&xattr.name, value)
}

/// Whether a file that was made anew in `to` would have the same attributes as `name` in `from`
/// has. A new file gets only its directory's default ACL and security label.
pub fn are_as_new(from: BorrowedFd<'_>, name: &[u8], to: BorrowedFd<'_>) -> bool {
    let label = |dir| XattrFile::at(dir, b".").get(SELINUX_LABEL).ok();
    names(&XattrFile::at(from, name)).is_ok_and(|names| names.is_empty())
        && XattrFile::at(to, b".").get(b"system.posix_acl_default").is_err()
        && label(from) == label(to)
}

fn parse_acl(raw: &[u8], options: &Options) -> io::Result<XattrValue> {
    let body = raw
        .strip_prefix(&ACL_VERSION)
        .ok_or_else(|| io::Error::other("its ACL has an unknown format"))?;
    let entry = |&[a, b, c, d, e, f, g, h]: &[u8; 8]| {
        let (tag, id) = (u16::from_le_bytes([a, b]), u32::from_le_bytes([e, f, g, h]));
        let account = role_of(tag).map(|role| accounts::account(role, id, options)).transpose()?;
        Ok(AclEntry { tag, account, permissions: u16::from_le_bytes([c, d]) })
    };
    let mut entries = body.as_chunks().0.iter().map(entry).collect::<io::Result<Vec<_>>>()?;
    entries.sort();
    Ok(XattrValue::Acl(entries))
}

fn pack_acl(entries: &[AclEntry]) -> io::Result<Vec<u8>> {
    let numbered = |entry: &AclEntry| {
        let id = match role_of(entry.tag).zip(entry.account) {
            Some((role, account)) => accounts::number(role, account).ok_or_else(|| {
                io::Error::other(format!("its ACL names {account}, who is unknown here"))
            })?,
            None => u32::MAX,
        };
        Ok((entry.tag, id, entry.permissions))
    };
    let mut entries = entries.iter().map(numbered).collect::<io::Result<Vec<_>>>()?;
    entries.sort();
    let packed = |(tag, id, allowed): (u16, u32, u16)| {
        [&tag.to_le_bytes()[..], &allowed.to_le_bytes(), &id.to_le_bytes()].concat()
    };
    Ok(ACL_VERSION.into_iter().chain(entries.into_iter().flat_map(packed)).collect())
}

/// Makes `wanted` the file's attributes, as far as it can have them and this process may touch them.
pub fn write(
    dir: BorrowedFd<'_>,
    name: &[u8],
    wanted: &Xattrs,
    keeps: &Capabilities,
) -> io::Result<()> {
    let file = XattrFile::at(dir, name);
    let failed = |name: &Bytes, error| annotate(error, format_args!("cannot set attribute {name}"));
    let ours = |name: &Bytes| {
        keeps.keeps_attribute(name)
            && (accounts::is_root() || is_acl(name) || name.starts_with(b"user."))
    };
    for name in names(&file)?.into_iter().filter(ours) {
        if !wanted.0.iter().any(|xattr| xattr.name == name) {
            file.remove(&name).map_err(|error| failed(&name, error))?;
        }
    }
    // An ACL may take away the write permission that setting the others needs.
    let (acls, others): (Vec<_>, Vec<_>) =
        wanted.0.iter().filter(|x| ours(&x.name)).partition(|x| is_acl(&x.name));
    for Xattr { name, value } in others.into_iter().chain(acls) {
        let raw = match value {
            XattrValue::Raw(bytes) => bytes.to_vec(),
            XattrValue::Acl(entries) => pack_acl(entries)?,
        };
        file.set(name, &raw).map_err(|error| failed(name, error))?;
    }
    Ok(())
}
