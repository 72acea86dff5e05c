//! Matches wildcards against the file system.

use crate::fs::expand_tilde;
use crate::job::{Component, MAX_NAMES, Mistake, Origin, Pattern, from_latin1};
use crate::model::{Bytes, cause};

/// Why a pattern cannot be matched against the file system.
#[derive(Debug, thiserror::Error)]
pub enum GlobError {
    /// Its `~` or `~user` stands for no directory.
    #[error("{}", cause(.0))]
    Home(std::io::Error),
    #[error("this matches more than {MAX_NAMES} names")]
    TooManyMatches,
}

impl Mistake for GlobError {}

/// A source as written, and with its `~` expanded.
pub struct SourceName {
    pub written: Bytes,
    pub local: Bytes,
    pub origin: Origin,
    /// The pattern that gave it, if that has a `%h`. Only with layers does that mean anything.
    pub host_marked: Option<Pattern>,
}

impl SourceName {
    /// The `~` or `~user` that it starts with, and the directory that this stands for.
    pub fn home(&self) -> Option<[Bytes; 2]> {
        let tilde = self
            .written
            .split(|byte| *byte == b'/')
            .next()
            .filter(|name| name.starts_with(b"~"))?;
        Some([tilde.into(), self.local.strip_suffix(&self.written[tilde.len()..])?.into()])
    }
}

fn is_absence(error: &std::io::Error) -> bool {
    matches!(error.kind(), std::io::ErrorKind::NotFound | std::io::ErrorKind::NotADirectory)
}

/// What cannot be looked at may be there. It stays a source, to be reported, and to keep the
/// others from being taken for the only one.
fn may_exist(path: &[u8]) -> bool {
    Bytes::from(path).as_path().symlink_metadata().err().is_none_or(|error| !is_absence(&error))
}

/// The `~` or `~user` that a pattern starts with, what that stands for, and the rest.
fn split_home(pattern: &Pattern) -> Result<(Bytes, Bytes, Pattern), GlobError> {
    let text = &pattern.0;
    let end =
        if text.starts_with(b"~") { memchr::memchr(b'/', text).unwrap_or(text.len()) } else { 0 };
    let tilde = Pattern(text[..end].into()).plain();
    let home = expand_tilde(&tilde).map_err(GlobError::Home)?;
    let home = if end < text.len() {
        home.strip_suffix(b"/").unwrap_or(&home).into()
    } else {
        home.clone()
    };
    Ok((tilde, home, Pattern(text[end..].into())))
}

/// The pattern with its `~` expanded and, if it may be Latin-1, the same in UTF-8.
pub fn local_patterns(pattern: &Pattern) -> Result<Vec<Pattern>, GlobError> {
    let (_, home, rest) = split_home(pattern)?;
    let forms = [from_latin1(&rest.0), Some(rest.0)].into_iter().flatten();
    Ok(forms.map(|rest| Pattern([&Pattern::exact(&home).0[..], &rest].concat().into())).collect())
}

fn found(tilde: &[u8], home: &[u8], rest: &[u8]) -> SourceName {
    // A name that merely starts with the character must not be taken for a home on the host.
    let (tilde, home): (&[u8], &[u8]) =
        if tilde.is_empty() && rest.starts_with(b"~") { (b"./", b"./") } else { (tilde, home) };
    SourceName {
        written: [tilde, rest].concat().into(),
        local: [home, rest].concat().into(),
        origin: Origin::Named,
        host_marked: None,
    }
}

/// The name that a pattern is when it matches nothing.
pub fn as_it_is(pattern: &Pattern) -> Result<SourceName, GlobError> {
    let (tilde, home, rest) = split_home(pattern)?;
    let origin = if pattern.is_wild() { Origin::Wildcard } else { Origin::Named };
    Ok(SourceName { origin, ..found(&tilde, &home, &rest.plain()) })
}

/// What exists and matches, sorted.
pub fn matches(pattern: &Pattern) -> Result<Vec<SourceName>, GlobError> {
    let (tilde, home, rest) = split_home(pattern)?;
    let mut paths = search(&home, &rest)?;
    if let Some(utf8) = from_latin1(&rest.0).filter(|_| paths.is_empty()) {
        paths = search(&home, &Pattern(utf8))?;
    }
    let origin = if pattern.is_wild() { Origin::Wildcard } else { Origin::Named };
    Ok(paths.iter().map(|rest| SourceName { origin, ..found(&tilde, &home, rest) }).collect())
}

/// The directory before a pattern's first wildcard, with its `/`, and the rest of the pattern.
pub fn split_at_wildcard(pattern: &Pattern) -> Result<(SourceName, Pattern), GlobError> {
    let (dir, rest) = pattern.split_at_wildcard();
    Ok((as_it_is(&dir)?, rest))
}

/// The matching paths beneath `home`, sorted. A directory that cannot be read gives `dir/*`, which
/// is then reported as a source that cannot be read.
fn search(home: &[u8], pattern: &Pattern) -> Result<Vec<Vec<u8>>, GlobError> {
    let (mut paths, mut unread) = (vec![Vec::new()], Vec::new());
    for (index, component) in pattern.components().iter().enumerate() {
        let mut longer = Vec::new();
        for mut path in paths {
            if index > 0 {
                path.push(b'/');
            }
            let Component::Literal(name) = component else {
                let dir = Bytes::from([home, &path, b"."].concat());
                let names = std::fs::read_dir(dir.as_path()).and_then(|dir| {
                    dir.map(|entry| Ok(Bytes::from(entry?.file_name())))
                        .collect::<Result<Vec<_>, _>>()
                });
                match names {
                    Ok(names) => longer.extend(
                        names
                            .iter()
                            .filter(|name| component.matches(name))
                            .map(|name| [&path[..], name].concat()),
                    ),
                    Err(error) if is_absence(&error) => {}
                    Err(_) => unread.push([&path[..], b"*"].concat()),
                }
                if longer.len() > MAX_NAMES {
                    return Err(GlobError::TooManyMatches);
                }
                continue;
            };
            path.extend(&name[..]);
            longer.push(path);
        }
        paths = longer;
    }
    paths.retain(|path| may_exist(&[home, path].concat()));
    paths.extend(unread);
    paths.sort();
    Ok(paths)
}
