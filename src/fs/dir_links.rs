//! The symbolic links to directories that `keepdirlinks` follows.
//!
//! A link is resolved once, when a survey meets it. From then on the paths beneath it stand for
//! those beneath its target, which are reached from `/` without following any link.

use crate::model::{Bytes, Name, RelPath};
use crate::sys::{self, CWD, FileType};
use std::os::fd::BorrowedFd;

/// The kernel's own limit on the links in one path.
const MOST_LINKS: usize = 40;

/// Where a link leads. The paths are from `/`.
pub struct LinkTarget {
    pub dir: RelPath,
    /// The further links on the way there.
    pub through: Vec<RelPath>,
}

/// Where `name` leads. Every link on the way must belong to root or to this process's user,
/// since its owner chooses where files are written.
pub fn trusted_target(dir: BorrowedFd<'_>, name: &[u8]) -> Option<LinkTarget> {
    let mut reached = RelPath::lenient(&sys::real_path(dir, b".").ok()?).ok()?;
    let (mut left, mut links) = (vec![Bytes::from(name)], Vec::new());
    while let Some(next) = left.pop() {
        let path = match &next[..] {
            b"" | b"." => continue,
            b".." => {
                reached = reached.parent().unwrap_or_default();
                continue;
            }
            name => reached.child(&Name::new(name).ok()?),
        };
        let full = [b"/", &path[..]].concat();
        let found = sys::lstat(CWD, &full).ok()??;
        let is_trusted = [0, sys::effective_user()].contains(&found.user());
        match found.file_type() {
            FileType::Directory => reached = path,
            FileType::Symlink if is_trusted && links.len() < MOST_LINKS => {
                let target = sys::read_link(CWD, &full).ok()?;
                if target.starts_with(b"/") {
                    reached = RelPath::ROOT;
                }
                left.extend(target.rsplit(|byte| *byte == b'/').map(Bytes::from));
                links.push(path);
            }
            _ => return None,
        }
    }
    Some(LinkTarget { dir: reached, through: links.into_iter().skip(1).collect() })
}
