//! The host's own log, which `-L` sets up.

use super::policy::{PolicyError, ServerPolicy};
use crate::fs::{Cursor, ResolvedPath, ResolvedRoot, RootError};
use crate::job::{Notice, Options, Root};
use crate::model::{Bytes, Outcome, RelPath, cause};
use crate::report::{
    ChangeKind, Class, Classes, Completion, Event, Facility, Fault, LogSpec, LogSpecError, Syslog,
};
use crate::sys::{self, Links};
use std::fs::File;
use std::io::{self, Write};

/// Why a `-L` cannot be applied.
#[derive(Debug, thiserror::Error)]
pub enum ServerLogError {
    #[error(transparent)]
    Spec(#[from] LogSpecError),
    #[error("cannot log to {name}: {error}")]
    Forbidden { name: Bytes, error: PolicyError },
    #[error("cannot log to {name}: {why}")]
    Unresolved { name: Bytes, why: RootError },
    #[error("cannot log to {name}: {}", cause(.error))]
    Open { name: Bytes, error: io::Error },
}

pub struct ServerLog {
    spec: LogSpec,
    files: Vec<(File, Classes)>,
    syslog: Syslog,
    /// The client's host name, which starts each line.
    pub client: String,
}

impl Default for ServerLog {
    fn default() -> Self {
        Self {
            spec: LogSpec::server(),
            files: Vec::new(),
            syslog: Syslog::new("rdistd"),
            client: "client".into(),
        }
    }
}

impl ServerLog {
    /// Applies one `-L`.
    pub fn configure(&mut self, text: &[u8], policy: &ServerPolicy) -> Result<(), ServerLogError> {
        self.spec.amend(text)?;
        for (name, classes) in &self.spec.files[self.files.len()..] {
            policy
                .may_write()
                .map_err(|error| ServerLogError::Forbidden { name: name.clone(), error })?;
            let root = Root::at(name, Default::default(), Options::default());
            let path = ResolvedRoot::destination(&root, &policy.access)
                .map_err(|why| ServerLogError::Unresolved { name: name.clone(), why })?
                .anchor(&RelPath::ROOT);
            let links =
                if policy.access.confinement.is_up() { Links::Refuse } else { Links::Follow };
            // It starts empty, as in rdist 6.
            let opened = Cursor::default()
                .parent(&path)
                .and_then(|(dir, name)| sys::open_log(dir, name, links));
            let file =
                opened.map_err(|error| ServerLogError::Open { name: name.clone(), error })?;
            self.files.push((file, *classes));
        }
        Ok(())
    }

    /// Logs the event. The notices carry its line to the facilities that are on the client.
    pub fn event(&self, event: &Event<'_>) -> Vec<Notice> {
        let class = event.class();
        if !self.spec.wants(class) {
            return Vec::new();
        }
        let line = format!("{}: {event}", self.client);
        for (file, _) in self.files.iter().filter(|(_, classes)| classes.has(class)) {
            let _ = (&mut &*file).write_all(format!("{line}\n").as_bytes());
        }
        let wants = |facility| self.spec.get(facility).has(class);
        if wants(Facility::Syslog) {
            self.syslog.send(class, &line);
        }
        let print = wants(Facility::Stdout).then(|| Notice::Print(format!("rdistd: {event}")));
        print
            .into_iter()
            .chain(wants(Facility::Notify).then(|| Notice::Mail(format!("rdistd: {event}"))))
            .collect()
    }

    pub fn outcome(
        &self,
        at: &ResolvedPath,
        change_kind: ChangeKind<'_>,
        outcome: &Outcome,
    ) -> Vec<Notice> {
        if ![Class::Change, Class::Notice, Class::Error]
            .into_iter()
            .any(|class| self.spec.wants(class))
        {
            return Vec::new();
        }
        match outcome {
            Outcome::Done | Outcome::Landed(_) => {
                self.event(&Event::on_host(change_kind, Completion::Done, &at.name()))
            }
            Outcome::Failed(why) => {
                let message = why.text();
                self.event(&Event::Error { fault: Fault::File, path: Some(&at.name()), message })
            }
            Outcome::Stale | Outcome::Changed | Outcome::Refused => Vec::new(),
        }
    }

    pub fn notice(&self, notice: &Notice) -> Vec<Notice> {
        Event::of_notice(notice).map_or_else(Vec::new, |event| self.event(&event))
    }

    pub fn fatal(&self, message: &str) {
        self.event(&Event::Error { fault: Fault::Host, path: None, message });
    }
}
