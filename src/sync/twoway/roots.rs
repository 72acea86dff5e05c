//! A distfile's two-way rule as each side's server is told of it, and as baselines name it.

use super::baseline::BaselineStore;
use crate::fs::machine;
use crate::job::{Flag, Host, Job, NfsCheck, Root, Target};
use crate::model::{Bytes, RelPath, Side, cause, tidy};
use crate::protocol::framed::{Link, RuleError};

/// How a baseline names a side. The path is taken as it is written: if it were resolved, a root
/// that is not mounted would get another baseline and pass the brakes.
pub fn side_name(host: Option<&Host>, root: &Root) -> Bytes {
    let name = root.name(&RelPath::ROOT);
    let host = host.map(ToString::to_string).unwrap_or_default();
    [host.as_bytes(), b":", &tidy(name.strip_prefix(b"~/").unwrap_or(&name))].concat().into()
}

pub(super) fn begin_here(link: &mut Link, job: &Job, roots: &[Root]) -> Result<(), RuleError> {
    link.begin_rule(&Job { exceptions: job.exceptions.clone(), ..Job::default() }, roots)
}

pub(super) fn store(host: &Host, local: &Root, remote: &Root) -> BaselineStore {
    BaselineStore::new([side_name(None, local), side_name(Some(host), remote)])
}

/// The roots of each side.
pub(super) fn roots(targets: &[Target], host: &Host) -> Result<[Vec<Root>; 2], RuleError> {
    let mut roots = [Vec::new(), Vec::new()];
    for root in targets.iter().map(|target| &target.root) {
        let options = root.options.durable();
        let path =
            machine::absolute(&root.source).map_err(|error| RuleError::Refused(cause(&error)))?;
        let local = options.without(Flag::ChkNfs).without(Flag::ChkReadOnly);
        let slash: &[u8] = match root.source.rsplit(|byte| *byte == b'/').next() {
            Some(b"" | b"." | b"..") => b"/",
            _ => b"",
        };
        roots[Side::Here].push(Root {
            only: root.only.clone(),
            ..Root::at(&[&path[..], slash].concat(), root.source.clone(), local)
        });
        let options =
            if host.nfs == NfsCheck::Off { options.without(Flag::ChkNfs) } else { options };
        roots[Side::There].push(Root { options, ..root.clone() });
    }
    Ok(roots)
}
