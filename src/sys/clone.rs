//! Copies between files within the kernel, which shares their blocks where the file system can.

use std::fs::File;

/// Copies up to `length` bytes between these offsets, and says how many. It is 0 if the kernel
/// cannot or fails, and an ordinary copy then finds out why.
#[cfg(all(target_os = "linux", not(feature = "posix")))]
pub fn copy_range((from, mut at): (&File, u64), (to, mut place): (&File, u64), length: u64) -> u64 {
    let length = length.min(1 << 30) as usize;
    rustix::fs::copy_file_range(from, Some(&mut at), to, Some(&mut place), length).unwrap_or(0)
        as u64
}

#[cfg(any(not(target_os = "linux"), feature = "posix"))]
pub fn copy_range(_: (&File, u64), _: (&File, u64), _: u64) -> u64 {
    0
}
