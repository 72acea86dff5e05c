//! What the course of a rule and the two protocols that carry it out agree on.

use super::context::PushContext;
use super::host_files::RemoteFiles;
use super::plan::Plan;
use super::previewed_dirs::PreviewedDirs;
use super::sent::SentVersions;
use super::source::{LazySources, SourceItem, Sources};
use crate::fs::{Cursor, OutgoingFile, ScannedFile};
use crate::hooks::Failures;
use crate::job::{Flag, Hooks, Host, Job, RunInfo, Target};
use crate::model::{Digest, FileError, Listing, Place, RootId, State};
use crate::protocol::framed::RuleError;
use crate::report::RuleLog;
use crate::state::{Recorder, RuleEffect};
use crate::sync::watched::WatchedRun;
use crate::sys::Cancel;
use std::io;
use std::ops::Range;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// What `verify` shows besides its lines.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Preview {
    Lines,
    Diffs,
}

/// Why an atomic rule is given up.
#[derive(Clone, Debug, thiserror::Error)]
pub enum AbortReason {
    #[error("on {0}")]
    Host(String),
    #[error("on an interruption")]
    Interruption,
    /// A watcher has to look at more paths for one host, and then runs the rule again on all.
    #[error("until the next round")]
    Postponement,
}

/// One host's part in the votes of an atomic rule. Dropping it before the last counts as a no.
pub trait Voter {
    /// Says whether this host is ready, and returns once all hosts of the rule are, or one is not.
    fn vote(&mut self, ready: bool) -> Result<(), AbortReason>;
    /// Leaves before the first vote, and tells the other hosts that this is no failure.
    fn postpone(self: Box<Self>);
    /// The votes are over. Returns when it is this host's turn to run its commands.
    fn resume(self: Box<Self>);
}

/// What a rule has come to on one host so far.
#[derive(Default)]
pub struct RuleStatus {
    failed: AtomicBool,
    /// Changes have been sent that the host is to journal; and it has made one.
    pub(super) sent: AtomicBool,
    pub(super) journalled: AtomicBool,
    /// The host's server keeps no run ids.
    pub(super) without_id: AtomicBool,
}

impl RuleStatus {
    pub(super) fn fail(&self) {
        self.failed.store(true, Relaxed);
    }

    pub(super) fn is_sound(&self) -> bool {
        !self.failed.load(Relaxed)
    }
}

/// The talk with one host about one rule.
pub(super) trait PushSession<'a> {
    /// Appends the steps for these roots.
    fn plan(&mut self, pass: Range<u32>, plan: &mut Plan) -> Result<PushContext<'a>, RuleError>;
    /// Carries out those of the steps that are not only verified, and shows the diffs of the rest.
    fn perform(
        &mut self,
        context: &PushContext<'_>,
        plan: &Plan,
        steps: Range<usize>,
    ) -> Result<(), RuleError>;
    /// The listings of a directory on the host and of all beneath it, with paths from that directory.
    fn list_tree(
        &mut self,
        context: &PushContext<'_>,
        dir: &Place,
    ) -> Result<Vec<Listing>, RuleError>;
    fn finish(
        &mut self,
        context: &PushContext<'_>,
        plan: &Plan,
        voter: Option<Box<dyn Voter + '_>>,
    ) -> Result<(), RuleError>;
    fn abort(&mut self) -> Result<(), RuleError>;
}

#[derive(Clone, Copy)]
pub struct Push<'a> {
    pub job: &'a Job,
    pub sources: &'a LazySources,
    /// In gathering, where the sources' files are read. The peer is then the client's own server.
    pub remote: Option<&'a dyn RemoteFiles>,
    pub host: &'a Host,
    pub log: &'a RuleLog<'a>,
    pub preview: Preview,
    pub run_info: &'a RunInfo,
    pub recorder: &'a Recorder,
    pub status: &'a RuleStatus,
    pub previewed_dirs: &'a PreviewedDirs,
    /// Present if all hosts must get the same contents.
    pub sent: Option<&'a SentVersions>,
    pub cancel: &'a Cancel,
    /// Present in the runs of a watcher.
    pub watched: Option<&'a WatchedRun<'a>>,
}

impl<'a> Push<'a> {
    pub(super) fn sources(&self) -> &'a Sources {
        self.sources.get(self.job, self.cancel)
    }

    pub(super) fn digests(
        &self,
        items: &[SourceItem],
    ) -> Result<Vec<Result<Digest, FileError>>, RuleError> {
        match self.remote {
            Some(remote) => remote.digests(items),
            None => Ok(self.sources().digests(items)),
        }
    }

    /// Opens a source file, and says which version of it is to be sent: the one that was `signed` for
    /// a delta if that can still be read, or else the latest that the other hosts allow.
    pub(super) fn open_source<'f>(
        &self,
        file: ScannedFile<'f>,
        signed: Option<&State>,
        cursor: &mut Cursor,
    ) -> io::Result<(OutgoingFile<'f>, State)> {
        let mut outgoing = OutgoingFile::open(file, cursor)?;
        let offered =
            signed.filter(|signed| outgoing.found.extends(signed)).unwrap_or(&outgoing.found);
        let (mut state, agreed) = match self.sent {
            Some(sent) => {
                sent.choose(file.state, offered).map(|(state, agreed)| (state, Some(agreed)))?
            }
            None => (offered.clone(), None),
        };
        // A later version may have been chosen through an `install` that sets other owners or modes.
        let sets_attrs = |target: &Target| !target.root.options.overrides.is_empty();
        if state != *file.state && self.job.targets.iter().any(sets_attrs) {
            state.attrs.clone_from(&offered.attrs);
        }
        outgoing.read_as(&state, agreed)?;
        Ok((outgoing, state))
    }

    pub(super) fn record(&self, effect: RuleEffect) {
        self.recorder.note(self.host.to_string(), self.run_info.rule.clone(), effect);
    }

    pub(super) fn is_journalled(&self, root: RootId) -> bool {
        let options = self.job.targets[root.index()].root.options;
        options.has(Flag::Journal) && !options.has(Flag::Verify)
    }

    pub(super) fn note_change(&self, root: RootId) {
        if self.is_journalled(root) && !self.status.journalled.swap(true, Relaxed) {
            let without_id = self.status.without_id.load(Relaxed);
            self.record(if without_id {
                RuleEffect::ChangedWithoutId
            } else {
                RuleEffect::Changed
            });
        }
    }

    /// The client's record of failed commands, for a host whose server keeps none.
    pub(super) fn failures(&self, hooks: &Hooks) -> Failures {
        Failures::on_client(self.host, self.run_info.clone(), hooks)
    }
}
