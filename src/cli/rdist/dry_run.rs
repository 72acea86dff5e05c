//! The output of `rdist -n`.

use crate::job::{Direction, Flag, Host, Job, Recipients, SourceKind, Target};
use crate::model::{Bytes, join};

/// What `-n` prints: each host's rules together, in the order in which the hosts first appear.
pub fn describe(jobs: &[Job]) -> String {
    let (mut sections, mut index) = (Vec::<String>::new(), std::collections::HashMap::new());
    let mut add = |name: String, text: &str| {
        let at = *index.entry(name).or_insert(sections.len());
        sections.resize(sections.len().max(at + 1), String::new());
        sections[at].push_str(text);
    };
    for job in jobs {
        match &job.recipients {
            Recipients::Hosts(hosts) => {
                let lines = |host| {
                    job.targets
                        .iter()
                        .map(|target| describe_target(target, host))
                        .collect::<String>()
                };
                let is_same_for_all = job.direction == Direction::ToHosts && !job.any(Flag::Layers);
                let common = hosts.first().filter(|_| is_same_for_all).map(lines);
                for host in hosts {
                    let lines = common.clone().unwrap_or_else(|| lines(host));
                    add(host.to_string(), &format!("updating host {host}\n{lines}"));
                }
            }
            Recipients::Stamp(stamp) => {
                for target in &job.targets {
                    add(format!(" {stamp}"), &format!("comparing dates: {}\n", target.root.source));
                }
            }
        }
    }
    sections.concat()
}

/// A line with the source and the destination; with layers, one for each, the lowest first.
fn describe_target(target: &Target, host: &Host) -> String {
    let options = match target.destination {
        Some(_) => target.root.options,
        None => target.root.options.without(Flag::Whole),
    };
    let words = Some(options.words().join(",")).filter(|words| !words.is_empty());
    let words = words.map(|words| format!(" -o{words}")).unwrap_or_default();
    let verb = if options.has(Flag::Verify) { "verify" } else { "install" };
    let destination = target.destination.as_ref().unwrap_or(&target.written);
    match &target.kind {
        SourceKind::Local => format!("{verb}{words} {} {destination}\n", target.written),
        SourceKind::Layers(layers) => {
            let sources = layers.list.iter().map(|layer| layer.for_host(&host.name).written);
            sources.map(|source| format!("{verb}{words} {source} {destination}\n")).collect()
        }
        SourceKind::OnHost { .. } => {
            let folder = Bytes::from(join(destination, host.name.as_bytes()));
            format!("gather{words} {} {folder}\n", target.written)
        }
    }
}
