//! Gathering (`<-`): a push whose sources are on the host, and whose peer is the client's own server.
//!
//! `survey` asks the host what it has, and believes no more of that than it must. `folder` settles
//! where each source lands. From there on it is a push like any other, with the same plan, brakes
//! and commands.
//!
//! The host is not trusted. Every root on this side lies beneath the host's folder, with only the
//! directory above that folder as its base, so no link is followed there that a host has made.

mod folder;
mod survey;

use crate::job::{Flag, Job};
use crate::model::{Bytes, cause};
use crate::protocol::framed::{Link, RuleError};
use crate::sync::push::{HostFiles, LazySources, Push, SharedScans, Source, Sources};
use crate::transport::{Dialer, Peer};
use std::io::ErrorKind;

/// Surveys the host at the other end of `link`, and gives `work` the push that gathers from it.
/// `rule` has the rule as the distfile does; its sources are not used.
pub fn gather<T>(
    rule: Push<'_>,
    link: &mut Link,
    dialer: &Dialer,
    work: impl FnOnce(Push<'_>, &mut Peer) -> Result<T, RuleError>,
) -> Result<T, RuleError> {
    let found = survey::survey(link, rule.job, rule.host)?;
    let job = folder::local_job(rule.job, rule.host, &found)?;
    let (mut all, mut roots, mut devices) = (Vec::new(), Vec::new(), Vec::new());
    for (source, target) in found.into_iter().zip(&job.targets) {
        roots.push(source.id);
        devices.extend(source.devices.iter().map(|path| target.root.source_name(path)));
        all.push(Source::listed(&target.root, source.top, source.listings));
    }
    let mut sources = Sources::new(&job, all, SharedScans::for_rule(&job));
    for device in devices {
        sources.warn(device, "a device is never gathered");
    }
    let sources = LazySources::from(sources);
    let files = HostFiles::new(link, sources.get(&job, rule.cancel), roots);
    make_directories(&job)?;
    let mut own = dialer.connect_here().map_err(RuleError::refused)?;
    let result = work(
        Push { job: &job, sources: &sources, remote: Some(&files), sent: None, ..rule },
        &mut own.peer,
    );
    own.close(rule.log.host);
    result
}

/// The directories that hold the hosts' folders belong to no host. A server that made one would
/// take it away again if its own files failed, while another host's were about to go there.
fn make_directories(job: &Job) -> Result<(), RuleError> {
    let changed = job.targets.iter().filter(|target| !target.root.options.has(Flag::Verify));
    let mut dirs: Vec<&Bytes> = changed.map(|target| &target.root.base).collect();
    dirs.dedup();
    for dir in dirs {
        std::fs::create_dir_all(dir.as_path()).map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists => RuleError::Refused(format!("{dir}: not a directory")),
            _ => RuleError::Refused(format!("{dir}: {}", cause(&error))),
        })?;
    }
    Ok(())
}
