//! Where a host's sources land in its folder.

use super::survey::HostSource;
use crate::content::key_of;
use crate::job::{Flag, Host, Job, Landing, Origin, Root, RuleKey, SourceKind, Target};
use crate::model::{Bytes, RelPath, join};
use crate::protocol::framed::RuleError;

/// The rule as a push of these sources to `DIRECTORY/HOST/`, with a target for each.
pub fn local_job(rule: &Job, host: &Host, sources: &[HostSource<'_>]) -> Result<Job, RuleError> {
    let folder = RelPath::new(host.name.as_bytes()).map_err(RuleError::refused)?;
    // The matches of one wildcard are next to each other.
    let by_target = sources.chunk_by(|a, b| std::ptr::eq(a.target, b.target));
    let landed = by_target
        .flat_map(|matches| matches.iter().map(|source| land(source, &folder, matches.len() == 1)));
    let job = Job {
        // Each host owes commands of its own, although all are run by this machine.
        key: RuleKey(key_of(&(rule.key.0, &host.name))),
        targets: landed.collect::<Result<_, _>>()?,
        ..rule.without_sources(host)
    };
    if job.any(Flag::Atomic) && job.passes().len() > 1 {
        return Err(RuleError::refused("the destinations of an atomic rule must not overlap"));
    }
    Ok(job)
}

fn land(
    source: &HostSource<'_>,
    folder: &RelPath,
    is_only_match: bool,
) -> Result<Target, RuleError> {
    let Target { destination, landing, preview, root: Root { options, only, .. }, kind, .. } =
        source.target;
    let becomes_folder = *landing == Landing::Renamed && is_only_match && source.top.is_dir();
    let landing = if becomes_folder { Landing::Renamed } else { Landing::Named };
    let name = &source.name;
    let landed = Target::new(name.clone(), name.clone(), Some(".".into()), landing, *options)
        .map_err(RuleError::refused)?;
    if landed.root.rest.is_empty() && source.top.state().is_some_and(|top| !top.kind.is_dir()) {
        return Err(RuleError::Refused(format!("{name}: not a directory")));
    }
    let dir = destination.clone().unwrap_or_default();
    let root = Root::within(&dir, folder.join(&landed.root.rest), name.clone(), *options);
    let origin = match (kind, landed.landing) {
        (SourceKind::OnHost { pattern, .. }, Landing::Renamed) if pattern.is_wild() => {
            Origin::LoneDirectory
        }
        _ => Origin::Named,
    };
    let destination = Some(Bytes::from(join(&dir, folder)));
    Ok(Target {
        destination,
        origin,
        preview: *preview,
        root: Root { only: only.clone(), ..root },
        ..landed
    })
}
