//! What comes between staging and the commit: vetting, journalling and flushing.

use super::{Applier, changed_path, unjournalled};
use crate::apply::flush;
use crate::apply::stage::{Staged, StagedKind, StagedOp};
use crate::apply::stager::copy_to_vet;
use crate::fs::{AnchoredPath, Cursor};
use crate::hooks::NoticeSink;
use crate::job::{ChangeEffect, ChangedPath, Flag, Flush};
use crate::model::{Outcome, cause, lock};
use std::io;

impl Applier {
    /// Does all that can fail or take time, short of making anything visible.
    pub fn prepare(&mut self, sink: &mut dyn NoticeSink) -> io::Result<()> {
        self.collect(0, sink)?;
        let mut batch = std::mem::take(&mut self.pending);
        batch.sort_by_key(|staged| staged.id);
        let cursor = &mut self.context.cursor();
        let (mut unflushed, mut passed) = (Vec::new(), Vec::new());
        let made: Vec<_> = lock(&self.context.side_effects)
            .made
            .iter()
            .map(|(anchored, _)| anchored.full())
            .collect();
        let mut secured = self
            .journal
            .as_mut()
            .map_or(Ok(()), |journal| journal.record_made(&made, &self.context.access));
        for mut staged in batch {
            self.context.access.heartbeat.beat()?;
            match self.prepare_one(cursor, &mut staged, &mut unflushed, sink)? {
                Ok(()) => passed.push(staged),
                Err(outcome) => self.conclude(&staged, outcome, sink),
            }
        }
        secured = secured.and_then(|()| flush::flush(&self.context, &unflushed));
        secured = secured.and_then(|()| {
            self.journal.as_mut().map_or(Ok(()), |journal| journal.secure(&self.context))
        });
        match secured {
            Ok(()) => self.ready.extend(passed),
            Err(error) => {
                for staged in &passed {
                    self.conclude(staged, Outcome::Failed((&error).into()), sink);
                }
            }
        }
        Ok(())
    }

    fn prepare_one(
        &mut self,
        cursor: &mut Cursor,
        staged: &mut Staged,
        unflushed: &mut Vec<AnchoredPath>,
        sink: &mut dyn NoticeSink,
    ) -> io::Result<Result<(), Outcome>> {
        let displaces = match staged.survey_target(cursor) {
            Ok(old) => old.is_some(),
            Err(error) => return Ok(Err(error.into())),
        };
        let to_vet = (!self.runner.is_idle()).then(|| changed_path(staged, cursor)).flatten();
        if let Some(changed_path) = &to_vet
            && let Err(outcome) = self.vet(cursor, staged, changed_path, sink)?
        {
            return Ok(Err(outcome));
        }
        let options = *staged.at.tree.options();
        if let Some(journal) = self.journal.as_mut().filter(|_| options.has(Flag::Journal))
            && let Err(error) = journal.record(cursor, staged)
        {
            return Ok(Err(unjournalled(&error)));
        }
        let wanted =
            options.flush == Flush::Everything || options.flush == Flush::Replacements && displaces;
        if wanted && matches!(staged.operation, StagedOp::Place(StagedKind::File { .. })) {
            unflushed.extend(staged.temp_path());
        }
        Ok(Ok(()))
    }

    /// Shows what `staged` would put in place to the rule's `prespecial` commands.
    fn vet(
        &self,
        cursor: &mut Cursor,
        staged: &Staged,
        changed_path: &ChangedPath,
        sink: &mut dyn NoticeSink,
    ) -> io::Result<Result<(), Outcome>> {
        // The files of a directory are vetted when they are sent in place of its rename.
        let moves_dir = changed_path.effect == ChangeEffect::Other
            && matches!(staged.operation, StagedOp::Rename { .. });
        if moves_dir && self.runner.vets() {
            return Ok(Err(Outcome::Stale));
        }
        if !self.runner.wants_to_vet(changed_path) {
            return Ok(Ok(()));
        }
        let copy = match copy_to_vet(cursor, staged) {
            Ok(copy) => copy,
            Err(error) => {
                let why = format!("cannot copy it for the prespecial: {}", cause(&error));
                return Ok(Err(Outcome::Failed(why.into())));
            }
        };
        let Some(new) = copy.as_ref().unwrap_or(staged).temp_path() else { return Ok(Ok(())) };
        let passed = self.runner.vet(changed_path, &cursor.as_staged(&new).full(), sink)?;
        Ok(if passed { Ok(()) } else { Err(Outcome::Refused) })
    }
}
