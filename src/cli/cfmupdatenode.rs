//! `cfmupdatenode`: writes a distfile for the repository and the chosen nodes, and runs it.

mod error;

use self::error::{CfmError, CfmStatus};
use super::common::{TERMINAL, complain, parse_arguments, print};
use crate::config::cfm::{Claim, DistfileWriter, Members, Nodes, Repository, Scripts};
use crate::config::distfile::{Variables, read_distfile};
use crate::fleet::{Settings, run_jobs};
use crate::fs::{machine, state_dir};
use crate::job::{Flag, OptionEdit, Streams, Text};
use crate::model::{Bytes, RelPath, cause, tidy};
use crate::report::{
    Class, Classes, Count, Facility, Folding, HostLog, Log, LogSpec, OutputFormat,
};
use crate::state::{Lock, cfm_updates};
use crate::sys;
use crate::transport::{Dialer, RemoteShell};
use clap::{ArgGroup, CommandFactory, Parser};
use std::ffi::OsString;
use std::fs::{File, OpenOptions};
use std::io::Write;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Distributes the configuration files in /cfmroot across a cluster.
#[derive(Parser)]
#[command(
    name = "cfmupdatenode",
    version,
    disable_version_flag = true,
    group(ArgGroup::new("nodes").args(["all", "groups", "hosts", "completions"]).required(true).multiple(true)),
    override_usage = "cfmupdatenode [OPTIONS] (-a | -N GROUP,... | HOST,...)",
    after_help = "CFMROOT, CFM_NODES and CFM_PREFIX name the repository, the node groups, and where files land."
)]
struct CfmArgs {
    /// Nodes to update, separated by spaces or commas
    #[arg(value_name = "HOST")]
    hosts: Vec<String>,
    /// Update all nodes
    #[arg(short = 'a', conflicts_with_all = ["groups", "hosts"])]
    all: bool,
    /// Update the nodes of these groups
    #[arg(short = 'N', value_name = "GROUP,...")]
    groups: Vec<String>,
    /// Print what is done, and the scripts' output
    #[arg(short = 'v', short_alias = 'V')]
    verbose: bool,
    /// Keep each replaced file as NAME.OLD
    #[arg(short = 'b')]
    backup: bool,
    /// Leave files that are younger on the node
    #[arg(short = 'y', conflicts_with = "compare")]
    younger: bool,
    /// Compare contents, not sizes and times
    #[arg(short = 'c')]
    compare: bool,
    /// Only list the files that are out of date
    #[arg(short = 'q', conflicts_with = "distfile")]
    query: bool,
    /// With -q: go by the time of each node's last update
    #[arg(short = 's', requires = "query")]
    short: bool,
    /// The remote shell [default: $DSH_REMOTE_CMD, else OpenSSH]
    #[arg(short = 'r', value_name = "RSH")]
    shell: Option<OsString>,
    /// The command that starts the server on a node
    #[arg(short = 'p', value_name = "RDISTD")]
    server: Option<OsString>,
    /// Give up after this much silence
    #[arg(short = 't', value_name = "SECONDS", default_value_t = Dialer::DEFAULT_TIMEOUT)]
    timeout: u32,
    /// Nodes to update at a time
    #[arg(short = 'M', value_name = "N", default_value = "32")]
    concurrency: NonZeroUsize,
    /// Write the distfile here, and send nothing
    #[arg(short = 'd', value_name = "DISTFILE")]
    distfile: Option<PathBuf>,
    /// Update only this file of the repository
    #[arg(short = 'f', value_name = "FILE")]
    file: Option<OsString>,
    /// Print version
    #[arg(long, action = clap::ArgAction::Version)]
    version: Option<bool>,
}

/// The entry point of `cfmupdatenode`.
pub fn cfmupdatenode() -> ExitCode {
    let arguments = match parse_arguments::<CfmArgs>(
        CfmArgs::command(),
        std::env::args_os(),
        CfmStatus::Usage as u8,
    ) {
        Ok((arguments, _)) => arguments,
        Err(status) => return status,
    };
    let mut run = CfmRun { arguments, status: CfmStatus::Done, errors: Vec::new() };
    if let Err(error) = run.run() {
        run.status = error.status();
        run.fail(error);
    }
    ExitCode::from(run.status as u8)
}

/// One run, and the highest status that it has met so far.
struct CfmRun {
    arguments: CfmArgs,
    status: CfmStatus,
    /// What went wrong before the logs were open.
    errors: Vec<CfmError>,
}

fn words(lists: &[String]) -> impl Iterator<Item = &str> {
    lists.iter().flat_map(|list| list.split([',', ' '])).filter(|word| !word.is_empty())
}

impl CfmRun {
    fn fail(&mut self, error: CfmError) {
        complain("cfmupdatenode", &error);
        self.status = self.status.max(error.status());
        self.errors.push(error);
    }

    fn run(&mut self) -> Result<(), CfmError> {
        let started = sys::now();
        if !self.arguments.all
            && words(&self.arguments.hosts).chain(words(&self.arguments.groups)).next().is_none()
        {
            return Err(CfmError::NoNodesNamed);
        }
        let nodes =
            Nodes::read(&machine::variable("CFM_NODES").unwrap_or("/etc/cfm/nodes".into()))?;
        let chosen = self.choose(&nodes);
        let root = machine::variable("CFMROOT").unwrap_or("/cfmroot".into());
        let root = std::path::absolute(root.as_path())
            .map_or(root.clone(), |root| tidy(&Bytes::from(root)).into());
        let mut repository = Repository::scan(&root, &nodes, &chosen)?;
        for error in std::mem::take(&mut repository.errors) {
            self.fail(error.into());
        }
        let text = self.distfile(&repository, &nodes)?;
        if let Some(path) = &self.arguments.distfile {
            let path = if path.is_dir() { path.join("cfm_distfile") } else { path.clone() };
            return std::fs::write(&path, text)
                .map_err(|error| CfmError::WriteDistfile { path, error });
        }
        if self.arguments.short {
            return query_times(&repository, &nodes, &chosen);
        }
        let _lock = if self.arguments.query { None } else { Some(lock()?) };
        let hosts = self.distribute(Text { name: "(generated distfile)".into(), bytes: text })?;
        let whole = !self.arguments.query && self.arguments.file.is_none();
        let failed = |name: &String| {
            hosts.iter().any(|host| host.name == *name && host.counters.errors() > 0)
        };
        let updated = chosen
            .iter()
            .filter(|node| !repository.withholds_from(**node))
            .map(|node| nodes.all[*node].to_string())
            .filter(|name| !failed(name));
        if whole && let Err(error) = cfm_updates::add(updated, started) {
            complain(
                "cfmupdatenode",
                &format!("warning: cannot note the update for -q -s: {}", cause(&error)),
            );
        }
        Ok(())
    }

    fn choose(&mut self, nodes: &Nodes) -> Members {
        let mut chosen = if self.arguments.all { nodes.everyone() } else { Members::new() };
        let groups = words(&self.arguments.groups).map(|name| {
            nodes.group(name.as_bytes()).cloned().ok_or_else(|| CfmError::UnknownGroup(name.into()))
        });
        // In `-N web db`, the second group comes as a word of its own.
        let further_group = |name: &str| {
            nodes.group(name.as_bytes()).filter(|_| !self.arguments.groups.is_empty()).cloned()
        };
        let hosts = words(&self.arguments.hosts).map(|name| {
            nodes
                .named(name)
                .map(|node| Members::from([node]))
                .or_else(|| further_group(name))
                .ok_or_else(|| CfmError::UnknownNode(name.into()))
        });
        for members in groups.chain(hosts).collect::<Vec<_>>() {
            match members {
                Ok(members) => chosen.extend(members),
                Err(error) => self.fail(error),
            }
        }
        chosen
    }

    fn distfile(&self, repository: &Repository, nodes: &Nodes) -> Result<Vec<u8>, CfmError> {
        let arguments = &self.arguments;
        let options = [
            (arguments.backup, Flag::SaveTargets),
            (arguments.younger, Flag::Younger),
            (arguments.compare, Flag::Compare),
        ];
        let only = arguments.file.clone().map(Bytes::from).map(|name| {
            find(repository, &name)
                .ok_or_else(|| CfmError::NotInRepository { name, root: repository.root.clone() })
        });
        let writer = DistfileWriter {
            repository,
            nodes,
            prefix: &machine::variable("CFM_PREFIX").unwrap_or("/".into()),
            options: options
                .into_iter()
                .filter(|(on, _)| *on)
                .map(|(_, flag)| flag.name())
                .collect(),
            scripts: if arguments.query { Scripts::Omit } else { Scripts::Run },
            only: only.transpose()?,
        };
        Ok(writer.distfile())
    }

    fn distribute(&mut self, text: Text) -> Result<Vec<HostLog>, CfmError> {
        let arguments = &self.arguments;
        let edits: Vec<_> =
            arguments.query.then_some(OptionEdit::On(Flag::Verify)).into_iter().collect();
        let jobs = read_distfile(&text, Variables::default(), &edits)
            .map(|distfile| distfile.jobs)
            .map_err(CfmError::GeneratedDistfile)?;
        let shell = RemoteShell::choose(
            arguments.shell.clone().map(Bytes::from),
            &["DSH_REMOTE_CMD", "RDIST_RSH", "RSH"],
        );
        let dialer =
            Dialer::new(shell?, arguments.server.clone().map(Bytes::from), arguments.timeout);
        let settings = Settings::new(
            Dialer { streams: Streams::Apart, ..dialer },
            arguments.concurrency.get(),
        );
        let mut spec = LogSpec::client();
        let brief = if arguments.query { Classes::of(Class::Info) } else { Classes::default() };
        spec.set(
            Facility::Stdout,
            if arguments.verbose { Classes::ALL } else { brief.and(Classes::of(Class::Warning)) },
        );
        let log = Log::start(
            spec,
            if arguments.query { Vec::new() } else { self.logs() },
            OutputFormat::Plain,
            Folding::AsTheyCome,
            TERMINAL,
        );
        let hosts = run_jobs(jobs, settings, &log);
        log.close()?;
        let hosts = hosts.map_err(CfmError::Run)?;
        for (count, status) in [
            (Count::FileErrors, CfmStatus::FileFailed),
            (Count::CommandErrors, CfmStatus::ScriptFailed),
            (Count::HostErrors, CfmStatus::NodeFailed),
        ] {
            if hosts.iter().any(|host| host.counters.get(count) > 0) {
                self.status = self.status.max(status);
            }
        }
        Ok(hosts)
    }

    fn logs(&self) -> Vec<(File, Classes)> {
        let open = |name: &str| {
            let within =
                |dir: &Path| OpenOptions::new().append(true).create(true).open(dir.join(name));
            let opened =
                within(Path::new("/var/log/csm")).or_else(|_| within(&state_dir::folder("")?));
            let dated =
                opened.and_then(|mut file| writeln!(file, "# {}", sys::now()).map(|()| file));
            if let Err(error) = &dated {
                complain(
                    "cfmupdatenode",
                    &format!("warning: cannot write {name}: {}", cause(error)),
                );
            }
            dated.ok()
        };
        let mut errors = open("cfmerror.log");
        if let Some(file) = &mut errors {
            for error in &self.errors {
                let _ = writeln!(file, "{error}");
            }
        }
        let changes = Classes::of(Class::Change).and(Classes::of(Class::Notice));
        [(errors, Classes::ERRORS), (open("cfmchange.log"), changes)]
            .into_iter()
            .filter_map(|(file, classes)| Some((file?, classes)))
            .collect()
    }
}

fn lock() -> Result<Lock, CfmError> {
    let taken = state_dir::folder("").and_then(|dir| Lock::try_take(&dir.join("cfm-lock")));
    taken.map_err(CfmError::Lock)?.ok_or(CfmError::AlreadyRunning)
}

/// The path on the nodes for `-f`, which names a file in the repository or where it lands.
fn find(repository: &Repository, name: &[u8]) -> Option<RelPath> {
    let name = RelPath::lenient(name).ok()?;
    let within = name.beneath(&RelPath::lenient(&repository.root).ok()?).unwrap_or(name);
    let is_it = |(path, claims): &(&RelPath, &Vec<_>)| {
        **path == within || claims.iter().any(|claim: &Claim| claim.source == within)
    };
    repository.paths.iter().find(is_it).map(|(path, _)| path.clone())
}

fn query_times(repository: &Repository, nodes: &Nodes, chosen: &Members) -> Result<(), CfmError> {
    let updates = cfm_updates::load()?;
    for node in chosen {
        let name = nodes.all[*node].to_string();
        let is_current = updates.get(&name).is_some_and(|updated| {
            repository.newest(*node).is_none_or(|newest| newest <= *updated)
        });
        print(
            format!("{name}: {}\n", if is_current { "up to date" } else { "out of date" })
                .as_bytes(),
        );
    }
    Ok(())
}
