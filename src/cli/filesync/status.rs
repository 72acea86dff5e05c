//! filesync's exit status.

use crate::cli::common::complain;

/// The exit status: one bit for each kind of failure. As an error, it has been reported already.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct ExitBits(pub u8);

impl ExitBits {
    pub const PENDING: Self = Self(1);
    pub const CONFLICTS: Self = Self(2);
    pub const MISSING: Self = Self(4);
    pub const PERMISSION: Self = Self(8);
    pub const FILES: Self = Self(16);
    pub const USAGE: Self = Self(32);
    pub const NO_BASE: Self = Self(64);
    pub const OTHER: Self = Self(128);

    pub fn add(&mut self, other: Self) {
        self.0 |= other.0;
    }

    /// Reports an error of this kind.
    pub fn because(self, why: impl std::fmt::Display) -> Self {
        complain("filesync", &format!("ERROR: {why}"));
        self
    }
}
