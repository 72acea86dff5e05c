//! Sends replies, with the notices that have gathered before them.

use super::log::ServerLog;
use crate::content::codec;
use crate::content::v1::V1;
use crate::fs::ResolvedPath;
use crate::hooks::NoticeSink;
use crate::job::Notice;
use crate::model::Outcome;
use crate::protocol::framed::{Features, Reply, Sender, in_batches};
use crate::report::ChangeKind;
use std::io;

/// The way back to the client, by way of the host's log.
pub struct Replies {
    pub sender: Sender,
    pub record: ServerLog,
    pub notices: Vec<Notice>,
    /// The first failure to write. It ends the session once the request in hand is done.
    pub broken: Option<io::Error>,
    pub features: Features,
}

impl NoticeSink for Replies {
    fn notify(&mut self, notice: Notice) {
        if matches!(notice, Notice::FoundInstead(..)) && !self.features.has(Features::HOSTS) {
            return;
        }
        let logged = self.record.notice(&notice);
        self.notices.push(notice);
        self.notices.extend(logged);
        if self.notices.len() >= 512 {
            self.flush();
        }
    }

    fn flush(&mut self) {
        let notices = std::mem::take(&mut self.notices);
        if !notices.is_empty() && self.broken.is_none() {
            let encoded_len = |notice: &Notice| match notice {
                Notice::Outcome(_, Outcome::Done) => 8,
                other => codec::to_bytes(&V1(other)).len(),
            };
            self.broken = in_batches(&mut self.sender, notices, encoded_len, Reply::Notices).err();
        }
    }

    fn record(&mut self, at: &ResolvedPath, change_kind: ChangeKind<'_>, outcome: &Outcome) {
        self.notices.extend(self.record.outcome(at, change_kind, outcome));
    }
}

impl Replies {
    pub fn send(&mut self, reply: &Reply) -> io::Result<()> {
        self.flush();
        self.broken.take().map_or_else(|| self.sender.send(reply), Err)
    }
}
