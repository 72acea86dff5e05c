//! Finds the files that need not be sent whole: the host has them under another name, or in part.

use super::context::PushContext;
use super::pack::Shortcut;
use super::plan::Plan;
use super::session::Push;
use super::source::SourceItem;
use super::step::{Existing, Step, StepKind};
use crate::content::{NameKey, delta};
use crate::fs::Cursor;
use crate::job::Flag;
use crate::model::base_name;
use crate::protocol::framed::{Features, Link, RuleError};
use std::collections::{HashMap, HashSet};

/// `partials` has the names of the files of which the host has a part.
pub fn find(
    push: Push<'_>,
    link: &mut Link,
    partials: &HashSet<NameKey>,
    context: &PushContext<'_>,
    plan: &Plan,
    steps: &[u32],
) -> Result<HashMap<u32, Shortcut>, RuleError> {
    let with = |test: &dyn Fn(SourceItem, StepKind) -> bool| -> (Vec<u32>, Vec<SourceItem>) {
        let item = |at: &u32| match plan.steps[*at as usize] {
            Step::Item(item, work) if test(item, work) => Some((*at, item)),
            _ => None,
        };
        steps.iter().filter_map(item).unzip()
    };
    let (reused, items) = with(&|_, work| matches!(work, StepKind::Reuse(..)));
    let digests = reused.into_iter().zip(push.digests(&items)?);
    let mut shortcuts: HashMap<_, _> =
        digests.filter_map(|(at, digest)| Some((at, Shortcut::Reuse(digest.ok()?)))).collect();
    let (large, items) = with(&|item, work| {
        let size = context.sources.state(item).and_then(|state| state.kind.size());
        let has_basis = work == StepKind::Put(Existing::LargeFile)
            && (push.remote.is_some() || link.features.has(Features::DELTA));
        let is_cut = || {
            let name = context.host_name(&context.sources.place(item));
            partials.contains(&NameKey::of(base_name(&name)))
                && !context.options(item.root).has(Flag::NoResume)
        };
        size.is_some_and(delta::suits)
            && !context.options(item.root).has(Flag::NoDelta)
            && (has_basis || matches!(work, StepKind::Put(_)) && is_cut())
    });
    if items.is_empty() {
        return Ok(shortcuts);
    }
    let (sources, files) = (context.sources, large.into_iter().zip(items.iter().copied()));
    let recipes = match push.remote {
        Some(remote) => {
            let signed = files.zip(remote.signatures(&items)?);
            link.recipes(signed.filter_map(|((at, item), signature)| {
                let state = Box::new(sources.state(item)?.clone());
                Some(((at, state), sources.place(item), signature?))
            }))?
        }
        None => {
            let mut cursor = Cursor::default();
            link.recipes(files.filter_map(|(at, item)| {
                let (state, signature) = sources.signature(item, &mut cursor)?;
                Some(((at, Box::new(state)), sources.place(item), signature))
            }))?
        }
    };
    let delta = |((at, state), recipe)| (at, Shortcut::Delta(state, recipe));
    shortcuts.extend(recipes.into_iter().map(delta));
    Ok(shortcuts)
}
