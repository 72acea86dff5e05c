//! Lets a preview look past a file that an earlier rule would replace by a directory.
//!
//! A preview leaves that file in place, so the host cannot look at a later destination beneath it.
//! In the real run, the directory would be there, and new.

use super::context::PushContext;
use super::step::{Existing, Step, StepKind};
use crate::job::{Flag, PreviewOrigin};
use crate::model::{Bytes, Found, Place, RelPath, RootId, lock};
use std::sync::Mutex;

/// The host's names for the directories that its rules so far would put in place of something else.
#[derive(Default)]
pub struct PreviewedDirs(Mutex<Vec<Bytes>>);

impl PreviewedDirs {
    /// Takes note of such directories among steps that are only verified.
    pub(super) fn note(&self, context: &PushContext<'_>, steps: impl Iterator<Item = Step>) {
        use Existing::{LargeFile, Other, SmallFile};
        for step in steps {
            if let Step::Item(item, StepKind::Put(SmallFile | LargeFile | Other)) = step
                && context.job.targets[item.root.index()].preview == PreviewOrigin::CommandLine
                && context.sources.state(item).is_some_and(|state| state.kind.is_dir())
            {
                lock(&self.0).push(context.host_name(&context.sources.place(item)));
            }
        }
    }

    /// What the real run would find at a root where the host has `found` this.
    pub(super) fn top(
        &self,
        context: &PushContext<'_>,
        root: RootId,
        found: Option<Found>,
    ) -> Option<Found> {
        found.filter(|found| {
            let is_beneath_one = || {
                let name = context.host_name(&Place { root, path: RelPath::ROOT });
                lock(&self.0).iter().any(|dir| name.as_path().starts_with(dir.as_path()))
            };
            !(matches!(found, Found::Unreadable(_))
                && context.options(root).has(Flag::Verify)
                && is_beneath_one())
        })
    }
}
