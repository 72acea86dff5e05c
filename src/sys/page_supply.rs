//! Gets the pages of a file in memory ready before they are written.
//!
//! A write to tmpfs allocates and clears its pages while it holds the file's lock, so a second
//! writer can only wait. A page fault does the same work without that lock. This matters most in a
//! virtual machine that gives its free memory back, where a new page is several times as dear.

use std::fs::File;
use std::ops::Range;

/// A mapping of a part of a file. It is never read or written, so no signal can come of it.
#[cfg_attr(not(target_os = "linux"), expect(dead_code))]
pub struct PageSupply {
    address: usize,
    range: Range<u64>,
    /// The pages from this offset in the file onward are there, or are being got.
    supplied: std::sync::atomic::AtomicU64,
}

#[cfg(target_os = "linux")]
mod linux {
    use super::{File, PageSupply, Range};
    use rustix::mm::{self, Advice, MapFlags, ProtFlags};
    use std::sync::atomic::Ordering::Relaxed;

    /// A multiple of any size of a page, and soon done.
    const STEP: u64 = 64 << 10;

    impl PageSupply {
        /// Lengthens the file to the end of `range`, all of which is about to be written. Gives
        /// nothing, and does nothing, unless the file is on tmpfs. No write may be under way.
        pub fn of(file: &File, range: Range<u64>) -> Option<Self> {
            const TMPFS: u32 = 0x0102_1994;
            rustix::fs::fstatfs(file).ok().filter(|found| found.f_type as u32 == TMPFS)?;
            let whole = range.start.checked_next_multiple_of(STEP)?..range.end / STEP * STEP;
            let length = usize::try_from(whole.end.checked_sub(whole.start)?)
                .ok()
                .filter(|length| *length > 0)?;
            if file.metadata().ok()?.len() < range.end {
                file.set_len(range.end).ok()?;
            }
            let (anywhere, shared) = (std::ptr::null_mut(), MapFlags::SHARED);
            // SAFETY: the kernel chooses a free address, and no reference to the memory is made.
            let start =
                unsafe { mm::mmap(anywhere, length, ProtFlags::READ, shared, file, whole.start) };
            Some(Self { address: start.ok()? as usize, supplied: whole.end.into(), range: whole })
        }

        /// Gets a few more pages, from the end backward. Says no once they would lie before
        /// `written`, or if the kernel will not.
        pub fn allocate_more(&self, written: u64) -> bool {
            let first = written.max(self.range.start);
            let back = |end: u64| end.checked_sub(STEP).filter(|start| *start >= first);
            let Ok(end) = self.supplied.fetch_update(Relaxed, Relaxed, back) else { return false };
            let start = self.address + (end - STEP - self.range.start) as usize;
            // SAFETY: these pages lie within the mapping, and this advice changes no contents.
            unsafe { mm::madvise(start as _, STEP as usize, Advice::LinuxPopulateRead) }.is_ok()
        }
    }

    impl Drop for PageSupply {
        fn drop(&mut self) {
            let length = (self.range.end - self.range.start) as usize;
            // SAFETY: this is the mapping that `of` made, and nothing else has its address.
            let _ = unsafe { mm::munmap(self.address as _, length) };
        }
    }
}

#[cfg(not(target_os = "linux"))]
impl PageSupply {
    pub fn of(_file: &File, _range: Range<u64>) -> Option<Self> {
        None
    }

    pub fn allocate_more(&self, _written: u64) -> bool {
        false
    }
}

#[cfg(target_os = "linux")]
#[test]
fn only_pages_that_are_yet_to_be_written_are_got_and_none_is_changed() {
    use std::os::unix::fs::{FileExt, MetadataExt};
    let file =
        File::from(rustix::fs::memfd_create("pages", rustix::fs::MemfdFlags::CLOEXEC).unwrap());
    let (length, written) = ((8 << 20) + 5, 4 << 20);
    file.write_all_at(b"kept", 6 << 20).unwrap();
    let supply = PageSupply::of(&file, 7..length).unwrap();
    while supply.allocate_more(written) {}
    let (found, mut kept) = (file.metadata().unwrap(), [0; 4]);
    file.read_exact_at(&mut kept, 6 << 20).unwrap();
    assert_eq!((found.len(), found.blocks() * 512, &kept), (length, 4 << 20, b"kept"));
}
