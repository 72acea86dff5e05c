//! The commit of an atomic rule, which can be taken back until it is confirmed.

use super::{Applier, CommitResult};
use crate::apply::revocable::Revocable;
use crate::fs::Cursor;
use crate::hooks::NoticeSink;
use crate::job::{Notice, Timing};
use crate::model::Outcome;
use std::io;

impl Applier {
    /// Makes an atomic rule visible, up to the first change that fails, which is told. The rest is
    /// told by `confirm`. It heeds no interruption: `roll_back` is for that.
    pub fn commit_revocably(&mut self, sink: &mut dyn NoticeSink) -> CommitResult {
        let cursor = &mut self.context.cursor();
        let mut ready = self.take_ready(cursor).into_iter();
        while let Some((staged, changed_path)) = ready.next() {
            let mut change = Revocable::new(staged);
            let journalled = self.update_journal(cursor, &mut change.staged);
            let result = journalled.and_then(|()| change.commit(cursor, &mut self.leaving));
            if let Err(outcome) = result {
                self.conclude(&change.staged, outcome, sink);
                self.tentative.push((change, changed_path));
                // The client's `Abort` follows, or the end of the connection.
                for (staged, changed_path) in ready {
                    if let Some(changed_path) = changed_path {
                        self.runner.withdraw(&changed_path);
                    }
                    self.pending.push(staged);
                }
                return CommitResult::Failed;
            }
            self.tentative.push((change, changed_path));
        }
        CommitResult::Complete
    }

    /// Makes an atomic rule's commit final, and tells the outcomes.
    pub fn confirm(&mut self, sink: &mut dyn NoticeSink) {
        let (cursor, mut changed_paths) = (&mut self.context.cursor(), Vec::new());
        for (mut change, changed_path) in std::mem::take(&mut self.tentative) {
            let result = change.confirm(cursor, &self.leaving);
            self.note_change(&change.staged);
            self.conclude(&change.staged, result.err().unwrap_or(Outcome::Done), sink);
            changed_paths.extend(changed_path);
        }
        self.confirmed.get_or_insert_default().extend(changed_paths);
    }

    /// Runs the `special` commands of a confirmed atomic rule.
    pub fn run_specials(&mut self, sink: &mut dyn NoticeSink) -> io::Result<()> {
        for changed_path in self.confirmed.as_mut().map(std::mem::take).unwrap_or_default() {
            self.runner.applied(changed_path, sink)?;
        }
        Ok(())
    }

    /// Drops all that is staged, and takes back an atomic rule's commit unless it is confirmed.
    pub fn roll_back(&mut self, sink: &mut dyn NoticeSink) {
        self.stager.abandon();
        self.stalled.clear();
        for _ in 0..std::mem::take(&mut self.in_flight) {
            drop(self.results.1.recv());
        }
        // Last first, so that a staged directory outlives what is staged in it.
        self.pending.sort_by_key(|staged| staged.id);
        for staged in self.ready.drain(..).chain(self.pending.drain(..)).rev() {
            drop(staged);
        }
        let (cursor, mut stuck) = (&mut Cursor::default(), false);
        for (mut change, changed_path) in std::mem::take(&mut self.tentative).into_iter().rev() {
            match (change.revoke(cursor), changed_path) {
                (Err(Outcome::Failed(why)), _) => {
                    stuck = true;
                    self.note_change(&change.staged);
                    sink.notify(Notice::FailureOn(
                        change.staged.at.name(),
                        format!("cannot put it back: {why}"),
                    ));
                }
                (_, Some(changed_path)) => self.runner.withdraw(&changed_path),
                (_, None) => {}
            }
        }
        if self.context.timing() == Timing::Atomic && self.confirmed.is_none() && !stuck {
            self.context.restore_times();
        }
    }
}
