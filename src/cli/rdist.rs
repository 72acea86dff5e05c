//! `rdist`: its flags, the jobs and settings that they give, and its exit status.

mod dry_run;
mod error;

use self::dry_run::describe;
use self::error::RdistError;
use super::common::{FlagValueError, TERMINAL, complain, parse_arguments, print};
use crate::config::distfile::{
    Distfile, HostListSource, HostSelection, Variables, from_arguments, idle_commands, only_names,
    read_distfile, read_host_lists,
};
use crate::content::{Rate, key_of};
use crate::fleet::watch::{RuleSource, WatchSettings, check_watchable, watch};
use crate::fleet::{Settings, Unselected, Waves, list_history, run_jobs, undo_run};
use crate::fs::{machine, read};
use crate::job::{
    Flag, Job, OptionEdit, Options, Recipients, Reserve, Retry, RunId, SHORT_OPTIONS, UndoMode,
};
use crate::model::Bytes;
use crate::protocol::Throttle;
use crate::report::{
    Class, Classes, Count, Event, Facility, Folding, HostLog, Log, LogSpec, OutputFormat,
    route_debug_messages,
};
use crate::state::Recorder;
use crate::sync::push::Preview;
use crate::sync::twoway::{Consent, Prompting, Terminal};
use crate::sys::Cancel;
use crate::transport::{Bootstrap, Dialer, RemoteShell, Sudo};
use clap::{Arg, ArgAction, ArgMatches, CommandFactory, Parser};
use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::os::unix::process::CommandExt;
use std::process::ExitCode;
use std::sync::Arc;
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
struct RdistArgs {
    /// Labels or files to update; with -c, the sources and then the host
    #[arg(value_name = "NAME")]
    names: Vec<OsString>,
    /// Take the arguments as one rule
    #[arg(short = 'c', conflicts_with = "distfile")]
    command_line: bool,
    /// Read this distfile, or - for standard input
    #[arg(short = 'f', value_name = "DISTFILE", allow_hyphen_values = true)]
    distfile: Option<OsString>,
    /// Define a variable, overriding the distfile
    #[arg(short = 'd', value_name = "VAR=VALUE")]
    definitions: Vec<OsString>,
    /// Set a variable from a list of hosts, or - for standard input
    #[arg(long = "hosts", value_name = "VAR=FILE")]
    host_lists: Vec<OsString>,
    /// Update only these: a host, @VARIABLE, a wildcard, or a range as in web[03-12]
    #[arg(short = 'm', value_name = "HOSTS")]
    hosts: Vec<String>,
    /// Leave these hosts out; they are written as for -m
    #[arg(long, value_name = "HOSTS")]
    skip: Vec<String>,
    /// Options, separated by commas, such as remove,journal
    #[arg(short = 'o', value_name = "OPTIONS")]
    options: Vec<OsString>,
    /// Print the rules and connect nowhere
    #[arg(short = 'n', conflicts_with_all = ["json", "check", "diff", "undo", "history"])]
    dry_run: bool,
    /// Show what is out of date; exit 2 if anything is
    #[arg(long)]
    check: bool,
    /// Show what is out of date, with a diff of each text file
    #[arg(long)]
    diff: bool,
    /// Print JSON Lines instead of text
    #[arg(long)]
    json: bool,
    /// Print each line once, at the end, behind the hosts that said it
    #[arg(long, conflicts_with_all = ["json", "dry_run", "history"])]
    fold: bool,
    /// Revert the last journalled run, or the one with this id
    #[arg(long, value_name = "RUN", require_equals = true, conflicts_with_all = ["max_delete", "interactive"])]
    undo: Option<Option<RunId>>,
    /// List the hosts' journalled runs, newest first
    #[arg(long, conflicts_with_all = ["undo", "check", "diff", "waves", "max_failures", "max_delete", "interactive", "verify"])]
    history: bool,
    /// Stay connected, and carry each change as it happens
    #[arg(long, conflicts_with_all = ["undo", "history", "check", "diff", "verify", "fold", "interactive", "yes"])]
    watch: bool,
    /// With --watch, compare everything this often, as in 10m; 0 for never [default: 1h]
    #[arg(long, value_name = "TIME", requires = "watch", value_parser = interval)]
    rescan: Option<Duration>,
    /// Update so many hosts first, as in 1,10%; a failure stops the rest
    #[arg(long, value_name = "SIZES")]
    waves: Option<Waves>,
    /// Failed hosts to tolerate in waves; without waves, to stop after
    #[arg(long, value_name = "N")]
    max_failures: Option<usize>,
    /// Leave a host unchanged if more than N entries would be removed
    #[arg(long, value_name = "N")]
    max_delete: Option<usize>,
    /// Bytes a second for the whole run, as in 500K or 10M
    #[arg(long, value_name = "RATE", value_parser = rate)]
    bwlimit: Option<Rate>,
    /// Keep nothing of a large file whose transfer is cut
    #[arg(long)]
    no_resume: bool,
    /// Two-way: go on past a brake or a damaged baseline
    #[arg(long)]
    yes: bool,
    /// Two-way: ask about each action and conflict
    #[arg(long, conflicts_with_all = ["check", "diff"])]
    interactive: bool,
    /// Hosts to update at a time
    #[arg(short = 'M', value_name = "N", default_value = "16")]
    concurrency: NonZeroUsize,
    /// Update one host after another
    #[arg(short = 'F')]
    sequential: bool,
    /// Give up after this much silence; 0 for never
    #[arg(short = 't', value_name = "SECONDS", default_value_t = Dialer::DEFAULT_TIMEOUT)]
    timeout: u32,
    /// The remote shell, or a colon list of them [default: OpenSSH]
    #[arg(short = 'P', value_name = "RSH")]
    shell: Option<OsString>,
    /// The command that starts the server [default: rdistd]
    #[arg(short = 'p', value_name = "RDISTD")]
    server: Option<OsString>,
    /// Start the server behind this command [default: sudo -n]
    #[arg(long, value_name = "COMMAND", require_equals = true, num_args = 0..=1, default_missing_value = "sudo -n")]
    sudo: Option<Sudo>,
    /// Never copy a server to a host that has none
    #[arg(long)]
    no_bootstrap: bool,
    /// Keep this much free on the hosts' file systems
    #[arg(short = 'a', value_name = "BYTES", default_value_t = 0, hide_default_value = true)]
    free_bytes: u64,
    /// Keep this many inodes free
    #[arg(short = 'A', value_name = "N", default_value_t = 0, hide_default_value = true)]
    free_files: u64,
    /// Logging here, as in stdout=change:file=log=all
    #[arg(short = 'l', value_name = "LOGOPTS")]
    logging: Vec<OsString>,
    /// Logging on the hosts
    #[arg(short = 'L', value_name = "LOGOPTS")]
    remote_logging: Vec<OsString>,
    /// Print debugging messages
    #[arg(short = 'D')]
    debug: bool,
    /// Print help
    #[arg(long, action = ArgAction::Help)]
    help: Option<bool>,
}

fn rate(text: &str) -> Result<Rate, FlagValueError> {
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

fn interval(text: &str) -> Result<Duration, FlagValueError> {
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

fn bytes(words: &[OsString]) -> Vec<Bytes> {
    words.iter().cloned().map(Bytes::from).collect()
}

/// The entry point of `rdist`.
pub fn rdist() -> ExitCode {
    let words: Vec<_> = std::env::args_os().collect();
    if words.iter().skip(1).any(|word| word == "-Server") {
        return old_server();
    }
    let letter = |(letter, flag): (char, Flag)| {
        Arg::new(flag.name())
            .short(letter)
            .action(ArgAction::SetTrue)
            .help(format!("-o{}", flag.name()))
            .help_heading("Short for options")
    };
    let (arguments, matches) = match parse_arguments::<RdistArgs>(
        RdistArgs::command().args(SHORT_OPTIONS.map(letter)),
        words,
        1,
    ) {
        Ok(parsed) => parsed,
        Err(status) => return status,
    };
    ExitCode::from(arguments.run(&matches).unwrap_or_else(|why| {
        complain("rdist", &why);
        1
    }))
}

/// A 4.3BSD client starts its server as `rdist -Server`.
fn old_server() -> ExitCode {
    let places = ["oldrdist", "/usr/ucb/oldrdist", "/usr/old/rdist"];
    let why = match places.iter().find_map(|name| machine::find_program(name.as_bytes())) {
        Some(program) => {
            let error = std::process::Command::new(&program).arg("-Server").exec();
            RdistError::OldServer { program, error }
        }
        None => RdistError::NoOldServer,
    };
    complain("rdist", &why);
    ExitCode::FAILURE
}

impl RdistArgs {
    fn run(&self, matches: &ArgMatches) -> Result<u8, RdistError> {
        let mut edits = self.edits(matches)?;
        if self.no_resume {
            edits.push(OptionEdit::On(Flag::NoResume));
        }
        let (spec, settings) = (self.log_spec()?, self.settings()?);
        // In an undo, `verify` asks for a preview of that, and does not turn rules into checks.
        let undo_mode = match Options::default().edited(&edits).has(Flag::Verify) {
            true if self.diff => UndoMode::PreviewWithDiffs,
            true => UndoMode::Preview,
            false => UndoMode::Revert,
        };
        if self.undo.is_some() {
            edits.retain(|edit| *edit != OptionEdit::On(Flag::Verify));
        }
        let mut distfile = self.read_rules(&edits, None)?;
        let (jobs, unselected) =
            self.jobs(&mut distfile, &edits, &|warning| complain("rdist", &warning))?;
        let distfile = self.watch.then_some(distfile);
        if self.watch {
            self.check_watch(&jobs)?;
        }
        if self.undo.is_some() && !jobs.iter().any(Job::can_be_undone) {
            return Err(RdistError::NoJournalledRule);
        }
        if self.dry_run {
            print(describe(&jobs).as_bytes());
            return Ok(0);
        }
        let format = match () {
            () if self.json => OutputFormat::Json,
            () if Options::default().edited(&edits).has(Flag::Quiet) => OutputFormat::Quiet,
            () if self.history => OutputFormat::Plain,
            () => OutputFormat::Text,
        };
        let folding = if self.fold { Folding::AtTheEnd } else { Folding::AsTheyCome };
        let log = start_log(spec, format, folding)?;
        if let Some(distfile) = distfile {
            let source = &mut WatchedDistfile { arguments: self, edits: &edits, distfile };
            let ended = watch((jobs, source), settings, self.watch_settings(), &log);
            log.close()?;
            return Ok(ended.map(|()| 0)?);
        }
        let checks_a_host = jobs
            .iter()
            .any(|job| !job.hosts().is_empty() || matches!(job.recipients, Recipients::Stamp(_)));
        let hosts = match self.undo.clone() {
            Some(run) => undo_run(jobs, unselected, (run, undo_mode), settings, &log),
            None if self.history => list_history(jobs, unselected, settings, &log),
            None => run_jobs(jobs, settings, &log),
        };
        log.close()?;
        match &self.undo {
            _ if checks_a_host => Ok(self.status(&hosts.map_err(RdistError::Run)?)),
            Some(Some(_)) => Err(RdistError::NoHostToUndo),
            _ if self.check => Err(RdistError::NoHostChecked),
            _ => Ok(0),
        }
    }

    fn edits(&self, matches: &ArgMatches) -> Result<Vec<OptionEdit>, RdistError> {
        let letters = SHORT_OPTIONS
            .iter()
            .filter(|(_, flag)| matches.get_flag(flag.name()))
            .map(|(_, flag)| OptionEdit::On(*flag));
        let lists = bytes(&self.options)
            .iter()
            .map(|list| OptionEdit::parse_list(list))
            .collect::<Result<Vec<_>, _>>()?;
        Ok(letters
            .chain(lists.concat())
            .chain((self.check || self.diff).then_some(OptionEdit::On(Flag::Verify)))
            .collect())
    }

    /// Reads the distfile, or the rule of `-c`, with the variables of the command line.
    /// `earlier` is how it was last read, since standard input cannot be read again.
    fn read_rules(
        &self,
        edits: &[OptionEdit],
        earlier: Option<&Distfile>,
    ) -> Result<Distfile, RdistError> {
        let mut variables = Variables::given(&bytes(&self.definitions))?;
        let lists = bytes(&self.host_lists);
        let lists = lists.iter().map(HostListSource::parse).collect::<Result<Vec<_>, _>>()?;
        let from_input = lists.iter().filter(|list| list.is_standard_input()).count();
        if from_input + usize::from(self.distfile.as_ref().is_some_and(|name| name == "-")) > 1 {
            return Err(RdistError::InputReadTwice);
        }
        match earlier {
            Some(_) if self.distfile.as_ref().is_some_and(|name| name == "-") => {
                return Err(RdistError::InputReadTwice);
            }
            Some(earlier) if from_input > 0 => variables = earlier.given_variables(),
            _ => read_host_lists(&lists, &mut variables)?,
        }
        if self.command_line {
            return Ok(from_arguments(&bytes(&self.names), variables, edits)?);
        }
        let usual = || {
            ["distfile", "Distfile"]
                .into_iter()
                .find(|name| std::path::Path::new(name).exists())
                .map(Bytes::from)
        };
        let name = self.distfile.clone().map(Bytes::from).or_else(usual);
        Ok(read_distfile(&read::text(&name.ok_or(RdistError::NoDistfile)?)?, variables, edits)?)
    }

    /// The selected jobs and, if labels select them, what an undo must know of the others.
    fn jobs(
        &self,
        distfile: &mut Distfile,
        edits: &[OptionEdit],
        warn: &dyn Fn(String),
    ) -> Result<(Vec<Job>, Option<Unselected>), RdistError> {
        let selection = HostSelection::new(&self.hosts, &self.skip, distfile)?;
        let (mut jobs, mut unselected) = (std::mem::take(&mut distfile.jobs), None);
        let names = bytes(&self.names);
        // A host to skip may well be in none of the rules that the names pick.
        let idle_skips = selection.idle_skips(&jobs);
        if !self.command_line {
            let label = |name: &&Bytes| jobs.iter().any(|job| job.label.as_ref() == Some(name));
            if (self.undo.is_some() || self.history) && !names.is_empty() {
                if let Some(name) = names.iter().find(|name| !label(name)) {
                    let name = name.clone();
                    return Err(if self.history {
                        RdistError::HistoryNeedsLabel { name }
                    } else {
                        RdistError::UndoNeedsLabel { name }
                    });
                }
                let is_named =
                    |job: &&Job| job.label.as_ref().is_some_and(|label| names.contains(label));
                unselected = Some(Unselected(
                    jobs.iter().filter(|job| !is_named(job)).map(Job::identity).collect(),
                ));
            }
            let idle: Vec<_> = jobs.iter().map(|job| (job.key, idle_commands(job))).collect();
            only_names(&mut jobs, &names)?;
            let is_selected =
                |key| self.undo.is_none() && !self.history && jobs.iter().any(|job| job.key == key);
            for (key, warnings) in idle {
                if !warnings.is_empty() && is_selected(key) {
                    for warning in warnings {
                        warn(format!("warning: {warning}"));
                    }
                }
            }
        }
        for word in selection.idle_picks(&jobs).into_iter().chain(idle_skips) {
            warn(format!("warning: no rule has the host {word}"));
        }
        selection.narrow(&mut jobs);
        let two_way = jobs.iter().any(|job| job.any(Flag::TwoWay));
        match (self.interactive, Options::default().edited(edits).prefer) {
            (true, _) if !two_way => Err(RdistError::InteractiveNeedsTwoWay),
            (_, Some(_)) if !two_way => Err(RdistError::PreferNeedsTwoWay),
            _ => Ok((jobs, unselected)),
        }
    }

    fn check_watch(&self, jobs: &[Job]) -> Result<(), RdistError> {
        check_watchable(jobs)?;
        match (self.max_failures, &self.waves) {
            (Some(_), None) => Err(RdistError::MaxFailuresInWatch),
            _ if jobs.iter().all(|job| job.hosts().is_empty()) => Err(RdistError::NoHostToWatch),
            _ => Ok(()),
        }
    }

    /// A watcher is known by what selects its rules and hosts.
    fn watch_settings(&self) -> WatchSettings {
        let rescan = self.rescan.unwrap_or(Duration::from_secs(3600));
        let lists =
            [&self.names[..], self.distfile.as_slice(), &self.definitions, &self.host_lists];
        let place = machine::absolute(b".").unwrap_or_default();
        let key = key_of(&(place, lists.map(bytes), &self.hosts, &self.skip));
        WatchSettings { rescan: Some(rescan).filter(|time| !time.is_zero()), key }
    }

    fn log_spec(&self) -> Result<LogSpec, RdistError> {
        let mut spec = LogSpec::client();
        for text in bytes(&self.logging) {
            spec.amend(&text).map_err(RdistError::Logging)?;
        }
        for text in bytes(&self.remote_logging) {
            LogSpec::server().amend(&text).map_err(RdistError::RemoteLogging)?;
        }
        if self.debug {
            spec.set(Facility::Stdout, Classes::ALL.and(Classes::of(Class::Debug)));
        }
        Ok(spec)
    }

    fn settings(&self) -> Result<Settings, RdistError> {
        if self.interactive && Terminal::open(&Cancel::default()).is_none() {
            return Err(RdistError::InteractiveNeedsTerminal);
        }
        let shell = match self.dry_run {
            true => RemoteShell::OpenSsh,
            false => {
                RemoteShell::choose(self.shell.clone().map(Bytes::from), &["RDIST_RSH", "RSH"])?
            }
        };
        let dialer = Dialer {
            bootstrap: if self.no_bootstrap { Bootstrap::Forbidden } else { Bootstrap::Allowed },
            sudo: self.sudo.clone(),
            throttle: self.bwlimit.map(|rate| Arc::new(Throttle::new(rate))),
            logging: bytes(&self.remote_logging),
            reserve: Reserve { bytes: self.free_bytes, files: self.free_files },
            retry: if self.waves.is_some() || self.max_failures.is_some() {
                Retry::Repeat
            } else {
                Retry::Warn
            },
            ..Dialer::new(shell, self.server.clone().map(Bytes::from), self.timeout)
        };
        Ok(Settings {
            recorder: Recorder::new(dialer.run.clone()),
            dialer,
            preview: if self.diff { Preview::Diffs } else { Preview::Lines },
            concurrency: (!self.sequential).then_some(self.concurrency.get()),
            waves: self.waves.clone(),
            max_failures: self.max_failures,
            max_delete: self.max_delete,
            prompting: Prompting {
                consent: if self.yes { Consent::Given } else { Consent::Ask },
                interactive: self.interactive,
            },
        })
    }

    fn status(&self, hosts: &[HostLog]) -> u8 {
        let any = |count| hosts.iter().any(|host| host.counters.get(count) > 0);
        match () {
            () if hosts.iter().any(|host| host.counters.errors() > 0) => 1,
            () if any(Count::Conflicts) || self.check && any(Count::Drift) => 2,
            () => 0,
        }
    }
}

struct WatchedDistfile<'a> {
    arguments: &'a RdistArgs,
    edits: &'a [OptionEdit],
    distfile: Distfile,
}

impl WatchedDistfile<'_> {
    fn or_complain(jobs: Result<Vec<Job>, RdistError>) -> Option<Vec<Job>> {
        let keep = |why: &RdistError| {
            complain("rdist", why);
            complain("rdist", &"the rules stay as they were");
        };
        jobs.inspect_err(keep).ok()
    }
}

impl RuleSource for WatchedDistfile<'_> {
    fn read_again(&mut self) -> Option<Vec<Job>> {
        let Self { arguments, edits, .. } = *self;
        Self::or_complain(arguments.read_rules(edits, Some(&self.distfile)).and_then(|mut new| {
            let (jobs, _) =
                arguments.jobs(&mut new, edits, &|warning| complain("rdist", &warning))?;
            arguments.check_watch(&jobs)?;
            self.distfile = new;
            Ok(jobs)
        }))
    }

    fn match_again(&mut self) -> Option<Vec<Job>> {
        let matched = self.distfile.match_again(self.edits).map_err(RdistError::from);
        let jobs =
            matched.and_then(|()| self.arguments.jobs(&mut self.distfile, self.edits, &drop));
        Self::or_complain(jobs.map(|(jobs, _)| jobs))
    }
}

/// Log files start empty, as in rdist 6.
fn start_log(
    spec: LogSpec,
    format: OutputFormat,
    folding: Folding,
) -> Result<Arc<Log>, RdistError> {
    let open = |(name, classes): &(Bytes, Classes)| {
        let opened = std::fs::File::create(name.as_path())
            .and_then(|_| std::fs::OpenOptions::new().append(true).open(name.as_path()));
        opened
            .map(|file| (file, *classes))
            .map_err(|error| RdistError::OpenLog { name: name.clone(), error })
    };
    let (files, debugging) =
        (spec.files.iter().map(open).collect::<Result<_, _>>()?, spec.wants(Class::Debug));
    let log = Log::start(spec, files, format, folding, TERMINAL);
    if debugging {
        let own = log.unlisted(machine::host_name().into());
        route_debug_messages(move |line| own.emit(&Event::Debug(line)));
    }
    Ok(log)
}
