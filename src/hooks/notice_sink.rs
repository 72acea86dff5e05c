//! Where the notices of the work on a host go.

use crate::fs::ResolvedPath;
use crate::job::Notice;
use crate::model::Outcome;
use crate::report::{ChangeKind, RuleLog};

/// Where notices go.
pub trait NoticeSink {
    fn notify(&mut self, notice: Notice);
    /// Sends what has been told on its way.
    fn flush(&mut self) {}
    /// For the host's own log: what became of a path.
    fn record(&mut self, _: &ResolvedPath, _: ChangeKind<'_>, _: &Outcome) {}
}

impl NoticeSink for &RuleLog<'_> {
    fn notify(&mut self, notice: Notice) {
        self.pass_on(&notice);
    }
}

impl NoticeSink for Vec<Notice> {
    fn notify(&mut self, notice: Notice) {
        self.push(notice);
    }
}
