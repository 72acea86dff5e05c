//! A push to a classic server. Its answers are made into listings, so that the same planner decides.

mod commands;
mod steps;
mod survey;

use crate::job::{Direction, Flag, Flush, HookKind, Job, Root, STATE_TILDE};
use crate::model::{Listing, Loss, Losses, Place, Role, Side, Who, shell_quote};
use crate::protocol::classic::Dialect;
use crate::protocol::framed::RuleError;
use crate::sync::push::context::PushContext;
use crate::sync::push::owners;
use crate::sync::push::plan::Plan;
use crate::sync::push::reporter::StepReporter;
use crate::sync::push::session::{Preview, Push, PushSession, Voter};
use crate::sync::push::step::Step;
use crate::transport::classic::ClassicClient;
use commands::ClassicCommands;
use std::ops::Range;

/// The name of something that the rule asks for and a server of this dialect cannot do.
pub fn lacking(job: &Job, preview: Preview, dialect: Dialect) -> Option<&'static str> {
    use Flag::*;
    let rdist6 = dialect == Dialect::Rdist6;
    let own: &[Flag] = if rdist6 { &[History, UpdatePerm] } else { &[Sparse] };
    let flag = [TwoWay, Atomic, Journal, Xattrs, Devices, InPlace, KeepDirLinks]
        .iter()
        .chain(own)
        .find(|flag| job.any(**flag))
        .map(|flag| flag.name());
    let any = |test: &dyn Fn(&Root) -> bool| job.targets.iter().any(|target| test(&target.root));
    // The server tells owners either by name or by number, and the client cannot translate.
    let in_other_form = |root: &Root| {
        let mut set = root.options.overrides.owners();
        set.any(|(role, owner)| matches!(owner.who(), Who::Id(_)) != root.options.numbers(role))
    };
    let others = [
        (any(&in_other_form), "an owner or group by number without numchk, or by name with it,"),
        (job.hooks.iter().any(|hook| hook.kind == HookKind::Prespecial), "prespecial"),
        (preview == Preview::Diffs, "--diff"),
        (job.direction == Direction::FromHosts, "gathering"),
        (any(&|root| root.options.flush == Flush::Everything), "fsync"),
        (rdist6 && any(&|root| root.options.default_user.is_some()), "defowner"),
        (rdist6 && any(&|root| root.options.default_group.is_some()), "defgroup"),
        (any(&|root| root.base.starts_with(STATE_TILDE)), "a destination in the state directory"),
    ];
    flag.or(others.into_iter().find(|(asked, _)| *asked).map(|(_, name)| name))
}

pub fn needs_our_server(feature: &str) -> RuleError {
    RuleError::Refused(format!("{feature} needs our rdistd, and the host's speaks only protocol 6"))
}

pub struct ClassicPush<'a> {
    push: Push<'a>,
    client: &'a mut ClassicClient,
    roots: &'a [Root],
    commands: ClassicCommands<'a>,
}

impl<'a> ClassicPush<'a> {
    pub fn new(
        push: Push<'a>,
        client: &'a mut ClassicClient,
        roots: &'a [Root],
    ) -> Result<Self, RuleError> {
        if let Some(feature) = lacking(push.job, push.preview, client.dialect) {
            return Err(needs_our_server(feature));
        }
        check_owners(push.job, client)?;
        Ok(Self { push, client, roots, commands: ClassicCommands::new(push) })
    }
}

/// The protocol cannot ask about a name, but find(1) fails for one that the host does not know.
fn check_owners(job: &Job, client: &mut ClassicClient) -> Result<(), RuleError> {
    for (role, owner) in owners::named(job) {
        let Who::Name(name) = owner.who() else { continue };
        let test: &[u8] = if role == Role::User { b"-user " } else { b"-group " };
        let command =
            [b"find /dev/null ", test, &shell_quote(name), b" >/dev/null 2>&1 || echo no"];
        let mut is_known = true;
        let asked = client.run(&command.concat(), &[], None, &mut |_| is_known = false)?;
        asked.map_err(|why| RuleError::Refused(format!("the check for {owner} {why}")))?;
        if !is_known {
            return Err(owners::unknown(role, owner));
        }
    }
    Ok(())
}

impl<'a> PushSession<'a> for ClassicPush<'a> {
    fn plan(&mut self, pass: Range<u32>, plan: &mut Plan) -> Result<PushContext<'a>, RuleError> {
        Ok(self.survey(pass, plan)?)
    }

    fn perform(
        &mut self,
        context: &PushContext<'_>,
        plan: &Plan,
        steps: Range<usize>,
    ) -> Result<(), RuleError> {
        // Which groups the server is in cannot be told.
        if plan.losses.has(Loss::Owners) && owners::is_set(self.push.job, Role::User) {
            self.push.log.host.note_losses(Side::There, Losses::NONE.with(Loss::Owners));
        }
        let real = plan.steps[steps]
            .iter()
            .copied()
            .filter(|step| !context.options(plan.root_of(*step)).has(Flag::Verify));
        let (removals, others): (Vec<Step>, Vec<Step>) =
            real.partition(|step| matches!(step, Step::Remove(_)));
        let mut reporter = StepReporter::new(context, plan, self.push);
        self.remove(context, plan, &removals, &mut reporter)?;
        Ok(self.put(context, plan, &others, &mut reporter)?)
    }

    fn list_tree(
        &mut self,
        context: &PushContext<'_>,
        dir: &Place,
    ) -> Result<Vec<Listing>, RuleError> {
        Ok(self.list_all(context, dir)?)
    }

    fn finish(
        &mut self,
        _: &PushContext<'_>,
        _: &Plan,
        _: Option<Box<dyn Voter + '_>>,
    ) -> Result<(), RuleError> {
        if self.push.job.only_verifies() {
            self.commands.warn_of_outstanding();
            Ok(())
        } else {
            Ok(self.commands.finish(self.client)?)
        }
    }

    fn abort(&mut self) -> Result<(), RuleError> {
        Ok(())
    }
}
