//! Small trees written as text, for the table tests of the decisions.
//!
//! A tree is entries separated by spaces, each directory before its contents. An entry is a path,
//! what it is, and any attributes after commas, as in `d/ d/f=text,mode=600`.
//!
//! | entry | is |
//! |---|---|
//! | `f=text` | a file with these contents |
//! | `d/` | a directory; `/` is the root |
//! | `l@target` | a symbolic link |
//! | `x!` | excepted |
//! | `x?` | unreadable |
//!
//! The attributes are `mode` (in octal), `user`, `group`, `time`, `size`, `inode`, `device` and `links`.

use crate::job::{OptionEdit, Options};
use crate::model::{
    Account, Attrs, Digest, Entry, Found, Kind, Listing, Mode, RelPath, Stamp, State, Time, Who,
};

pub struct WrittenEntry {
    pub path: RelPath,
    pub found: Found,
    pub digest: Digest,
}

pub fn account(id: u32) -> Account {
    Account::new(Who::Id(id)).unwrap()
}

/// The options of a list such as `-o` takes.
pub fn options(list: &str) -> Options {
    Options::default().edited(&OptionEdit::parse_list(list.as_bytes()).unwrap())
}

/// A path as the tables write it, with `.` for the root.
pub fn written(path: &RelPath) -> &str {
    if path.is_empty() { "." } else { str::from_utf8(path).unwrap() }
}

/// Unless it says otherwise, an entry has mode 755, owner 0:0, time 10 and an inode by its path.
pub fn entry(word: &str) -> WrittenEntry {
    let (head, attributes) = word.split_once(',').unwrap_or((word, ""));
    let (path, what) = head.split_at(head.find(['=', '@', '!', '?']).unwrap_or(head.len() - 1));
    let path = RelPath::lenient(path.as_bytes()).unwrap();
    let number = |name: &str, radix| {
        let value = attributes.split(',').find_map(|it| it.strip_prefix(name)?.strip_prefix('='));
        value.map(|digits| u32::from_str_radix(digits, radix).unwrap())
    };
    let present = |kind| {
        let inode = u64::from_le_bytes(blake3::hash(&path).as_bytes()[..8].try_into().unwrap());
        Found::Present(State {
            kind,
            attrs: Attrs {
                mode: Mode::new(number("mode", 8).unwrap_or(0o755)),
                user: account(number("user", 10).unwrap_or(0)),
                group: account(number("group", 10).unwrap_or(0)),
                xattrs: None,
            },
            mtime: Time { seconds: number("time", 10).unwrap_or(10).into(), nanos: 0 },
            stamp: Stamp {
                inode: number("inode", 10).map_or(inode, u64::from),
                device: number("device", 10).unwrap_or(0),
                links: number("links", 10).unwrap_or(1) as u16,
                ..Stamp::default()
            },
        })
    };
    let mut digest = Digest::default();
    let found = match what.split_at(1) {
        ("=", text) => {
            digest = Digest(blake3::hash(text.as_bytes()).into());
            present(Kind::File { size: number("size", 10).map_or(text.len() as u64, u64::from) })
        }
        ("/", _) => present(Kind::Dir),
        ("@", target) => present(Kind::Link(Box::new(target.into()))),
        ("!", _) => Found::Excepted,
        ("?", _) => Found::Unreadable("unreadable".into()),
        _ => panic!("{word} is no entry"),
    };
    WrittenEntry { path, found, digest }
}

/// The entries of a tree, the root first. That is a directory if it is not written.
pub fn entries(tree: &str) -> Vec<WrittenEntry> {
    let mut entries: Vec<_> = tree.split_whitespace().map(entry).collect();
    if entries.first().is_none_or(|first| !first.path.is_empty()) {
        entries.insert(0, entry("/"));
    }
    entries
}

/// A tree as a scan gives it: the root, and the listing of each directory, sorted.
pub fn scan(tree: &str) -> (Found, Vec<Listing>) {
    let mut all = entries(tree);
    all.sort_by(|a, b| a.path.cmp(&b.path));
    let listing = |dir: &WrittenEntry| {
        let inside = all.iter().filter(|entry| entry.path.parent().as_ref() == Some(&dir.path));
        let inside = inside
            .map(|entry| Entry { name: entry.path.name().unwrap(), found: entry.found.clone() });
        Listing { path: dir.path.clone(), entries: Ok(inside.collect()) }
    };
    (all[0].found.clone(), all.iter().filter(|entry| entry.found.is_dir()).map(listing).collect())
}
