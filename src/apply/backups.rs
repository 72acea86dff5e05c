//! Keeps displaced files in the state directory.

use super::file_writer::{Zeros, write_at};
use super::stage::Staged;
use crate::fs::{FileReader, state_dir};
use crate::model::{Bytes, Kind, RelPath, State, annotate, base_name};
use crate::state::record_file;
use crate::sys::{self, CWD, Heartbeat};
use std::fs::OpenOptions;
use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// What becomes of a displaced file's inode, apart from its being kept.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OldInode {
    /// It loses its last name.
    Unlinked,
    /// It has or gets another name, through which it may be written.
    StillNamed,
    /// It gets the new contents.
    Overwritten,
}

impl OldInode {
    /// `change` is absent for a file that only loses its name, in the way of a change to another.
    pub(super) fn after(change: Option<&Staged>, file: &State) -> Self {
        match change {
            Some(Staged { in_place: Some(_), .. }) => Self::Overwritten,
            Some(Staged { save_as: Some(_), .. }) => Self::StillNamed,
            _ if file.is_hard_linked() => Self::StillNamed,
            _ => Self::Unlinked,
        }
    }
}

/// Keeps the regular file `name` at `to`, which must not exist. The inode itself serves if nothing
/// can reach it any more.
pub fn keep(
    dir: BorrowedFd<'_>,
    name: &[u8],
    to: &Path,
    old_inode: OldInode,
    heartbeat: &Heartbeat,
) -> io::Result<()> {
    if old_inode == OldInode::Unlinked
        && sys::link(dir, name, CWD, &Bytes::from(to.to_owned())).is_ok()
    {
        return Ok(());
    }
    copy(dir, name, to, heartbeat)
}

fn copy(dir: BorrowedFd<'_>, name: &[u8], to: &Path, heartbeat: &Heartbeat) -> io::Result<()> {
    let from = FileReader::at(dir, name, heartbeat)?;
    let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(to)?;
    let copied = match from.copy_into(&file) {
        true => Ok(()),
        false => from.each_chunk(|offset, bytes| write_at(&file, offset, bytes, Zeros::Holes)),
    };
    let flushed = copied
        .and_then(|()| file.set_len(from.size))
        .and_then(|()| heartbeat.during(|| file.sync_all()));
    flushed.inspect_err(|_| _ = std::fs::remove_file(to))
}

/// Keeps the version that lost a conflict, and says where. Only files and links have contents.
pub fn keep_loser(
    dir: BorrowedFd<'_>,
    name: &[u8],
    state: &State,
    staged: &Staged,
) -> io::Result<Option<Bytes>> {
    let (full, heartbeat) = (&staged.at.anchored.full(), &staged.at.tree.heartbeat);
    let keep_it = || {
        let now = jiff::Timestamp::now().strftime("%Y%m%dT%H%M%SZ");
        let path = RelPath::lenient(full)
            .or_else(|_| RelPath::new(base_name(full)))
            .map_err(io::Error::other)?;
        let mut places = (1..).map(|number| {
            Path::new("kept").join(format!("{now}-{number}")).join(Bytes::from(&path[..]).as_path())
        });
        // An earlier loser may have the name, or be in the way of it.
        let is_free = |place: &std::path::PathBuf| {
            let mut found = place
                .ancestors()
                .take_while(|path| *path != Path::new("kept"))
                .map(|path| state_dir::path().join(path).symlink_metadata());
            found.next().is_some_and(|meta| meta.is_err())
                && found.flatten().all(|meta| meta.is_dir())
        };
        let place = places.find(is_free).unwrap_or_default();
        let folder = state_dir::folder(place.parent().unwrap_or(&place))?;
        let to = folder.join(place.file_name().unwrap_or_default());
        match &state.kind {
            Kind::Link(target) => std::os::unix::fs::symlink(target.as_path(), &to)?,
            _ => keep(dir, name, &to, OldInode::after(Some(staged), state), heartbeat)?,
        }
        record_file::flush_dir(&folder).map(|()| Bytes::from(to))
    };
    let wanted = state.kind.size().is_some() || state.kind.is_link();
    let failed = |error| annotate(error, "cannot keep the losing version");
    wanted.then(keep_it).transpose().map_err(failed)
}
