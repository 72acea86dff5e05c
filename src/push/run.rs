//! The course of one rule on one host, whichever protocol the host speaks.

use super::classic::ClassicPush;
use super::framed::FramedPush;
use super::outcomes::Narrator;
use super::plan::{Plan, Scene};
use super::source::Sources;
use crate::disk::undo::Undone;
use crate::disk::{Subject, Timing};
use crate::job::{Flag, HookKind, Hooks, Host, Job, NfsCheck, Root};
use crate::report::{Event, RuleLog};
use crate::transport::Peer;
use crate::wire::{Link, Reply, Request, Stop, out_of_turn};
use std::ops::Range;
use std::sync::OnceLock;

/// What `verify` shows besides its lines.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Preview {
    Lines,
    Diffs,
}

/// Says whether this host is ready to commit, and returns when all hosts of the rule have said so,
/// or with the name of one that is not.
pub type Vote<'a> = Box<dyn FnOnce(bool) -> Result<(), String> + 'a>;

/// The talk with one host about one rule.
pub(super) trait Session<'a> {
    /// Appends the steps for these roots.
    fn plan(&mut self, pass: Range<u32>, plan: &mut Plan) -> Result<Scene<'a>, Stop>;
    /// Carries out those of the steps that are not only verified, and shows the diffs of the rest.
    fn perform(&mut self, scene: &Scene<'_>, plan: &Plan, steps: Range<usize>) -> Result<(), Stop>;
    fn finish(
        &mut self,
        scene: &Scene<'_>,
        plan: &Plan,
        vote: Option<Vote<'_>>,
    ) -> Result<(), Stop>;
    fn abort(&mut self) -> Result<(), Stop>;
}

#[derive(Clone, Copy)]
pub struct Push<'a> {
    pub job: &'a Job,
    /// Filled by whoever needs it first.
    pub sources: &'a OnceLock<Sources>,
    pub host: &'a Host,
    pub log: &'a RuleLog<'a>,
    pub preview: Preview,
}

impl<'a> Push<'a> {
    pub(super) fn sources(&self) -> &'a Sources {
        self.sources.get_or_init(|| Sources::scan(self.job))
    }

    /// The roots to declare, and the same as the host names them.
    fn roots(&self, peer: &Peer, adjust: impl Fn(Root) -> Root) -> [Vec<Root>; 2] {
        let for_host = |mut root: Root| {
            root.options = root.options.without(Flag::NoExec).without(Flag::Follow);
            if self.host.nfs == NfsCheck::Off {
                root.options = root.options.without(Flag::ChkNfs);
            }
            adjust(root)
        };
        let declared: Vec<_> =
            self.job.targets.iter().map(|target| for_host(target.root.clone())).collect();
        let named = match peer {
            Peer::Framed(link) => declared.iter().map(|root| link.named(root)).collect(),
            Peer::Classic(_) => declared.clone(),
        };
        [declared, named]
    }

    fn session<'s>(
        &self,
        peer: &'s mut Peer,
        [declared, named]: &'s [Vec<Root>; 2],
        timing: Timing,
    ) -> Result<Box<dyn Session<'s> + 's>, Stop>
    where
        'a: 's,
    {
        Ok(match peer {
            Peer::Framed(link) => Box::new(FramedPush::new(*self, link, declared, named, timing)),
            Peer::Classic(client) => Box::new(ClassicPush::new(*self, client, named)?),
        })
    }

    /// How many entries the rule would remove, as things stand. Nothing is changed or reported.
    pub fn count_removals(&self, peer: &mut Peer) -> Result<usize, Stop> {
        let roots =
            self.roots(peer, |root| Root { options: root.options.with(Flag::Verify), ..root });
        let (mut session, mut plan) =
            (self.session(peer, &roots, Timing::AsReady)?, Plan::default());
        for pass in self.job.passes() {
            session.plan(pass, &mut plan)?;
        }
        Ok(plan.losses)
    }

    /// `may_remove` is how many more entries this host may lose. An atomic rule comes with a vote.
    pub fn run(
        &self,
        peer: &mut Peer,
        mut may_remove: Option<&mut usize>,
        vote: Option<Vote<'_>>,
    ) -> Result<(), Stop> {
        let roots = self.roots(peer, |root| root);
        let mut session = self.session(
            peer,
            &roots,
            if vote.is_some() { Timing::Atomic } else { Timing::AsReady },
        )?;
        let (mut plan, mut last) = (Plan::default(), None);
        let (hooks, mut would_change) = (Hooks::new(&self.job.hooks), Vec::new());
        for pass in self.job.passes() {
            let first_step = plan.steps.len();
            let scene = session.plan(pass, &mut plan)?;
            if last.is_none() {
                scene.sources.report_errors(self.log);
            }
            self.report_findings(&scene, &mut plan);
            if let Some(allowance) = may_remove.as_deref_mut() {
                let count = std::mem::take(&mut plan.losses);
                let Some(left) = allowance.checked_sub(count) else {
                    return session.abort().and(Err(Self::too_many_removals(count)));
                };
                *allowance = left;
            }
            let verified = plan.steps[first_step..]
                .iter()
                .copied()
                .filter(|step| scene.options(plan.root_of(*step)).has(Flag::Verify));
            Narrator::new(&scene, &plan, self.log).needed(verified, &hooks, &mut would_change);
            session.perform(&scene, &plan, first_step..plan.steps.len())?;
            last = Some(scene);
        }
        let foreseen = plan.doomed.iter().filter(|doomed| {
            self.job.targets[doomed.place.root.index()].root.options.has(Flag::Verify)
        });
        let foreseen = foreseen.count();
        if may_remove.is_some_and(|allowance| foreseen > *allowance) {
            self.log.emit(&Event::Notice(&format!(
                "a real run would be {}",
                Self::too_many_removals(foreseen)
            )));
        }
        for (command, _) in Subject::closing_commands(&hooks, &would_change) {
            self.log.emit(&Event::Command { kind: HookKind::Cmdspecial, command });
        }
        last.map_or(Ok(()), |scene| {
            session
                .finish(&scene, &plan, vote)
                .inspect(|()| scene.sources.report_warnings(self.log))
        })
    }

    pub fn too_many_removals(count: usize) -> Stop {
        Stop::Refused(format!("stopped: the removals ({count}) are more than --max-delete allows"))
    }

    fn report_findings(&self, scene: &Scene<'_>, plan: &mut Plan) {
        plan.errors.sort();
        plan.errors.drain(..).for_each(|(path, message)| self.log.error(&path, &message));
        plan.younger.sort();
        for item in plan.younger.drain(..) {
            self.log.emit(&Event::Warning {
                path: &scene.sources.name(item),
                message: "remote copy is newer",
            });
        }
    }
}

/// Reverts the rule's last journalled run on this host.
pub fn undo(link: &mut Link, job: &Job, log: &RuleLog<'_>) -> Result<Undone, Stop> {
    let (opening, mut undone) = (link.opening(job, &[], Timing::AsReady), None);
    let send = |sender: &mut crate::wire::Sender| {
        opening(sender)?;
        sender.send(&Request::Undo)?;
        sender.send(&Request::Finish)
    };
    link.exchange(send, |reply, _| {
        match reply {
            Reply::Notices(notices) => notices.iter().for_each(|notice| log.pass_on(notice)),
            Reply::Undone(result) => undone = Some(result),
            _ => return Err(out_of_turn()),
        }
        Ok(())
    })?;
    Ok(undone.ok_or_else(out_of_turn)?)
}
