//! Keeps the answers of `ssh -G` from one run to the next.
//!
//! Starting ssh for each host is about half of the client's work when little has changed. An answer
//! is used again only under the same `ssh_fingerprint`, which takes one ssh for all hosts. It is
//! stored only if the fingerprint was the same before and after it was given.

use super::ssh_config::{SSH, SshConfig, WaitLimits, output_of_g};
use super::ssh_fingerprint::fingerprint;
use crate::job::Stream;
use crate::model::{Bytes, lock};
use crate::state::ssh_answers::{self, Fingerprint, SshAnswer};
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
    Checked {
        fingerprint: Fingerprint,
        at: Instant,
        /// What ssh has said since then.
        unsaved: Vec<SshAnswer>,
    },
}

impl CacheState {
    fn check(&mut self, arguments: &[Bytes], limits: &WaitLimits) {
        let (at, now) = (Instant::now(), fingerprint(arguments, limits));
        if let Self::Checked { unsaved, .. } = self {
            unsaved.retain(|answer| Some(answer.fingerprint) == now);
            ssh_answers::save(unsaved);
        }
        *self = now.map_or(Self::Off, |fingerprint| Self::Checked {
            fingerprint,
            at,
            unsaved: Vec::new(),
        });
    }
}

impl SshConfigCache {
    /// For a few hosts, the fingerprint would cost about as much as it saves.
    pub fn for_hosts(count: usize) -> Self {
        const FEWEST: usize = 4;
        let is_worthwhile = count >= FEWEST && ssh_answers::are_private();
        Self(Mutex::new(if is_worthwhile { CacheState::Unchecked } else { CacheState::Off }))
    }

    fn fingerprint(&self, arguments: &[Bytes], limits: &WaitLimits) -> Option<Fingerprint> {
        let mut state = lock(&self.0);
        match &*state {
            CacheState::Off => {}
            CacheState::Checked { at, .. } if at.elapsed() < GOOD_FOR => {}
            CacheState::Checked { .. } | CacheState::Unchecked => state.check(arguments, limits),
        }
        match *state {
            CacheState::Checked { fingerprint, .. } => Some(fingerprint),
            CacheState::Off | CacheState::Unchecked => None,
        }
    }

    /// What `SshConfig::read` gives for the `ssh` in the path.
    pub fn read(&self, arguments: Vec<Bytes>, limits: &WaitLimits) -> io::Result<SshConfig> {
        let fingerprint = self.fingerprint(&arguments, limits);
        if let Some(text) = fingerprint.and_then(|now| ssh_answers::load(now, &arguments)) {
            return Ok(SshConfig::parse(&text));
        }
        let output = output_of_g(Path::new(SSH), &arguments, Stream::Out, limits)?;
        if let (Some(fingerprint), Some(text), CacheState::Checked { unsaved, .. }) =
            (fingerprint, output.complete(), &mut *lock(&self.0))
        {
            unsaved.push(SshAnswer { fingerprint, arguments, text: text.into() });
        }
        Ok(SshConfig::parse(&output.text))
    }

    /// Stores the answers that are still to be stored.
    pub fn close(&self, limits: &WaitLimits) {
        let mut state = lock(&self.0);
        if let CacheState::Checked { unsaved, .. } = &*state
            && let Some(arguments) = unsaved.first().map(|answer| answer.arguments.clone())
        {
            state.check(&arguments, limits);
        }
    }
}
