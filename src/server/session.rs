//! One connection: the greeting, then requests in order until the client hangs up.

use super::{HostRecord, Policy, answers, survey};
use crate::content::key_of;
use crate::disk::apply::{Applier, Tentative};
use crate::disk::command::{Ending, Shell};
use crate::disk::history::{self, Stored};
use crate::disk::undo::Undone;
use crate::disk::{
    Foresight, Ground, Located, Owed, Runner, Site, Tell, accounts, locate, machine, pulse, undo,
};
use crate::job::{
    Filter, Flag, Hooks, JournalId, Notice, Options, Root, RuleContext, Streams, UndoMode,
    UndoProgress,
};
use crate::report::{Deed, Event};
use crate::tree::{Bytes, Outcome, RelPath, cause, hex, printable};
use crate::wire::{
    self, Compression, Data, Features, Greeting, Hello, Port, Receiver, Reply, Request, Rule,
    Sender, Stop, VERSIONS,
};
use std::io;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

/// The way back to the client, by way of the host's log.
struct Replies {
    sender: Sender,
    record: HostRecord,
    notices: Vec<Notice>,
    /// The first failure to write. It ends the session once the request in hand is done.
    broken: Option<io::Error>,
}

impl Tell for Replies {
    fn tell(&mut self, notice: Notice) {
        let logged = self.record.notice(&notice);
        self.notices.push(notice);
        self.notices.extend(logged);
        if self.notices.len() >= 512 {
            self.flush();
        }
    }

    fn flush(&mut self) {
        let notices = std::mem::take(&mut self.notices);
        if !notices.is_empty() && self.broken.is_none() {
            let weight = |notice: &Notice| match notice {
                Notice::Outcome(_, Outcome::Done) => 8,
                other => crate::content::codec::to_bytes(other).len(),
            };
            self.broken = wire::in_batches(&mut self.sender, notices, weight, Reply::Notices).err();
        }
    }

    fn record(&mut self, at: &Located, deed: Deed<'_>, outcome: &Outcome) {
        self.notices.extend(self.record.outcome(at, deed, outcome));
    }
}

impl Replies {
    fn send(&mut self, reply: &Reply) -> io::Result<()> {
        self.flush();
        self.broken.take().map_or_else(|| self.sender.send(reply), Err)
    }
}

/// The rule in hand.
struct Open {
    /// Its name in the state directory.
    name: [u8; 16],
    /// Absent if the client is release 7.0.
    context: Option<RuleContext>,
    applier: Applier,
    /// Whether a root is there to be changed; a rule that only verifies runs no commands.
    changes: bool,
}

struct Session<'a> {
    policy: &'a Policy,
    hello: Hello,
    shell: Shell,
    receiver: Receiver,
    replies: Replies,
    rule: Option<Open>,
    /// Read when first asked for, and again after anything that may have changed them.
    journals: Option<Vec<Stored>>,
    foresight: Foresight,
}

fn seconds(count: u32) -> Option<Duration> {
    (count > 0).then(|| Duration::from_secs(count.into()))
}

/// Serves a client that has agreed on frames. The client has been told of an error, if it could be.
pub fn serve(port: Port, policy: &Policy) -> io::Result<()> {
    let (mut sender, mut receiver) = wire::split(port);
    sender.send(&Greeting {
        versions: VERSIONS,
        features: Features::ALL,
        release: env!("CARGO_PKG_VERSION").into(),
        home: machine::home().clone(),
        powers: accounts::powers(),
        patience: policy.patience.map_or(0, |time| time.as_secs().try_into().unwrap_or(u32::MAX)),
    })?;
    let Some((hello, _)) = receiver.next::<Hello>()? else { return Ok(()) };
    let shell = Shell {
        dir: Some(machine::home().clone()),
        silence: seconds(hello.patience),
        streams: hello.streams,
        ..Shell::default()
    };
    keep_alive(&sender, &receiver, &shell);
    let replies =
        Replies { sender, record: HostRecord::default(), notices: Vec::new(), broken: None };
    let (rule, journals, foresight) = Default::default();
    let mut session =
        Session { policy, hello, shell, receiver, replies, rule, journals, foresight };
    let result = session.run();
    session.rule = None;
    result.inspect_err(|error| {
        session.replies.record.fatal(&cause(error));
        let _ = session.replies.send(&Reply::Fatal(cause(error)));
    })
}

/// Shows life to the client for as long as there is any, and notices when the client goes.
fn keep_alive(sender: &Sender, receiver: &Receiver, shell: &Shell) {
    let (pinger, hangs_up, hung_up) =
        (sender.pinger(), receiver.input.hang_up_watch(), shell.hung_up.clone());
    let interval = wire::ping_interval(shell.silence);
    std::thread::spawn(move || {
        let (mut monitor, mut last) = (pulse::Monitor::default(), Instant::now());
        while pinger.is_connected() {
            if hangs_up(interval.min(Duration::from_secs(1))) {
                return hung_up.store(true, Ordering::Relaxed);
            }
            if last.elapsed() >= interval && monitor.is_alive() {
                pinger.ping();
                last = Instant::now();
            }
        }
    });
}

impl Session<'_> {
    fn run(&mut self) -> io::Result<()> {
        if !VERSIONS.contains(&self.hello.version) {
            return Err(io::Error::other(format!(
                "protocol {} is not one of {VERSIONS:?}",
                self.hello.version
            )));
        }
        self.replies.record.client = printable(self.hello.client.as_bytes()).to_string();
        for text in &self.hello.logging {
            self.replies.record.configure(text, self.policy).map_err(io::Error::other)?;
        }
        self.log(&Event::Start { name: machine::host_name() });
        while let Some((request, data)) = self.receiver.next()? {
            match self.handle(request, data) {
                Ok(()) => self.replies.flush(),
                Err(Stop::Refused(why)) => {
                    self.rule = None;
                    self.log(&Event::Error {
                        fault: crate::report::Fault::File,
                        path: None,
                        message: &why,
                    });
                    self.replies.send(&Reply::Refused(why))?;
                }
                Err(Stop::Broken(error)) => return Err(error),
            }
            self.replies.broken.take().map_or(Ok(()), Err)?;
        }
        Ok(())
    }

    fn log(&mut self, event: &Event<'_>) {
        let notices = self.replies.record.event(event);
        self.replies.notices.extend(notices);
    }

    fn handle(&mut self, request: Request, data: Data) -> Result<(), Stop> {
        let replies = &mut self.replies;
        let Some(open) = &mut self.rule else { return self.handle_without_rule(request) };
        let ground = &open.applier.ground.clone();
        let applier = &mut open.applier;
        match request {
            Request::Roots(roots) => roots
                .iter()
                .try_for_each(|root| open.add_root(root, self.policy))
                .map_err(Stop::Refused)?,
            Request::Survey(roots) => {
                survey::answer(ground, roots, &mut self.receiver, &mut replies.sender)?
            }
            Request::Outlines(_) | Request::Outlined(_) => return Err(survey::misplaced().into()),
            Request::Hash(files) => replies.send(&answers::hash(ground, &files)?)?,
            Request::Sign(file) => replies.send(&answers::sign(ground, &file)?)?,
            Request::Search(place, signature) => {
                replies.send(&answers::search(ground, &place, &signature)?)?
            }
            Request::Fetch(files) => answers::fetch(ground, &files, &mut replies.sender)?,
            Request::Apply(ops) => {
                self.journals = None;
                applier.apply(ops, data, replies)?
            }
            Request::Context(context) => {
                applier.runner.record_failures(context.clone());
                open.context = Some(context);
            }
            Request::Locate(root) => {
                replies.send(&Reply::Location(locate(&*ground.site(root)?)))?
            }
            Request::Match(root, pattern) => {
                let site = Site::destination(
                    &Root { only: vec![vec![pattern.clone()]], ..root },
                    &ground.fence,
                );
                let paths = answers::matches(ground, &site.map_err(Stop::Refused)?, &pattern);
                wire::in_batches(&mut replies.sender, paths, |path| path.len() + 4, Reply::Matches)?
            }
            Request::Prepare => applier.prepare(replies)?,
            Request::CommitRevocably => _ = applier.commit_revocably(replies),
            Request::Confirm => applier.confirm(replies),
            Request::Commit if applier.commit_revocably(replies) == Tentative::Complete => {
                applier.confirm(replies);
                applier.run_specials(replies)?;
            }
            Request::Commit => {
                applier.roll_back(replies);
                return Err(Stop::Refused("put back, since the atomic rule failed here".into()));
            }
            Request::Journals => self.list_journals()?,
            Request::Undo => {
                let name = open.name;
                let is_due = |stored: &&Stored| {
                    stored.id.folder == name && stored.undo_progress() != UndoProgress::Finished
                };
                let last =
                    self.journals()?.iter().filter(is_due).map(|stored| stored.id).next_back();
                self.revert(last, UndoMode::Revert)?
            }
            Request::Revert(journal, mode) => self.revert(Some(journal), mode)?,
            Request::Finish => {
                applier.sync(replies)?;
                if open.changes {
                    applier.run_specials(replies)?;
                    applier.runner.finish(replies)?;
                } else if open.context.is_some() {
                    applier.runner.warn_of_outstanding(replies);
                }
                self.rule = None;
            }
            Request::Abort => {
                applier.roll_back(replies);
                self.rule = None;
            }
            Request::Sync => {
                applier.sync(replies)?;
                replies.send(&Reply::Synced)?;
            }
            request @ (Request::Begin(_) | Request::Run { .. }) => {
                return self.handle_without_rule(request);
            }
        }
        Ok(())
    }

    fn handle_without_rule(&mut self, request: Request) -> Result<(), Stop> {
        match request {
            Request::Begin(rule) => self.begin(&rule).map_err(Stop::Refused),
            Request::Run { dir, command } => {
                self.run_for_output(&dir, &command).map_err(Stop::Refused)
            }
            Request::Sync => Ok(self.replies.send(&Reply::Synced)?),
            Request::Journals => self.list_journals(),
            // The client sent these before it learnt that the rule was refused.
            _ => Ok(()),
        }
    }

    fn journals(&mut self) -> Result<&[Stored], Stop> {
        let unreadable =
            |error| Stop::Refused(format!("cannot read the journals: {}", cause(&error)));
        Ok(match &mut self.journals {
            Some(journals) => journals,
            none => none.insert(history::all(&self.policy.fence).map_err(unreadable)?),
        })
    }

    fn list_journals(&mut self) -> Result<(), Stop> {
        self.journals()?;
        let is_wanted = |stored: &&Stored| match &self.rule {
            Some(Open { name, context: Some(context), applier, .. }) => {
                stored.concerns(*name, &context.rule, &applier.ground)
            }
            _ => true,
        };
        let wanted = self.journals.iter().flatten().filter(is_wanted);
        let summaries = wanted.map(|stored| stored.summary(&self.policy.fence));
        let weight = |summary: &_| crate::content::codec::to_bytes(summary).len();
        Ok(wire::in_batches(&mut self.replies.sender, summaries, weight, Reply::Journals)?)
    }

    /// Reverts a journal with the commands of the rule in hand, which that ends.
    fn revert(&mut self, journal: Option<JournalId>, mode: UndoMode) -> Result<(), Stop> {
        let Some(mut open) = self.rule.take() else { return Ok(()) };
        let (ground, runner) = (&open.applier.ground.clone(), &mut open.applier.runner);
        if mode == UndoMode::Revert {
            self.policy.may_write().map_err(Stop::Refused)?;
            if !runner.is_idle() {
                self.policy.may_run().map_err(Stop::Refused)?;
            }
        }
        self.journals()?;
        let found = self.journals.iter().flatten().find(|stored| Some(stored.id) == journal);
        let Some(stored) = found else {
            return Ok(self.replies.send(&Reply::Undone(Undone::NoJournal))?);
        };
        let result = match mode {
            UndoMode::Revert => undo::undo(stored, ground, runner, &mut self.replies).map(drop),
            _ => self.foresight.preview(stored, mode, ground, runner, &mut self.replies),
        };
        if open.context.is_none() {
            self.journals = None;
        }
        result.map_err(|error| Stop::Refused(cause(&error)))?;
        Ok(self.replies.send(&Reply::Undone(Undone::LastRun))?)
    }

    fn begin(&mut self, rule: &Rule) -> Result<(), String> {
        self.rule = None;
        let allowed = self.hello.features.has(Features::ZSTD);
        self.replies.sender.set_compression(if allowed {
            rule.compression
        } else {
            Compression::Off
        });
        // Several hosts may share one home, and one host may be reached with several.
        let name = key_of(&(rule.key, machine::host_name(), machine::home()));
        self.log(&Event::Debug(&format!("rule {} begins", hex(&name))));
        let ground = Ground::new(
            Filter::new(&rule.exceptions)?,
            self.policy.fence.clone(),
            self.hello.reserve,
            rule.timing,
        );
        let owed = if rule.hooks.is_empty() { Owed::default() } else { Owed::of_rule(hex(&name)) };
        let runner = Runner::new(Hooks::new(&rule.hooks), self.shell.clone(), owed);
        self.rule = Some(Open {
            name,
            context: None,
            applier: Applier::new(ground, runner),
            changes: false,
        });
        Ok(())
    }

    fn run_for_output(&mut self, dir: &Bytes, command: &Bytes) -> Result<(), String> {
        self.policy.may_run()?;
        let root = Root::within(dir, RelPath::ROOT, Bytes::default(), Options::default());
        let dir = Site::destination(&root, &self.policy.fence)?.full_name();
        let shell = Shell { dir: Some(dir), streams: Streams::Apart, ..self.shell.clone() };
        match shell.run(command, &[], &mut |stream, line| {
            self.replies.tell(Notice::Output(stream, line.into()))
        }) {
            Ending::Success => Ok(()),
            Ending::Failure(how) => Err(format!("\"{}\" {how}", printable(command))),
            Ending::Abandoned => Err("interrupted".into()),
        }
    }
}

impl Open {
    fn add_root(&mut self, root: &Root, policy: &Policy) -> Result<(), String> {
        if !root.options.has(Flag::Verify) {
            policy.may_write()?;
            if !self.applier.runner.is_idle() {
                policy.may_run()?;
            }
            if !std::mem::replace(&mut self.changes, true) {
                crate::disk::relock_abandoned();
                self.applier.runner.update_record();
            }
        }
        self.applier.ground.add_root(root)?;
        if root.options.has(Flag::Journal) && !root.options.has(Flag::Verify) {
            self.applier
                .keep_journal(self.name, self.context.as_ref())
                .map_err(|error| format!("cannot keep a journal: {}", cause(&error)))?;
        }
        Ok(())
    }
}
