//! The client's end of a framed connection.

use super::channels::{ChannelSecret, ExtraChannels};
use super::frame::{Control, Data, IdleEnd, Receiver, Sender, split};
use super::message::{
    Compression, Features, Greeting, Hello, Reply, Request, RuleStart, VERSIONS, WatchNews,
};
use super::packer::in_batches;
use crate::job::{Flag, Focus, Job, Retry, Root, Run, RunInfo, Timing, WatchedTree};
use crate::model::{Bytes, Location, Place, RootId, cause, join, joined, printable};
use crate::protocol::port::{Port, lost};
use crate::protocol::rate::ping_interval;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

/// Why the work on a rule ends early.
#[derive(Debug, thiserror::Error)]
pub enum RuleError {
    /// The host can go on with its next rule.
    #[error("{0}")]
    Refused(String),
    #[error("{}", cause(.0))]
    Broken(#[from] io::Error),
}

impl RuleError {
    /// A refusal crosses the wire as text, whatever its type was.
    pub fn refused(why: impl fmt::Display) -> Self {
        Self::Refused(why.to_string())
    }
}

impl From<RuleError> for io::Error {
    fn from(error: RuleError) -> Self {
        match error {
            RuleError::Refused(why) => Self::other(why),
            RuleError::Broken(error) => error,
        }
    }
}

pub fn out_of_turn() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the server sent something that was not asked for")
}

/// Starts to open further channels, and does not wait for them.
pub type ChannelOpener = Arc<dyn Fn(ChannelSecret, Arc<ExtraChannels>) + Send + Sync>;

struct ChannelOffer {
    secret: ChannelSecret,
    open: ChannelOpener,
    /// The server is told the secret once the link has turned out to be long.
    is_announced: bool,
}

impl ChannelOffer {
    /// Both ends close the further channels that they have.
    fn announce(&mut self, sender: &mut Sender) -> io::Result<()> {
        self.secret = self.secret.next();
        let (secret, open, channels) = (self.secret, self.open.clone(), sender.channels());
        channels.renew(secret);
        sender.send(&Request::AllowChannels(secret))?;
        sender.when_window_limits(move || open(secret, channels));
        self.is_announced = true;
        Ok(())
    }
}

pub struct Link {
    pub greeting: Greeting,
    pub features: Features,
    pub sender: Sender,
    /// Where the first root of the rule was at its start, until somebody asks.
    pub(super) first_location: Option<Location>,
    run: Run,
    retry: Retry,
    receiver: Receiver,
    control: Control,
    channel_offer: Option<ChannelOffer>,
}

impl Link {
    /// Agrees on a version and features, after the opening lines.
    pub fn open(mut port: Port, mut hello: Hello, run: Run, retry: Retry) -> io::Result<Self> {
        // A server may not read for long, as while a command runs. Its silence is what counts.
        port.output.silence = None;
        let (mut sender, mut receiver) = split(port);
        let control = sender.control();
        let (greeting, _): (Greeting, _) = receiver.next()?.ok_or_else(lost)?;
        hello.version = *VERSIONS.end().min(greeting.versions.end());
        if !VERSIONS.contains(&hello.version) || !greeting.versions.contains(&hello.version) {
            let (release, theirs) = (printable(greeting.release.as_bytes()), &greeting.versions);
            return Err(io::Error::other(format!(
                "rdistd {release} speaks protocols {theirs:?}, and this rdist {VERSIONS:?}"
            )));
        }
        hello.features = hello.features.shared_with(greeting.features);
        sender.send(&hello)?;
        let (features, first_location) = (hello.features, None);
        Ok(Self {
            features,
            greeting,
            sender,
            first_location,
            run,
            retry,
            receiver,
            control,
            channel_offer: None,
        })
    }

    /// Has `open` called if the server can take further channels, and ssh's window becomes the limit.
    pub fn offer_channels(&mut self, secret: ChannelSecret, open: ChannelOpener) {
        let offer = ChannelOffer { secret, open, is_announced: false };
        self.channel_offer = self.features.has(Features::CHANNELS).then_some(offer);
    }

    /// One round trip, however much goes each way: `send` streams requests on a thread of its own
    /// while `take` gets the replies, so neither end can block the other for good.
    pub fn exchange(
        &mut self,
        send: impl FnOnce(&mut Sender) -> io::Result<()> + Send,
        mut take: impl FnMut(Reply, Data) -> io::Result<()>,
    ) -> Result<(), RuleError> {
        let Self { sender, receiver, control, channel_offer, .. } = self;
        // The secret goes ahead of the data, behind which it would wait.
        if let Some(offer) = channel_offer.as_mut().filter(|it| !it.is_announced && sender.is_far())
        {
            offer.announce(sender)?;
        }
        let mut refusal = None;
        let mut receive = || loop {
            match receiver.next()?.ok_or_else(lost)? {
                (Reply::Synced, _) => return Ok(()),
                (Reply::Fatal(why), _) => return Err(io::Error::other(format!("rdistd: {why}"))),
                (Reply::Refused(why), _) => _ = refusal.get_or_insert(why),
                (reply, data) => take(reply, data)?,
            }
        };
        let (received, sent) = std::thread::scope(|scope| {
            let sending = scope.spawn(|| {
                send(sender)
                    .and_then(|()| sender.send(&Request::Sync))
                    .inspect_err(|_| control.finish())
            });
            let received = receive().inspect_err(|_| control.cut());
            // A server that says it has everything while it has not must not hold the sender.
            if received.is_ok() && !finishes_soon(&sending) {
                control.cut();
            }
            (received, joined(sending))
        });
        match (received, sent) {
            (Err(error), Err(own)) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Err(own.into())
            }
            (Err(error), _) | (_, Err(error)) => Err(error.into()),
            (Ok(()), Ok(())) => refusal.map_or(Ok(()), |why| Err(RuleError::Refused(why))),
        }
    }

    /// The requests that start `job` with these roots, to be sent at the head of an exchange.
    pub fn opening<'a>(
        &self,
        job: &'a Job,
        roots: &'a [Root],
        timing: Timing,
    ) -> impl FnOnce(&mut Sender) -> io::Result<()> + Send + use<'a> {
        let wanted = self.features.has(Features::ZSTD) && !job.any(Flag::NoCompress);
        let run_info = self.features.has(Features::RUNS).then(|| RunInfo {
            run: self.run.clone(),
            rule: job.identity(),
            retry: self.retry,
        });
        move |sender| {
            let compression = if wanted { Compression::Adaptive } else { Compression::Off };
            sender.set_compression(compression);
            sender.probe()?;
            let (exceptions, hooks) = (job.exceptions.clone(), job.hooks.clone());
            sender.send(&Request::Begin(RuleStart {
                key: job.key,
                exceptions,
                hooks,
                timing,
                compression,
            }))?;
            if let Some(run_info) = run_info {
                sender.send(&Request::Context(run_info))?;
            }
            declare_roots(sender, roots)
        }
    }

    /// The rules from now on belong to this run.
    pub fn begin_run(&mut self, run: Run) {
        self.run = run;
    }

    /// Waits between exchanges, until `waker` is readable or the server has news. Further channels
    /// are closed first: their sessions may be the last that the user's own master can have.
    pub fn idle(&mut self, waker: BorrowedFd<'_>) -> io::Result<IdleEnd> {
        if let Some(offer) = &mut self.channel_offer
            && offer.is_announced
            && !self.sender.awaits_window_limit()
        {
            offer.announce(&mut self.sender)?;
        }
        self.receiver.idle(waker, self.idle_silence())
    }

    /// An idle server has nothing to hang on, so three lost signs of life are enough.
    fn idle_silence(&self) -> Option<Duration> {
        self.receiver.input.silence.map(|limit| limit.min(3 * ping_interval(None)))
    }

    /// An exchange that an idle server answers at once.
    fn quick_exchange(
        &mut self,
        send: impl FnOnce(&mut Sender) -> io::Result<()> + Send,
        take: impl FnMut(Reply, Data) -> io::Result<()>,
    ) -> Result<(), RuleError> {
        let usual = self.receiver.input.silence;
        self.receiver.input.silence = self.idle_silence();
        let result = self.exchange(send, take);
        self.receiver.input.silence = usual;
        result
    }

    /// Fails unless the server is there.
    pub fn ping(&mut self) -> Result<(), RuleError> {
        self.quick_exchange(|_| Ok(()), |_, _| Ok(()))
    }

    /// Has the server watch these trees, and no others.
    pub fn watch(&mut self, trees: Vec<WatchedTree>) -> Result<(), RuleError> {
        self.exchange(|sender| sender.send(&Request::Watch(trees)), |_, _| Ok(()))
    }

    /// What has happened in the watched trees since the last time.
    pub fn news(&mut self, mut take: impl FnMut(WatchNews)) -> Result<(), RuleError> {
        self.quick_exchange(
            |sender| sender.send(&Request::News),
            |reply, _| {
                if let Reply::News(news) = reply {
                    news.into_iter().for_each(&mut take);
                }
                Ok(())
            },
        )
    }

    /// The refusal of something that the server's release does not have.
    pub fn too_old_for(&self, feature: &str) -> RuleError {
        let release = printable(self.greeting.release.as_bytes());
        RuleError::Refused(format!(
            "{feature} needs a later rdistd than the host's, which is {release}"
        ))
    }

    /// `root` as the host names it in messages.
    pub fn named(&self, root: &Root) -> Root {
        let base = match root.base.strip_prefix(b"~") {
            Some(rest) if rest.is_empty() || rest.starts_with(b"/") => {
                Bytes::from(join(&self.greeting.home, rest.get(1..).unwrap_or_default()))
            }
            _ => root.base.clone(),
        };
        Root { base, only: Vec::new(), ..root.clone() }
    }

    /// Lets the server see that the session is over.
    pub fn close(self) {
        self.control.finish();
    }
}

/// Adds roots to the rule in hand. They are numbered after those that it has.
pub fn declare_roots(sender: &mut Sender, roots: &[Root]) -> io::Result<()> {
    let encoded_len = |root: &Root| 600 + root.base.len() + root.rest.len() + root.source.len();
    in_batches(sender, roots.iter().cloned(), encoded_len, Request::Roots)
}

/// Limits the next survey of `root`, unless all of it is meant.
pub fn declare_focus(sender: &mut Sender, root: RootId, focus: Option<&Focus>) -> io::Result<()> {
    let paths = focus.into_iter().flat_map(Focus::paths);
    let places = paths.map(|(path, extent)| (Place { root, path }, extent));
    in_batches(sender, places, |(place, _)| place.path.len() + 16, Request::Focus)
}

fn finishes_soon<T>(thread: &std::thread::ScopedJoinHandle<'_, T>) -> bool {
    let started = std::time::Instant::now();
    while !thread.is_finished() && started.elapsed().as_secs() < 5 {
        std::thread::sleep(std::time::Duration::from_micros(100));
    }
    thread.is_finished()
}
