//! How soon a lost host or a failed update is tried again. The delay doubles with each failure.

use std::time::Duration;

pub const FIRST_RETRY: Duration = Duration::from_secs(1);
pub const LONGEST_RETRY: Duration = Duration::from_secs(60);
