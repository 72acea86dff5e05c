//! A thread that gets the pages of a staged file ready, where new pages are slow to come by.
//!
//! A single writer would then hold up the whole transfer while other processors stand idle. Each slow
//! write therefore hands over as many pages as it has filled, from a little further on. While writes
//! are quick, the helper has nothing to do and is not even started.

use crate::sys::PageSupply;
use std::fs::File;
use std::ops::Range;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

/// How far beyond a write the helper works.
const LEAD: u64 = 2 << 20;
/// A shorter write says too little about the cost of a page.
const SHORTEST: u64 = 128 << 10;
/// Bytes a second. Writes to pages that the machine has at hand are several times as fast.
const SLOW: f64 = 400e6;

#[derive(Default)]
pub struct PageHelper(Option<(SyncSender<PageSupply>, JoinHandle<()>)>);

impl PageHelper {
    /// To be called after each write to a file that is to have `size` bytes, none of them in holes.
    pub fn note_write(&mut self, file: &File, size: u64, written: Range<u64>, took: Duration) {
        let length = written.end - written.start;
        if length < SHORTEST || length as f64 > SLOW * took.as_secs_f64() {
            return;
        }
        // The file is lengthened here. The helper could be late, and would then cut it short.
        let ahead = written.start.saturating_add(LEAD)..written.end.saturating_add(LEAD).min(size);
        let Some(pages) = PageSupply::of(file, ahead) else { return };
        if self.0.is_none() {
            let (sender, orders) = sync_channel::<PageSupply>(4);
            let work = move || orders.iter().for_each(|pages| while pages.allocate_more(0) {});
            self.0 = Builder::new().spawn(work).ok().map(|thread| (sender, thread));
        }
        if let Some((sender, _)) = &self.0 {
            let _ = sender.try_send(pages);
        }
    }
}

/// A mapping keeps the file open for writing, and a program cannot be run while that is so.
impl Drop for PageHelper {
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.0.take() {
            drop(sender);
            let _ = thread.join();
        }
    }
}

#[cfg(target_os = "linux")]
#[test]
fn only_a_slow_write_has_pages_got_and_none_beyond_the_size() {
    use std::os::unix::fs::MetadataExt;
    let (slow, quick) = (Duration::from_secs(1), Duration::from_micros(1));
    for (size, took, length, allocated) in [
        (9 * LEAD, slow, LEAD + SHORTEST, SHORTEST),
        (9 * LEAD, quick, 0, 0),
        (LEAD + SHORTEST / 2, slow, LEAD + SHORTEST / 2, SHORTEST / 2),
        (LEAD / 2, slow, 0, 0),
    ] {
        let file = tempfile::tempfile_in("/dev/shm").unwrap();
        PageHelper::default().note_write(&file, size, 0..SHORTEST, took);
        let found = file.metadata().unwrap();
        assert_eq!((found.len(), found.blocks() * 512), (length, allocated));
    }
}
