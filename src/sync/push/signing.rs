//! Signs a large file for its delta while the first login is still under way.
//!
//! Which files need a delta is known only after the survey, but a large one that has changed lately
//! is a good guess. A wrong guess is given up as soon as there is a plan, so it costs no waiting.

use super::tree::EntryOrigin;
use crate::content::Signature;
use crate::fs::{Cursor, OutgoingFile, ScannedFile};
use crate::model::{RootId, State, lock};
use crate::sys::{self, Cancel};
use std::sync::{Arc, Mutex, OnceLock};

/// With the version that was signed, which may be later than the scan's.
pub type Signed = (State, Arc<Signature>);

pub fn sign(file: &ScannedFile<'_>, cursor: &mut Cursor, stop: &Cancel) -> Option<Signed> {
    let outgoing = OutgoingFile::open(*file, cursor).ok()?;
    let signature = Arc::new(outgoing.sign_until(stop).ok()?);
    Some((outgoing.found.into_owned(), signature))
}

pub fn is_good_guess(state: &State) -> bool {
    const SMALLEST: u64 = 16 << 20;
    const LATELY: i128 = 3600 * 1_000_000_000;
    state.kind.size() >= Some(SMALLEST)
        && sys::now().in_nanos() - i128::from(state.stamp.ctime) < LATELY
}

/// The one file of a rule that is signed ahead.
#[derive(Default)]
pub struct SigningAhead {
    file: OnceLock<(RootId, EntryOrigin)>,
    /// Locked while the signing goes on.
    result: Mutex<Option<Signed>>,
    stop: Cancel,
}

impl SigningAhead {
    pub fn sign(&self, key: (RootId, EntryOrigin), file: &ScannedFile<'_>) {
        let mut result = lock(&self.result);
        if self.file.set(key).is_ok() {
            *result = sign(file, &mut Cursor::default(), &self.stop);
        }
    }

    /// Gives up, unless the file is among those that a host needs a delta of.
    pub fn keep_only_for(&self, mut needed: impl Iterator<Item = (RootId, EntryOrigin)>) {
        if !self.file.get().is_some_and(|file| needed.any(|key| key == *file)) {
            self.stop.cancel();
        }
    }

    /// Waits for the signature, if it is this file's.
    pub fn take(&self, key: (RootId, EntryOrigin)) -> Option<Signed> {
        self.file.get().filter(|file| **file == key).and_then(|_| lock(&self.result).take())
    }
}
