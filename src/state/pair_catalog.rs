//! Which baseline belongs to a pair.
//!
//! A baseline's file is named after the first spelling of its roots. A file beside it lists every
//! spelling since, and where the roots really are. A pair goes by where its roots are, so that it
//! has one baseline under all its names. It goes by their spelling if no baseline has been there,
//! as when a root is missing or was made again, which is for the brakes to judge.

use super::record_file::{self, StateFormat};
use crate::content::v1;
use crate::fs::state_dir;
use crate::model::{Bytes, Location, lock};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{LazyLock, Mutex};
use std::time::SystemTime;

const FORMAT: StateFormat = StateFormat { tag: *b"plac", version: 1 };
const EXTENSION: &str = "place";
/// That of the log in which a watcher amends the baseline.
pub const LOG_EXTENSION: &str = "amended";
pub const FOLDER: &str = "pairs";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PairRecord {
    pub spellings: Vec<[Bytes; 2]>,
    /// Absent for a root that has not been seen by a server that can tell.
    #[serde(with = "v1")]
    pub locations: [Option<Location>; 2],
}

impl PairRecord {
    pub fn is_at(&self, locations: &[Option<Location>; 2]) -> bool {
        let mut both = self.locations.iter().zip(locations);
        both.all(|sides| matches!(sides, (Some(known), Some(seen)) if known.is_same(seen)))
    }
}

/// By the baseline's path. It is read once, since a rule may have thousands of pairs.
static ALL: LazyLock<Mutex<HashMap<PathBuf, PairRecord>>> = LazyLock::new(|| {
    let read = |path: PathBuf| {
        let record =
            record_file::read_sealed(&path.with_extension(EXTENSION), FORMAT).ok()?.pop()?;
        Some((path, record))
    };
    Mutex::new(baselines().filter_map(read).collect())
});

pub fn baselines() -> impl Iterator<Item = PathBuf> {
    let entries = std::fs::read_dir(state_dir::path().join(FOLDER)).into_iter().flatten().flatten();
    entries.map(|entry| entry.path()).filter(|path| path.extension().is_none())
}

/// When a baseline was last written or amended, if it exists.
pub fn written(baseline: &Path) -> Option<SystemTime> {
    let modified = |path: &Path| path.metadata().and_then(|meta| meta.modified()).ok();
    Some(modified(baseline)?).max(modified(&baseline.with_extension(LOG_EXTENSION)))
}

/// The baselines whose whereabouts pass `test`, the last written first.
pub fn find(test: impl Fn(&PairRecord) -> bool) -> Vec<PathBuf> {
    let all = lock(&ALL);
    let mut found: Vec<_> =
        all.iter().filter(|(_, known)| test(known)).map(|(path, _)| path.clone()).collect();
    found.sort_by_cached_key(|path| std::cmp::Reverse(written(path)));
    found
}

/// Every spelling of every pair's root on the client.
pub fn local_roots() -> Vec<Bytes> {
    lock(&ALL).values().flat_map(|known| &known.spellings).map(|[here, _]| here.clone()).collect()
}

pub fn get(baseline: &Path) -> PairRecord {
    lock(&ALL).get(baseline).cloned().unwrap_or_default()
}

/// The caller holds the baseline's lock.
pub fn set(baseline: &Path, record: PairRecord) -> io::Result<()> {
    if get(baseline) != record {
        record_file::replace(&baseline.with_extension(EXTENSION), FORMAT, |out| out.add(&record))?;
        lock(&ALL).insert(baseline.to_owned(), record);
    }
    Ok(())
}

pub fn remove(baseline: &Path) -> io::Result<()> {
    lock(&ALL).remove(baseline);
    record_file::remove(&baseline.with_extension(EXTENSION))
}

#[test]
fn an_amendment_makes_a_baseline_later() {
    let dir = tempfile::tempdir().unwrap();
    let write = |name: &str, seconds| {
        let time = SystemTime::UNIX_EPOCH + std::time::Duration::from_secs(seconds);
        std::fs::File::create(dir.path().join(name)).unwrap().set_modified(time).unwrap();
        Some(time)
    };
    let (baseline, amended) = (dir.path().join("pair"), write("pair.amended", 20));
    assert_eq!(written(&baseline), None);
    write("pair", 10);
    assert_eq!(written(&baseline), amended);
    assert_eq!(write("pair", 30), written(&baseline));
}

#[test]
fn a_pair_of_version_1_opens_whole() {
    let records = record_file::read_sealed(&crate::fixture("state-1/place"), FORMAT).unwrap();
    let [PairRecord { spellings, locations: [Some(here), Some(there)] }] = &records[..] else {
        panic!("{records:?}")
    };
    assert_eq!(spellings, &["host:u", "alias:u"].map(|there| [":/tmp/w/t".into(), there.into()]));
    assert_eq!((&here.path[..], here.device, here.dir.inode), (&b"/tmp/w/t"[..], 46, 1));
    assert_eq!((there.device, there.dir.birth), (44, Some(1797848496258509756)));
    assert!(here.boot == there.boot && here.machine != there.machine);
}
