//! Loads a pair's baseline and surveys the client's side while the login to the host is under way.

use super::baseline::Shelf;
use super::intent::Intent;
use super::ledger::Ledger;
use super::rule::{begin_here, roots, shelf};
use super::survey::{self, Obstacles};
use crate::disk::state::Lock;
use crate::job::{Host, Job, Root};
use crate::report::{HostLog, Side};
use crate::transport::Dialer;
use crate::tree::{RootId, lock};
use std::sync::{Mutex, OnceLock};
use std::thread::{Scope, ScopedJoinHandle};

/// A baseline, and what the client's side has now.
pub(super) type Groundwork = (Ledger, Vec<Intent>, Obstacles);

/// For the first pair of a rule. Trouble is not reported here: the run proper meets it again.
pub struct HeadStart<'scope> {
    /// The baseline that the names of the roots lead to. Where they are may lead to another.
    pub(super) baseline: std::path::PathBuf,
    pub(super) lock: Lock,
    pub(super) work: ScopedJoinHandle<'scope, Option<Groundwork>>,
}

impl<'scope> HeadStart<'scope> {
    /// There is none for a rule whose hosts take turns with the client's files.
    pub fn begin(
        scope: &'scope Scope<'scope, '_>,
        job: &'scope Job,
        host: &Host,
        dialer: &'scope Dialer,
        log: &'scope HostLog,
    ) -> Option<Self> {
        if job.hosts().len() > 1 || job.only_verifies() || !job.wild_sources.is_empty() {
            return None;
        }
        let [here, there] = roots(&job.targets, host).ok()?;
        let shelf = shelf(host, here.first()?, there.first()?);
        let (baseline, lock) = (shelf.path.clone(), shelf.lock().ok()??);
        let runtime = tokio::runtime::Handle::current();
        let work = scope.spawn(move || {
            let _entered = runtime.enter();
            survey_here(job, &here[..1], &shelf, dialer, log)
        });
        Some(Self { baseline, lock, work })
    }
}

fn survey_here(
    job: &Job,
    root: &[Root],
    shelf: &Shelf,
    dialer: &Dialer,
    log: &HostLog,
) -> Option<Groundwork> {
    let (ledger, intents) = shelf.load().ok()?;
    let (ledger, mut own) = (OnceLock::from(Mutex::new(ledger)), dialer.connect_here().ok()?);
    let obstacles = own.link().and_then(|link| {
        begin_here(link, job, root).ok()?;
        survey::survey(link, RootId(0), &root[0].options, Side::Here, &ledger).ok()
    });
    own.close(None, log);
    Some((std::mem::take(&mut *lock(ledger.get()?)), intents, obstacles?))
}
