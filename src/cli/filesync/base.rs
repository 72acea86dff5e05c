//! Reconciles one `BASE` with the two-way engine.

use super::args::FilesyncArgs;
use super::reporter::FilesyncReporter;
use super::status::ExitBits;
use crate::cli::common::{TERMINAL, complain};
use crate::config::packing_rules::{Base, BaseDir, ListItem};
use crate::job::{Exceptions, Flag, Job, Options, Pattern, Root};
use crate::model::{Bytes, Privileges, RelPath, RootId, Side, printable};
use crate::protocol::framed::{Link, RuleError};
use crate::report::{Classes, Facility, Folding, HostLog, Log, LogSpec, OutputFormat};
use crate::sync::push::Preview;
use crate::sync::push::classic::needs_our_server;
use crate::sync::twoway::{
    Absence, BaselineStore, Brakes, Consent, OnFailure, Pair, PairError, ReconcilePolicy,
    Reconciled, SurveyOrder, Times, Unify, side_name,
};
use crate::transport::{Connection, Dialer, StartError};
use std::fmt::Display;
use std::sync::Arc;

/// Why one side of a `BASE` cannot take part.
#[derive(Clone, Debug, thiserror::Error)]
enum SideError {
    #[error(transparent)]
    Connect(Arc<StartError>),
    #[error("{}", needs_our_server("filesync"))]
    ClassicServer,
    #[error("not a directory")]
    NotADirectory,
    #[error("No such file or directory")]
    Missing,
}

/// The reconciliation of one `BASE`, and the failures that it has met so far.
struct BaseRun<'a> {
    arguments: &'a FilesyncArgs,
    base: &'a Base,
    /// What `-r` leaves of the base; nothing if it is not given.
    within: Vec<Pattern>,
    status: ExitBits,
}

pub fn reconcile(
    arguments: &FilesyncArgs,
    dialer: &Dialer,
    base: &Base,
    within: Vec<Pattern>,
) -> ExitBits {
    let mut spec = LogSpec::client();
    spec.set(Facility::Syslog, Classes::default());
    let log = Log::start(spec, Vec::new(), OutputFormat::Quiet, Folding::AsTheyCome, TERMINAL);
    let logs = base
        .sides
        .each_ref()
        .map(|side| log.unlisted(side.host.as_ref().map(ToString::to_string).unwrap_or_default()));
    let mut connections = Side::BOTH.map(|side| connect(dialer, &base.sides[side], &logs[side]));
    let _ = log.close();
    let mut run = BaseRun { arguments, base, within, status: ExitBits::default() };
    let result = run.with_servers(&mut connections);
    for (connection, log) in connections.into_iter().zip(&logs) {
        if let Ok(connection) = connection {
            connection.close(log);
        }
    }
    run.status.add(result.err().unwrap_or_default());
    run.status
}

fn connect(dialer: &Dialer, side: &BaseDir, log: &HostLog) -> Result<Connection, SideError> {
    side.host
        .as_ref()
        .map_or_else(|| dialer.connect_here(), |host| dialer.connect(host, &|_| false, log))
        .map_err(|error| SideError::Connect(error.into()))
}

fn usable_link<'a>(
    connection: &'a mut Result<Connection, SideError>,
    side: &BaseDir,
) -> Result<&'a mut Link, SideError> {
    let connection = connection.as_mut().map_err(|error| error.clone())?;
    let link = connection.link().ok_or(SideError::ClassicServer)?;
    let dir = side.dir.as_path();
    if side.host.is_none() && !dir.is_dir() {
        return Err(if dir.exists() { SideError::NotADirectory } else { SideError::Missing });
    }
    Ok(link)
}

impl BaseRun<'_> {
    fn root(&self, side: Side, options: Options, only: Vec<Vec<Pattern>>) -> Root {
        Root {
            only,
            ..Root::within(&self.base.sides[side].dir, RelPath::ROOT, Bytes::default(), options)
        }
    }

    fn store(&self) -> BaselineStore {
        let name = |side: Side| {
            side_name(
                self.base.sides[side].host.as_ref(),
                &self.root(side, Options::default(), Vec::new()),
            )
        };
        BaselineStore::new(Side::BOTH.map(name))
    }

    fn no_base(&self, side: Side, why: impl Display) -> ExitBits {
        ExitBits::NO_BASE
            .because(format!("invalid BASE directory {}: {why}", self.base.sides[side].name()))
    }

    /// With `-n -o`, the side that would receive may be away, and is taken to be as it was.
    fn with_servers(
        &mut self,
        connections: &mut [Result<Connection, SideError>; 2],
    ) -> Result<(), ExitBits> {
        let may_be_away = self
            .arguments
            .one_way
            .filter(|_| self.arguments.no_touch && self.store().header().is_some())
            .map(Side::other);
        let mut links = [None, None];
        for (side, connection) in Side::BOTH.into_iter().zip(connections) {
            links[side] = match usable_link(connection, &self.base.sides[side]) {
                Ok(link) => Some(link),
                Err(_) if may_be_away == Some(side) => None,
                Err(error) => return Err(self.no_base(side, error)),
            };
        }
        let mut reporter = FilesyncReporter::new(self.arguments, self.base);
        let result = match self.reconcile(&mut links, &mut reporter)? {
            Err(PairError::Missing(side)) if may_be_away == Some(side) => {
                links[side] = None;
                self.reconcile(&mut links, &mut reporter)?
            }
            other => other,
        };
        self.status.add(reporter.status);
        let done = result.map_err(|error| match error {
            PairError::Missing(side) => self.no_base(side, &error),
            PairError::Locked | PairError::State(_) | PairError::Lookalike(_) => {
                ExitBits::FILES.because(error)
            }
            PairError::Brake(_) | PairError::Stop(_) => ExitBits::OTHER.because(error),
        })?;
        for path in &done.unknown {
            self.status.add(
                ExitBits::MISSING.because(format!(
                    "{} is listed, and neither side has it",
                    Bytes::from(&path[..])
                )),
            );
        }
        reporter.summarise(done.paths);
        Ok(())
    }

    /// A command is run on both sides, so that what one has deleted is still named by the other.
    fn patterns(
        &mut self,
        items: &[ListItem],
        links: &mut [Option<&mut Link>; 2],
        mut failed: impl FnMut(&RuleError) -> Result<(), ExitBits>,
    ) -> Result<Vec<Pattern>, ExitBits> {
        let mut patterns = Vec::new();
        for item in items {
            let command = match item {
                ListItem::Command(command) => command,
                ListItem::Name(name) => {
                    patterns.push(name.clone());
                    continue;
                }
            };
            for (side, link) in self
                .base
                .sides
                .iter()
                .zip(links.iter_mut())
                .filter_map(|(side, link)| Some((side, link.as_mut()?)))
            {
                let (lines, ended) = link.output_of(&side.dir, command, |line| {
                    complain("filesync", &printable(line).to_string())
                });
                ended.or_else(|error| failed(&error))?;
                for line in lines
                    .iter()
                    .map(|line| line.trim_ascii())
                    .filter(|line| !matches!(line, [] | [b'#'] | [b'#', b' ' | b'\t', ..]))
                {
                    match RelPath::lenient(line).ok().filter(|path| !path.is_empty()) {
                        Some(path) => patterns.push(Pattern::exact(&path)),
                        None => self.status.add(ExitBits::MISSING.because(format!(
                            "ignoring {}, which is not beneath the BASE",
                            printable(line)
                        ))),
                    }
                }
            }
        }
        Ok(patterns)
    }

    fn options(&self, store: &BaselineStore) -> Options {
        let mut options =
            Options::default().with(Flag::TwoWay).with(Flag::Devices).with(Flag::Sparse).durable();
        options.prefer = self.arguments.force;
        // Once carried they are always carried, or a copy would drop them.
        let acls = self.arguments.acls || store.header().is_some_and(|header| header.has_xattrs);
        [(acls, Flag::Xattrs), (self.arguments.no_touch, Flag::Verify)]
            .into_iter()
            .filter(|(on, _)| *on)
            .fold(options, |options, (_, flag)| options.with(flag))
    }

    fn reconcile(
        &mut self,
        links: &mut [Option<&mut Link>; 2],
        reporter: &mut FilesyncReporter<'_>,
    ) -> Result<Result<Reconciled, PairError>, ExitBits> {
        let (arguments, base, store) = (self.arguments, self.base, self.store());
        // A list that is cut short leaves files alone; exceptions that are would expose them.
        let mut incomplete = ExitBits::default();
        let listed = self.patterns(&base.list, links, |error| {
            incomplete = ExitBits::MISSING.because(error);
            Ok(())
        })?;
        let ignored =
            self.patterns(&base.ignore, links, |error| Err(ExitBits::FILES.because(error)))?;
        self.status.add(incomplete);
        let (mut paths, names): (Vec<_>, _) =
            ignored.into_iter().partition(|pattern| pattern.0.contains(&b'/'));
        // A side that lies within the other is no part of it.
        let inner = |side: Side| base.sides[side].beneath(&base.sides[side.other()]);
        paths.extend(Side::BOTH.into_iter().filter_map(inner).map(|path| Pattern::exact(&path)));
        let exceptions = Exceptions { paths, names, ..Exceptions::default() };
        let job = Job { exceptions, ..Job::default() };
        let options = self.options(&store);
        let only: Vec<_> = [listed.clone()]
            .into_iter()
            .chain(Some(self.within.clone()).filter(|within| !within.is_empty()))
            .collect();
        for (side, link) in Side::BOTH
            .into_iter()
            .zip(links.iter_mut())
            .filter_map(|(side, link)| Some((side, link.as_mut()?)))
        {
            link.begin_rule(&job, &[self.root(side, options, only.clone())])
                .map_err(|error| self.no_base(side, error))?;
        }
        let privileges = links.each_ref().map(|link| {
            link.as_ref().map_or(Privileges::Root, |link| link.greeting.privileges.clone())
        });
        let unify = if arguments.everything { Unify::Always } else { Unify::Never };
        let pair = Pair {
            watch: None,
            gitignore: None,
            root: RootId(0),
            names: base.sides.each_ref().map(BaseDir::name),
            store,
            policy: ReconcilePolicy::new(options, unify, privileges, arguments.one_way),
            absence: Absence::Accident,
            picked: &[],
            consent: if arguments.yes { Consent::Given } else { Consent::Ask },
            brakes: Brakes::PackingRules {
                listed: if self.within.is_empty() { listed } else { self.within.clone() },
            },
            times: if arguments.keep_times { Times::Kept } else { Times::Now },
            on_failure: if arguments.halt { OnFailure::Halt } else { OnFailure::GoOn },
            preview: Preview::Lines,
            counters: None,
        };
        Ok(pair.run(
            links.each_mut().map(|link| link.as_deref_mut()),
            reporter,
            SurveyOrder::Together,
        ))
    }
}
