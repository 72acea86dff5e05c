//! `rdist`: its flags, the jobs and settings that they give, and its exit status.

mod args;
mod dry_run;
mod error;
mod selection;
mod watching;

use self::args::{RdistArgs, bytes};
use self::dry_run::describe;
use self::error::RdistError;
use self::watching::WatchedDistfile;
use super::common::{TERMINAL, complain, parse_arguments, print};
use crate::fleet::watch::watch;
use crate::fleet::{Settings, list_history, run_jobs, undo_run};
use crate::fs::machine;
use crate::job::{
    Flag, Job, OptionEdit, Options, Recipients, Reserve, Retry, SHORT_OPTIONS, UndoMode,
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
use crate::transport::{Bootstrap, Dialer, RemoteShell};
use clap::{Arg, ArgAction, ArgMatches, CommandFactory};
use std::os::unix::process::CommandExt;
use std::process::ExitCode;
use std::sync::Arc;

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
            retry: if self.waves.is_some() || self.max_failures.is_some() || self.watch {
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
