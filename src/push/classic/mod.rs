//! A push to a classic server. Its answers are made into listings, so that the same planner decides.

mod commands;
mod steps;
mod survey;

use super::outcomes::Narrator;
use super::plan::{Plan, Scene, Step};
use super::run::{Ballot, Preview, Push, Session};
use crate::classic::{Client, Dialect};
use crate::job::{Flag, Flush, HookKind, Job, Root};
use crate::tree::{Listing, Place};
use crate::wire::Stop;
use commands::Commands;
use std::ops::Range;

/// The name of something that the rule asks for and a server of this dialect cannot do.
pub fn lacking(job: &Job, preview: Preview, dialect: Dialect) -> Option<&'static str> {
    use Flag::*;
    let rdist6 = dialect == Dialect::Rdist6;
    let own: &[Flag] = if rdist6 { &[History, UpdatePerm] } else { &[Sparse] };
    let flag = [TwoWay, Atomic, Journal, Xattrs, Devices]
        .iter()
        .chain(own)
        .find(|flag| job.any(**flag))
        .map(|flag| flag.name());
    let any = |test: &dyn Fn(&Root) -> bool| job.targets.iter().any(|target| test(&target.root));
    let others = [
        (job.hooks.iter().any(|hook| hook.kind == HookKind::Prespecial), "prespecial"),
        (preview == Preview::Diffs, "--diff"),
        (any(&|root| root.options.flush == Flush::Everything), "fsync"),
        (rdist6 && any(&|root| root.options.default_user.is_some()), "defowner"),
        (rdist6 && any(&|root| root.options.default_group.is_some()), "defgroup"),
        (
            any(&|root| root.base.starts_with(crate::job::STATE_TILDE)),
            "a destination in the state directory",
        ),
    ];
    flag.or(others.into_iter().find(|(asked, _)| *asked).map(|(_, name)| name))
}

pub fn needs_our_server(feature: &str) -> Stop {
    Stop::Refused(format!("{feature} needs our rdistd, and the host's speaks only protocol 6"))
}

pub struct ClassicPush<'a> {
    push: Push<'a>,
    client: &'a mut Client,
    roots: &'a [Root],
    commands: Commands<'a>,
}

impl<'a> ClassicPush<'a> {
    pub fn new(push: Push<'a>, client: &'a mut Client, roots: &'a [Root]) -> Result<Self, Stop> {
        match lacking(push.job, push.preview, client.dialect) {
            Some(feature) => Err(needs_our_server(feature)),
            None => Ok(Self { push, client, roots, commands: Commands::new(push) }),
        }
    }
}

impl<'a> Session<'a> for ClassicPush<'a> {
    fn plan(&mut self, pass: Range<u32>, plan: &mut Plan) -> Result<Scene<'a>, Stop> {
        Ok(self.survey(pass, plan)?)
    }

    fn perform(&mut self, scene: &Scene<'_>, plan: &Plan, steps: Range<usize>) -> Result<(), Stop> {
        let real = plan.steps[steps]
            .iter()
            .copied()
            .filter(|step| !scene.options(plan.root_of(*step)).has(Flag::Verify));
        let (removals, others): (Vec<Step>, Vec<Step>) =
            real.partition(|step| matches!(step, Step::Remove(_)));
        let mut narrator = Narrator::new(scene, plan, self.push);
        self.remove(scene, plan, &removals, &mut narrator)?;
        Ok(self.put(scene, plan, &others, &mut narrator)?)
    }

    fn list_tree(&mut self, scene: &Scene<'_>, dir: &Place) -> Result<Vec<Listing>, Stop> {
        Ok(self.list_all(scene, dir)?)
    }

    fn finish(
        &mut self,
        _: &Scene<'_>,
        _: &Plan,
        _: Option<Box<dyn Ballot + '_>>,
    ) -> Result<(), Stop> {
        if self.push.job.only_verifies() {
            self.commands.warn_of_outstanding();
            Ok(())
        } else {
            Ok(self.commands.finish(self.client)?)
        }
    }

    fn abort(&mut self) -> Result<(), Stop> {
        Ok(())
    }
}
