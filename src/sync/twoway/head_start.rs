//! Loads a pair's baseline and surveys the client's side while the login to the host is under way.

use super::baseline::BaselineStore;
use super::roots::{begin_here, roots, store};
use super::survey::{self, SkippedPaths};
use super::tree::SyncTree;
use crate::job::{Flag, Host, Job, Root};
use crate::model::{RootId, Side, lock};
use crate::report::HostLog;
use crate::state::{Intent, Lock};
use crate::transport::Dialer;
use std::sync::{Mutex, OnceLock};
use std::thread::{Scope, ScopedJoinHandle};

/// A baseline, and what the client's side has now.
pub(super) type LocalSurvey = (SyncTree, Vec<Intent>, SkippedPaths);

/// For the first pair of a rule. Trouble is not reported here: the run proper meets it again.
pub struct HeadStart<'scope> {
    /// The baseline that the names of the roots lead to. Where they are may lead to another.
    pub(super) baseline: std::path::PathBuf,
    pub(super) lock: Lock,
    pub(super) work: ScopedJoinHandle<'scope, Option<LocalSurvey>>,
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
        if job.hosts().len() > 1
            || job.only_verifies()
            || !job.wild_sources.is_empty()
            || job.any(Flag::GitIgnore)
        {
            return None;
        }
        let [here, there] = roots(&job.targets, host).ok()?;
        let store = store(host, here.first()?, there.first()?);
        let (baseline, lock) = (store.path.clone(), store.lock().ok()??);
        let runtime = tokio::runtime::Handle::current();
        let work = scope.spawn(move || {
            let _entered = runtime.enter();
            survey_here(job, &here[..1], &store, dialer, log)
        });
        Some(Self { baseline, lock, work })
    }
}

fn survey_here(
    job: &Job,
    root: &[Root],
    store: &BaselineStore,
    dialer: &Dialer,
    log: &HostLog,
) -> Option<LocalSurvey> {
    let (tree, mut own) = (OnceLock::new(), dialer.connect_here().ok()?);
    let (intents, skipped) = std::thread::scope(|scope| {
        let loading = scope.spawn(|| {
            let (loaded, intents) = store.load().ok().unzip();
            tree.get_or_init(|| Mutex::new(loaded.unwrap_or_default()));
            intents
        });
        let skipped = own.link().and_then(|link| {
            begin_here(link, job, root).ok()?;
            survey::survey(link, (RootId(0), None), &root[0].options, None, Side::Here, &tree).ok()
        });
        (loading.join().ok().flatten(), skipped)
    });
    own.close(log);
    Some((std::mem::take(&mut *lock(tree.get()?)), intents?, skipped?))
}
