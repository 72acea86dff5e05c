//! The output of `rdist -n`.

use crate::job::{Flag, Job, Recipients, Target};

/// What `-n` prints: each host's rules together, in the order in which the hosts first appear.
pub fn describe(jobs: &[Job]) -> String {
    let (mut sections, mut index) = (Vec::<String>::new(), std::collections::HashMap::new());
    let mut add = |name: String, text: &str| {
        let at = *index.entry(name).or_insert(sections.len());
        sections.resize(sections.len().max(at + 1), String::new());
        sections[at].push_str(text);
    };
    for job in jobs {
        let line = |target: &Target| {
            let options = if target.destination.is_some() {
                target.root.options
            } else {
                target.root.options.without(Flag::Whole)
            };
            let verb = if options.has(Flag::Verify) { "verify" } else { "install" };
            let words = Some(options.words().join(","))
                .filter(|words| !words.is_empty())
                .map(|words| format!(" -o{words}"));
            format!(
                "{verb}{} {} {}\n",
                words.unwrap_or_default(),
                target.written,
                target.destination.as_ref().unwrap_or(&target.written)
            )
        };
        match &job.recipients {
            Recipients::Hosts(hosts) => {
                let lines: String = job.targets.iter().map(line).collect();
                for host in hosts {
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
