//! Turns the steps of a plan into the operations and contents that a server applies.

use super::context::PushContext;
use super::host_files::PendingChange;
use super::plan::Plan;
use super::session::Push;
use super::source::SourceItem;
use super::step::{Step, StepKind};
use crate::content::Recipe;
use crate::fs::{Cursor, ScannedFile, read};
use crate::model::{Action, Change, ChangeId, Digest, Meta, Op, State};
use crate::sync::transfer::OpPacker;
use std::io;

/// What spares sending a file whole.
pub(super) enum Shortcut {
    Reuse(Digest),
    /// For the version that has this state.
    Delta(Box<State>, Recipe),
}

impl Shortcut {
    fn delta(&self) -> Option<(&State, &Recipe)> {
        match self {
            Self::Delta(signed, recipe) => Some((signed, recipe)),
            Self::Reuse(_) => None,
        }
    }
}

/// Packs the changes of these steps, each with its shortcut, and the contents of their files.
pub(super) fn pack<'s>(
    push: Push<'_>,
    context: &PushContext<'_>,
    plan: &Plan,
    steps: impl Iterator<Item = (u32, Option<&'s Shortcut>)>,
    packer: &mut OpPacker<'_>,
) -> io::Result<()> {
    /// How many files a host is asked for at once. It bounds the memory for the request.
    const PART: usize = 1 << 16;
    let mut steps =
        steps.map(|(at, shortcut)| PackedStep { context, plan, at, shortcut }).peekable();
    if let Some(remote) = push.remote {
        while steps.peek().is_some() {
            let part = steps.by_ref().take(PART).map(|step| step.pending());
            remote.pack(part.collect::<io::Result<_>>()?, packer)?;
        }
        return Ok(());
    }
    let mut cursor = Cursor::default();
    for step in steps {
        match step.work()? {
            StepWork::Action(action) => {
                let (encoded_len, op) = step.change(action);
                packer.push(encoded_len, op)?;
            }
            StepWork::File(item, _) => {
                let send =
                    |file: &ScannedFile<'_>| step.send(push, item, file, packer, &mut cursor);
                context.sources.file(item, send).transpose()?;
            }
        }
    }
    Ok(())
}

struct PackedStep<'a, 's> {
    context: &'a PushContext<'a>,
    plan: &'a Plan,
    at: u32,
    shortcut: Option<&'s Shortcut>,
}

enum StepWork<'a> {
    Action(Action),
    /// A file, as it was scanned, whose contents are to be sent. It may have changed since, so its
    /// action is made only when it has been opened.
    File(SourceItem, &'a State),
}

impl<'a, 's> PackedStep<'a, 's> {
    fn step(&self) -> Step {
        self.plan.steps[self.at as usize]
    }

    /// With its encoded length.
    fn change(&self, action: Action) -> (usize, Op) {
        let mut place = self.plan.place_of(self.step(), self.context.sources);
        if let Step::Item(item, _) = self.step() {
            place.root = self.context.declared_root(item);
        }
        let change = Change::new(ChangeId(self.at), place, action);
        (change.max_encoded_len(), Op::Change(change))
    }

    fn keepable(&self, item: SourceItem, meta: Meta) -> Meta {
        let keeps = self.plan.volume_of(item, self.context.sources).keeps;
        Meta { xattrs: meta.xattrs.map(|xattrs| keeps.kept_attributes(&xattrs)), ..meta }
    }

    fn put(&self, item: SourceItem, state: &State) -> Action {
        Action::Put(state.kind.clone(), self.keepable(item, Meta::of(state)))
    }

    fn work(&self) -> io::Result<StepWork<'a>> {
        let Self { context, plan, .. } = *self;
        let Step::Item(item, work) = self.step() else {
            return Ok(StepWork::Action(Action::Remove));
        };
        let state = context.sources.state(item).ok_or(io::ErrorKind::NotFound)?;
        Ok(StepWork::Action(match (work, self.shortcut) {
            (StepKind::Touch, _) => Action::Touch(state.mtime),
            (StepKind::Respell, _) => {
                Action::Respell(plan.spellings.get(&item).ok_or(io::ErrorKind::NotFound)?.clone())
            }
            (StepKind::Adjust, _) => {
                let meta = context.criteria(item.root).adjustment(state, plan.old.get(&item));
                Action::Adjust(self.keepable(item, meta))
            }
            (StepKind::Link(_), _) => {
                Action::HardLink(context.sources.place(*plan.leaders.get(&item).unwrap_or(&item)))
            }
            (StepKind::Reuse(_, from), Some(Shortcut::Reuse(digest))) => Action::Reuse {
                from: plan.to_remove[from as usize].place.clone(),
                digest: *digest,
                meta: self.keepable(item, Meta::of(state)),
            },
            (StepKind::Put(_) | StepKind::Reuse(..), _) => match state.kind.size() {
                Some(_) => return Ok(StepWork::File(item, state)),
                None => self.put(item, state),
            },
        }))
    }

    /// The change for a source that is on a host.
    fn pending(&self) -> io::Result<PendingChange<'s>> {
        let recipe = self.shortcut.and_then(Shortcut::delta).map(|(_, recipe)| recipe);
        let (action, file) = match self.work()? {
            StepWork::Action(action) => (action, None),
            StepWork::File(item, state) => (self.put(item, state), Some((item, recipe))),
        };
        Ok(PendingChange { change: self.change(action), file })
    }

    fn send(
        &self,
        push: Push<'_>,
        item: SourceItem,
        file: &ScannedFile<'_>,
        packer: &mut OpPacker<'_>,
        cursor: &mut Cursor,
    ) -> io::Result<()> {
        let delta = self.shortcut.and_then(Shortcut::delta);
        let opened = push.open_source(*file, delta.map(|(signed, _)| signed), cursor);
        let state = opened.as_ref().map_or(file.state, |(_, state)| state);
        let size = state.kind.size().unwrap_or(0);
        packer.announce(size, || self.context.sources.name(item));
        packer.start_file(size, Some(self.change(self.put(item, state))))?;
        let delta = delta.filter(|(signed, _)| signed.kind == state.kind && signed.extends(state));
        let recipe = delta.map(|(_, recipe)| recipe);
        let failure = match opened {
            Ok((outgoing, _)) => outgoing.send(recipe, packer)?,
            Err(error) => file.abandon(&error, packer).map(|()| Some(error))?,
        };
        if let Some(run) = push.watched.filter(|_| failure.is_some_and(|it| read::is_outdated(&it)))
        {
            run.note_outdated();
        }
        Ok(())
    }
}
