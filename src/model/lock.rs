//! The one way in which a mutex is taken.

/// Takes a lock even if a thread panicked with it, so that clean-up can still run.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
