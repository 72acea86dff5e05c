//! Sends each event to the facilities that want it, in whole lines.

use super::counters::{Count, Counters};
use super::event::{Event, Fault};
use super::fold::{FoldedLines, OWN_NAME, with_own_name};
use super::progress::{Progress, TerminalProbe};
use super::spec::{Class, Classes, Facility, LogSpec};
use super::syslog::Syslog;
use super::{json, table};
use crate::job::{Flag, Job, Notice, Stream, UndoMode};
use crate::model::{Losses, Side, cause, lock, printable, shown};
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OutputFormat {
    /// Lines, and on a terminal progress and a table.
    Text,
    /// Lines alone.
    Plain,
    /// Lines alone, less the routine ones.
    Quiet,
    Json,
}

/// When the hosts' lines reach standard output and standard error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Folding {
    AsTheyCome,
    /// Each once, for all the hosts that said it.
    AtTheEnd,
}

/// Which output is incomplete, and why.
#[derive(Clone, Debug, thiserror::Error)]
pub enum OutputError {
    #[error("cannot write standard output: {}", cause(.0))]
    Stdout(Arc<io::Error>),
    #[error("cannot write the log file: {}", cause(.0))]
    File(Arc<io::Error>),
}

pub struct Log {
    spec: LogSpec,
    format: OutputFormat,
    /// Whole lines that wait to be written to standard output.
    pending: Mutex<Vec<u8>>,
    /// With `--fold`, the lines for standard output and those for standard error.
    folded: Option<Mutex<[FoldedLines; 2]>>,
    files: Vec<(File, Classes)>,
    syslog: Syslog,
    progress: Option<Progress>,
    hosts: Mutex<Vec<(String, Arc<Counters>)>>,
    /// The first failure to write.
    trouble: OnceLock<OutputError>,
    /// The thread that writes what is pending, and draws. It sleeps while there is neither.
    ticker: OnceLock<std::thread::Thread>,
}

impl Log {
    /// `files` are open for appending; those that `spec` names are the caller's to open.
    pub fn start(
        spec: LogSpec,
        files: Vec<(File, Classes)>,
        format: OutputFormat,
        folding: Folding,
        terminal: TerminalProbe,
    ) -> Arc<Self> {
        let progress = (format == OutputFormat::Text && io::stderr().is_terminal())
            .then(|| Progress::new(terminal));
        let (pending, hosts, trouble) = Default::default();
        let syslog = Syslog::new("rdist");
        let folded = (folding == Folding::AtTheEnd).then(Mutex::default);
        let log = Arc::new(Self {
            spec,
            format,
            pending,
            folded,
            files,
            syslog,
            progress,
            hosts,
            trouble,
            ticker: OnceLock::new(),
        });
        let weak = Arc::downgrade(&log);
        log.ticker.get_or_init(|| std::thread::spawn(move || tick(&weak)).thread().clone());
        log
    }

    /// The log of one host, which gets a row in the closing table.
    pub fn host(self: &Arc<Self>, name: String) -> HostLog {
        let host = self.unlisted(name);
        lock(&self.hosts).push((host.name.clone(), host.counters.clone()));
        host
    }

    pub fn unlisted(self: &Arc<Self>, name: String) -> HostLog {
        HostLog { log: self.clone(), name, counters: Arc::default(), losses: Arc::default() }
    }

    pub fn is_json(&self) -> bool {
        self.format == OutputFormat::Json
    }

    /// The files that the log goes to, by device and inode.
    pub fn own_files(&self) -> Vec<(u64, u64)> {
        let standard =
            [io::stdout().as_fd().try_clone_to_owned(), io::stderr().as_fd().try_clone_to_owned()];
        let standard: Vec<_> = standard.into_iter().flatten().map(File::from).collect();
        let files = standard.iter().chain(self.files.iter().map(|(file, _)| file));
        files.flat_map(File::metadata).map(|found| (found.dev(), found.ino())).collect()
    }

    /// On a terminal, shows these lines in place of a run's progress.
    pub(super) fn show_status(&self, lines: Vec<String>) {
        if let Some(progress) = &self.progress {
            *lock(&progress.status) = Some(lines);
            self.ticker.get().into_iter().for_each(std::thread::Thread::unpark);
        }
    }

    fn aside<T>(&self, write: impl FnOnce() -> T) -> T {
        match &self.progress {
            Some(progress) => progress.aside(write),
            None => write(),
        }
    }

    /// Runs `talk` with the terminal to itself, and all earlier lines out.
    pub fn exclusively<T>(&self, talk: impl FnOnce() -> T) -> T {
        let mut pending = lock(&self.pending);
        self.aside(|| {
            self.drain(&mut pending);
            talk()
        })
    }

    fn drain(&self, pending: &mut Vec<u8>) {
        let mut stdout = io::stdout().lock();
        // A reader that went away, like `head`, is no reason to stop half way through a host.
        if let Err(error) = stdout.write_all(pending).and_then(|()| stdout.flush())
            && error.kind() != io::ErrorKind::BrokenPipe
        {
            let _ = self.trouble.set(OutputError::Stdout(error.into()));
        }
        pending.clear();
    }

    fn print(&self, line: &str) {
        let mut pending = lock(&self.pending);
        if let Some(ticker) = self.ticker.get().filter(|_| pending.is_empty()) {
            ticker.unpark();
        }
        pending.extend(line.as_bytes());
        if pending.len() >= 32 << 10 {
            self.aside(|| self.drain(&mut pending));
        }
    }

    fn write(&self, stream: Stream, lines: &str) {
        match stream {
            Stream::Out => self.print(lines),
            Stream::Err => _ = self.exclusively(|| io::stderr().write_all(lines.as_bytes())),
        }
    }

    /// Tells the progress display which wave has begun, counting from 1, and how many there are.
    pub fn begin_wave(&self, number: usize, waves: usize) {
        if let Some(progress) = &self.progress {
            progress.begin_wave(number, waves);
        }
    }

    /// Writes what is left, and the table.
    pub fn close(&self) -> Result<(), OutputError> {
        let hosts = lock(&self.hosts).clone();
        if let Some(folded) = &self.folded {
            let order: Vec<_> = hosts.iter().map(|(name, _)| &name[..]).collect();
            let [out, err] =
                std::mem::take(&mut *lock(folded)).map(|lines| lines.into_text(&order));
            self.print(&out);
            self.write(Stream::Err, &err);
        }
        self.exclusively(|| ());
        if let Some(progress) = &self.progress {
            progress.close();
            let table = match self.folded {
                Some(_) => table::folded(&hosts, progress.columns()),
                None => table::by_host(&hosts, progress.columns()),
            };
            if lock(&progress.status).is_none() {
                let _ = io::stderr().write_all(table.as_bytes());
            }
        }
        self.trouble.get().cloned().map_or(Ok(()), Err)
    }
}

fn tick(log: &Weak<Log>) {
    loop {
        std::thread::sleep(Duration::from_millis(80));
        let Some(log) = log.upgrade() else { return };
        let mut pending = lock(&log.pending);
        if !pending.is_empty() {
            log.aside(|| log.drain(&mut pending));
        }
        let is_moving = log.progress.as_ref().is_some_and(|it| it.draw(&lock(&log.hosts)));
        drop(pending);
        drop(log);
        if !is_moving {
            std::thread::park();
        }
    }
}

#[derive(Clone)]
pub struct HostLog {
    pub log: Arc<Log>,
    pub name: String,
    pub counters: Arc<Counters>,
    /// What each side could not keep, which is told once for all rules.
    losses: Arc<Mutex<[Losses; 2]>>,
}

impl HostLog {
    pub fn note_losses(&self, side: Side, more: Losses) {
        let losses = &mut lock(&self.losses)[side];
        *losses = losses.and(more);
    }

    /// Warns of what has been noted since the last time.
    pub fn warn_of_losses(&self) {
        let noted = std::mem::take(&mut *lock(&self.losses));
        for (side, losses) in Side::BOTH.into_iter().zip(noted) {
            if losses.names().next().is_some() {
                self.emit(&Event::Lost { side, losses });
            }
        }
    }

    pub fn emit(&self, event: &Event<'_>) {
        self.route(event, self.log.format);
    }

    pub fn warn(&self, message: &str) {
        self.emit(&Event::WatchWarning(message));
    }

    /// Reports what ends the work on this host.
    pub fn fatal(&self, message: &str) {
        self.emit(&Event::Error { fault: Fault::Host, path: None, message });
    }

    /// Shows an event's line, now or with the other hosts' at the end.
    fn show(&self, stream: Stream, event: &Event<'_>, line: &str) {
        let Some(folded) = self.log.folded.as_ref().filter(|_| !line.is_empty()) else {
            return self.log.write(stream, line);
        };
        let text = match *event {
            Event::Start { .. } => Event::Start { name: OWN_NAME }.to_string(),
            Event::Finish { .. } => Event::Finish { name: OWN_NAME }.to_string(),
            Event::Notify { host, to } => {
                Event::Notify { host: host.and(Some(OWN_NAME)), to }.to_string()
            }
            Event::Diff { path, .. } => format!("{}: diff\n{event}", shown(path)),
            // A gathered file lands in a folder that is named after its host.
            Event::Error { fault: Fault::Host, .. } | Event::Change { side: Side::Here, .. } => {
                with_own_name(&event.to_string(), &self.name)
            }
            _ => event.to_string(),
        };
        lock(folded)[usize::from(stream == Stream::Err)].add(&self.name, text);
    }

    /// Returns the event's line.
    fn route(&self, event: &Event<'_>, format: OutputFormat) -> String {
        let (log, class) = (&self.log, event.class());
        if let Some(count) = event.count() {
            self.counters.add(count, 1);
        }
        if let Some(activity) = log.progress.as_ref().and_then(|_| event.activity()) {
            self.counters.begin(activity);
        }
        let line = match event {
            Event::Summary { .. } => String::new(),
            // A diff has no prefix, so that it can be read as a patch. A run has several hosts.
            Event::Diff { .. } | Event::Run(_) => format!("{event}\n"),
            _ => format!("{}: {event}\n", self.name),
        };
        let error = Classes::ERRORS.has(class);
        let wanted = log.spec.get(Facility::Stdout).has(class);
        let is_undoing = matches!(event, Event::Undoing { mode: UndoMode::Revert, .. });
        match format {
            OutputFormat::Json if wanted || error => {
                if let Some(line) = json::line(&self.name, event) {
                    log.print(&format!("{line}\n"));
                }
            }
            OutputFormat::Quiet if event.is_routine() => {}
            _ if wanted && event.is_aside() => {
                self.show(Stream::Err, event, &line);
            }
            _ if is_undoing && log.progress.is_none() => {}
            _ if is_undoing => self.show(Stream::Err, event, &line),
            _ if wanted && !error => self.show(Stream::Out, event, &line),
            _ => {}
        }
        if error {
            self.show(Stream::Err, event, &line);
        }
        for (file, _) in log.files.iter().filter(|(_, classes)| classes.has(class)) {
            if let Err(error) = (&mut &*file).write_all(line.as_bytes()) {
                let _ = log.trouble.set(OutputError::File(error.into()));
            }
        }
        if log.spec.get(Facility::Syslog).has(class) {
            line.lines().for_each(|line| log.syslog.send(class, line));
        }
        line
    }

    pub fn rule(&self, job: &Job) -> RuleLog<'_> {
        RuleLog { mail: (!job.notify.is_empty()).then(Mutex::default), ..self.rules([job]) }
    }

    /// The log for what concerns several rules. It is quiet only if they all are.
    pub fn rules<'j>(&self, jobs: impl IntoIterator<Item = &'j Job>) -> RuleLog<'_> {
        let quiet = jobs.into_iter().all(|job| job.any(Flag::Quiet))
            && self.log.format == OutputFormat::Text;
        RuleLog {
            host: self,
            format: if quiet { OutputFormat::Quiet } else { self.log.format },
            mail: None,
            before: (
                self.counters.changes() + self.counters.get(Count::Conflicts),
                self.counters.errors(),
            ),
        }
    }
}

/// The log of one rule on one host, which also gathers the rule's mail.
pub struct RuleLog<'a> {
    pub host: &'a HostLog,
    format: OutputFormat,
    mail: Option<Mutex<String>>,
    /// The host's changes and errors when the rule began.
    before: (u64, u64),
}

impl RuleLog<'_> {
    pub fn emit(&self, event: &Event<'_>) {
        let line = self.host.route(event, self.format);
        if event.class() != Class::Debug
            && self.host.log.spec.get(Facility::Notify).has(event.class())
        {
            self.add_to_mail(&line);
        }
    }

    fn add_to_mail(&self, line: &str) {
        self.mail.iter().for_each(|mail| lock(mail).push_str(line));
    }

    pub fn error(&self, path: &[u8], message: &str) {
        self.emit(&Event::Error { fault: Fault::File, path: Some(path), message });
    }

    pub fn failure(&self, fault: Fault, message: &str) {
        self.emit(&Event::Error { fault, path: None, message });
    }

    /// Reports what a server told. Outcomes are for whoever asked for the change.
    pub fn pass_on(&self, notice: &Notice) {
        let server_line =
            |line: &str| format!("{}: {}\n", self.host.name, printable(line.as_bytes()));
        match notice {
            Notice::Print(line) if self.format == OutputFormat::Json => {
                self.emit(&Event::Notice(line))
            }
            Notice::Print(line) => {
                self.host.show(Stream::Out, &Event::Notice(line), &server_line(line))
            }
            Notice::Mail(line) => self.add_to_mail(&server_line(line)),
            _ => Event::of_notice(notice).iter().for_each(|event| self.emit(event)),
        }
    }

    /// Puts into this rule's mail an error that was reported before the rule began.
    pub fn recall(&mut self, message: &str) {
        self.add_to_mail(&format!("{}: {message}\n", self.host.name));
        self.before.1 = 0;
    }

    fn has_failed(&self) -> bool {
        self.host.counters.errors() > self.before.1
    }

    /// What to mail, if anything changed or failed.
    pub fn news(&self) -> Option<String> {
        let counters = &self.host.counters;
        let changed = counters.changes() + counters.get(Count::Conflicts) > self.before.0;
        let body = lock(self.mail.as_ref()?).clone();
        ((changed || self.has_failed()) && !body.is_empty()).then_some(body)
    }
}
