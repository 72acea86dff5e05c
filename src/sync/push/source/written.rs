//! Sources for tests, which need no disk.

use super::{Source, Sources};
use crate::fs::ResolvedRoot;
use crate::job::Job;
use crate::sync::notation;
use crate::sys::Cancel;

impl Sources {
    /// As if a scan had found `tree` at the job's only target.
    pub fn written(job: &Job, tree: &str) -> Self {
        let (cancel, (top, listings)) = (Cancel::default(), notation::scan(tree));
        let mut sources = Self::scan(&Job::default(), &cancel);
        let tree = ResolvedRoot::source(&job.targets[0].root, &cancel);
        sources.all.push(Source { tree, top, listings });
        sources.review(job, 0..1);
        sources
    }
}
