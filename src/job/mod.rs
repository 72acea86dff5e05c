//! What a run is to do. Nothing here does I/O.
//!
//! A `Job` is one `rule`. It has `target`s, each a source with the `root` at which it lands and its
//! `options`; the `host`s; a `filter` of exceptions; and `hook`s, its commands. `run` has the ids by
//! which a host knows runs and rules. `pattern`, `braces`, `bre` and `text` serve every language
//! that jobs are read from. `overrides` are the options that set owners and, by `chmod`, modes.
//! A watcher follows each `watched_tree`, and narrows a rule to the `focus` of what has changed.

mod braces;
mod bre;
mod chmod;
mod filter;
mod focus;
mod hook;
mod host;
mod host_range;
mod layers;
mod options;
mod overrides;
mod pattern;
mod root;
mod rule;
mod run;
mod target;
mod text;
mod watched_tree;

pub use braces::{BraceError, MAX_NAMES, check_expansion, expand_braces, product};
pub use bre::{Bre, BreError};
pub use filter::{Exceptions, Filter, Scope};
pub use focus::{Extent, Focus, Narrowing, RuleFocus};
pub use hook::{ChangeEffect, ChangedPath, Hook, HookKind, Hooks, Notice, Stream, Streams};
pub use host::{Host, HostNameError, NfsCheck, bracketed_address_len, ipv6_address, split_host};
pub use host_range::{HostRangeError, expand_host_ranges, fold_hosts, split_host_list};
pub use layers::{Layer, LayerSharing, Layers};
pub use options::{
    Flag, Flush, OptionConflict, OptionEdit, OptionError, Options, Prefer, SHORT_OPTIONS,
    UnknownOption, nearest,
};
pub use overrides::Overrides;
pub use pattern::{Component, PathSet, Pattern};
pub use root::{Root, STATE_TILDE};
pub use rule::{Direction, Job, Recipients, Reserve};
pub use run::{
    ChangeCounts, JournalId, JournalSummary, Retry, RuleIdentity, RuleKey, Run, RunId, RunInfo,
    Timing, UndoMode, UndoProgress, UndoResult,
};
pub use target::{Landing, Origin, PreviewOrigin, SourceKind, Target, TargetError, WildSource};
pub use text::{MAX_TEXT, Mistake, SyntaxError, Text, TextError, from_latin1};
pub use watched_tree::{TreeId, WatchDepth, WatchedTree};
