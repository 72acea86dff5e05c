//! With waves or `atomic`, every host gets the same contents of a file that is busy, or an error.
//!
//! The first host to be sent a file fixes its version, and all others must read the same bytes. A
//! later version than the scan's can be chosen only while no host has finished, since one that was
//! up to date by the scan does not get the file at all.

use crate::fs::AgreedChecksum;
use crate::fs::read::SourceChanged;
use crate::model::{State, lock};
use std::collections::HashMap;
use std::io;
use std::sync::Mutex;

/// The device and inode that the scan found.
pub type FileIdentity = (u32, u64);

#[derive(Default)]
pub struct SentVersions(Mutex<ChosenVersions>);

#[derive(Default)]
struct ChosenVersions {
    checksums: HashMap<FileIdentity, AgreedChecksum>,
    /// The files for which a later version than the scan's was chosen.
    later: HashMap<FileIdentity, State>,
    some_host_has_finished: bool,
}

pub const DIFFERS_BETWEEN_HOSTS: &str =
    "it changed during the run, and the hosts must all get the same";

impl SentVersions {
    /// The version to send of a file that was scanned as one and is offered as another.
    pub fn choose(&self, scanned: &State, offered: &State) -> io::Result<(State, AgreedChecksum)> {
        let (mut chosen, file) = (lock(&self.0), scanned.stamp.identity());
        let is_as_scanned = offered.kind == scanned.kind && offered.extends(scanned);
        if !is_as_scanned && !chosen.checksums.contains_key(&file) {
            if chosen.some_host_has_finished {
                return Err(io::Error::other(SourceChanged(DIFFERS_BETWEEN_HOSTS)));
            }
            chosen.later.insert(file, offered.clone());
        }
        let state = chosen.later.get(&file).unwrap_or(scanned).clone();
        Ok((state, chosen.checksums.entry(file).or_default().clone()))
    }

    /// A host has been sent all that it needs. Returns the files that it must have been sent.
    pub fn finish(&self) -> Vec<FileIdentity> {
        let mut chosen = lock(&self.0);
        chosen.some_host_has_finished = true;
        chosen.later.keys().copied().collect()
    }
}
