//! Sends changes to a server and hears what became of each. Push and two-way both send this way.
//!
//! A change may take a shortcut: a delta, or a file that the host has under another name. If the
//! host's bytes do not add up to the file, the change is sent once more, whole.

use crate::job::{Notice, Timing};
use crate::model::{ChangeId, Op, Outcome};
use crate::protocol::framed::{Link, Packer, Reply, Request, RuleError, Sender, out_of_turn};
use crate::report::Counters;
use std::io;

/// What a change has to do with a second attempt.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ChangeRole {
    Plain,
    Shortcut,
    /// A hard link, which must not be tried before its file has had its second attempt.
    Link,
    /// The time of a directory, which a second attempt moves again.
    Touch,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Attempt {
    WithShortcuts,
    Whole,
}

pub type OpPacker<'a> = Packer<'a, Op, Request>;

pub struct Transfer<'a> {
    pub link: &'a mut Link,
    pub counters: Option<&'a Counters>,
    pub timing: Timing,
    /// Changes are numbered from 0 up to this.
    pub count: usize,
    /// Gets every notice, and each change's outcome at most once in an exchange.
    pub hear: &'a mut dyn FnMut(Notice) -> io::Result<()>,
}

impl Transfer<'_> {
    /// Sends `changes`, whose operations and contents `pack` supplies.
    pub fn send(
        &mut self,
        changes: &[u32],
        role: impl Fn(u32) -> ChangeRole,
        mut pack: impl FnMut(&[u32], Attempt, &mut OpPacker<'_>) -> io::Result<()> + Send,
    ) -> Result<(), RuleError> {
        let has_shortcuts = changes.iter().any(|at| role(*at) == ChangeRole::Shortcut);
        let (links, first): (Vec<u32>, Vec<u32>) =
            changes.iter().partition(|at| has_shortcuts && role(**at) == ChangeRole::Link);
        let counters = self.counters;
        let mut send = |sender: &mut Sender, chosen: &[u32], attempt| {
            let mut packer = Packer::new(sender, Request::Apply, counters);
            pack(chosen, attempt, &mut packer)?;
            packer.flush()
        };
        let may_repeat = |at| role(at) == ChangeRole::Shortcut;
        let mut again = self
            .exchange(&first, may_repeat, |sender| send(sender, &first, Attempt::WithShortcuts))?;
        again.extend(links);
        if again.is_empty() {
            return Ok(());
        }
        if self.timing == Timing::AsReady {
            again.extend(first.iter().filter(|at| role(**at) == ChangeRole::Touch));
        }
        self.exchange(&again, |_| false, |sender| send(sender, &again, Attempt::Whole)).map(drop)
    }

    /// Sends a request that concludes changes which were sent before.
    pub fn request(&mut self, request: &Request) -> Result<(), RuleError> {
        self.exchange(&[], |_| false, |sender| sender.send(request)).map(drop)
    }

    /// Returns the changes whose shortcuts failed.
    fn exchange(
        &mut self,
        chosen: &[u32],
        may_repeat: impl Fn(u32) -> bool,
        send: impl FnOnce(&mut Sender) -> io::Result<()> + Send,
    ) -> Result<Vec<u32>, RuleError> {
        // An atomic rule's outcomes come when it is prepared or confirmed, and not as it is sent.
        let mut awaited = vec![self.timing == Timing::Atomic; self.count];
        for at in chosen {
            awaited[*at as usize] = true;
        }
        let mut stale = Vec::new();
        self.link.exchange(send, |reply, _| {
            let Reply::Notices(notices) = reply else { return Err(out_of_turn()) };
            for notice in notices {
                if let Notice::Outcome(ChangeId(at), outcome) = &notice {
                    *awaited
                        .get_mut(*at as usize)
                        .filter(|awaited| **awaited)
                        .ok_or_else(out_of_turn)? = false;
                    if *outcome == Outcome::Stale && may_repeat(*at) {
                        stale.push(*at);
                        continue;
                    }
                }
                (self.hear)(notice)?;
            }
            Ok(())
        })?;
        if self.timing == Timing::AsReady && awaited.contains(&true) {
            return Err(
                io::Error::other("the server did not say what became of every change").into()
            );
        }
        stale.sort_unstable();
        Ok(stale)
    }
}
