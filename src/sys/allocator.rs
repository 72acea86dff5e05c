//! The memory allocator, where the C library's own would slow a run.

/// musl's has one lock for all threads.
#[cfg(target_env = "musl")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// glibc grows each thread's heap by a page at a time, and gives back at once what the next frame
/// will need again. Both take system calls and page faults. Call this before threads start to work.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
pub fn tune_allocator() {
    const STEP: libc::c_int = 2 << 20;
    for (setting, bytes) in [
        (libc::M_TOP_PAD, STEP),
        (libc::M_MMAP_THRESHOLD, STEP),
        (libc::M_TRIM_THRESHOLD, 2 * STEP),
    ] {
        // SAFETY: it takes only numbers, and sets them under the allocator's own lock.
        unsafe { libc::mallopt(setting, bytes) };
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub fn tune_allocator() {}
