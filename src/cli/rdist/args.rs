//! The flags of `rdist`.

use crate::cli::common::FlagValueError;
use crate::content::Rate;
use crate::fleet::Waves;
use crate::job::RunId;
use crate::model::Bytes;
use crate::transport::{Dialer, Sudo};
use clap::{ArgAction, Parser};
use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::time::Duration;

/// Keeps files the same on many hosts.
#[derive(Parser)]
#[command(
    name = "rdist",
    version = concat!(env!("CARGO_PKG_VERSION"), " (protocols: framed 1, classic 6)"),
    disable_help_flag = true,
    override_usage = "rdist [OPTIONS] [-f DISTFILE] [NAME]...\n       rdist [OPTIONS] -c NAME... [LOGIN@]HOST[:DEST]",
    after_help = "See rdist(1) for the -o options, and distfile(5) for the language."
)]
pub struct RdistArgs {
    /// Labels or files to update; with -c, the sources and then the host
    #[arg(value_name = "NAME")]
    pub names: Vec<OsString>,
    /// Take the arguments as one rule
    #[arg(short = 'c', conflicts_with = "distfile")]
    pub command_line: bool,
    /// Read this distfile, or - for standard input
    #[arg(short = 'f', value_name = "DISTFILE", allow_hyphen_values = true)]
    pub distfile: Option<OsString>,
    /// Define a variable, overriding the distfile
    #[arg(short = 'd', value_name = "VAR=VALUE")]
    pub definitions: Vec<OsString>,
    /// Set a variable from a list of hosts, or - for standard input
    #[arg(long = "hosts", value_name = "VAR=FILE")]
    pub host_lists: Vec<OsString>,
    /// Update only these: a host, @VARIABLE, a wildcard, or a range as in web[03-12]
    #[arg(short = 'm', value_name = "HOSTS")]
    pub hosts: Vec<String>,
    /// Leave these hosts out; they are written as for -m
    #[arg(long, value_name = "HOSTS")]
    pub skip: Vec<String>,
    /// Options, separated by commas, such as remove,journal
    #[arg(short = 'o', value_name = "OPTIONS")]
    pub options: Vec<OsString>,
    /// Print the rules and connect nowhere
    #[arg(short = 'n', conflicts_with_all = ["json", "check", "diff", "undo", "history"])]
    pub dry_run: bool,
    /// Show what is out of date; exit 2 if anything is
    #[arg(long)]
    pub check: bool,
    /// Show what is out of date, with a diff of each text file
    #[arg(long)]
    pub diff: bool,
    /// Print JSON Lines instead of text
    #[arg(long)]
    pub json: bool,
    /// Print each line once, at the end, behind the hosts that said it
    #[arg(long, conflicts_with_all = ["json", "dry_run", "history"])]
    pub fold: bool,
    /// Revert the last journalled run, or the one with this id
    #[arg(long, value_name = "RUN", require_equals = true, conflicts_with_all = ["max_delete", "interactive"])]
    pub undo: Option<Option<RunId>>,
    /// List the hosts' journalled runs, newest first
    #[arg(long, conflicts_with_all = ["undo", "check", "diff", "waves", "max_failures", "max_delete", "interactive", "verify"])]
    pub history: bool,
    /// Stay connected, and carry each change as it happens
    #[arg(long, conflicts_with_all = ["undo", "history", "check", "diff", "verify", "fold", "interactive", "yes"])]
    pub watch: bool,
    /// With --watch, compare everything this often, as in 10m; 0 for never [default: 1h]
    #[arg(long, value_name = "TIME", requires = "watch", value_parser = interval)]
    pub rescan: Option<Duration>,
    /// Update so many hosts first, as in 1,10%; a failure stops the rest
    #[arg(long, value_name = "SIZES")]
    pub waves: Option<Waves>,
    /// Failed hosts to tolerate in waves; without waves, to stop after
    #[arg(long, value_name = "N")]
    pub max_failures: Option<usize>,
    /// Leave a host unchanged if more than N entries would be removed
    #[arg(long, value_name = "N")]
    pub max_delete: Option<usize>,
    /// Bytes a second for the whole run, as in 500K or 10M
    #[arg(long, value_name = "RATE", value_parser = rate)]
    pub bwlimit: Option<Rate>,
    /// Keep nothing of a large file whose transfer is cut
    #[arg(long)]
    pub no_resume: bool,
    /// Two-way: go on past a brake or a damaged baseline
    #[arg(long)]
    pub yes: bool,
    /// Two-way: ask about each action and conflict
    #[arg(long, conflicts_with_all = ["check", "diff"])]
    pub interactive: bool,
    /// Hosts to update at a time
    #[arg(short = 'M', value_name = "N", default_value = "16")]
    pub concurrency: NonZeroUsize,
    /// Update one host after another
    #[arg(short = 'F')]
    pub sequential: bool,
    /// Give up after this much silence; 0 for never
    #[arg(short = 't', value_name = "SECONDS", default_value_t = Dialer::DEFAULT_TIMEOUT)]
    pub timeout: u32,
    /// The remote shell, or a colon list of them [default: OpenSSH]
    #[arg(short = 'P', value_name = "RSH")]
    pub shell: Option<OsString>,
    /// The command that starts the server [default: rdistd]
    #[arg(short = 'p', value_name = "RDISTD")]
    pub server: Option<OsString>,
    /// Start the server behind this command [default: sudo -n]
    #[arg(long, value_name = "COMMAND", require_equals = true, num_args = 0..=1, default_missing_value = "sudo -n")]
    pub sudo: Option<Sudo>,
    /// Never copy a server to a host that has none
    #[arg(long)]
    pub no_bootstrap: bool,
    /// Keep this much free on the hosts' file systems
    #[arg(short = 'a', value_name = "BYTES", default_value_t = 0, hide_default_value = true)]
    pub free_bytes: u64,
    /// Keep this many inodes free
    #[arg(short = 'A', value_name = "N", default_value_t = 0, hide_default_value = true)]
    pub free_files: u64,
    /// Logging here, as in stdout=change:file=log=all
    #[arg(short = 'l', value_name = "LOGOPTS")]
    pub logging: Vec<OsString>,
    /// Logging on the hosts
    #[arg(short = 'L', value_name = "LOGOPTS")]
    pub remote_logging: Vec<OsString>,
    /// Print debugging messages
    #[arg(short = 'D')]
    pub debug: bool,
    /// Print help
    #[arg(long, action = ArgAction::Help)]
    pub help: Option<bool>,
}

pub fn rate(text: &str) -> Result<Rate, FlagValueError> {
    let text = text.to_ascii_uppercase();
    let text = text.trim_end_matches("/S").trim_end_matches('B').trim_end_matches('I');
    let unit = ["K", "M", "G"]
        .iter()
        .zip(1..)
        .find_map(|(unit, power)| Some((text.strip_suffix(unit)?, 1024f64.powi(power))));
    let (number, unit) = unit.unwrap_or((text, 1.0));
    let bytes = number
        .parse::<f64>()
        .ok()
        .map(|number| number * unit)
        .filter(|bytes| bytes.is_finite() && *bytes >= 1.0);
    bytes.map(|bytes| Rate(bytes as u64)).ok_or(FlagValueError::Rate)
}

pub fn interval(text: &str) -> Result<Duration, FlagValueError> {
    const LONGEST: Duration = Duration::from_secs(366 * 86_400);
    let units = [("s", 1.0), ("m", 60.0), ("h", 3600.0), ("d", 86_400.0), ("", 1.0)];
    let seconds =
        |(unit, length): (&str, f64)| Some(text.strip_suffix(unit)?.parse::<f64>().ok()? * length);
    let time =
        units.into_iter().find_map(seconds).and_then(|it| Duration::try_from_secs_f64(it).ok());
    let is_sensible =
        |time: &Duration| time.is_zero() || (Duration::from_millis(100)..=LONGEST).contains(time);
    time.filter(is_sensible).ok_or(FlagValueError::Interval)
}

pub fn bytes(words: &[OsString]) -> Vec<Bytes> {
    words.iter().cloned().map(Bytes::from).collect()
}
