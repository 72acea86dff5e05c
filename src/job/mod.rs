//! The words for what to do: rules, their options, filters and commands. Nothing here does I/O.

mod braces;
mod bre;
mod filter;
mod hook;
mod host;
mod options;
mod pattern;
mod root;
mod run;
mod text;

pub use braces::{BraceError, MAX_NAMES, check_expansion, expand_braces, product};
pub use bre::Bre;
pub use filter::{Exceptions, Filter, Scope};
pub use hook::{Hook, HookKind, Hooks, Notice, Stream, Streams};
pub use host::{Host, NfsCheck};
pub use options::{Flag, Flush, OptionEdit, Options, Prefer, SHORT_OPTIONS, nearest};
pub use pattern::{Component, PathSet, Pattern};
pub use root::{Landing, Root, STATE_TILDE};
pub use run::{
    ChangeCounts, JournalId, JournalSummary, Retry, RuleContext, RuleIdentity, Run, RunId,
    UndoMode, UndoProgress,
};
pub use text::{MAX_TEXT, Mistake, Text, from_latin1};

use crate::tree::{Bytes, RelPath, tidy};
use serde::{Deserialize, Serialize};
use std::collections::HashSet;
use std::ops::Range;

/// Names a rule from run to run, for the journals and owed commands that a host keeps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RuleKey(pub [u8; 16]);

/// One source of a rule and where it lands.
#[derive(Clone, Debug)]
pub struct Target {
    /// The source as the distfile has it, `~` unexpanded.
    pub written: Bytes,
    /// The destination as the distfile has it.
    pub destination: Option<Bytes>,
    pub landing: Landing,
    pub origin: Origin,
    pub preview: PreviewOrigin,
    pub root: Root,
}

/// How the distfile came to name a source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Named,
    Wildcard,
    /// A wildcard's only match, a directory, which becomes a destination that ends in `/`. With
    /// one match more it would land within that destination, so it may have done so before.
    LoneDirectory,
}

/// Who asked for `verify`, if a source has it. `--max-delete` judges a preview from the command
/// line as it would the run, whereas a rule that only verifies never deletes anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PreviewOrigin {
    CommandLine,
    Rule,
}

/// A wildcard among a two-way rule's sources, which the host's files may match too.
#[derive(Clone, Debug)]
pub struct WildSource {
    /// The directory before the first wildcard, with its `/`: as written, and with `~` expanded.
    pub dir: [Bytes; 2],
    /// The rest of the source.
    pub pattern: Pattern,
    pub destination: Option<Bytes>,
    pub options: Options,
}

/// Whom a rule concerns.
#[derive(Clone, Debug)]
pub enum Audience {
    Hosts(Vec<Host>),
    /// A `::` rule, with its time stamp file.
    Stamp(Bytes),
}

impl Default for Audience {
    fn default() -> Self {
        Self::Hosts(Vec::new())
    }
}

/// One rule, with its names expanded.
#[derive(Clone, Debug, Default)]
pub struct Job {
    pub label: Option<Bytes>,
    pub key: RuleKey,
    pub audience: Audience,
    pub targets: Vec<Target>,
    pub wild_sources: Vec<WildSource>,
    pub exceptions: Exceptions,
    pub hooks: Vec<Hook>,
    /// The addresses of each `notify` command.
    pub notify: Vec<Vec<Bytes>>,
}

impl Job {
    /// Whether any `install` of the rule has the option.
    pub fn any(&self, flag: Flag) -> bool {
        self.targets.iter().any(|target| target.root.options.has(flag))
    }

    /// Whether the rule is to change nothing at all.
    pub fn only_verifies(&self) -> bool {
        self.targets.iter().all(|target| target.root.options.has(Flag::Verify))
    }

    pub fn identity(&self) -> RuleIdentity {
        /// A rule may have a million roots, and an edit leaves most of the first in place.
        const MOST_ROOTS: usize = 256;
        let digest = |target: &Target| {
            let name = target.root.name(&RelPath::ROOT);
            let hash = blake3::hash(&tidy(name.strip_prefix(b"~/").unwrap_or(&name)));
            std::array::from_fn(|at| hash.as_bytes()[at])
        };
        let mut sources: Vec<&[u8]> =
            self.targets.iter().take(3).map(|target| &target.written[..]).collect();
        sources.dedup();
        sources.extend((self.targets.len() > 3).then_some(&b"..."[..]));
        RuleIdentity {
            key: self.key,
            label: self.label.clone(),
            title: self.label.clone().unwrap_or_else(|| sources.join(&b' ').into()),
            roots: self.targets.iter().take(MOST_ROOTS).map(digest).collect(),
        }
    }

    /// Whether a run of the rule may have left a journal.
    pub fn can_be_undone(&self) -> bool {
        matches!(self.audience, Audience::Hosts(_))
            && !self.any(Flag::TwoWay)
            && !self.only_verifies()
    }

    /// Cuts a rule's targets into runs whose destinations do not overlap. Each run sees what the
    /// one before has done, so the last source to name a path wins on every run.
    pub fn passes(&self) -> Vec<Range<u32>> {
        let mut passes = vec![Range::default()];
        let (mut taken, mut above) = (HashSet::new(), HashSet::new());
        for (index, target) in (0..).zip(&self.targets) {
            let name = target.root.name(&RelPath::ROOT);
            let name = tidy(
                name.strip_prefix(b"~/")
                    .or(name.strip_prefix(b"~").filter(|rest| rest.is_empty()))
                    .unwrap_or(&name),
            );
            let slashes = memchr::memchr_iter(b'/', &name).map(|slash| slash.max(1));
            let ancestors: Vec<_> = slashes
                .chain((!name.starts_with(b"/")).then_some(0))
                .map(|end| name[..end].to_vec())
                .collect();
            if taken.contains(&name)
                || above.contains(&name)
                || ancestors.iter().any(|dir| taken.contains(dir))
            {
                passes.push(index..index);
                (taken, above) = Default::default();
            }
            passes.last_mut().into_iter().for_each(|pass| pass.end = index + 1);
            above.extend(ancestors);
            taken.insert(name);
        }
        passes
    }

    pub fn hosts(&self) -> &[Host] {
        match &self.audience {
            Audience::Hosts(hosts) => hosts,
            Audience::Stamp(_) => &[],
        }
    }
}

/// What must stay free on a file system that is written to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reserve {
    pub bytes: u64,
    pub files: u64,
}
