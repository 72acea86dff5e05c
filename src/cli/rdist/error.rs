//! What ends `rdist` with one message and status 1.

use crate::config::distfile::{
    DefinitionError, HostListError, HostSelectionError, InlineRuleError, SelectionError,
};
use crate::fleet::watch::{Unwatchable, WatchError};
use crate::fs::read::ReadTextError;
use crate::job::{OptionError, TextError};
use crate::model::{Bytes, cause};
use crate::report::{LogSpecError, OutputError};
use crate::transport::NoRemoteShell;
use std::io;
use std::path::PathBuf;

/// A failure of the run as a whole. What fails on a host is an event in its log instead.
#[derive(Debug, thiserror::Error)]
pub enum RdistError {
    #[error(transparent)]
    Option(#[from] OptionError),
    #[error(transparent)]
    Definition(#[from] DefinitionError),
    #[error(transparent)]
    InlineRule(#[from] InlineRuleError),
    #[error(transparent)]
    ReadDistfile(#[from] ReadTextError),
    #[error(transparent)]
    Distfile(#[from] TextError),
    #[error(transparent)]
    Selection(#[from] SelectionError),
    #[error(transparent)]
    HostSelection(#[from] HostSelectionError),
    #[error(transparent)]
    HostList(#[from] HostListError),
    #[error("standard input can be read only once, for the distfile or for one list of hosts")]
    InputReadTwice,
    #[error("-Server needs oldrdist, the server for rdist 5 and older, and there is none")]
    NoOldServer,
    #[error("no distfile or Distfile here; name one with -f, or see rdist --help")]
    NoDistfile,
    #[error("nothing to undo: two-way, gathering, verify and :: rules keep no journal")]
    NoJournalledRule,
    #[error("nothing to undo: no host is selected")]
    NoHostToUndo,
    #[error(transparent)]
    Unwatchable(#[from] Unwatchable),
    #[error(transparent)]
    Watch(#[from] WatchError),
    #[error("nothing to watch: no host is selected")]
    NoHostToWatch,
    #[error("with --watch, --max-failures needs --waves")]
    MaxFailuresInWatch,
    #[error("no host was checked")]
    NoHostChecked,
    #[error("--interactive is for two-way rules, and there is none")]
    InteractiveNeedsTwoWay,
    #[error("--interactive needs a terminal")]
    InteractiveNeedsTerminal,
    #[error("option prefer is for two-way rules, and there is none")]
    PreferNeedsTwoWay,
    #[error("--history lists whole rules, and {name} is no rule's label")]
    HistoryNeedsLabel { name: Bytes },
    #[error("--undo reverts whole rules, and {name} is no rule's label")]
    UndoNeedsLabel { name: Bytes },
    #[error("-l: {0}")]
    Logging(LogSpecError),
    #[error("-L: {0}")]
    RemoteLogging(LogSpecError),
    #[error("cannot log to {name}: {}", cause(.error))]
    OpenLog { name: Bytes, error: io::Error },
    #[error(transparent)]
    CloseLog(#[from] OutputError),
    #[error(transparent)]
    RemoteShell(#[from] NoRemoteShell),
    #[error("{}", cause(.0))]
    Run(io::Error),
    #[error("cannot run {}: {}", .program.display(), cause(.error))]
    OldServer { program: PathBuf, error: io::Error },
}
