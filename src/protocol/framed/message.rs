//! The messages. Their bytes are a promise to other releases, pinned by a test: a variant is added
//! at the end of its enum, and is sent only to a peer that has announced the feature for it.

use super::channels::ChannelSecret;
use crate::content::v1::{self, Layout, own_layout};
use crate::content::{NameKey, Recipe, SharedRange, Signature, Summary, SummaryFields};
use crate::job::{
    Exceptions, Extent, Hook, JournalId, JournalSummary, Notice, Options, Pattern, Reserve, Root,
    RuleKey, RunInfo, Streams, Timing, TreeId, UndoMode, UndoResult, WatchedTree,
};
use crate::model::{
    Account, Bytes, Digest, Entry, FileError, Found, Location, Name, Op, Piece, Place, Privileges,
    RelPath, Role, RootId, State, Volume,
};
use serde::{Deserialize, Serialize};
use std::ops::{Range, RangeInclusive};

/// The versions of the framed protocol that this release speaks.
pub const VERSIONS: RangeInclusive<u16> = 1..=1;

/// What an end can do beyond the bare protocol. Unknown bits are ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Features(u64);

impl Features {
    pub const ZSTD: Self = Self(1);
    pub const DELTA: Self = Self(2);
    /// Runs have ids, and atomic commits can be taken back: the requests from `Context` to `Match`,
    /// their replies, and the notices from `WouldRestore` to `Warning`.
    pub const RUNS: Self = Self(4);
    /// The server tries what its file systems can keep, and knows `inplace`, `keepdirlinks` and partial
    /// files: the request `Confuses`, the findings from `Volume` on, the replies `Confused` and
    /// `Revised`, the action `Respell` and the notice `FoundInstead`.
    pub const HOSTS: Self = Self(8);
    /// Further ssh sessions can join the connection: the request `AllowChannels`.
    pub const CHANNELS: Self = Self(16);
    /// The server surveys a part of a tree, and watches trees: the requests from `Focus` to `News`,
    /// the reply `News`, and the frame that announces news.
    pub const WATCH: Self = Self(32);
    /// The server knows `SummaryFields::QUICK`.
    pub const QUICK_SUMMARIES: Self = Self(64);
    pub const ALL: Self = Self(127);
    /// Within one machine, compression and deltas cost more than they save.
    pub const LOCAL: Self = Self(Self::ALL.0 & !(Self::ZSTD.0 | Self::DELTA.0));

    pub fn shared_with(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub fn has(self, feature: Self) -> bool {
        self.0 & feature.0 == feature.0
    }

    /// What the summaries of a two-way root are made of.
    pub fn two_way_fields(self) -> SummaryFields {
        let facts = SummaryFields::MODE
            .and(SummaryFields::USER)
            .and(SummaryFields::GROUP)
            .and(SummaryFields::HISTORY);
        if self.has(Self::QUICK_SUMMARIES) { facts.and(SummaryFields::QUICK) } else { facts }
    }
}

/// The server's first frame.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Greeting {
    pub versions: RangeInclusive<u16>,
    pub features: Features,
    pub release: String,
    pub home: Bytes,
    #[serde(with = "v1")]
    pub privileges: Privileges,
    /// The seconds of silence after which the server gives up; 0 for never.
    pub idle_timeout: u32,
}

/// The client's first frame.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hello {
    pub version: u16,
    pub features: Features,
    pub client: String,
    /// `-t`, in seconds; 0 for never.
    pub idle_timeout: u32,
    /// Each `-L`.
    pub logging: Vec<Bytes>,
    #[serde(with = "v1")]
    pub reserve: Reserve,
    #[serde(with = "v1")]
    pub streams: Streams,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Compression {
    Off,
    Adaptive,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RuleStart {
    #[serde(with = "v1")]
    pub key: RuleKey,
    #[serde(with = "v1")]
    pub exceptions: Exceptions,
    #[serde(with = "v1")]
    pub hooks: Vec<Hook>,
    #[serde(with = "v1")]
    pub timing: Timing,
    pub compression: Compression,
}

/// Stands for the path of a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct DirKey([u8; 8]);

impl DirKey {
    pub fn of(path: &RelPath) -> Self {
        let [a, b, c, d, e, f, g, h, ..] = *blake3::hash(path).as_bytes();
        Self([a, b, c, d, e, f, g, h])
    }
}

own_layout!(ListedFile, Recipe);

/// The directories that the client knows beneath a root. One without a summary is always listed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Outline {
    #[serde(with = "v1")]
    pub root: RootId,
    pub fields: SummaryFields,
    pub dirs: Vec<(DirKey, Option<Summary>)>,
}

impl Outline {
    /// One root's directories, in parts that each fit a frame.
    pub fn split(
        root: RootId,
        fields: SummaryFields,
        dirs: &[(DirKey, Option<Summary>)],
    ) -> Vec<Self> {
        let first = dirs.is_empty().then_some(dirs);
        first
            .into_iter()
            .chain(dirs.chunks(4096))
            .map(|dirs| Self { root, fields, dirs: dirs.to_vec() })
            .collect()
    }

    pub fn max_encoded_len(&self) -> usize {
        16 + 17 * self.dirs.len()
    }
}

/// A file as the server listed it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ListedFile {
    #[serde(with = "v1")]
    pub place: Place,
    #[serde(with = "v1")]
    pub state: State,
}

impl ListedFile {
    pub fn max_encoded_len(&self) -> usize {
        self.place.path.len() + self.state.max_encoded_len()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Request {
    /// Starts a rule, and drops whatever the one before has not committed.
    Begin(RuleStart),
    /// Declares further roots of the rule.
    Roots(#[serde(with = "v1")] Vec<Root>),
    /// Asks what is at these roots. Outlines follow, up to `Outlined`.
    Survey(Range<u32>),
    Outlines(Vec<Outline>),
    /// Ends the outlines, and asks what becomes of these owners under these options.
    Outlined(#[serde(with = "v1")] Vec<(Options, Role, Account)>),
    Hash(Vec<ListedFile>),
    Sign(ListedFile),
    Search(#[serde(with = "v1")] Place, Signature),
    Fetch(Vec<(ListedFile, Option<Recipe>)>),
    Apply(#[serde(with = "v1")] Vec<Op>),
    /// For an atomic rule: vet, journal and flush all that is staged.
    Prepare,
    /// For an atomic rule: `CommitRevocably` and `Confirm` in one.
    Commit,
    /// Reverts the rule's last journal, whichever run wrote it.
    Undo,
    /// Ends the rule with its `cmdspecial` commands, and any that are owed.
    Finish,
    /// Ends the rule without them, and takes back a commit that is not confirmed.
    Abort,
    /// Runs a command in a directory, for its output. It needs no rule.
    Run {
        dir: Bytes,
        command: Bytes,
    },
    /// Asks for `Synced` once all before it is answered.
    Sync,
    /// Follows `Begin`, before any root.
    Context(#[serde(with = "v1")] RunInfo),
    /// For an atomic rule: make what is prepared visible, up to the first failure. It is taken back
    /// unless `Confirm` follows.
    CommitRevocably,
    Confirm,
    /// Lists the journals that concern the rule's roots or, without a rule, all of them.
    Journals,
    /// Reverts one journal, and runs the rule's commands for it.
    Revert(#[serde(with = "v1")] JournalId, #[serde(with = "v1")] UndoMode),
    /// Asks which directory holds a root, and on which machine.
    Locate(#[serde(with = "v1")] RootId),
    /// Asks for the paths beneath a root that match a pattern.
    Match(#[serde(with = "v1")] Root, #[serde(with = "v1")] Pattern),
    /// Asks for each path whether the host takes the other name beside it for the same.
    Confuses(#[serde(with = "v1")] Vec<(Place, Name)>),
    /// Has the server take the channels that come with a ticket of this secret. It needs no rule.
    AllowChannels(ChannelSecret),
    /// Limits the next survey of a root to these paths, and to those of any further `Focus`.
    Focus(#[serde(with = "v1")] Vec<(Place, Extent)>),
    /// Has the server watch these trees from now on, and no others. It needs no rule.
    Watch(#[serde(with = "v1")] Vec<WatchedTree>),
    /// Asks what has happened in them since the last time. It needs no rule.
    News,
    /// `Fetch` for a file that the same process will write. It is never sent to another process.
    Borrow(Vec<(ListedFile, Option<Recipe>)>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum WatchNews {
    Changed(#[serde(with = "v1")] TreeId, RelPath, #[serde(with = "v1")] Extent),
    /// The file is being written, and will be reported when it has settled.
    Unsettled(#[serde(with = "v1")] TreeId, RelPath),
    Warning(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Finding {
    /// Answers `Outlined`, before any listing. An owner that cannot be set is absent.
    Owners(Vec<Option<Account>>),
    /// What is at a root.
    Top(#[serde(with = "v1")] RootId, #[serde(with = "v1")] Option<Found>),
    /// Entries, in order, of the directory that the next `Dir` names.
    Entries(#[serde(with = "v1")] Vec<Entry>),
    /// Ends a listing; with the reason if the directory cannot be read.
    Dir(#[serde(with = "v1")] Place, #[serde(with = "v1")] Option<FileError>),
    /// The mount of a root, or of a directory beneath it. It comes before the listings that need it.
    Volume(#[serde(with = "v1")] Place, #[serde(with = "v1")] Volume),
    /// Part of a file with this name has arrived in an earlier run.
    Partial(NameKey),
    /// A directory that the rule also reaches by another name, through a link.
    Shared(#[serde(with = "v1")] Place),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reply {
    /// The session is over.
    Fatal(String),
    /// The rule is over; requests for it are passed over until the next `Begin`.
    Refused(String),
    Synced,
    Findings(Vec<Finding>),
    Digests(#[serde(with = "v1")] Vec<Result<Digest, FileError>>),
    Signature(Option<Signature>),
    Runs(Vec<SharedRange>),
    Pieces(#[serde(with = "v1")] Vec<Piece>),
    Notices(#[serde(with = "v1")] Vec<Notice>),
    Undone(#[serde(with = "v1")] UndoResult),
    Journals(#[serde(with = "v1")] Vec<JournalSummary>),
    Location(#[serde(with = "v1")] Option<Location>),
    Matches(Vec<RelPath>),
    Confused(Vec<bool>),
    /// The file at this position of the next `Digests` was hashed as it is now, and not as listed.
    Revised(u32, #[serde(with = "v1")] State),
    News(Vec<WatchNews>),
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::content::codec;
    use crate::model::hex;

    /// The bytes that the message is written as again, and what it means.
    fn reread<M: Serialize + serde::de::DeserializeOwned + std::fmt::Debug>(
        bytes: &[u8],
    ) -> [String; 2] {
        let message: M = codec::decode(bytes).unwrap();
        [hex(&codec::to_bytes(&message)), format!("{message:?}")]
    }

    /// Each line has a type, the bytes of a message, and what they mean. After a type or field is
    /// renamed, `RDIST_TEST_REWORD=1` writes the meanings anew. The bytes are never rewritten.
    #[test]
    fn the_messages_of_version_1_keep_their_bytes_and_meaning() {
        let path = crate::fixture("messages-1");
        let (recorded, mut now) = (std::fs::read_to_string(&path).unwrap(), String::new());
        for line in recorded.lines() {
            let [kind, digits, _] = line.splitn(3, ' ').collect::<Vec<_>>()[..] else {
                panic!("{line}")
            };
            let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
            let bytes: Vec<_> = (0..digits.len()).step_by(2).map(byte).collect();
            let [written, meaning] = match kind {
                "Greeting" => reread::<Greeting>(&bytes),
                "Hello" => reread::<Hello>(&bytes),
                "Request" => reread::<Request>(&bytes),
                _ => reread::<Reply>(&bytes),
            };
            assert_eq!(written, digits);
            now += &format!("{kind} {digits} {meaning}\n");
        }
        if std::env::var_os("RDIST_TEST_REWORD").is_some() {
            std::fs::write(path, &now).unwrap();
        }
        for (now, recorded) in now.lines().zip(recorded.lines()) {
            assert_eq!(now, recorded);
        }
    }
}
