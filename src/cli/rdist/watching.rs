//! What `--watch` needs of the command line, at the start and for each reload.

use super::args::{RdistArgs, bytes};
use super::error::RdistError;
use crate::cli::common::complain;
use crate::config::distfile::Distfile;
use crate::content::key_of;
use crate::fleet::watch::{RuleSource, WatchSettings, check_watchable, lone_match};
use crate::fs::machine;
use crate::job::{Flag, Job, OptionEdit};
use std::time::Duration;

impl RdistArgs {
    pub fn check_watch(&self, jobs: &[Job]) -> Result<(), RdistError> {
        check_watchable(jobs)?;
        match (self.max_failures, &self.waves) {
            (Some(_), None) => Err(RdistError::MaxFailuresInWatch),
            _ if jobs.iter().all(|job| job.hosts().is_empty()) => Err(RdistError::NoHostToWatch),
            _ => Ok(()),
        }
    }

    /// A watcher is known by what selects its rules and hosts.
    pub fn watch_settings(&self) -> WatchSettings {
        let rescan = self.rescan.unwrap_or(Duration::from_secs(3600));
        let lists =
            [&self.names[..], self.distfile.as_slice(), &self.definitions, &self.host_lists];
        let place = machine::absolute(b".").unwrap_or_default();
        let key = key_of(&(place, lists.map(bytes), &self.hosts, &self.skip));
        WatchSettings { rescan: Some(rescan).filter(|time| !time.is_zero()), key }
    }
}

pub struct WatchedDistfile<'a> {
    pub arguments: &'a RdistArgs,
    pub edits: &'a [OptionEdit],
    pub distfile: Distfile,
}

impl WatchedDistfile<'_> {
    pub fn or_complain(jobs: Result<Vec<Job>, RdistError>) -> Option<Vec<Job>> {
        let keep = |why: &RdistError| {
            complain("rdist", why);
            complain("rdist", &"the rules stay as they were");
        };
        jobs.inspect_err(keep).ok()
    }
}

impl RuleSource for WatchedDistfile<'_> {
    fn read_again(&mut self) -> Option<Vec<Job>> {
        let Self { arguments, edits, .. } = *self;
        if arguments.distfile.as_ref().is_some_and(|name| name == "-") {
            return self.match_again();
        }
        Self::or_complain(arguments.read_rules(edits, Some(&self.distfile)).and_then(|mut new| {
            let (jobs, _) =
                arguments.jobs(&mut new, edits, &|warning| complain("rdist", &warning))?;
            arguments.check_watch(&jobs)?;
            self.distfile = new;
            Ok(jobs)
        }))
    }

    fn match_again(&mut self) -> Option<Vec<Job>> {
        let mut jobs_with = |edits: &[OptionEdit]| {
            self.distfile.match_again(edits)?;
            Ok(self.arguments.jobs(&mut self.distfile, edits, &drop)?.0)
        };
        Self::or_complain(jobs_with(self.edits).and_then(|mut jobs| {
            // The last of several matches goes on landing where it did.
            if jobs.iter().any(|job| lone_match(job).is_some()) {
                let within = jobs_with(&[self.edits, &[OptionEdit::On(Flag::Into)]].concat())?;
                for (job, within) in jobs.iter_mut().zip(within) {
                    if lone_match(job).is_some() {
                        *job = Job { key: job.key, ..within };
                    }
                }
            }
            Ok(jobs)
        }))
    }
}
