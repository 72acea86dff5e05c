//! Turns the steps of a plan into the operations and contents that a server applies.

use super::context::PushContext;
use super::plan::Plan;
use super::step::{Step, StepKind};
use crate::content::Recipe;
use crate::fs::Cursor;
use crate::model::{Action, Change, ChangeId, Digest, Meta, Op};
use crate::sync::transfer::OpPacker;
use std::io;

/// What spares sending a file whole.
pub(super) enum Shortcut {
    Reuse(Digest),
    Delta(Recipe),
}

pub(super) fn pack(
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
    let (encoded_len, op) = change(match (work, shortcut) {
        (StepKind::Touch, _) => Action::Touch(state.mtime),
        (StepKind::Adjust, _) => Action::Adjust(context.criteria(item.root).adjustment(state)),
        (StepKind::Link(_), _) => {
            Action::HardLink(sources.place(*plan.leaders.get(&item).unwrap_or(&item)))
        }
        (StepKind::Reuse(_, from), Some(Shortcut::Reuse(digest))) => Action::Reuse {
            from: plan.to_remove[from as usize].place.clone(),
            digest: *digest,
            meta: Meta::of(state),
        },
        (StepKind::Put(_) | StepKind::Reuse(..), _) => {
            Action::Put(state.kind.clone(), Meta::of(state))
        }
    });
    let Some(size) = op.file_size() else { return packer.push(encoded_len, op) };
    packer.start_file(size, Some((encoded_len, op)))?;
    let recipe = if let Some(Shortcut::Delta(recipe)) = shortcut { Some(recipe) } else { None };
    sources.file(item, |file| file.send(cursor, recipe, packer)).unwrap_or(Ok(()))
}
