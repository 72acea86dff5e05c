//! A preview changes nothing, and says what then happens.

use super::game::{Fleet, Game, HOSTS, Report};
use super::snapshot::ancestors;
use super::troubles::Troubles;
use crate::world::Owners;
use std::collections::BTreeSet;

pub const TRIPPED: &str = "more than --max-delete allows";

impl Game {
    /// Previews every other command.
    pub fn maybe_preview(&mut self, flags: &str) -> Option<Report> {
        if self.one_in(2) {
            return None;
        }
        let facts = |game: &Self| {
            ["src", "a", "b", "c", "state/a", "state/b", "state/c"]
                .map(|dir| game.w.facts(dir, Owners::Count))
                .concat()
        };
        self.count("previews");
        let (before, how) = (facts(self), self.pick(&["-v", "--check", "--diff"]));
        let preview = self.rdist(&format!("{how} {flags}"), &mut Troubles::default());
        // Without unnamed files, the trial file changes the time of another user's open directory.
        let timeless = |fact: String| match (fact.find(" 41777 "), fact.find('}')) {
            (Some(mode), Some(end)) if cfg!(feature = "posix") => {
                format!("{} 41777{}", &fact[..mode], &fact[end + 1..])
            }
            _ => fact,
        };
        let [before, after] =
            [before, facts(self)].map(|facts| BTreeSet::from_iter(facts.into_iter().map(timeless)));
        let changed: Vec<_> = before.symmetric_difference(&after).collect();
        assert!(changed.is_empty(), "the preview changed {changed:#?}");
        assert!(preview.calls.is_empty(), "the preview ran {:?}", preview.calls);
        Some(preview)
    }
}

/// The paths that are said to change on a host.
fn named<'a>(report: &'a Report, host: &str) -> BTreeSet<&'a str> {
    let changes =
        report.events.iter().filter(|event| event["host"] == host && event["side"] == "host");
    changes.filter_map(|event| event["path"].as_str()).collect()
}

/// The paths that an undo gives up on. An empty one stands for a whole rule.
fn not_undone<'a>(report: &'a Report, host: &str) -> BTreeSet<&'a str> {
    let mut paths = BTreeSet::new();
    for error in report.of_kind("error").filter(|error| error["host"] == host) {
        if error["message"].as_str().unwrap().contains("cannot undo") {
            paths.insert(error["path"].as_str().unwrap_or_default());
        }
    }
    paths
}

pub fn compare(preview: &Report, real: &Report, troubles: &Troubles, [before, after]: [&Fleet; 2]) {
    for host in HOSTS {
        if !real.reached(host) || troubles.hindered == Some(host) {
            continue;
        }
        assert!(preview.reached(host) || troubles.hindered.is_some(), "the preview skipped {host}");
        if !preview.reached(host) {
            continue;
        }
        if !real.was_killed(host) {
            let trips = |report: &Report| report.complains(host, TRIPPED);
            assert_eq!(
                trips(preview),
                trips(real),
                "{host}: --max-delete, in the preview and then"
            );
            let (foretold, happened) = (not_undone(preview, host), not_undone(real, host));
            assert_eq!(
                foretold, happened,
                "{host}: what cannot be undone, in the preview and then"
            );
        }
        let foretold = named(preview, host);
        let went_well = real.errors(host).next().is_none();
        for (place, before) in before.iter().filter(|(place, _)| place.0 == host) {
            let after = &after[place];
            let changes = before.changes(after);
            for path in &changes {
                // A saved copy goes with its file, and a directory or a file with all its names.
                let is_meant = |name: &&str| {
                    path.trim_end_matches(".OLD") == *name
                        || before.are_linked(path, name)
                        || ancestors(path).any(|dir| dir == *name && changes.contains(dir))
                };
                assert!(foretold.iter().any(is_meant), "{host}: the preview did not name {path}");
            }
            for path in foretold.iter().filter(|path| went_well && path.starts_with(place.1)) {
                let is_done = changes.contains(path) || named(real, host).contains(path);
                assert!(is_done, "{host}: the preview named {path}, which was left alone");
            }
        }
    }
}
