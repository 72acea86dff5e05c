//! A run, and what must be true after it.

use super::game::{Fleet, Game, HOSTS, Place, Report, Rule};
use super::previews::{self, TRIPPED};
use super::snapshot::{Kind, Snapshot, ancestors, contents};
use super::troubles::Troubles;
use std::collections::BTreeMap;

/// What a journalled rule did on one host, until it is undone.
pub struct Change {
    pub before: Snapshot,
    pub after: Snapshot,
    /// As the run left it, or an undo that did not finish.
    pub left: Snapshot,
}

pub struct PastRun {
    pub id: String,
    pub due: BTreeMap<Place, Change>,
    /// The hosts that may have a journal of it though nothing changed, since their servers died.
    pub killed: Vec<&'static str>,
}

/// A command that has not passed since.
pub struct FailedCommand {
    pub host: String,
    pub run: String,
    /// Its rule, its kind and its file.
    key: [String; 3],
}

/// The first path that a whole run of the rule would still have to change.
fn drift<'a>(rule: &Rule, source: &'a Snapshot, host: &'a Snapshot) -> Option<&'a str> {
    let is_spared = |path: &str| rule.has("savetargets") && path.ends_with(".OLD");
    let is_due =
        |path: &&str| source.kind(path).is_some() || rule.has("remove") && !is_spared(path);
    source.changes(host).into_iter().find(is_due)
}

/// Whether the rule asks for the file at `path` to go, with no copy left beside it.
fn may_discard(rule: &Rule, source: &Snapshot, path: &str) -> bool {
    let is_overwritten = |path| source.kind(path).is_some_and(|kind| *kind != Kind::Dir);
    if let Some(kind) = source.kind(path) {
        return !rule.has("savetargets") || *kind == Kind::Dir;
    }
    if ancestors(path).any(is_overwritten) {
        return rule.has("force");
    }
    let is_saved_over = path.strip_suffix(".OLD").is_some_and(|file| source.kind(file).is_some());
    rule.has("remove") || rule.has("savetargets") && is_saved_over
}

impl Game {
    pub fn run(&mut self) {
        let (mut flags, mut rules) = (String::new(), self.rules.clone());
        let waves: &[&[&'static str]] = match self.below(if self.failed.is_empty() { 7 } else { 4 })
        {
            0 | 1 => &[&["a"], &["b", "c"]],
            2 => &[&["a", "b"], &["c"]],
            _ => &[&HOSTS],
        };
        if waves.len() > 1 {
            flags += &format!("--waves {} ", waves[0].len());
        }
        let max_delete = self.one_in(4).then(|| self.below(4));
        if let Some(most) = max_delete {
            flags += &format!("--max-delete {most} ");
        }
        if self.one_in(4) {
            flags += "-oforce ";
            for rule in &mut rules {
                rule.words.push("force");
            }
        }
        let mut before = self.fleet();
        let goal = before.keys().map(|place| (*place, self.source(place.1))).collect();
        let mut troubles = Troubles::arrange(self, [&before, &goal], waves);
        let preview = self.maybe_preview(&flags);
        let report = self.rdist(&flags, &mut troubles);
        troubles.mend(self);
        let after = self.fleet();
        if let Some((place, path, node)) = troubles.edited.take() {
            before.get_mut(&place).unwrap().nodes.insert(path, node);
        }

        self.count("runs");
        let states = [&before, &after];
        for rule in &rules {
            self.check_versions(rule, &report, states);
            for wave in waves.iter().filter(|_| rule.has("atomic")) {
                self.check_atomic(rule, wave, &report, states);
            }
        }
        check_deletions(max_delete, &report, &troubles, states);
        if let Some(preview) = preview {
            previews::compare(&preview, &report, &troubles, states);
        }
        let id = report.of_kind("summary").next().unwrap()["run"].as_str().unwrap();
        self.note_commands(&report, Some(id));
        if let [first, later] = waves {
            self.check_canaries(first, later, &report, states);
        }

        let mut due = BTreeMap::new();
        for (place, before) in before {
            let is_journalled =
                rules.iter().any(|rule| rule.tree == place.1 && rule.has("journal"));
            if is_journalled && before != after[&place] {
                let after = after[&place].clone();
                due.insert(place, Change { before, left: after.clone(), after });
            }
        }
        let killed = HOSTS.into_iter().filter(|host| report.was_killed(host)).collect();
        self.runs.push(PastRun { id: id.into(), due, killed });
    }

    fn check_versions(&self, rule: &Rule, report: &Report, [before, after]: [&Fleet; 2]) {
        let source = self.source(rule.tree);
        for host in HOSTS {
            let (before, after) = (&before[&(host, rule.tree)], &after[&(host, rule.tree)]);
            for (path, version) in before.files() {
                let is_fine = after.holds(version) || may_discard(rule, &source, path);
                assert!(is_fine, "{host}: {version} of {path} is lost");
            }
            if !report.reached(host) {
                after.assert_is(before, &format!("{host} was skipped"));
            } else if report.errors(host).next().is_none() {
                assert_eq!(drift(rule, &source, after), None, "{host} had no error, but differs");
            }
        }
    }

    fn check_atomic(
        &self,
        rule: &Rule,
        wave: &[&'static str],
        report: &Report,
        [before, after]: [&Fleet; 2],
    ) {
        let (tree, source) = (rule.tree, self.source(rule.tree));
        let lacks =
            |host: &&'static str| Some((*host, drift(rule, &source, &after[&(*host, tree)])?));
        let Some((behind, path)) = wave.iter().find_map(lacks) else { return };
        self.count("atomic rules that were nowhere");
        // The checks before the vote have words of their own, so this comes from a rename.
        if wave.iter().any(|host| report.complains(host, "Operation not permitted")) {
            self.count("atomic rules that were taken back");
        }
        let why = format!("the atomic rule did not change {path} on {behind}");
        for host in wave {
            after[&(*host, tree)].assert_is(&before[&(*host, tree)], &format!("{why}, but {host}"));
        }
        for call in report.calls.iter().filter(|call| wave.contains(&&call.host[..])) {
            assert!(call.tree != tree || call.kind == "prespecial", "{why}, but ran {call:?}");
        }
    }

    /// Keeps the list of failed commands. What fails in an undo, which has no `run`, is not on it.
    pub fn note_commands(&mut self, report: &Report, run: Option<&str>) {
        for call in report.calls.iter().filter(|call| call.kind != "prespecial") {
            let (host, key) = (&call.host, [&call.tree, &call.kind, &call.path].map(String::clone));
            let is_it = |failed: &FailedCommand| failed.host == *host && failed.key == key;
            match (&call.ending[..], run) {
                ("passed", _) => self.failed.retain(|failed| !is_it(failed)),
                ("failed", Some(run)) if !self.failed.iter().any(is_it) => {
                    self.failed.push(FailedCommand { host: host.clone(), run: run.into(), key })
                }
                _ => {}
            }
        }
        self.forget_commands_of_vanished_files();
    }

    pub fn forget_commands_of_vanished_files(&mut self) {
        self.failed.retain(|failed| self.w.has(&format!("{}/{}", failed.host, failed.key[2])));
    }

    fn check_canaries(
        &self,
        first: &[&str],
        later: &[&str],
        report: &Report,
        [before, after]: [&Fleet; 2],
    ) {
        let Some(failed) = self.failed.iter().find(|failed| first.contains(&&failed.host[..]))
        else {
            return;
        };
        let why =
            format!("{:?} has not passed on {} since run {}", failed.key, failed.host, failed.run);
        self.count("rollouts held up by a failed command");
        assert_eq!(report.status, Some(1), "{why}");
        for (place, before) in before.iter().filter(|(place, _)| later.contains(&place.0)) {
            assert!(!report.reached(place.0), "{why}, but {} was started", place.0);
            after[place].assert_is(before, &why);
        }
    }

    /// Whatever a run has displaced is to be found until the run is undone.
    pub fn check_journals(&self) {
        let now = self.fleet();
        for host in HOSTS {
            let files = self.w.paths(&format!("state/{host}")).into_iter().map(|(_, path)| path);
            let kept: Vec<_> =
                files.filter(|path| path.is_file()).map(|path| contents(&path)).collect();
            for run in &self.runs {
                for (place, change) in run.due.iter().filter(|(place, _)| place.0 == host) {
                    for (path, version) in change.before.files() {
                        let is_found = change.after.holds(version)
                            || change.left.holds(version)
                            || now[place].holds(version)
                            || kept.iter().any(|kept| kept == version);
                        assert!(is_found, "{host}: run {} has lost {version} of {path}", run.id);
                    }
                }
            }
        }
    }
}

fn check_deletions(
    most: Option<usize>,
    report: &Report,
    troubles: &Troubles,
    [before, after]: [&Fleet; 2],
) {
    for host in HOSTS {
        let mut deleted = 0;
        for (place, before) in before.iter().filter(|(place, _)| place.0 == host) {
            let is_gone = |path: &&String| after[place].kind(path).is_none();
            deleted += before.nodes.keys().filter(is_gone).count();
            if report.complains(host, TRIPPED) {
                after[place].assert_is(before, &format!("{host} tripped --max-delete"));
            }
        }
        assert!(most.is_none_or(|most| deleted <= most), "{host}: {deleted} entries were deleted");
    }
    if let Some((place, dir)) = &troubles.mounted {
        for path in before[place].changes(&after[place]) {
            assert!(!path.starts_with(&format!("{dir}/")), "{}: {path} was in a mount", place.0);
        }
    }
}
