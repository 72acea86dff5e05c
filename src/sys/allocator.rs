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

/// Makes room for `count` more items in a table that is about to be filled, if there is room. A
/// large one gets huge pages where the system has them, since a fault for each small page would take
/// as long as the filling.
pub fn reserve_table<T>(table: &mut Vec<T>, count: usize) {
    if table.try_reserve_exact(count).is_ok() {
        prefer_huge_pages(table.spare_capacity_mut());
    }
}

#[cfg(target_os = "linux")]
fn prefer_huge_pages<T>(memory: &mut [T]) {
    const HUGE_PAGE: usize = 2 << 20;
    let start = memory.as_mut_ptr().cast::<u8>();
    let skipped = start.align_offset(HUGE_PAGE);
    let length = size_of_val(memory).saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
    if length > 0 {
        // SAFETY: the range lies within `memory`, and this advice changes no contents.
        unsafe { libc::madvise(start.add(skipped).cast(), length, libc::MADV_HUGEPAGE) };
    }
}

#[cfg(not(target_os = "linux"))]
fn prefer_huge_pages<T>(_memory: &mut [T]) {}
