//! One host's part in the commit of an atomic rule, and in giving a rule up.

use super::FramedPush;
use crate::job::Notice;
use crate::model::cause;
use crate::protocol::framed::{Features, Reply, Request, RuleError, out_of_turn};
use crate::sync::push::context::PushContext;
use crate::sync::push::plan::Plan;
use crate::sync::push::session::{AbortReason, Voter};
use std::io;

/// How the votes have ended, if nothing has failed.
pub(super) enum CommitOutcome {
    Committed,
    Postponed,
}

/// What is left on a host of a rule that was given up.
pub(super) enum RollbackResult {
    Nothing,
    SomeChanges,
}

impl FramedPush<'_> {
    /// Commits an atomic rule if all its hosts do. There are three votes: when all is prepared, when
    /// the hosts that can take a commit back have made it, and when those that cannot have.
    pub(super) fn commit_together(
        &mut self,
        context: &PushContext<'_>,
        plan: &Plan,
        voter: &mut dyn Voter,
    ) -> Result<CommitOutcome, RuleError> {
        let (status, revocable) = (self.push.status, self.link.features.has(Features::RUNS));
        let lost = |error| match error {
            RuleError::Broken(error) => {
                let what = "it may have only some of the new files until the next run";
                let why = cause(&error);
                io::Error::other(format!("lost after the commit point ({why}): {what}")).into()
            }
            refused => refused,
        };
        let requests = match revocable {
            true => [Some(Request::Prepare), Some(Request::CommitRevocably), None],
            false => [Some(Request::Prepare), None, Some(Request::Commit)],
        };
        for request in requests {
            let is_final = request == Some(Request::Commit);
            match request.filter(|_| status.is_sound()) {
                Some(Request::Prepare) => self.request(context, plan, Request::Prepare)?,
                Some(commit) => self.request(context, plan, commit).map_err(lost)?,
                None => {}
            }
            let ready = status.is_sound();
            if let Err(abort_reason) = voter.vote(ready) {
                if let (AbortReason::Postponement, true, Some(watched)) =
                    (&abort_reason, ready, self.push.watched)
                {
                    watched.postpone();
                    return self.take_back().map(|_| CommitOutcome::Postponed);
                }
                let culprit = if ready { abort_reason.to_string() } else { "here".into() };
                let state = match self.take_back()? {
                    _ if is_final => "not put back, as the rdistd of release 7.0 cannot",
                    RollbackResult::Nothing => "left unchanged",
                    RollbackResult::SomeChanges => "put back only in part",
                };
                return Err(RuleError::Refused(format!(
                    "{state}, since the atomic rule failed {culprit}"
                )));
            }
        }
        if revocable {
            self.request(context, plan, Request::Confirm).map_err(lost)?;
        }
        Ok(CommitOutcome::Committed)
    }

    /// Ends the rule without its commands, and without what it has not confirmed.
    pub(super) fn take_back(&mut self) -> Result<RollbackResult, RuleError> {
        let (mut remains, push) = (RollbackResult::Nothing, self.push);
        self.link.exchange(
            |sender| sender.send(&Request::Abort),
            |reply, _| {
                let Reply::Notices(notices) = reply else { return Err(out_of_turn()) };
                for notice in notices {
                    if matches!(notice, Notice::FailureOn(..)) {
                        remains = RollbackResult::SomeChanges;
                    }
                    push.log.pass_on(&notice);
                }
                Ok(())
            },
        )?;
        Ok(remains)
    }
}
