//! One connection: the greeting, then requests in order until the client hangs up.

use super::answers::FileServer;
use super::log::ServerLog;
use super::policy::ServerPolicy;
use super::replies::Replies;
use super::watching::HostWatch;
use super::{answers, joining, survey};
use crate::apply::applier::{Applier, CommitResult};
use crate::apply::{ApplyContext, StoredJournal, UndoPreview, history, relock_abandoned, undo};
use crate::content::v1::V1;
use crate::content::{codec, key_of};
use crate::fs::{ResolvedRoot, accounts, locate, machine};
use crate::hooks::{CommandExit, HookRunner, NoticeSink, Owed, Shell, WorkDir};
use crate::job::{
    Filter, Flag, Focus, Hooks, JournalId, Notice, Options, Root, RunInfo, Streams, UndoMode,
    UndoProgress, UndoResult,
};
use crate::model::{Bytes, Place, RelPath, RootId, annotate, cause, hex, printable};
use crate::protocol::framed::{
    Compression, Data, Distance, Features, Greeting, Hello, Receiver, Reply, Request, RuleError,
    RuleStart, Sender, VERSIONS, in_batches, split,
};
use crate::protocol::{Port, ping_interval};
use crate::report::{Event, Fault};
use crate::sys::Rendezvous;
use std::collections::HashMap;
use std::io;
use std::time::{Duration, Instant};

/// The rule in hand.
struct OpenRule {
    /// Its name in the state directory.
    name: [u8; 16],
    /// Absent if the client is release 7.0.
    run_info: Option<RunInfo>,
    applier: Applier,
    files: FileServer,
    /// Whether a root is there to be changed; a rule that only verifies runs no commands.
    changes: bool,
    /// For the next survey.
    focus: HashMap<RootId, Focus>,
}

struct ServerSession<'a> {
    policy: &'a ServerPolicy,
    hello: Hello,
    shell: Shell,
    receiver: Receiver,
    replies: Replies,
    rule: Option<OpenRule>,
    /// Read when first asked for, and again after anything that may have changed them.
    journals: Option<Vec<StoredJournal>>,
    undo_preview: UndoPreview,
    rendezvous: Option<Rendezvous>,
    watch: Option<HostWatch>,
}

fn seconds(count: u32) -> Option<Duration> {
    (count > 0).then(|| Duration::from_secs(count.into()))
}

/// Serves a client that has agreed on frames. The client has been told of an error, if it could be.
pub fn serve_framed(port: Port, policy: &ServerPolicy) -> io::Result<()> {
    let (mut sender, mut receiver) = split(port);
    sender.send(&Greeting {
        versions: VERSIONS,
        features: Features::ALL,
        release: env!("CARGO_PKG_VERSION").into(),
        home: machine::home().clone(),
        privileges: accounts::privileges(),
        idle_timeout: policy
            .idle_timeout
            .map_or(0, |time| time.as_secs().try_into().unwrap_or(u32::MAX)),
    })?;
    let Some((hello, _)) = receiver.next::<Hello>()? else { return Ok(()) };
    let shell = Shell {
        dir: WorkDir::Home,
        silence: seconds(hello.idle_timeout),
        streams: hello.streams,
        heartbeat: policy.access.heartbeat.clone(),
        ..Shell::default()
    };
    keep_alive(&sender, &receiver, &shell);
    let (record, features) = (ServerLog::default(), hello.features);
    let replies = Replies { sender, record, notices: Vec::new(), broken: None, features };
    let (rule, journals, undo_preview, rendezvous) = Default::default();
    let mut session = ServerSession {
        policy,
        hello,
        shell,
        receiver,
        replies,
        rule,
        journals,
        undo_preview,
        rendezvous,
        watch: None,
    };
    let result = session.run();
    session.rule = None;
    if let Err(error) = &result {
        session.replies.record.fatal(&cause(error));
        let _ = session.replies.send(&Reply::Fatal(cause(error)));
    }
    result
}

/// Shows life to the client for as long as there is any, and notices when the client goes.
fn keep_alive(sender: &Sender, receiver: &Receiver, shell: &Shell) {
    let (pinger, hangs_up, hung_up) =
        (sender.pinger(), receiver.input.hang_up_watch(), shell.hung_up.clone());
    let interval = ping_interval(shell.silence);
    let mut is_alive = shell.heartbeat.monitor();
    std::thread::spawn(move || {
        let mut last = Instant::now();
        while pinger.is_connected() {
            if hangs_up(interval.min(Duration::from_secs(1))) {
                return hung_up.cancel();
            }
            if last.elapsed() >= interval && is_alive() {
                pinger.ping();
                last = Instant::now();
            }
        }
    });
}

impl ServerSession<'_> {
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
                Err(RuleError::Refused(why)) => {
                    self.rule = None;
                    self.log(&Event::Error { fault: Fault::File, path: None, message: &why });
                    self.replies.send(&Reply::Refused(why))?;
                }
                Err(RuleError::Broken(error)) => return Err(error),
            }
            self.replies.broken.take().map_or(Ok(()), Err)?;
        }
        Ok(())
    }

    fn log(&mut self, event: &Event<'_>) {
        let notices = self.replies.record.event(event);
        self.replies.notices.extend(notices);
    }

    fn handle(&mut self, request: Request, data: Data) -> Result<(), RuleError> {
        let replies = &mut self.replies;
        let Some(open) = &mut self.rule else { return self.handle_without_rule(request) };
        let context = &open.applier.context.clone();
        let applier = &mut open.applier;
        match request {
            Request::Roots(roots) => {
                for mut root in roots {
                    // Only a client that hears of partial files resumes from them.
                    if !replies.features.has(Features::HOSTS) {
                        root.options = root.options.with(Flag::NoResume);
                    }
                    open.add_root(&root, self.policy)?;
                }
            }
            Request::Focus(places) => {
                for (Place { root, path }, extent) in places {
                    context.tree(root)?;
                    open.focus.entry(root).or_default().add(&path, extent);
                }
            }
            Request::Survey(roots) => survey::answer(
                context,
                (roots, std::mem::take(&mut open.focus)),
                replies.features,
                &mut self.receiver,
                &mut replies.sender,
            )?,
            Request::Outlines(_) | Request::Outlined(_) => return Err(survey::misplaced().into()),
            Request::Hash(files) => {
                for reply in open.files.hash(&files)? {
                    replies.send(&reply)?;
                }
            }
            Request::Sign(file) => replies.send(&open.files.sign(&file)?)?,
            Request::Search(place, signature) => {
                replies.send(&open.files.search(place, &signature)?)?
            }
            Request::Fetch(files) => open.files.fetch(&files, &mut replies.sender)?,
            Request::Borrow(_) if !self.policy.is_in_client => {
                return Err(survey::misplaced().into());
            }
            Request::Borrow(files) => {
                replies.sender.distance = Distance::SameProcess;
                let fetched = open.files.fetch(&files, &mut replies.sender);
                replies.sender.distance = Distance::Elsewhere;
                fetched?
            }
            Request::Confuses(pairs) => replies.send(&answers::confuses(context, pairs)?)?,
            Request::Apply(ops) => {
                self.journals = None;
                applier.apply(ops, data, replies)?
            }
            Request::Context(run_info) => {
                applier.runner.record_failures(run_info.clone());
                open.run_info = Some(run_info);
            }
            Request::Locate(root) => {
                replies.send(&Reply::Location(locate(&*context.tree(root)?)))?
            }
            Request::Match(root, pattern) => {
                let tree = ResolvedRoot::destination(
                    &Root { only: vec![vec![pattern.clone()]], ..root },
                    &context.access,
                );
                let paths = answers::matches(context, &tree.map_err(RuleError::refused)?, &pattern);
                in_batches(&mut replies.sender, paths, |path| path.len() + 4, Reply::Matches)?
            }
            Request::Prepare => applier.prepare(replies)?,
            Request::CommitRevocably => _ = applier.commit_revocably(replies),
            Request::Confirm => applier.confirm(replies),
            Request::Commit if applier.commit_revocably(replies) == CommitResult::Complete => {
                applier.confirm(replies);
                applier.run_specials(replies)?;
            }
            Request::Commit => {
                applier.roll_back(replies);
                return Err(RuleError::Refused(
                    "put back, since the atomic rule failed here".into(),
                ));
            }
            Request::Journals => self.list_journals()?,
            Request::Undo => {
                let name = open.name;
                let is_due = |stored: &&StoredJournal| {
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
                } else if open.run_info.is_some() {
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
            request @ (Request::Begin(_)
            | Request::Run { .. }
            | Request::AllowChannels(_)
            | Request::Watch(_)
            | Request::News) => {
                return self.handle_without_rule(request);
            }
        }
        Ok(())
    }

    fn handle_without_rule(&mut self, request: Request) -> Result<(), RuleError> {
        match request {
            Request::Begin(rule) => self.begin(&rule),
            Request::Run { dir, command } => self.run_for_output(&dir, &command),
            Request::Sync => Ok(self.replies.send(&Reply::Synced)?),
            Request::Journals => self.list_journals(),
            Request::AllowChannels(secret) => {
                let channels = self.replies.sender.channels();
                self.rendezvous = joining::listen(secret, channels, self.policy).ok();
                Ok(())
            }
            Request::Watch(trees) => {
                self.watch = None;
                if !trees.is_empty() {
                    let client = self.replies.sender.pinger();
                    self.watch = Some(HostWatch::start(trees, &self.policy.access, client)?);
                }
                Ok(())
            }
            Request::News => {
                let news = self.watch.as_ref().map_or(Ok(Vec::new()), HostWatch::take_news)?;
                let encoded_len = |news: &_| codec::to_bytes(news).len();
                Ok(in_batches(&mut self.replies.sender, news, encoded_len, Reply::News)?)
            }
            // The client sent these before it learnt that the rule was refused.
            _ => Ok(()),
        }
    }

    fn journals(&mut self) -> Result<&[StoredJournal], RuleError> {
        let unreadable =
            |error| RuleError::Refused(format!("cannot read the journals: {}", cause(&error)));
        Ok(match &mut self.journals {
            Some(journals) => journals,
            none => none.insert(history::all(&self.policy.access).map_err(unreadable)?),
        })
    }

    fn list_journals(&mut self) -> Result<(), RuleError> {
        self.journals()?;
        let is_wanted = |stored: &&StoredJournal| match &self.rule {
            Some(OpenRule { name, run_info: Some(run_info), applier, .. }) => {
                stored.concerns(*name, &run_info.rule, &applier.context)
            }
            _ => true,
        };
        let wanted = self.journals.iter().flatten().filter(is_wanted);
        let summaries = wanted.map(|stored| stored.summary(&self.policy.access));
        let encoded_len = |summary: &_| codec::to_bytes(&V1(summary)).len();
        Ok(in_batches(&mut self.replies.sender, summaries, encoded_len, Reply::Journals)?)
    }

    /// Reverts a journal with the commands of the rule in hand, which that ends.
    fn revert(&mut self, journal: Option<JournalId>, mode: UndoMode) -> Result<(), RuleError> {
        let Some(mut open) = self.rule.take() else { return Ok(()) };
        let (context, runner) = (&open.applier.context.clone(), &mut open.applier.runner);
        if mode == UndoMode::Revert {
            self.policy.may_write().map_err(RuleError::refused)?;
            if !runner.is_idle() {
                self.policy.may_run().map_err(RuleError::refused)?;
            }
        }
        self.journals()?;
        let found = self.journals.iter().flatten().find(|stored| Some(stored.id) == journal);
        let Some(stored) = found else {
            return Ok(self.replies.send(&Reply::Undone(UndoResult::NoJournal))?);
        };
        let result = match mode {
            UndoMode::Revert => undo::undo(stored, context, runner, &mut self.replies).map(drop),
            _ => self.undo_preview.preview(stored, mode, context, runner, &mut self.replies),
        };
        if open.run_info.is_none() {
            self.journals = None;
        }
        result.map_err(|error| RuleError::Refused(cause(&error)))?;
        Ok(self.replies.send(&Reply::Undone(UndoResult::LastRun))?)
    }

    fn begin(&mut self, rule: &RuleStart) -> Result<(), RuleError> {
        self.rule = None;
        let allowed = self.hello.features.has(Features::ZSTD);
        self.replies.sender.set_compression(if allowed {
            rule.compression
        } else {
            Compression::Off
        });
        // Several hosts may share one home, and one host may be reached with several.
        let name = key_of(&(rule.key.0, machine::host_name(), machine::home()));
        self.log(&Event::Debug(&format!("rule {} begins", hex(&name))));
        let context = ApplyContext::new(
            Filter::new(&rule.exceptions).map_err(RuleError::refused)?,
            self.policy.access.clone(),
            self.hello.reserve,
            rule.timing,
        );
        let owed = if rule.hooks.is_empty() { Owed::default() } else { Owed::of_rule(hex(&name)) };
        let runner = HookRunner::new(Hooks::new(&rule.hooks), self.shell.clone(), owed);
        self.rule = Some(OpenRule {
            name,
            run_info: None,
            files: FileServer::new(context.clone(), self.hello.features),
            applier: Applier::new(context, runner),
            changes: false,
            focus: HashMap::new(),
        });
        Ok(())
    }

    fn run_for_output(&mut self, dir: &Bytes, command: &Bytes) -> Result<(), RuleError> {
        self.policy.may_run().map_err(RuleError::refused)?;
        let root = Root::within(dir, RelPath::ROOT, Bytes::default(), Options::default());
        let dir = ResolvedRoot::destination(&root, &self.policy.access)
            .map_err(RuleError::refused)?
            .full_name();
        let shell = Shell { dir: WorkDir::At(dir), streams: Streams::Apart, ..self.shell.clone() };
        match shell.run(command, &[], &mut |stream, line| {
            self.replies.notify(Notice::Output(stream, line.into()))
        }) {
            CommandExit::Success => Ok(()),
            CommandExit::Failure(how) => {
                Err(RuleError::Refused(format!("\"{}\" {how}", printable(command))))
            }
            CommandExit::Abandoned => Err(RuleError::refused("interrupted")),
        }
    }
}

impl OpenRule {
    fn add_root(&mut self, root: &Root, policy: &ServerPolicy) -> Result<(), RuleError> {
        if !root.options.has(Flag::Verify) {
            policy.may_write().map_err(RuleError::refused)?;
            if !self.applier.runner.is_idle() {
                policy.may_run().map_err(RuleError::refused)?;
            }
            if !std::mem::replace(&mut self.changes, true) {
                relock_abandoned();
                self.applier.runner.update_record();
            }
        }
        self.applier.context.add_root(root).map_err(RuleError::refused)?;
        if root.options.has(Flag::Journal) && !root.options.has(Flag::Verify) {
            self.applier
                .keep_journal(self.name, self.run_info.as_ref())
                .map_err(|error| RuleError::refused(annotate(error, "cannot keep a journal")))?;
        }
        Ok(())
    }
}
