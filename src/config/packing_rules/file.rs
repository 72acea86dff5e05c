//! Finds the rules file, and adds to it.

use super::parse::{BaseDir, ListItem, PackingRules};
use crate::fs::machine;
use crate::job::{Pattern, Text};
use crate::model::{Bytes, join};
use std::io::{self, Write};

/// `.packingrules` in `$FILESYNC` or the home directory; version 1.0's name if only that exists.
pub fn locate_rules() -> Bytes {
    let place = machine::variable("FILESYNC").unwrap_or_else(|| machine::home().clone());
    // The old program took the variable as a prefix, which need not be a directory.
    let file = |name: &[u8]| {
        Bytes::from(if place.as_path().is_dir() {
            join(&place, name)
        } else {
            [&place[..], name].concat()
        })
    };
    let (new, old) = (file(b".packingrules"), file(b".filesync-rules"));
    if !new.as_path().exists() && old.as_path().exists() { old } else { new }
}

/// The word for a pattern: its wildcards stay wild, and what it quotes stays quoted.
fn word(pattern: &[u8]) -> Vec<u8> {
    let (mut word, mut bytes) = (Vec::new(), pattern.iter().copied());
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => word.extend([byte, bytes.next().unwrap_or(byte)]),
            _ if byte.is_ascii_whitespace() || b"\"'$!#".contains(&byte) => {
                word.extend([b'\\', byte])
            }
            _ => word.push(byte),
        }
    }
    word
}

/// Appends the rules for `names` that `rules`, which were read from `text`, do not have yet.
pub fn append_rules(
    text: &Text,
    rules: &PackingRules,
    sides: &[BaseDir; 2],
    names: &[Bytes],
) -> io::Result<()> {
    let base = rules.bases.iter().position(|base| base.joins(sides));
    let is_listed = |name: &&Bytes| {
        let listed = base.map(|base| &rules.bases[base].list[..]).unwrap_or_default();
        let are_listed = |items: Vec<ListItem>| items.iter().all(|item| listed.contains(item));
        [&name[..], &word(name)].into_iter().flat_map(ListItem::of_word).any(are_listed)
    };
    let lines: Vec<_> = names
        .iter()
        .filter(|name| !is_listed(name))
        .map(|name| [b"LIST ", &word(name)[..], b"\n"].concat())
        .collect();
    if lines.is_empty() {
        return Ok(());
    }
    let mut new = text.bytes.clone();
    if new.is_empty() {
        new.extend(b"PACKINGRULES 1.1\n\n");
    }
    while !new.ends_with(b"\n") || new.ends_with(b"\\\n") {
        new.push(b'\n');
    }
    if rules.bases.is_empty() {
        new.extend(b"IGNORE .packingrules .filesync-base\n");
    }
    if base.is_none() || base != rules.last {
        let [source, destination] =
            sides.each_ref().map(|side| word(&Pattern::exact(&side.name()).0));
        new.extend([b"\nBASE ", &source[..], b" ", &destination, b"\n"].concat());
    }
    new.extend(lines.concat());
    replace(&text.name, &new)
}

fn replace(name: &Bytes, contents: &[u8]) -> io::Result<()> {
    let path = name.as_path().canonicalize().or_else(|_| std::path::absolute(name.as_path()))?;
    let mut file = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
    file.write_all(contents)?;
    if let Ok(old) = path.metadata() {
        file.as_file().set_permissions(old.permissions())?;
    }
    file.as_file().sync_all()?;
    Ok(file.persist(path).map(drop)?)
}
