//! `inplace`: writes a staged copy, which has been checked and vetted, into the file that is there.

use super::attrs::{self, AttrWriter};
use super::file_writer::{Zeros, write_at};
use super::flush;
use super::stage::Staged;
use super::stager::copy_of_target;
use crate::fs::{FileReader, accounts};
use crate::job::Flush;
use crate::model::{Meta, Mode, annotate};
use crate::sys::{self, FileType, Heartbeat, Stat};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};

/// Its owner may write to a read-only file, as it might replace it.
fn open(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<File> {
    let held = attrs::hold(dir, name, FileType::RegularFile)?;
    let held = sys::FileAt { dir, name, fd: held.as_ref().map(AsFd::as_fd) };
    let found = held.stat()?;
    if found.mode().has(Mode::OWNER_WRITE)
        || accounts::is_root()
        || !accounts::acts_as(found.user())
    {
        return sys::open_to_overwrite(dir, name);
    }
    held.set_mode(found.mode().with(Mode::OWNER_WRITE))?;
    let file = sys::open_to_overwrite(dir, name);
    held.set_mode(found.mode()).and(file)
}

impl Staged {
    /// Whether it is to be written into `target`, and not renamed over it after all.
    pub(super) fn goes_into(&self, target: Option<Stat>) -> io::Result<bool> {
        let target = target.filter(|_| self.in_place.is_some());
        target.map_or(Ok(false), |target| self.context.may_overwrite(&self.at, &target))
    }

    pub(super) fn write_in_place(
        &self,
        dir: BorrowedFd<'_>,
        temp: &[u8],
        name: &[u8],
        meta: &Meta,
    ) -> io::Result<()> {
        let copy = attrs::hold(dir, temp, FileType::RegularFile)?;
        let copy = sys::FileAt { dir, name: temp, fd: copy.as_ref().map(AsFd::as_fd) };
        // Its own mode may not let even its owner read it.
        let _ = copy.set_mode(Mode::new(0o600));
        // An interruption must not stop it half way, so it gets a heartbeat of its own.
        let (from, file) = (FileReader::at(dir, temp, &Heartbeat::default())?, open(dir, name)?);
        from.data_ranges().try_for_each(|data| sys::reserve_room(&file, data))?;
        // Only now, so that a file which cannot be written does not cost the copy that was saved before.
        if let Some(saved) = &self.save_as {
            let old = copy_of_target(self)?;
            flush::flush(&self.context, old.temp_path().as_slice())?;
            sys::rename(dir, old.temp.as_deref().unwrap_or_default(), dir, saved)?;
        }
        let written = self.at.tree.heartbeat.during(|| {
            from.each_chunk(|offset, bytes| {
                // Zeros have to be written only over old data.
                let end = offset + bytes.len() as u64;
                let is_over_hole = sys::next_data(&file, offset, end).0 >= end;
                write_at(
                    &file,
                    offset,
                    bytes,
                    if is_over_hole { Zeros::Holes } else { Zeros::Written },
                )
            })?;
            file.set_len(from.size)?;
            // The time must not reach the disk before the contents, or the file would look up to date.
            if self.at.tree.options().flush == Flush::Nothing { Ok(()) } else { sys::flush(&file) }
        });
        written.map_err(|error| annotate(error, "it is only partly written (inplace)"))?;
        let target = sys::FileAt { dir, name, fd: Some(file.as_fd()) };
        AttrWriter { context: &self.context, at: &self.at, file: target }.set(meta)?;
        sys::close(file)
    }
}
