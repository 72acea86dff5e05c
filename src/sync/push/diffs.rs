//! `--diff`: how each file that a push would change differs from the host's.

use super::context::PushContext;
use super::plan::Plan;
use super::session::Push;
use super::step::{Existing, Step, StepKind};
use crate::content::diff;
use crate::fs::read;
use crate::job::Flag;
use crate::model::{FileError, State};
use crate::protocol::framed::{Link, ListedFile, RuleError};
use crate::report::Event;

pub fn show_diffs(
    link: &mut Link,
    push: Push<'_>,
    context: &PushContext<'_>,
    plan: &Plan,
    steps: &[Step],
) -> Result<(), RuleError> {
    let (log, mut broken) = (push.log, None);
    let fits = |state: &&State| state.kind.size().is_some_and(|size| size <= diff::LARGEST);
    let old = |step: &Step| match step {
        Step::Item(item, _) => plan.old.get(item),
        Step::Remove(at) => Some(&plan.to_remove[*at as usize].state),
    };
    let changed = steps
        .iter()
        .filter(|step| !matches!(step, Step::Item(_, StepKind::Touch | StepKind::Adjust)));
    for step in steps {
        if let Step::Item(item, StepKind::Put(Existing::Dir) | StepKind::Link(Existing::Dir)) =
            *step
        {
            let message = match context.options(item.root).has(Flag::Force) {
                true => "a directory is in the way, and would go with all that it holds",
                false => "a directory is in the way, which is an error unless it is empty",
            };
            log.emit(&Event::Warning {
                path: &context.host_name(&context.sources.place(item)),
                message,
            });
        }
    }
    let (fetched, new): (Vec<Step>, Vec<Step>) =
        changed.partition(|step| old(step).is_some_and(|old| old.kind.size().is_some()));
    let mut source_contents = |item| {
        let Some(remote) = push.remote else {
            return context.sources.file(item, |file| file.contents(diff::LARGEST));
        };
        if context.sources.state(item)?.kind.size()? > diff::LARGEST {
            return Some(Err(read::too_large(diff::LARGEST)));
        }
        let fetched =
            broken.is_none().then(|| remote.contents(item).map_err(|error| broken = Some(error)));
        Some(fetched.and_then(Result::ok).unwrap_or(Err("the host did not send it".into())))
    };
    let mut show = |step: Step, theirs: Option<Result<Vec<u8>, FileError>>| {
        let place = plan.place_of(step, context.sources);
        let (ours, source) = match step {
            Step::Item(item, _) => (source_contents(item), context.sources.name(item)),
            Step::Remove(_) => (None, context.source_name(&place)),
        };
        let path = context.host_name(&place);
        let name = |name: &[u8], contents: &Option<_>| {
            if contents.is_some() { name.to_vec() } else { b"/dev/null".to_vec() }
        };
        match theirs.transpose().and_then(|theirs| Ok((theirs, ours.transpose()?))) {
            Err(why) => {
                log.emit(&Event::Warning { path: &path, message: &format!("no diff: {why}") })
            }
            Ok((theirs, ours)) => {
                let sides = [
                    (name(&path, &theirs), theirs.unwrap_or_default()),
                    (name(&source, &ours), ours.unwrap_or_default()),
                ];
                let text = diff::unified((&sides[0].0, &sides[0].1), (&sides[1].0, &sides[1].1));
                if let Some(text) = &text {
                    log.emit(&Event::Diff { path: &path, text });
                }
            }
        }
    };
    let (fetched, too_large): (Vec<Step>, Vec<Step>) =
        fetched.into_iter().partition(|step| old(step).as_ref().is_some_and(fits));
    for step in too_large {
        show(step, Some(Err(read::too_large(diff::LARGEST))));
    }
    for step in new {
        show(step, None);
    }
    let listed = |step: &Step| {
        Some(ListedFile { place: plan.place_of(*step, context.sources), state: old(step)?.clone() })
    };
    link.contents(fetched.iter().filter_map(listed).collect(), |at, theirs| {
        show(fetched[at], Some(theirs))
    })?;
    broken.map_or(Ok(()), Err)
}
