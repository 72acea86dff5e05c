//! What can go wrong in `cfmupdatenode`, and the exit status for each.

use crate::config::cfm::{NodesError, RepositoryError};
use crate::job::TextError;
use crate::model::{Bytes, cause};
use crate::report::OutputError;
use crate::state::cfm_updates::CfmUpdatesError;
use crate::transport::NoRemoteShell;
use std::io;
use std::path::PathBuf;

/// The exit statuses. The first four mean that nothing was sent; of the rest, the highest is given.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum CfmStatus {
    Done = 0,
    Usage = 1,
    NoDistfile = 2,
    Locked = 3,
    NoNodes = 4,
    FileFailed = 10,
    ScriptFailed = 11,
    UnknownName = 21,
    NodeFailed = 22,
    BadRepository = 23,
}

/// A failure on this machine. What fails on a node is an event in its log instead.
#[derive(Debug, thiserror::Error)]
pub enum CfmError {
    #[error("no nodes are named")]
    NoNodesNamed,
    #[error("-f {name}: not a file in {root}")]
    NotInRepository { name: Bytes, root: Bytes },
    #[error(transparent)]
    RemoteShell(#[from] NoRemoteShell),
    #[error("cannot write {}: {}", .path.display(), cause(.error))]
    WriteDistfile { path: PathBuf, error: io::Error },
    #[error("cannot take the lock: {}", cause(.0))]
    Lock(io::Error),
    #[error("another cfmupdatenode is running")]
    AlreadyRunning,
    #[error("cannot read the node groups, which CFM_NODES names: {0}")]
    Nodes(#[from] NodesError),
    #[error(transparent)]
    UpdateTimes(#[from] CfmUpdatesError),
    #[error("{}", cause(.0))]
    Run(io::Error),
    #[error(transparent)]
    CloseLog(#[from] OutputError),
    #[error("there is no node group {0}")]
    UnknownGroup(Bytes),
    #[error("{0} is in no node group")]
    UnknownNode(Bytes),
    #[error(transparent)]
    Repository(#[from] RepositoryError),
    #[error(transparent)]
    GeneratedDistfile(TextError),
}

impl CfmError {
    pub fn status(&self) -> CfmStatus {
        match self {
            Self::NoNodesNamed | Self::NotInRepository { .. } | Self::RemoteShell(_) => {
                CfmStatus::Usage
            }
            Self::WriteDistfile { .. } => CfmStatus::NoDistfile,
            Self::Lock(_) | Self::AlreadyRunning => CfmStatus::Locked,
            Self::Nodes(_) => CfmStatus::NoNodes,
            Self::UpdateTimes(_) | Self::Run(_) | Self::CloseLog(_) => CfmStatus::FileFailed,
            Self::UnknownGroup(_) | Self::UnknownNode(_) => CfmStatus::UnknownName,
            Self::Repository(_) | Self::GeneratedDistfile(_) => CfmStatus::BadRepository,
        }
    }
}
