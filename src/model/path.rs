//! Names and relative paths that cannot lead outside the directory they start from.

use super::text::{Bytes, shown};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use smallvec::SmallVec;
use std::fmt;

/// The longest path beneath a root, in bytes.
pub const MAX_PATH: usize = 4095;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadPath {
    #[error("\"{0}\" is not a name within a directory")]
    Escapes(Bytes),
    #[error("a path is longer than {MAX_PATH} bytes")]
    TooLong,
}

fn check_name(name: &[u8]) -> Result<(), BadPath> {
    if name.len() > MAX_PATH {
        Err(BadPath::TooLong)
    } else if matches!(name, b"" | b"." | b"..") || name.iter().any(|byte| matches!(byte, b'/' | 0))
    {
        Err(BadPath::Escapes(name.into()))
    } else {
        Ok(())
    }
}

/// One component of a path: never empty, `.` or `..`, and free of `/` and NUL.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(SmallVec<[u8; 16]>);

impl Name {
    pub fn new(name: &[u8]) -> Result<Self, BadPath> {
        check_name(name).map(|()| Self(SmallVec::from_slice(name)))
    }
}

/// Names joined by `/`. The empty path is the root itself. A directory sorts before its contents.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RelPath(Vec<u8>);

impl RelPath {
    pub const ROOT: Self = Self(Vec::new());

    pub fn new(path: &[u8]) -> Result<Self, BadPath> {
        if path.len() > MAX_PATH {
            return Err(BadPath::TooLong);
        }
        if !path.is_empty() {
            let mut names = path.split(|&byte| byte == b'/');
            names.try_for_each(check_name).map_err(|_| BadPath::Escapes(path.into()))?;
        }
        Ok(Self(path.to_vec()))
    }

    /// Reads a path as people write one: a leading `/`, `//` and `.` do not count.
    pub fn lenient(path: &[u8]) -> Result<Self, BadPath> {
        let path = tidy(path);
        Self::new(path.strip_prefix(b"/").unwrap_or(&path))
    }

    pub fn of_names<'a>(names: impl Iterator<Item = &'a Name>) -> Self {
        Self(names.map(|name| &name[..]).collect::<Vec<_>>().join(&b'/'))
    }

    pub fn child(&self, name: &Name) -> Self {
        Self(join(self, name))
    }

    pub fn join(&self, tail: &Self) -> Self {
        Self(join(self, tail))
    }

    /// The directory and the last name; nothing for the root.
    pub fn split(&self) -> Option<(&[u8], &[u8])> {
        match memchr::memrchr(b'/', self) {
            Some(slash) => Some((&self[..slash], &self[slash + 1..])),
            None => (!self.is_empty()).then_some((&[], self)),
        }
    }

    pub fn parent(&self) -> Option<Self> {
        self.split().map(|(dir, _)| Self(dir.to_vec()))
    }

    pub fn name(&self) -> Option<Name> {
        self.split().map(|(_, name)| Name(SmallVec::from_slice(name)))
    }

    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.0.split(|&byte| byte == b'/').filter(|name| !name.is_empty())
    }

    /// What is left of this path beneath `dir`, if it is `dir` or lies there.
    pub fn beneath(&self, dir: &Self) -> Option<Self> {
        match self.strip_prefix(&dir[..])? {
            rest if dir.is_empty() || rest.is_empty() => Some(Self(rest.to_vec())),
            rest => rest.strip_prefix(b"/").map(|rest| Self(rest.to_vec())),
        }
    }
}

macro_rules! checked_bytes {
    ($type:ident) => {
        impl std::ops::Deref for $type {
            type Target = [u8];
            fn deref(&self) -> &[u8] {
                &self.0
            }
        }

        impl fmt::Debug for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "\"{}\"", shown(self))
            }
        }

        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_bytes(self)
            }
        }

        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                Self::new(<&[u8]>::deserialize(deserializer)?).map_err(de::Error::custom)
            }
        }
    };
}
checked_bytes!(Name);
checked_bytes!(RelPath);

/// `head/tail`, with no slash added where either is empty or `head` ends in one.
pub fn join(head: &[u8], tail: &[u8]) -> Vec<u8> {
    let bare = head.is_empty() || tail.is_empty() || head.ends_with(b"/");
    [head, if bare { b"" } else { b"/" }, tail].concat()
}

/// The path without `.` components and without doubled or trailing slashes.
pub fn tidy(path: &[u8]) -> Vec<u8> {
    let names = path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
    let start: &[u8] = if path.starts_with(b"/") { b"/" } else { b"" };
    [start, &names.collect::<Vec<_>>().join(&b'/')].concat()
}

/// The last component, trailing slashes aside.
pub fn base_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').find(|name| !name.is_empty()).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_cannot_lead_outside() {
        for bad in ["..", "a/../b", "/etc", "a//b", "a/", ".", "a\0b"] {
            assert!(RelPath::new(bad.as_bytes()).is_err(), "{bad}");
        }
        assert!(Name::new(b"a/b").is_err());
        assert_eq!(&*RelPath::lenient(b"/a//./b/").unwrap(), b"a/b");
        assert!(RelPath::lenient(b"a/../b").is_err());
    }

    #[test]
    fn the_path_limit_is_exact() {
        assert!(RelPath::new(&[b'a'; MAX_PATH]).is_ok());
        assert_eq!(RelPath::new(&[b'a'; MAX_PATH + 1]), Err(BadPath::TooLong));
    }

    #[test]
    fn beneath_goes_by_whole_names() {
        let path = |text: &str| RelPath::new(text.as_bytes()).unwrap();
        assert_eq!(path("a/b").beneath(&path("a")), Some(path("b")));
        assert_eq!(path("a").beneath(&path("a")), Some(RelPath::ROOT));
        assert_eq!(path("ab").beneath(&path("a")), None);
    }
}
