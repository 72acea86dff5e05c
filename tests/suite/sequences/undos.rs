//! An undo, and what must be true after it.

use super::game::{Fleet, Game, HOSTS, Report};
use super::previews;
use super::runs::{Change, PastRun};
use super::snapshot::Snapshot;
use super::troubles::Troubles;

/// A host keeps the journals of this many runs.
const RUNS_KEPT: usize = 5;

impl PastRun {
    fn may_be_due(&self) -> bool {
        !self.due.is_empty() || !self.killed.is_empty()
    }
}

impl Game {
    pub fn wants_an_undo(&mut self) -> bool {
        match self.runs.iter().filter(|run| run.may_be_due()).count() {
            0 => self.one_in(12),
            RUNS_KEPT => true,
            _ => self.below(5) < 2,
        }
    }

    /// The id of one of the last runs that `--history` lists.
    fn pick_from_history(&mut self) -> Option<String> {
        let history = self.rdist("--history", &mut Troubles::default());
        let listed = history.of_kind("run").filter(|run| run["undone"] == false);
        let listed: Vec<_> = listed.map(|run| run["run"].as_str().unwrap()).collect();
        for run in self.runs.iter().filter(|run| !run.due.is_empty()) {
            assert!(listed.contains(&&run.id[..]), "--history does not offer run {}", run.id);
        }
        let ids = history.of_kind("run").map(|run| run["run"].as_str().unwrap().to_owned());
        self.pick_any(ids.take(3))
    }

    pub fn undo(&mut self) {
        let named = if self.one_in(4) { self.pick_from_history() } else { None };
        let flags = named.as_ref().map_or("--undo".into(), |id| format!("--undo={id}"));
        let before = self.fleet();
        let mut goal = before.clone();
        if let Some(index) = self.meant_run(named.as_deref()) {
            for (place, change) in &self.runs[index].due {
                goal.insert(*place, change.before.clone());
            }
        }
        let mut troubles = Troubles::arrange(self, [&before, &goal], &[]);
        let preview = self.maybe_preview(&flags);
        let report = self.rdist(&flags, &mut troubles);
        troubles.mend(self);
        let after = self.fleet();

        self.count("undos");
        let chosen = self.check_choice(named.as_deref(), &report, &troubles);
        if let Some(preview) = preview {
            assert_eq!(undone_run(&preview), undone_run(&report), "the preview meant another run");
            previews::compare(&preview, &report, &troubles, [&before, &after]);
        }
        match chosen {
            Some(index) => self.check_reverts(index, &report, &troubles, [&before, &after]),
            None => {
                for (place, before) in &before {
                    after[place].assert_is(before, &format!("no run was undone, but {}", place.0));
                }
            }
        }
        self.note_commands(&report, None);
    }

    fn index_of(&self, id: &str) -> usize {
        self.runs.iter().position(|run| run.id == id).expect("no run had this id")
    }

    fn meant_run(&self, named: Option<&str>) -> Option<usize> {
        match named {
            Some(id) => Some(self.index_of(id)),
            None => self.runs.iter().rposition(|run| !run.due.is_empty()),
        }
    }

    /// Returns the index of the run that the undo says it took.
    fn check_choice(
        &self,
        named: Option<&str>,
        report: &Report,
        troubles: &Troubles,
    ) -> Option<usize> {
        let (chosen, meant) =
            (undone_run(report).map(|id| self.index_of(id)), self.meant_run(named));
        // The client cannot know what a server did before it died.
        let is_doubtful = |index: usize| {
            named.is_none() && Some(index) > meant && !self.runs[index].killed.is_empty()
        };
        let is_right = match (chosen, meant) {
            (Some(chosen), _) => Some(chosen) == meant || is_doubtful(chosen),
            (None, Some(meant)) => {
                self.runs[meant].due.keys().all(|(host, _)| troubles.down == Some(host))
                    || troubles.down.is_some() && (0..self.runs.len()).any(is_doubtful)
            }
            (None, None) => true,
        };
        let id = |index: Option<usize>| index.map(|index| &self.runs[index].id);
        assert!(is_right, "the undo took run {:?}, not {:?}", id(chosen), id(meant));
        chosen
    }

    fn check_reverts(
        &mut self,
        index: usize,
        report: &Report,
        troubles: &Troubles,
        [before, after]: [&Fleet; 2],
    ) {
        let (run, mut reverts) = (&mut self.runs[index], 0);
        for (place @ (host, _), now) in before {
            let (after, is_up) = (&after[place], troubles.down != Some(host));
            let Some(change) = run.due.get_mut(place).filter(|_| is_up) else {
                after.assert_is(now, &format!("{host} had nothing to undo"));
                continue;
            };
            let is_unhindered = troubles.hindered != Some(host) && !report.was_killed(host);
            let is_as_left = *now == change.left;
            if is_as_left && (is_unhindered || report.errors(host).next().is_none()) {
                check_revert(host, change, after, self.journal_is_apart);
                reverts += 1;
            }
            check_partial_revert(host, change, now, after);
            if is_as_left {
                change.left = after.clone();
            }
        }
        for host in HOSTS.into_iter().filter(|host| troubles.down != Some(host)) {
            self.failed.retain(|failed| failed.host != host || failed.run != run.id);
            if report.complains(host, "cannot undo") || report.was_killed(host) {
                continue;
            }
            run.due.retain(|place, _| place.0 != host);
            run.killed.retain(|killed| *killed != host);
        }
        if !run.due.is_empty() {
            self.count("undos that were left unfinished");
        }
        if reverts > 0 {
            self.count("undos that had to be exact");
        }
    }
}

fn undone_run(report: &Report) -> Option<&str> {
    let mut ids = report.of_kind("undo").map(|event| event["run"].as_str().unwrap());
    let first = ids.next()?;
    assert!(ids.all(|id| id == first), "the hosts undo different runs");
    Some(first)
}

/// A journal on another file system holds copies. As docs/rollouts.md says, those come back with the
/// links among them, but without a link to a name that the run left alone.
fn check_revert(host: &str, change: &Change, after: &Snapshot, has_copies: bool) {
    let before = &change.before;
    let what = format!("{host} is not as before the run");
    if !has_copies {
        return after.assert_is(before, &what);
    }
    Snapshot { hard_links: before.hard_links.clone(), ..after.clone() }.assert_is(before, &what);
    let has_stayed = |path| change.after.kind(path) == before.kind(path);
    for (one, _) in before.files() {
        for (other, _) in before.files() {
            let (was, is) = (before.are_linked(one, other), after.are_linked(one, other));
            let may_part = was && (has_stayed(one) || has_stayed(other));
            assert!(is == was || may_part, "{what}: {one} and {other} are linked: {is}");
        }
    }
}

/// However far an undo gets, a path stays or goes back, and only the run's own work is discarded.
fn check_partial_revert(host: &str, change: &Change, now: &Snapshot, after: &Snapshot) {
    for path in now.changes(after) {
        let kind = after.kind(path);
        let is_fine = kind == now.kind(path) || kind == change.before.kind(path);
        assert!(is_fine, "{host}: the undo has made {kind:?} of {path}");
    }
    for (path, version) in now.files() {
        let is_the_runs =
            change.after.kind(path) == now.kind(path) && change.before.kind(path) != now.kind(path);
        let is_fine = is_the_runs || after.kind(path) == now.kind(path);
        assert!(is_fine, "{host}: the undo has discarded {version} of {path}");
    }
}
