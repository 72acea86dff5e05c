//! When each node last got the whole repository, which `-q -s` goes by.

use super::record_file::{self, StateError, StateFormat};
use crate::content::v1::V1;
use crate::fs::state_dir;
use crate::model::Time;
use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

const FORMAT: StateFormat = StateFormat { tag: *b"cfmu", version: 1 };
const FILE: &str = "cfm-updates";

pub type Updates = BTreeMap<String, Time>;

/// Why the times of the last updates are not known.
#[derive(Debug, thiserror::Error)]
pub enum CfmUpdatesError {
    #[error("cannot use {}: {error}", .path.display())]
    Unusable { path: PathBuf, error: StateError },
}

fn read(path: &Path) -> Result<Updates, StateError> {
    let records = record_file::read_sealed::<V1<(String, Time)>>(path, FORMAT)?;
    Ok(records.into_iter().map(|record| record.0).collect())
}

pub fn load() -> Result<Updates, CfmUpdatesError> {
    let path = state_dir::path().join(FILE);
    read(&path).map_err(|error| CfmUpdatesError::Unusable { path, error })
}

/// The caller holds cfmupdatenode's lock. A damaged record only loses what it knew.
pub fn add(nodes: impl Iterator<Item = String>, at: Time) -> io::Result<()> {
    let path = state_dir::folder("")?.join(FILE);
    let mut updates = match read(&path) {
        Err(StateError::Damaged | StateError::Cut) => Updates::new(),
        other => other.map_err(io::Error::other)?,
    };
    updates.extend(nodes.map(|node| (node, at)));
    record_file::replace(&path, FORMAT, |out| {
        updates.iter().try_for_each(|update| out.add(&(update.0, V1(update.1))))
    })
}

#[test]
fn updates_of_version_1_open_whole() {
    let updates = read(&crate::fixture("state-1/cfm-updates")).unwrap();
    assert_eq!((updates.len(), updates["a"].seconds / 1_000_000), (1, 1797));
}
