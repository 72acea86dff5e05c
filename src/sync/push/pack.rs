//! Turns the steps of a plan into the operations and contents that a server applies.

use super::context::PushContext;
use super::plan::Plan;
use super::session::Push;
use super::step::{Step, StepKind};
use crate::content::Recipe;
use crate::fs::{Cursor, ScannedFile};
use crate::model::{Action, Change, ChangeId, Digest, Meta, Op, State};
use crate::sync::transfer::OpPacker;
use std::io;

/// What spares sending a file whole.
pub(super) enum Shortcut {
    Reuse(Digest),
    /// For the version that has this state.
    Delta(Box<State>, Recipe),
}

pub(super) fn pack(
    push: Push<'_>,
    context: &PushContext<'_>,
    plan: &Plan,
    at: u32,
    shortcut: Option<&Shortcut>,
    packer: &mut OpPacker<'_>,
    cursor: &mut Cursor,
) -> io::Result<()> {
    let (step, sources) = (plan.steps[at as usize], context.sources);
    let change = |action| {
        let change = Change::new(ChangeId(at), plan.place_of(step, sources), action);
        (change.max_encoded_len(), Op::Change(change))
    };
    let (item, work, state) = match step {
        Step::Item(item, work) => (item, work, sources.state(item).ok_or(io::ErrorKind::NotFound)?),
        Step::Remove(_) => {
            let (encoded_len, op) = change(Action::Remove);
            return packer.push(encoded_len, op);
        }
    };
    let keeps = plan.volume_of(item, sources).keeps;
    let keepable = |meta: Meta| Meta {
        xattrs: meta.xattrs.map(|xattrs| keeps.kept_attributes(&xattrs)),
        ..meta
    };
    let put = |state: &State| Action::Put(state.kind.clone(), keepable(Meta::of(state)));
    let action = match (work, shortcut) {
        (StepKind::Touch, _) => Action::Touch(state.mtime),
        (StepKind::Respell, _) => {
            Action::Respell(plan.spellings.get(&item).ok_or(io::ErrorKind::NotFound)?.clone())
        }
        (StepKind::Adjust, _) => Action::Adjust(keepable(
            context.criteria(item.root).adjustment(state, plan.old.get(&item)),
        )),
        (StepKind::Link(_), _) => {
            Action::HardLink(sources.place(*plan.leaders.get(&item).unwrap_or(&item)))
        }
        (StepKind::Reuse(_, from), Some(Shortcut::Reuse(digest))) => Action::Reuse {
            from: plan.to_remove[from as usize].place.clone(),
            digest: *digest,
            meta: keepable(Meta::of(state)),
        },
        (StepKind::Put(_) | StepKind::Reuse(..), _) if state.kind.size().is_none() => put(state),
        (StepKind::Put(_) | StepKind::Reuse(..), _) => {
            let delta = if let Some(Shortcut::Delta(signed, recipe)) = shortcut {
                Some((&**signed, recipe))
            } else {
                None
            };
            let send = |file: &ScannedFile<'_>| {
                let opened = push.open_source(*file, delta.map(|(signed, _)| signed), cursor);
                let state = opened.as_ref().map_or(state, |(_, state)| state);
                packer.start_file(state.kind.size().unwrap_or(0), Some(change(put(state))))?;
                let delta =
                    delta.filter(|(signed, _)| signed.kind == state.kind && signed.extends(state));
                match &opened {
                    Ok((outgoing, _)) => outgoing.send(delta.map(|(_, recipe)| recipe), packer),
                    Err(error) => file.abandon(error, packer),
                }
            };
            return sources.file(item, send).unwrap_or(Ok(()));
        }
    };
    let (encoded_len, op) = change(action);
    packer.push(encoded_len, op)
}
