//! The sources of a rule, and where each lands.

use super::focus::{Focus, Narrowing};
use super::layers::Layers;
use super::options::{Flag, Options};
use super::pattern::Pattern;
use super::root::Root;
use super::text::Mistake;
use crate::model::{Bytes, RelPath, base_name};
use std::sync::Arc;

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
    pub kind: SourceKind,
    /// Present in the runs of a watcher.
    pub narrowing: Option<Arc<Narrowing>>,
}

/// Where a target's files come from.
#[derive(Clone, Debug)]
pub enum SourceKind {
    /// The root's source.
    Local,
    /// The root's source is the lowest of these, and is only a name for the tree.
    Layers(Box<Layers>),
    /// What matches on each host of a gathering rule. The target's destination is the directory
    /// that holds the hosts' folders, and where a match lands is settled once it has been seen.
    OnHost {
        pattern: Pattern,
        /// Counts the words of the rule's sources. The names from one pair of braces share it.
        word: usize,
    },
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Landing {
    /// The destination is the source under another name.
    Renamed,
    /// The source keeps its name, within the destination if there is one.
    Named,
}

/// Why a source has no place to land.
#[derive(Debug, thiserror::Error)]
pub enum TargetError {
    #[error("{source_name} would land outside the destination; name it without ..")]
    OutsideDestination { source_name: Bytes },
}

impl Mistake for TargetError {}

impl Target {
    /// Absent if all of the target is meant.
    pub fn focus(&self) -> Option<&Focus> {
        self.narrowing.as_ref().map(|part| &part.focus).filter(|focus| !focus.is_whole())
    }

    /// The files that a watcher knows are being written.
    pub fn unsettled(&self) -> &[RelPath] {
        self.narrowing.as_ref().map_or(&[], |part| &part.unsettled)
    }

    /// `source` is `written` with its `~` expanded.
    pub fn new(
        written: Bytes,
        source: Bytes,
        destination: Option<Bytes>,
        landing: Landing,
        options: Options,
    ) -> Result<Self, TargetError> {
        let within = |base: &[u8], rest: &[u8]| match RelPath::lenient(rest) {
            Ok(rest) => Ok(Root::within(base, rest, source.clone(), options)),
            Err(_) => Err(TargetError::OutsideDestination { source_name: written.clone() }),
        };
        let (root, landing) = match &destination {
            None => {
                let end = written.iter().rposition(|&byte| byte != b'/').map_or(1, |last| last + 1);
                // `link/` names the directory behind the link, on the host as here.
                let name = if source.ends_with(b"/") { &written } else { &written[..end] };
                (Root::at(name, source.clone(), options), Landing::Named)
            }
            Some(base) if options.has(Flag::Whole) => {
                let home = if written.starts_with(b"~") {
                    memchr::memchr(b'/', &written).unwrap_or(written.len())
                } else {
                    0
                };
                (within(base, &written[home..])?, Landing::Named)
            }
            Some(name) if landing == Landing::Renamed => {
                (Root::at(name, source.clone(), options), landing)
            }
            Some(base) => (within(base, base_name(&source))?, landing),
        };
        let (origin, preview) = (Origin::Named, PreviewOrigin::CommandLine);
        let (kind, narrowing) = (SourceKind::Local, None);
        Ok(Self { written, destination, landing, origin, preview, root, kind, narrowing })
    }

    pub fn layers(&self) -> Option<&Layers> {
        if let SourceKind::Layers(layers) = &self.kind { Some(layers) } else { None }
    }

    /// The client's name for the source, or for each of its layers.
    pub fn source_names(&self) -> Vec<&Bytes> {
        match self.layers() {
            Some(layers) => layers.list.iter().map(|layer| &layer.local).collect(),
            None => vec![&self.root.source],
        }
    }
}
