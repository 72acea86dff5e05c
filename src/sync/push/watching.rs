//! What a push does besides when a watcher runs it.
//!
//! Both sides have listed only the paths in focus. That gives the same steps for those paths as a
//! full run would, except in the few cases that `check_focus` knows, where the run is widened.

use super::context::PushContext;
use super::plan::Plan;
use super::removals::Depth;
use super::source::SourceItem;
use super::step::{Existing, Step, StepKind};
use crate::job::{Extent, Flag};
use crate::model::{Place, RelPath, RootId};
use crate::protocol::framed::RuleError;
use crate::sync::deletion_brake::{Admission, PathKey};
use crate::sync::watched::{Coverage, WatchedRun};

/// The part of a plan that one pass has added.
pub struct PassPlan<'a> {
    pub plan: &'a mut Plan,

    pub first_step: usize,
    pub first_removal: usize,
}

/// Widens the run where the paths in focus are not enough to decide by.
pub fn check_focus(watched: &WatchedRun<'_>, context: &PushContext<'_>, pass: &PassPlan<'_>) {
    if watched.coverage == Coverage::Whole {
        return;
    }
    let (sources, targets, plan) = (context.sources, &context.job.targets, &*pass.plan);
    let widen = |place: &Place| {
        watched.widen(targets[place.root.index()].narrowing.as_deref(), &place.path)
    };
    let removals = &plan.to_remove[pass.first_removal..];
    // A file's other names, and the other ways into a directory, may be anywhere.
    let follows_links = |root: RootId| context.options(root).has(Flag::KeepDirLinks);
    if sources.has_missing_links
        || plan.may_write_through_links
        || removals.iter().any(|removal| follows_links(removal.place.root))
    {
        return watched.widen(None, &RelPath::ROOT);
    }
    // A saved copy is told by the file beside it.
    for Place { root, path } in removals.iter().map(|removal| &removal.place) {
        let is_unsure = |dir: &RelPath| {
            context.options(*root).has(Flag::SaveTargets)
                && targets[root.index()]
                    .focus()
                    .is_some_and(|it| it.extent_of(dir) == Some(Extent::Entry))
        };
        if let Some(path) = path.parent().filter(is_unsure) {
            widen(&Place { root: *root, path });
        }
    }
    plan.dirs_with_lookalikes.iter().for_each(widen);
    // What is only on the way has to be a directory on both sides.
    let is_on_the_way = |Place { root, path }: &Place| {
        targets[root.index()].focus().is_some_and(|it| it.extent_of(path) == Some(Extent::Entry))
    };
    for step in &plan.steps[pass.first_step..] {
        if !matches!(step, Step::Item(_, StepKind::Adjust | StepKind::Touch)) {
            Some(plan.place_of(*step, sources))
                .iter()
                .filter(|it| is_on_the_way(it))
                .for_each(widen);
        }
    }
}

/// Puts the pass's deletions to the brake, and takes them out of the plan if it holds them.
/// `forced` has each directory that `force` would replace, with the number of its entries.
pub fn hold_deletions(
    watched: &WatchedRun<'_>,
    context: &PushContext<'_>,
    pass: &mut PassPlan<'_>,
    forced: &[(SourceItem, usize)],
) -> Result<(), RuleError> {
    let plan = &mut *pass.plan;
    let removals = &plan.to_remove[pass.first_removal..];
    let mut keys: Vec<_> =
        removals.iter().map(|it| PathKey::of(&context.host_name(&it.place))).collect();
    for (item, entries) in forced {
        let name = context.host_name(&context.sources.place(*item));
        keys.extend((0..*entries).map(|at| PathKey::of(&[&name[..], &at.to_le_bytes()].concat())));
    }
    if watched.admit(keys, None)? != Admission::Held {
        return Ok(());
    }
    let forced: Vec<_> = forced.iter().filter(|(_, entries)| *entries > 0).map(|it| it.0).collect();
    let outermost =
        removals.iter().filter(|it| it.depth == Depth::Outermost).map(|it| it.place.clone());
    for Place { root, path } in outermost.chain(forced.iter().map(|it| context.sources.place(*it)))
    {
        watched.note_held(context.job.targets[root.index()].narrowing.as_deref(), &path);
    }
    if context.job.any(Flag::Atomic) {
        return Err(RuleError::refused(
            "left unchanged, since the atomic rule's deletions are held",
        ));
    }
    let mut steps = plan.steps.split_off(pass.first_step);
    steps.retain_mut(|step| match *step {
        Step::Remove(_) => false,
        Step::Item(item, StepKind::Put(Existing::Dir) | StepKind::Link(Existing::Dir)) => {
            !forced.contains(&item)
        }
        Step::Item(item, StepKind::Reuse(over, _)) => {
            *step = Step::Item(item, StepKind::Put(over));
            true
        }
        Step::Item(..) => true,
    });
    plan.steps.extend(steps);
    plan.to_remove.truncate(pass.first_removal);
    Ok(())
}
