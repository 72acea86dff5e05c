//! Version 1 of rules, options, runs and notices.

use super::layout::{self as v1, Layout, layouts, own_layout};
use crate::job::{
    ChangeCounts, ChangeEffect, ChangedPath, Exceptions, Extent, Flag, Flush, Hook, HookKind,
    JournalId, JournalSummary, Notice, Options, Pattern, Prefer, Reserve, Retry, Root,
    RuleIdentity, RuleKey, Run, RunId, RunInfo, Stream, Streams, Timing, TreeId, UndoMode,
    UndoProgress, UndoResult, WatchDepth, WatchedTree,
};
use crate::model::{Account, Bytes, ChangeId, Outcome, RelPath, State, Time};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

own_layout!(RunId);

layouts! {
    struct Exceptions {
        paths: Vec<Pattern>,
        expressions: Vec<Bytes>,
        names: Vec<Pattern>,
        homes: Vec<[Bytes; 2]>,
    }
    enum HookKind { Prespecial, Special, Cmdspecial }
    struct Hook { kind: HookKind, names: Option<Vec<Pattern>>, command: Bytes }
    enum Streams { Merged, Apart }
    enum Stream { Out, Err }
    enum Notice {
        Outcome(ChangeId, Outcome),
        Made(Bytes),
        Remark(String),
        Failure(String),
        Command(HookKind, Bytes),
        Output(Stream, Bytes),
        CommandFailed(String),
        Restored(Bytes),
        Withdrawn(Bytes),
        Print(String),
        Mail(String),
        FailureOn(Bytes, String),
        CommandFailedOn(Bytes, String),
        WouldRestore(Bytes),
        WouldWithdraw(Bytes),
        Diff(Bytes, String),
        Warning(Bytes, String),
        FoundInstead(ChangeId, Option<Box<State>>),
    }
    enum ChangeEffect { File, Other }
    struct ChangedPath { source: Bytes, path: Bytes, effect: ChangeEffect }
    enum Flush { Nothing, Replacements, Everything }
    enum Prefer { Src, Dst, Newer, Older }
    struct Pattern(Bytes);
    struct Root {
        base: Bytes,
        rest: RelPath,
        source: Bytes,
        options: Options,
        only: Vec<Vec<Pattern>>,
    }
    struct Reserve { bytes: u64, files: u64 }
    struct Run { id: RunId, started: Time, who: Bytes }
    enum Retry { Warn, Repeat }
    struct RuleIdentity {
        key: RuleKey,
        label: Option<Bytes>,
        title: Bytes,
        roots: Vec<[u8; 16]>,
    }
    struct RunInfo { run: Run, rule: RuleIdentity, retry: Retry }
    struct JournalId { folder: [u8; 16], number: u64 }
    struct ChangeCounts { installed: u64, updated: u64, removed: u64 }
    enum UndoProgress { NotBegun, Begun, Finished }
    struct JournalSummary {
        id: JournalId,
        origin: Option<(Run, RuleIdentity)>,
        opened: Time,
        counts: ChangeCounts,
        undo: UndoProgress,
    }
    enum UndoMode { Revert, Preview, PreviewWithDiffs }
    enum Timing { AsReady, Atomic }
    enum UndoResult { NoJournal, LastRun }
    struct RuleKey([u8; 16]);
    enum Extent { Entry, Tree }
    enum WatchDepth { Everything, Matches }
    struct WatchedTree { root: Root, exceptions: Exceptions, depth: WatchDepth }
    struct TreeId(u32);
}

/// A flag's position here is its bit. A new one goes at the end, and older servers ignore it.
const FLAG_BITS: &[Flag] = &[
    Flag::ChkNfs,
    Flag::ChkReadOnly,
    Flag::ChkSym,
    Flag::Compare,
    Flag::Follow,
    Flag::IgnLnks,
    Flag::NoChkGroup,
    Flag::NoChkMode,
    Flag::NoChkOwner,
    Flag::NoDescend,
    Flag::NoExec,
    Flag::NumChkGroup,
    Flag::NumChkOwner,
    Flag::Quiet,
    Flag::Remove,
    Flag::SaveTargets,
    Flag::Sparse,
    Flag::Verify,
    Flag::Whole,
    Flag::Younger,
    Flag::History,
    Flag::UpdatePerm,
    Flag::Force,
    Flag::Xattrs,
    Flag::Devices,
    Flag::NoCompress,
    Flag::NoDelta,
    Flag::TwoWay,
    Flag::Atomic,
    Flag::Journal,
    Flag::Into,
    Flag::InPlace,
    Flag::KeepDirLinks,
    Flag::NoResume,
];

#[derive(Serialize, Deserialize)]
struct OptionsV1 {
    flags: u64,
    #[serde(with = "v1")]
    flush: Flush,
    #[serde(with = "v1")]
    prefer: Option<Prefer>,
    default_user: Option<Account>,
    default_group: Option<Account>,
}

/// The overrides stay with the client, which has applied them to all that it sends.
impl Layout for Options {
    fn write<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let bits = FLAG_BITS.iter().enumerate().filter(|(_, flag)| self.has(**flag));
        let flags = bits.map(|(bit, _)| 1 << bit).sum();
        let Self { flush, prefer, default_user, default_group, .. } = *self;
        OptionsV1 { flags, flush, prefer, default_user, default_group }.serialize(out)
    }

    fn read<'de, D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let stored = OptionsV1::deserialize(input)?;
        let set = FLAG_BITS.iter().enumerate().filter(|(bit, _)| stored.flags & 1 << bit != 0);
        let mut options = set.fold(Self::default(), |options, (_, flag)| options.with(*flag));
        (options.flush, options.prefer) = (stored.flush, stored.prefer);
        (options.default_user, options.default_group) = (stored.default_user, stored.default_group);
        Ok(options)
    }
}

#[test]
fn every_flag_that_concerns_a_server_has_a_bit() {
    let client_only = [Flag::Layers, Flag::GitIgnore];
    assert!(Flag::ALL.iter().all(|flag| FLAG_BITS.contains(flag) != client_only.contains(flag)));
}
