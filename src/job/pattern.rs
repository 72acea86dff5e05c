//! Wildcard patterns as in csh, and sets of paths given by them.

use crate::model::{Bytes, base_name, tidy};
use globset::{GlobBuilder, GlobMatcher};
use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

/// A path in which `*`, `?` and `[…]` are wildcards and a backslash quotes the next byte.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Pattern(pub Bytes);

impl Pattern {
    /// The pattern that matches `path` alone.
    pub fn exact(path: &[u8]) -> Self {
        let quoted = |&byte: &u8| {
            let special = b"\\*?[]{},$~".contains(&byte);
            special.then_some(b'\\').into_iter().chain([byte])
        };
        Self(path.iter().flat_map(quoted).collect::<Vec<_>>().into())
    }

    /// The text with its quoting taken off.
    pub fn plain(&self) -> Bytes {
        marked(&self.0).map(|(byte, _)| byte).collect::<Vec<_>>().into()
    }

    /// The same for a path on a host, where a quoted `~` at the start must not become a home.
    pub fn plain_path(&self) -> Bytes {
        if self.0.starts_with(b"\\~") {
            [b"./", &self.plain()[..]].concat().into()
        } else {
            self.plain()
        }
    }

    /// The directory before the first wildcard, with its `/`, and the rest.
    pub fn split_at_wildcard(&self) -> (Self, Self) {
        let ends = memchr::memchr_iter(b'/', &self.0).map(|slash| slash + 1);
        let end = ends.take_while(|end| !Self(self.0[..*end].into()).is_wild()).last().unwrap_or(0);
        (Self(self.0[..end].into()), Self(self.0[end..].into()))
    }

    pub fn is_wild(&self) -> bool {
        self.components().iter().any(|part| matches!(part, Component::Wild(_)))
    }

    /// Its components. A leading or trailing slash gives an empty one.
    pub fn components(&self) -> Vec<Component> {
        let bytes: Vec<_> = marked(&self.0).collect();
        bytes.split(|(byte, _)| *byte == b'/').map(Component::new).collect()
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Mark {
    Bare,
    Quoted,
}

fn marked(text: &[u8]) -> impl Iterator<Item = (u8, Mark)> {
    let mut bytes = text.iter().copied();
    std::iter::from_fn(move || match bytes.next()? {
        b'\\' => Some((bytes.next().unwrap_or(b'\\'), Mark::Quoted)),
        byte => Some((byte, Mark::Bare)),
    })
}

#[derive(Clone, Debug)]
pub enum Component {
    Literal(Bytes),
    Wild(Box<Wildcard>),
}

#[derive(Clone, Debug)]
pub struct Wildcard {
    matcher: GlobMatcher,
    /// The matcher takes only UTF-8, so other patterns and their candidates are read as Latin-1.
    reading: Reading,
    first: u8,
}

#[derive(Clone, Copy, Debug)]
enum Reading {
    Utf8,
    Latin1,
}

fn latin1(bytes: &[u8]) -> String {
    bytes.iter().map(|&byte| char::from(byte)).collect()
}

impl Component {
    fn new(bytes: &[(u8, Mark)]) -> Self {
        let wild = |&(byte, mark): &(u8, Mark)| mark == Mark::Bare && b"*?[".contains(&byte);
        // A bracket that is never closed is an ordinary character.
        let wildcard = bytes.iter().any(wild).then(|| Wildcard::new(bytes)).flatten();
        match wildcard {
            Some(wildcard) => Self::Wild(Box::new(wildcard)),
            None => Self::Literal(bytes.iter().map(|(byte, _)| *byte).collect::<Vec<_>>().into()),
        }
    }

    /// As in csh, no wildcard matches a leading dot.
    pub fn matches(&self, name: &[u8]) -> bool {
        let hidden =
            matches!(self, Self::Wild(wild) if wild.first != b'.' && name.starts_with(b"."));
        !hidden && self.matches_with_dot(name)
    }

    pub fn matches_with_dot(&self, name: &[u8]) -> bool {
        match self {
            Self::Literal(literal) => **literal == *name,
            Self::Wild(wild) => match wild.reading {
                Reading::Utf8 => wild.matcher.is_match(OsStr::from_bytes(name)),
                Reading::Latin1 => wild.matcher.is_match(latin1(name)),
            },
        }
    }
}

impl Wildcard {
    fn new(bytes: &[(u8, Mark)]) -> Option<Self> {
        /// The matcher panics on a pattern that is too large for it; no name is this long.
        const LONGEST: usize = 1024;
        if bytes.len() > LONGEST {
            return None;
        }
        let mut glob = Vec::new();
        for &(byte, mark) in bytes {
            match (byte, mark) {
                (b'*', Mark::Bare) if glob.ends_with(b"*") && !glob.ends_with(b"\\*") => {}
                (b'{' | b'}' | b'\\', _) | (b'*' | b'?' | b'[' | b']', Mark::Quoted) => {
                    glob.extend([b'\\', byte]);
                }
                _ => glob.push(byte),
            }
        }
        let (text, reading) = match String::from_utf8(glob) {
            Ok(text) => (text, Reading::Utf8),
            Err(error) => (latin1(error.as_bytes()), Reading::Latin1),
        };
        let glob = GlobBuilder::new(&text).backslash_escape(true).build().ok()?;
        // Building a set reports what `compile_matcher` would panic on.
        globset::GlobSet::new([&glob]).ok()?;
        Some(Self { matcher: glob.compile_matcher(), reading, first: bytes.first()?.0 })
    }
}

/// Paths given by patterns. Every path that it is asked about must be tidy.
#[derive(Clone, Debug, Default)]
pub struct PathSet {
    exact: HashSet<Bytes>,
    /// The directories above the exact paths.
    above: HashSet<Bytes>,
    wild: Vec<Vec<Component>>,
}

fn names(path: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    path.split(|&byte| byte == b'/')
}

fn ancestors(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    memchr::memchr_iter(b'/', path).map(|slash| &path[..slash])
}

impl PathSet {
    pub fn new(patterns: &[Pattern]) -> Self {
        let mut set = Self::default();
        for pattern in patterns {
            let pattern = Pattern(tidy(&pattern.0).into());
            let components = pattern.components();
            if components.iter().any(|part| matches!(part, Component::Wild(_))) {
                set.wild.push(components);
            } else {
                let path = pattern.plain();
                set.above.extend(ancestors(&path).map(Bytes::from));
                set.exact.insert(path);
            }
        }
        set
    }

    pub fn is_empty(&self) -> bool {
        self.exact.is_empty() && self.wild.is_empty()
    }

    /// Whether some wild pattern agrees with `path` as far as both go, and `fits` their lengths.
    fn any_wild(&self, path: &[u8], fits: fn(&usize, &usize) -> bool) -> bool {
        self.wild.iter().any(|parts| {
            fits(&names(path).count(), &parts.len())
                && parts.iter().zip(names(path)).all(|(part, name)| part.matches(name))
        })
    }

    pub fn holds(&self, path: &[u8]) -> bool {
        self.exact.contains(path) || self.any_wild(path, usize::eq)
    }

    /// Whether `path` is in the set or lies beneath a member.
    pub fn covers(&self, path: &[u8]) -> bool {
        ancestors(path).chain([path, b""]).any(|path| self.exact.contains(path))
            || self.any_wild(path, usize::ge)
    }

    /// Whether a member without wildcards lies beneath `path`.
    pub fn leads_to_a_name(&self, path: &[u8]) -> bool {
        self.above.contains(path)
    }

    /// Whether a member may lie beneath `path`.
    pub fn leads_on(&self, path: &[u8]) -> bool {
        self.leads_to_a_name(path) || self.any_wild(path, usize::lt)
    }

    /// Whether the last name of `path` is a member. Here a wildcard matches a leading dot too.
    pub fn holds_name(&self, path: &[u8]) -> bool {
        let name = base_name(path);
        let matches =
            |parts: &Vec<Component>| matches!(&parts[..], [one] if one.matches_with_dot(name));
        self.exact.contains(name) || self.wild.iter().any(matches)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(pattern: &[u8]) -> PathSet {
        PathSet::new(&[Pattern(pattern.into())])
    }

    #[test]
    fn wildcards_stay_within_a_name_and_skip_dot_files() {
        assert!(set(b"./t//*.o").holds(b"t/x.o"));
        assert!(!set(b"t/*.o").holds(b"t/sub/x.o"));
        assert!(!set(b"t/*.o").holds(b"t/.x.o"));
        assert!(set(b"t/.*.o").holds(b"t/.x.o"));
        assert!(set(b"t/**").holds(b"t/x") && !set(b"t/**").holds(b"t/x/y"));
        assert!(set(b"p[1-3x]").holds(b"p2") && !set(b"p[1-3x]").holds(b"p7"));
    }

    #[test]
    fn quoted_and_unclosed_characters_are_ordinary() {
        assert!(set(b"a\\*b").holds(b"a*b") && !set(b"a\\*b").holds(b"axb"));
        assert!(set(b"a[").holds(b"a["));
        assert!(set(b"caf\xe9*").holds(b"caf\xe9s"));
        assert!(set(&Pattern::exact(b"{a,[b]}\\?").0).holds(b"{a,[b]}\\?"));
    }

    #[test]
    fn a_set_knows_what_lies_above_and_beneath() {
        for pattern in [&b"a/b"[..], b"a/b*"] {
            assert!(set(pattern).covers(b"a/b/c") && !set(pattern).covers(b"a"));
            assert!(set(pattern).leads_on(b"a") && !set(pattern).leads_on(b"c"));
        }
    }
}
