//! Narrows jobs to the hosts and names on the command line.

use super::glob;
use crate::job::{Flag, Hook, HookKind, Job, PathSet, Pattern, Recipients, Target};
use crate::model::{Bytes, RelPath, tidy};

/// Keeps only these hosts. Returns the words that name none.
pub fn only_hosts<'a>(jobs: &mut Vec<Job>, words: &'a [String]) -> Vec<&'a String> {
    if words.is_empty() {
        return Vec::new();
    }
    jobs.retain_mut(|job| match &mut job.recipients {
        Recipients::Hosts(hosts) => {
            hosts.retain(|host| words.iter().any(|word| host.answers_to(word)));
            true
        }
        Recipients::Stamp(stamp) => words.iter().any(|word| word.as_bytes() == &stamp[..]),
    });
    let is_named = |word: &String, job: &Job| match &job.recipients {
        Recipients::Hosts(hosts) => hosts.iter().any(|host| host.answers_to(word)),
        Recipients::Stamp(stamp) => word.as_bytes() == &stamp[..],
    };
    words.iter().filter(|word| !jobs.iter().any(|job| is_named(word, job))).collect()
}

/// Where `name` lies beneath the target's source, if it does.
fn beneath(target: &Target, name: &[u8]) -> Option<RelPath> {
    let name = tidy(name);
    [&target.root.source, &target.written].into_iter().find_map(|source| {
        let source = tidy(source);
        let rest = name
            .strip_prefix(&source[..])
            .filter(|_| source.starts_with(b"/") == name.starts_with(b"/"))?;
        let is_whole_name = rest.is_empty() || matches!(&source[..], b"" | b"/");
        RelPath::new(if is_whole_name { rest } else { rest.strip_prefix(b"/")? }).ok()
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
    // A two-way rule may yet bring the file from a host.
    let may_come = |target: &Target| target.root.options.has(Flag::TwoWay);
    let names_a_file = |kind: HookKind, pattern: &Pattern| {
        let found = glob::matches(pattern).unwrap_or_default();
        let set = PathSet::new(std::slice::from_ref(pattern));
        job.targets.iter().any(|target| {
            let source = tidy(&target.root.source);
            found.iter().any(|found| beneath(target, &found.local).is_some())
                || may_come(target) && (set.leads_on(&source) || source.is_empty())
                || if kind == HookKind::Prespecial {
                    set.covers(&source)
                } else {
                    set.holds(&source)
                }
        })
    };
    let idle = |hook: &Hook| {
        let names = hook.names.as_ref().filter(|_| hook.kind != HookKind::Cmdspecial)?;
        let shown: Vec<_> = names.iter().take(3).map(|name| name.plain()).collect();
        let is_idle = !names.is_empty() && !names.iter().any(|name| names_a_file(hook.kind, name));
        is_idle.then_some(IdleCommand { kind: hook.kind, names: shown })
    };
    job.hooks.iter().filter_map(idle).collect()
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
    let mut picked: Vec<Vec<Vec<Pattern>>> =
        jobs.iter().map(|job| vec![Vec::new(); job.targets.len()]).collect();
    for name in files {
        let targets = jobs.iter().flat_map(|job| &job.targets).zip(picked.iter_mut().flatten());
        let mut hits: Vec<_> = targets
            .filter_map(|(target, picked)| Some((beneath(target, name)?, target, picked)))
            .collect();
        if hits.iter().any(|(path, ..)| path.is_empty()) {
            hits.retain(|(path, ..)| path.is_empty());
        }
        // What is gone here may be just what is to be removed there.
        hits.retain(|(path, target, _)| {
            let may_be_gone = path.is_empty()
                || [Flag::Remove, Flag::TwoWay]
                    .into_iter()
                    .any(|flag| target.root.options.has(flag));
            may_be_gone || target.root.source_name(path).as_path().symlink_metadata().is_ok()
        });
        if hits.is_empty() {
            let name = name.clone();
            return Err(if labels.is_empty() {
                SelectionError::NotInDistfile { name }
            } else {
                SelectionError::NotInLabelledRules { name }
            });
        }
        for (path, _, picked) in hits {
            picked.push(Pattern::exact(&path));
        }
    }
    for (job, picked) in jobs.iter_mut().zip(picked) {
        job.wild_sources.clear();
        for (mut target, only) in std::mem::take(&mut job.targets).into_iter().zip(picked) {
            if only.is_empty() {
                continue;
            }
            // An empty path is the whole source.
            if !only.iter().any(|path| path.0.is_empty()) {
                target.root.only.push(only);
            }
            job.targets.push(target);
        }
    }
    jobs.retain(|job| !job.targets.is_empty());
    Ok(())
}
