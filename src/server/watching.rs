//! Watches the host's side of two-way rules, on a thread of its own, and keeps the news until the
//! client asks for them.

use crate::fs::watch::{ChangedTrees, Pace, TreeToWatch, Watcher};
use crate::fs::{Access, ResolvedRoot, machine};
use crate::job::{Filter, Flag, Focus, Root, WatchedTree};
use crate::model::{cause, lock};
use crate::protocol::framed::{Pinger, RuleError, WatchNews};
use crate::sys::Waker;
use std::io;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

/// How soon news are announced again, in case the announcement was lost.
const REMINDER: Duration = Duration::from_millis(200);

#[derive(Default)]
struct Unasked {
    changed: ChangedTrees,
    unsettled: Vec<WatchNews>,
    warnings: Vec<WatchNews>,
    /// Whether the client has yet to hear of any of these.
    is_new: bool,
    failure: Option<io::Error>,
}

/// The watching ends when this is dropped.
pub struct HostWatch {
    unasked: Option<Arc<Mutex<Unasked>>>,
    waker: Arc<Waker>,
}

impl HostWatch {
    pub fn start(
        trees: Vec<WatchedTree>,
        access: &Access,
        client: Pinger,
    ) -> Result<Self, RuleError> {
        let resolve = |WatchedTree { root, exceptions, depth }| {
            // Watching makes nothing, and git's rules are those of the client's side.
            let options = root.options.with(Flag::Verify).without(Flag::GitIgnore);
            let root = ResolvedRoot::destination(&Root { options, ..root }, access);
            let filter = Arc::new(Filter::new(&exceptions).map_err(RuleError::refused)?);
            Ok(TreeToWatch { root: root.map_err(RuleError::refused)?, filter, depth })
        };
        let trees = trees.into_iter().map(resolve).collect::<Result<_, RuleError>>()?;
        let watcher = Watcher::new(trees, Pace::Prompt, Vec::new());
        let (unasked, waker) = (Arc::<Mutex<Unasked>>::default(), Waker::new()?);
        let (weak, woken) = (Arc::downgrade(&unasked), waker.clone());
        std::thread::Builder::new()
            .stack_size(machine::STACK)
            .spawn(move || gather(watcher, &weak, &woken, &client))?;
        Ok(Self { unasked: Some(unasked), waker })
    }

    /// Fails if changes may have been missed, which the client mends by connecting again.
    pub fn take_news(&self) -> io::Result<Vec<WatchNews>> {
        let Some(mut unasked) = self.unasked.as_deref().map(lock) else { return Ok(Vec::new()) };
        if let Some(error) = unasked.failure.take() {
            return Err(io::Error::other(format!("cannot watch: {}", cause(&error))));
        }
        unasked.is_new = false;
        let mut news = [std::mem::take(&mut unasked.warnings), unasked.unsettled.clone()].concat();
        for (tree, focus) in std::mem::take(&mut unasked.changed) {
            news.extend(focus.paths().map(|(path, extent)| WatchNews::Changed(tree, path, extent)));
        }
        Ok(news)
    }
}

impl Drop for HostWatch {
    fn drop(&mut self) {
        self.unasked = None;
        self.waker.wake();
    }
}

fn gather(mut watcher: Watcher, unasked: &Weak<Mutex<Unasked>>, waker: &Waker, client: &Pinger) {
    let (mut reminder, mut waited) = (None, Ok(()));
    while let Some(unasked) = unasked.upgrade() {
        let mut news = lock(&unasked);
        let changed = watcher.take_changes();
        let warnings =
            watcher.take_warnings().into_iter().map(|it| WatchNews::Warning(it.to_string()));
        news.warnings.extend(warnings);
        let is_fresh = !changed.is_empty() || !news.warnings.is_empty() || waited.is_err();
        for (tree, more) in changed {
            news.changed.entry(tree).or_default().merge_bounded(&more);
        }
        let unsettled = watcher.unsettled().take(Focus::MOST_PATHS);
        news.unsettled =
            unsettled.map(|(tree, path)| WatchNews::Unsettled(*tree, path.clone())).collect();
        news.is_new |= is_fresh;
        news.failure = news.failure.take().or(waited.err());
        if news.is_new && (is_fresh || reminder.is_none_or(|time| time <= Instant::now())) {
            client.announce_news();
            reminder = Some(Instant::now() + REMINDER);
        }
        let until = reminder.filter(|_| news.is_new);
        drop(news);
        drop(unasked);
        waited =
            watcher.wait(&[waker.as_fd()], until).inspect_err(|_| std::thread::sleep(REMINDER));
    }
}
