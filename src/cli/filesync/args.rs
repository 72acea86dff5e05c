//! filesync's flags.

use crate::cli::common::FlagValueError;
use crate::job::Prefer;
use crate::model::Side;
use crate::sys::Cancel;
use clap::{ArgAction, Parser};
use std::ffi::OsString;

/// Keeps pairs of directories the same, whichever side was changed.
#[derive(Parser)]
#[command(
    name = "filesync",
    version,
    disable_help_flag = true,
    override_usage = "filesync [-aehmnqvy] [-r DIR]... [-f WINNER] [-o SIDE]\n       filesync [-aehmnqvy] -s DIR -d DIR NAME..."
)]
pub struct FilesyncArgs {
    /// Files and directories to add to the rules, and to reconcile
    #[arg(value_name = "NAME", requires_all = ["source", "destination"])]
    pub names: Vec<OsString>,
    /// The source directory, or host:dir
    #[arg(short = 's', value_name = "DIR", requires = "destination")]
    pub source: Option<OsString>,
    /// The destination directory, or host:dir
    #[arg(short = 'd', value_name = "DIR", requires = "source")]
    pub destination: Option<OsString>,
    /// Reconcile only what is beneath this
    #[arg(short = 'r', value_name = "DIR")]
    pub restrictions: Vec<OsString>,
    /// Settle conflicts in favour of src, dst, old or new
    #[arg(short = 'f', value_name = "WINNER", value_parser = winner)]
    pub force: Option<Prefer>,
    /// Let changes cross only from src, or only from dst
    #[arg(short = 'o', value_name = "SIDE", value_parser = side)]
    pub one_way: Option<Side>,
    /// Carry ACLs and other extended attributes
    #[arg(short = 'a')]
    pub acls: bool,
    /// Everything must agree: modes, owners and groups
    #[arg(short = 'e')]
    pub everything: bool,
    /// Halt at the first file that cannot be changed
    #[arg(short = 'h')]
    pub halt: bool,
    /// Give copies the modification time of the original
    #[arg(short = 'm')]
    pub keep_times: bool,
    /// Change nothing
    #[arg(short = 'n')]
    pub no_touch: bool,
    /// Do not list the actions
    #[arg(short = 'q')]
    pub quiet: bool,
    /// Say why each action is taken
    #[arg(short = 'v')]
    pub verbose: bool,
    /// Do not ask before deleting much
    #[arg(short = 'y')]
    pub yes: bool,
    /// The remote shell for host:dir [default: OpenSSH]
    #[arg(short = 'P', value_name = "RSH")]
    pub shell: Option<OsString>,
    /// The command that starts the server on a host
    #[arg(short = 'p', value_name = "RDISTD")]
    pub server: Option<OsString>,
    /// Print help
    #[arg(long, action = ArgAction::Help)]
    pub help: Option<bool>,
    /// Not a flag: it ends the run that these arguments start.
    #[arg(skip)]
    pub cancel: Cancel,
}

fn starts(word: &str, whole: &[&str]) -> bool {
    !word.is_empty() && whole.iter().any(|whole| whole.starts_with(word))
}

fn side(word: &str) -> Result<Side, FlagValueError> {
    let sides = [(["src", "source"], Side::Here), (["dst", "destination"], Side::There)];
    sides
        .into_iter()
        .find(|(names, _)| starts(word, names))
        .map(|(_, side)| side)
        .ok_or(FlagValueError::Side)
}

fn winner(word: &str) -> Result<Prefer, FlagValueError> {
    match side(word) {
        Ok(side) => Ok([Prefer::Src, Prefer::Dst][side]),
        Err(_) if starts(word, &["older"]) => Ok(Prefer::Older),
        Err(_) if starts(word, &["newer"]) => Ok(Prefer::Newer),
        Err(_) => Err(FlagValueError::Winner),
    }
}
