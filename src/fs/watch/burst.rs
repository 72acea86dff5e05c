//! Decides when changes have settled. It is told the time, and does no I/O.

use crate::job::{Extent, Focus, TreeId};
use crate::model::RelPath;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::{Duration, Instant};

/// A file that is kept open, or is opened again and again, goes this often.
const WRITER_PATIENCE: Duration = Duration::from_secs(3);
/// A writer that opens the file again within this time has not finished.
const REOPENING: Duration = Duration::from_secs(1);

pub type TreePath = (TreeId, RelPath);

pub type ChangedTrees = BTreeMap<TreeId, Focus>;

/// What it costs to cut a burst in two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// Nothing, so the first changes go at once.
    Prompt,
    /// Another round of commands, or another journal.
    Patient,
}

struct Writer {
    since: Instant,
    last_event: Instant,
    is_open: bool,
    /// When what it has written goes, closed or not.
    due: Option<Instant>,
}

pub struct Burst {
    pace: Pace,
    changed: ChangedTrees,
    /// The paths in `changed`, up to a limit, and those of them that were last seen to go.
    paths: HashSet<TreePath>,
    gone: HashSet<TreePath>,
    /// When the first path came, and the last that was new. One busy file prolongs nothing.
    span: Option<(Instant, Instant)>,
    writers: HashMap<TreePath, Writer>,
    /// No later than the first `due` of the writers.
    next_writer: Option<Instant>,
    active: HashSet<TreeId>,
}

impl Burst {
    pub fn new(pace: Pace) -> Self {
        let (changed, paths, gone, writers, active) = Default::default();
        Self { pace, changed, paths, gone, span: None, writers, next_writer: None, active }
    }

    pub fn change(&mut self, at: TreePath, extent: Extent, now: Instant) {
        self.gone.remove(&at);
        self.active.insert(at.0);
        let (focus, is_full) =
            (self.changed.entry(at.0).or_default(), self.paths.len() >= Focus::MOST_PATHS);
        match is_full {
            true => *focus = Focus::WHOLE,
            false => focus.add(&at.1, extent),
        }
        if is_full || self.paths.insert(at) {
            self.span = Some((self.span.map_or(now, |(first, _)| first), now));
        }
    }

    pub fn remove(&mut self, at: TreePath, now: Instant) {
        self.writers.remove(&at);
        self.change(at.clone(), Extent::Tree, now);
        if self.gone.len() < Focus::MOST_PATHS {
            self.gone.insert(at);
        }
    }

    /// Another file has taken the name, whoever was writing the one before.
    pub fn replace(&mut self, at: TreePath, now: Instant) {
        self.writers.remove(&at);
        self.change(at, Extent::Tree, now);
    }

    pub fn write(&mut self, at: TreePath, now: Instant) {
        self.active.insert(at.0);
        let new = Writer { since: now, last_event: now, is_open: true, due: None };
        let writer = self.writers.entry(at).or_insert(new);
        if writer.has_left(now) {
            writer.since = now;
        }
        (writer.last_event, writer.is_open) = (now, true);
        let due = *writer.due.get_or_insert(now + WRITER_PATIENCE);
        self.next_writer = Some(self.next_writer.map_or(due, |next| next.min(due)));
    }

    pub fn is_being_written(&self, at: &TreePath) -> bool {
        self.writers.get(at).is_some_and(|writer| writer.due.is_some())
    }

    pub fn close(&mut self, at: TreePath, now: Instant) {
        if let Some(writer) = self.writers.get_mut(&at) {
            (writer.last_event, writer.is_open, writer.due) = (now, false, None);
        }
        self.change(at, Extent::Tree, now);
    }

    /// The files that a run is to leave alone for now. Each comes in a later burst.
    pub fn unsettled(&self, now: Instant) -> impl Iterator<Item = &TreePath> {
        let is_fresh = move |writer: &Writer| now < writer.since + WRITER_PATIENCE;
        let open = self.writers.iter().filter(|(_, writer)| writer.due.is_some());
        open.filter(move |(_, writer)| is_fresh(writer)).map(|(at, _)| at)
    }

    /// The trees with changes that are yet to be taken.
    pub fn trees(&self) -> impl Iterator<Item = TreeId> {
        self.active.iter().copied()
    }

    /// Many changes are a program at work, which may pause. Deletions wait longest: if `rm -r` is
    /// going to take the source itself, nothing is to be deleted.
    fn settles_at(&self) -> Option<Instant> {
        let (quiet, longest) = match (self.gone.len(), self.paths.len(), self.pace) {
            (2.., _, _) => (300, 5000),
            (_, 5.., _) => (100, 2000),
            (_, _, Pace::Patient) => (50, 2000),
            (_, _, Pace::Prompt) => (5, 2000),
        };
        let [quiet, longest] = [quiet, longest].map(Duration::from_millis);
        self.span.map(|(first, last)| (last + quiet).min(first + longest))
    }

    /// When `take` may next have something.
    pub fn deadline(&self) -> Option<Instant> {
        self.settles_at().into_iter().chain(self.next_writer).min()
    }

    /// What has settled by `now`.
    pub fn take(&mut self, now: Instant) -> ChangedTrees {
        if self.next_writer.is_some_and(|next| next <= now) {
            let mut overdue = Vec::new();
            for (at, writer) in &mut self.writers {
                overdue.extend(writer.due.take_if(|due| *due <= now).map(|_| at.clone()));
            }
            for at in overdue {
                self.change(at, Extent::Tree, now);
            }
            self.review_writers(now);
        }
        match self.settles_at() {
            Some(time) if time <= now => self.take_all(now),
            _ => ChangedTrees::new(),
        }
    }

    /// All but the files that are being written.
    pub fn take_all(&mut self, now: Instant) -> ChangedTrees {
        (self.paths, self.gone, self.span) = Default::default();
        let changed = std::mem::take(&mut self.changed);
        self.review_writers(now);
        changed
    }

    fn review_writers(&mut self, now: Instant) {
        self.writers.retain(|_, writer| !writer.has_left(now));
        self.writers.shrink_to(1024);
        let waiting = || self.writers.iter().filter_map(|((tree, _), it)| Some((*tree, it.due?)));
        self.next_writer = waiting().map(|(_, due)| due).min();
        self.active = waiting().map(|(tree, _)| tree).chain(self.changed.keys().copied()).collect();
    }
}

impl Writer {
    fn has_left(&self, now: Instant) -> bool {
        let pause = if self.is_open { WRITER_PATIENCE } else { REOPENING };
        self.due.is_none() && now >= self.last_event + pause
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Plays events such as `120 write f`, each at its millisecond, and gives the bursts likewise.
    fn bursts(script: &str) -> String {
        let (start, mut burst, mut out) = (Instant::now(), Burst::new(Pace::Prompt), Vec::new());
        let events: Vec<Vec<_>> = script.split(", ").map(|it| it.split(' ').collect()).collect();
        for millis in 0..8000 {
            let now = start + Duration::from_millis(millis);
            for event in events.iter().filter(|event| event[0] == millis.to_string()) {
                let at = (TreeId(0), RelPath::new(event[2].as_bytes()).unwrap());
                match event[1] {
                    "write" => burst.write(at, now),
                    "close" => burst.close(at, now),
                    _ => burst.remove(at, now),
                }
            }
            for focus in burst.take(now).values() {
                let is_held = |path: &RelPath| burst.unsettled(now).any(|(_, held)| held == path);
                let paths = focus.paths().skip(1).filter(|(path, _)| !is_held(path));
                let names: String =
                    paths.map(|(path, _)| path.escape_ascii().to_string()).collect();
                out.push(format!("{millis} {names}"));
            }
        }
        assert!(burst.deadline().is_none() && burst.trees().next().is_none());
        out.join(", ")
    }

    #[test]
    fn changes_go_when_they_have_settled() {
        for (script, expected) in [
            ("0 write f, 1 close f", "6 f"),
            ("0 write f, 900 write f, 2000 close f", "2005 f"),
            ("0 write f, 2900 write f, 3500 write f", "3005 f, 6505 f"),
            ("0 write f, 10 close g, 500 close f", "15 g, 505 f"),
            ("0 write f, 1 close f, 3 write f, 700 close f", "6 , 705 f"),
            ("0 close f, 3 close f, 4 close g", "9 fg"),
            ("0 close a, 1 close b, 2 close c, 3 close d, 4 close e, 90 close f", "190 abcdef"),
            ("0 remove a, 1 remove b, 250 remove c", "550 abc"),
            ("0 remove f, 1 write f, 2 close f, 3 remove g", "8 fg"),
        ] {
            assert_eq!(bursts(script), expected, "{script}");
        }
    }
}
