//! Sources for tests, which need no disk.

use super::{SharedScans, Source, Sources};
use crate::job::Job;
use crate::sync::notation;

impl Sources {
    /// As if a scan had found `tree` at the job's only target.
    pub fn written(job: &Job, tree: &str) -> Self {
        let (top, mut listings) = notation::scan(tree);
        listings.sort_by(|a, b| a.path.cmp(&b.path));
        let source = Source::listed(&job.targets[0].root, top, listings);
        Self::new(job, vec![source], SharedScans::for_rule(job))
    }
}
