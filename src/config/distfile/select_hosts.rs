//! `-m` and `--skip`: narrows jobs to the hosts that the command line picks.

use super::rules::Distfile;
use crate::job::{
    Component, Host, HostRangeError, Job, Pattern, Recipients, TextError, expand_host_ranges,
    split_host_list,
};
use crate::model::Bytes;
use std::collections::HashSet;

/// A word after `-m` or `--skip` that cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum HostSelectionError {
    #[error("{word}: {error}")]
    Range { word: Bytes, error: HostRangeError },
    #[error("{word}: {error}")]
    Group { word: Bytes, error: TextError },
}

/// The hosts, or the time stamp file, that one word stands for.
struct HostMatcher {
    word: Bytes,
    /// Each with its login, if it names one.
    exact: HashSet<(Option<String>, String)>,
    wild: Vec<(Option<Component>, Component)>,
}

impl HostMatcher {
    fn new(word: &str, distfile: &mut Distfile) -> Result<Self, HostSelectionError> {
        let mut matcher = Self { word: word.into(), exact: HashSet::new(), wild: Vec::new() };
        if let Some(variable) = word.strip_prefix('@') {
            let members = distfile.members(variable.as_bytes());
            let word = word.into();
            for member in members.map_err(|error| HostSelectionError::Group { word, error })? {
                matcher.add_exact(&member);
            }
            return Ok(matcher);
        }
        matcher.add_exact(word.as_bytes());
        let names = expand_host_ranges(word.as_bytes())
            .map_err(|error| HostSelectionError::Range { word: word.into(), error })?;
        for name in names {
            let is_address = Host::parse(&name).is_ok_and(|host| host.name.contains(':'));
            if is_address || !Pattern(name.clone().into()).is_wild() {
                matcher.add_exact(&name);
                continue;
            }
            let mut parts = name.rsplitn(2, |&byte| byte == b'@');
            let mut part = || Pattern(parts.next()?.into()).components().pop();
            if let (Some(name), login) = (part(), part()) {
                matcher.wild.push((login, name));
            }
        }
        Ok(matcher)
    }

    fn add_exact(&mut self, word: &[u8]) {
        self.exact.extend(Host::parse(word).ok().map(|host| (host.login, host.name)));
    }

    /// A word without a login stands for the host under any.
    fn matches(&self, host: &Host) -> bool {
        let is_exact = |login| self.exact.contains(&(login, host.name.clone()));
        let has_login = |wanted: &Component| {
            host.login.as_ref().is_some_and(|login| wanted.matches_with_dot(login.as_bytes()))
        };
        is_exact(None)
            || is_exact(host.login.clone())
            || self.wild.iter().any(|(login, name)| {
                name.matches_with_dot(host.name.as_bytes()) && login.as_ref().is_none_or(has_login)
            })
    }

    fn concerns(&self, job: &Job) -> bool {
        match &job.recipients {
            Recipients::Hosts(hosts) => hosts.iter().any(|host| self.matches(host)),
            Recipients::Stamp(stamp) => self.word == *stamp,
        }
    }
}

/// What `-m` picks, less what `--skip` does.
pub struct HostSelection {
    /// Absent without `-m`, when all hosts are picked.
    only: Option<Vec<HostMatcher>>,
    skipped: Vec<HostMatcher>,
}

impl HostSelection {
    pub fn new(
        only: &[String],
        skipped: &[String],
        distfile: &mut Distfile,
    ) -> Result<Self, HostSelectionError> {
        let mut matchers = |lists: &[String]| {
            let mut all = Vec::new();
            for list in lists {
                let names_a_stamp = distfile.jobs.iter().any(|job| {
                    matches!(&job.recipients, Recipients::Stamp(stamp) if **stamp == *list.as_bytes())
                });
                if names_a_stamp {
                    let (exact, wild) = Default::default();
                    all.push(HostMatcher { word: list[..].into(), exact, wild });
                    continue;
                }
                for word in split_host_list(list) {
                    all.push(HostMatcher::new(word.trim(), distfile)?);
                }
            }
            Ok(all)
        };
        let only = if only.is_empty() { None } else { Some(matchers(only)?) };
        Ok(Self { only, skipped: matchers(skipped)? })
    }

    /// The words of `-m` that name no host of these jobs.
    pub fn idle_picks(&self, jobs: &[Job]) -> Vec<Bytes> {
        idle(self.only.as_deref().unwrap_or_default(), jobs)
    }

    /// The same for `--skip`.
    pub fn idle_skips(&self, jobs: &[Job]) -> Vec<Bytes> {
        idle(&self.skipped, jobs)
    }

    pub fn narrow(&self, jobs: &mut Vec<Job>) {
        let keeps = |test: &dyn Fn(&HostMatcher) -> bool| {
            self.only.as_ref().is_none_or(|only| only.iter().any(test))
                && !self.skipped.iter().any(test)
        };
        jobs.retain_mut(|job| match &mut job.recipients {
            Recipients::Hosts(hosts) => {
                hosts.retain(|host| keeps(&|matcher| matcher.matches(host)));
                true
            }
            Recipients::Stamp(stamp) => keeps(&|matcher| matcher.word == *stamp),
        });
    }
}

fn idle(matchers: &[HostMatcher], jobs: &[Job]) -> Vec<Bytes> {
    let is_idle = |matcher: &&HostMatcher| !jobs.iter().any(|job| matcher.concerns(job));
    matchers.iter().filter(is_idle).map(|matcher| matcher.word.clone()).collect()
}
