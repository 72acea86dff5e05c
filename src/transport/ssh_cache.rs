//! Keeps the answers of `ssh -G` from one run to the next.
//!
//! Starting ssh for each host is about half of the client's work when little has changed. An answer
//! is used again only under the same `ssh_fingerprint`, which takes one ssh for all hosts.

use super::ssh_config::{SSH, SshConfig, WaitLimits};
use super::ssh_fingerprint::fingerprinted_answer;
use crate::model::{Bytes, lock};
use crate::state::ssh_answers::{self, Fingerprint};
use std::io;
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// After this long the fingerprint is taken again, so that a long run follows an edit.
const GOOD_FOR: Duration = Duration::from_secs(2);

/// The default keeps nothing, and always asks ssh.
#[derive(Default)]
pub struct SshConfigCache(Mutex<CacheState>);

#[derive(Default)]
enum CacheState {
    #[default]
    Off,
    Unchecked,
    Checked(Fingerprint, Instant),
}

impl SshConfigCache {
    /// For a few hosts, the fingerprint would cost about as much as it saves.
    pub fn for_hosts(count: usize) -> Self {
        const FEWEST: usize = 4;
        let is_worthwhile = count >= FEWEST && ssh_answers::are_private();
        Self(Mutex::new(if is_worthwhile { CacheState::Unchecked } else { CacheState::Off }))
    }

    /// One host takes it while the others wait.
    fn fingerprint(&self, arguments: &[Bytes], limits: &WaitLimits) -> Option<Fingerprint> {
        let mut state = lock(&self.0);
        match *state {
            CacheState::Off => return None,
            CacheState::Checked(fingerprint, at) if at.elapsed() < GOOD_FOR => {
                return Some(fingerprint);
            }
            CacheState::Checked(..) | CacheState::Unchecked => {}
        }
        let now = fingerprinted_answer(arguments, limits).map(|answer| answer.fingerprint);
        *state = now.map_or(CacheState::Off, |now| CacheState::Checked(now, Instant::now()));
        now
    }

    fn answer(&self, arguments: &[Bytes], limits: &WaitLimits) -> Option<Bytes> {
        let before = self.fingerprint(arguments, limits)?;
        ssh_answers::load(before, arguments).or_else(|| {
            let answer = fingerprinted_answer(arguments, limits)?;
            // Its own fingerprint is from after ssh read the files, and so may be of later versions.
            if answer.fingerprint == before {
                ssh_answers::save(&answer);
            }
            Some(answer.text)
        })
    }

    /// What `SshConfig::read` gives for the `ssh` in the path.
    pub fn read(&self, arguments: &[Bytes], limits: &WaitLimits) -> io::Result<SshConfig> {
        match self.answer(arguments, limits) {
            Some(text) => Ok(SshConfig::from(text)),
            None => SshConfig::read(Path::new(SSH), arguments, limits),
        }
    }
}
