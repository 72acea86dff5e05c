//! Narrows jobs to the names on the command line.

use super::glob;
use crate::job::{
    Direction, Flag, Hook, HookKind, Host, Job, LayerSharing, PathSet, Pattern, Recipients,
    SourceKind, Target,
};
use crate::model::{Bytes, RelPath, join, tidy};
use std::collections::HashSet;

/// Where `name` lies beneath `source`, if it does.
fn beneath(source: &[u8], name: &[u8]) -> Option<RelPath> {
    let (source, name) = (tidy(source), tidy(name));
    let rest = name
        .strip_prefix(&source[..])
        .filter(|_| source.starts_with(b"/") == name.starts_with(b"/"))?;
    let is_whole_name = rest.is_empty() || matches!(&source[..], b"" | b"/");
    RelPath::new(if is_whole_name { rest } else { rest.strip_prefix(b"/")? }).ok()
}

/// A name from the command line, found in one target.
struct NamedPath {
    path: RelPath,
    /// The client's name for it.
    local: Bytes,
    /// The host in whose own layer it lies.
    only_for: Option<String>,
}

fn locate(job: &Job, target: &Target, name: &[u8]) -> Option<NamedPath> {
    let within = |local: &Bytes, written: &Bytes, only_for: Option<&Host>| {
        let path = beneath(local, name).or_else(|| beneath(written, name))?;
        Some(NamedPath {
            local: join(local, &path).into(),
            path,
            only_for: only_for.map(|host| host.name.clone()),
        })
    };
    let Some(layers) = target.layers() else {
        return within(&target.root.source, &target.written, None);
    };
    layers.list.iter().rev().find_map(|layer| match layer.sharing {
        LayerSharing::PerHost => job.hosts().iter().find_map(|host| {
            let layer = layer.for_host(&host.name);
            within(&layer.local, &layer.written, Some(host))
        }),
        _ => within(&layer.local, &layer.written, None),
    })
}

/// A `special` or `prespecial` whose names are none of the rule's files, and so are probably mistyped.
#[derive(Debug, thiserror::Error)]
#[error("the {} for {} names nothing in its rule's sources, and will not run", .kind.keyword(), Bytes::from(.names.join(&b' ')))]
pub struct IdleCommand {
    kind: HookKind,
    /// The first few.
    names: Vec<Bytes>,
}

pub fn idle_commands(job: &Job) -> Vec<IdleCommand> {
    let mut idle: Vec<_> = (0..job.hooks.len()).collect();
    if job.any(Flag::Layers) && !job.hosts().is_empty() {
        for host in job.hosts() {
            if !idle.is_empty() {
                let job = job.layered_for(host);
                idle.retain(|at| is_idle(&job, &job.hooks[*at]));
            }
        }
    } else {
        // What the hosts of a gathering rule have is not known yet.
        idle.retain(|at| {
            job.direction == Direction::ToHosts
                && !job.any(Flag::Layers)
                && is_idle(job, &job.hooks[*at])
        });
    }
    let described = |Hook { kind, names, .. }: &Hook| IdleCommand {
        kind: *kind,
        names: names.iter().flatten().take(3).map(Pattern::plain).collect(),
    };
    idle.into_iter().map(|at| described(&job.hooks[at])).collect()
}

fn is_idle(job: &Job, hook: &Hook) -> bool {
    // A two-way rule may yet bring the file from a host.
    let may_come = |target: &Target| target.root.options.has(Flag::TwoWay);
    let names_a_file = |kind: HookKind, pattern: &Pattern| {
        let found = glob::matches(pattern).unwrap_or_default();
        let set = PathSet::new(std::slice::from_ref(pattern));
        let mut sources = job.targets.iter().flat_map(|target| {
            target.source_names().into_iter().map(move |source| (target, tidy(source)))
        });
        sources.any(|(target, source)| {
            found.iter().any(|found| beneath(&source, &found.local).is_some())
                || may_come(target) && (set.leads_on(&source) || source.is_empty())
                || if kind == HookKind::Prespecial {
                    set.covers(&source)
                } else {
                    set.holds(&source)
                }
        })
    };
    let names =
        hook.names.as_deref().filter(|_| hook.kind != HookKind::Cmdspecial).unwrap_or_default();
    !names.is_empty() && !names.iter().any(|name| names_a_file(hook.kind, name))
}

/// A name on the command line that selects nothing.
#[derive(Debug, thiserror::Error)]
pub enum SelectionError {
    #[error("{name} is neither a label, nor a source in the distfile, nor a file beneath one")]
    NotInDistfile { name: Bytes },
    #[error(
        "{name} is neither a label, nor a source in the labelled rules, nor a file beneath one"
    )]
    NotInLabelledRules { name: Bytes },
}

/// Each name is a label, else a source, else a path beneath a source. Labels pick rules, and the
/// others pick files within them.
pub fn only_names(jobs: &mut Vec<Job>, names: &[Bytes]) -> Result<(), SelectionError> {
    let is_label = |name: &&Bytes| jobs.iter().any(|job| job.label.as_ref() == Some(name));
    let (labels, files): (Vec<&Bytes>, Vec<&Bytes>) = names.iter().partition(is_label);
    jobs.retain(|job| {
        labels.is_empty() || job.label.as_ref().is_some_and(|label| labels.contains(&label))
    });
    if files.is_empty() {
        return Ok(());
    }
    let mut picked: Vec<Vec<Vec<NamedPath>>> =
        jobs.iter().map(|job| job.targets.iter().map(|_| Vec::new()).collect()).collect();
    for name in files {
        let targets =
            jobs.iter().flat_map(|job| job.targets.iter().map(move |target| (job, target)));
        let mut hits: Vec<_> = targets
            .zip(picked.iter_mut().flatten())
            .filter_map(|((job, target), picked)| {
                Some((locate(job, target, name)?, target, picked))
            })
            .collect();
        if hits.iter().any(|(named, ..)| named.path.is_empty()) {
            hits.retain(|(named, ..)| named.path.is_empty());
        }
        // What is gone here may be just what is to be removed there.
        hits.retain(|(named, target, _)| {
            let may_be_gone = named.path.is_empty()
                || matches!(target.kind, SourceKind::OnHost { .. })
                || [Flag::Remove, Flag::TwoWay]
                    .into_iter()
                    .any(|flag| target.root.options.has(flag));
            may_be_gone || named.local.as_path().symlink_metadata().is_ok()
        });
        if hits.is_empty() {
            let name = name.clone();
            return Err(if labels.is_empty() {
                SelectionError::NotInDistfile { name }
            } else {
                SelectionError::NotInLabelledRules { name }
            });
        }
        for (named, _, picked) in hits {
            picked.push(named);
        }
    }
    for (job, picked) in jobs.iter_mut().zip(picked) {
        narrow(job, picked);
    }
    jobs.retain(|job| !job.targets.is_empty());
    Ok(())
}

/// Keeps the paths that are picked in each target. If they all lie in hosts' own layers, they are
/// no concern of the other hosts.
fn narrow(job: &mut Job, picked: Vec<Vec<NamedPath>>) {
    let owners: Option<HashSet<_>> =
        picked.iter().flatten().map(|named| named.only_for.as_ref()).collect();
    if let (Some(owners), Recipients::Hosts(hosts)) = (owners, &mut job.recipients) {
        hosts.retain(|host| owners.contains(&host.name));
    }
    job.wild_sources.clear();
    for (mut target, only) in std::mem::take(&mut job.targets).into_iter().zip(picked) {
        if only.is_empty() {
            continue;
        }
        // An empty path is the whole source.
        if !only.iter().any(|named| named.path.is_empty()) {
            target.root.only.push(only.iter().map(|named| Pattern::exact(&named.path)).collect());
        }
        job.targets.push(target);
    }
}
