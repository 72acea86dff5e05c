//! Narrows jobs to the hosts and names on the command line.

use crate::job::{Audience, Flag, Job, Pattern, Target};
use crate::tree::{Bytes, RelPath, tidy};

/// Keeps only these hosts. Returns the words that name none.
pub fn only_hosts<'a>(jobs: &mut Vec<Job>, words: &'a [String]) -> Vec<&'a String> {
    if words.is_empty() {
        return Vec::new();
    }
    jobs.retain_mut(|job| match &mut job.audience {
        Audience::Hosts(hosts) => {
            hosts.retain(|host| words.iter().any(|word| host.answers_to(word)));
            true
        }
        Audience::Stamp(stamp) => words.iter().any(|word| word.as_bytes() == &stamp[..]),
    });
    let is_named = |word: &String, job: &Job| match &job.audience {
        Audience::Hosts(hosts) => hosts.iter().any(|host| host.answers_to(word)),
        Audience::Stamp(stamp) => word.as_bytes() == &stamp[..],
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

/// Each name is a label, else a source, else a path beneath a source. Labels pick rules, and the
/// others pick files within them.
pub fn only_names(jobs: &mut Vec<Job>, names: &[Bytes]) -> Result<(), String> {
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
            let rules = if labels.is_empty() { "the distfile" } else { "the labelled rules" };
            return Err(format!(
                "{name} is neither a label, nor a source in {rules}, nor a file beneath one"
            ));
        }
        hits.into_iter().for_each(|(path, _, picked)| picked.push(Pattern::exact(&path)));
    }
    for (job, picked) in jobs.iter_mut().zip(picked) {
        let narrowed = |(mut target, only): (Target, Vec<Pattern>)| {
            let is_picked = !only.is_empty();
            target.root.only.extend((!only.iter().any(|path| path.0.is_empty())).then_some(only));
            is_picked.then_some(target)
        };
        job.targets =
            std::mem::take(&mut job.targets).into_iter().zip(picked).filter_map(narrowed).collect();
    }
    jobs.retain(|job| !job.targets.is_empty());
    Ok(())
}
