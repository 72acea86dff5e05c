//! `--fold`: holds the hosts' lines back, and at the end gives each once, behind the hosts that said it.

use crate::job::fold_hosts;
use std::collections::{HashMap, HashSet};

/// Stands in a line for the name of the host that says it. No other control character gets into a
/// line unescaped, so it cannot be mistaken.
pub const OWN_NAME: &str = "\0";

/// `text` with the name of its host, where that stands by itself, as `OWN_NAME`. Then the same
/// complaint of ssh about many hosts is one line.
pub fn with_own_name(text: &str, host: &str) -> String {
    let name = host.rsplit('@').next().unwrap_or(host);
    let (mut result, mut start) = (String::new(), 0);
    for (at, _) in text.match_indices(name) {
        let (before, after) = (&text[..at], &text[at + name.len()..]);
        let in_a_name = |c: char| c.is_alphanumeric() || "._-".contains(c);
        if !before.ends_with(in_a_name) && !after.starts_with(in_a_name) {
            result.extend([&text[start..at], OWN_NAME]);
            start = at + name.len();
        }
    }
    result + &text[start..]
}

/// The lines of one output stream.
#[derive(Default)]
pub struct FoldedLines {
    /// Each text with its number, which counts them in the order in which they first came.
    numbers: HashMap<String, u32>,
    /// The numbers of each host's texts, in its own order.
    said: HashMap<String, Vec<u32>>,
}

impl FoldedLines {
    /// `text` is a line without the host before it, or the end of one and several lines more.
    pub fn add(&mut self, host: &str, text: String) {
        let next = self.numbers.len() as u32;
        let number = *self.numbers.entry(text).or_insert(next);
        match self.said.get_mut(host) {
            Some(said) => said.push(number),
            None => _ = self.said.insert(host.into(), vec![number]),
        }
    }

    /// The folded lines. `order` has the hosts as the distfile does, so that the result does not
    /// depend on which host was the quicker.
    pub fn into_text(mut self, order: &[&str]) -> String {
        let mut hosts: Vec<_> =
            order.iter().filter_map(|host| self.said.remove_entry(*host)).collect();
        let mut others: Vec<_> = self.said.into_iter().collect();
        others.sort();
        hosts.extend(others);
        let mut speakers = vec![Vec::<u32>::new(); self.numbers.len()];
        let mut sequence = Vec::new();
        for (host, (_, said)) in (0..).zip(&hosts) {
            sequence = merged(sequence, said, |number| !speakers[number as usize].is_empty());
            for number in said {
                let speakers = &mut speakers[*number as usize];
                speakers.extend((speakers.last() != Some(&host)).then_some(host));
            }
        }
        let texts: HashMap<_, _> = self.numbers.iter().map(|(text, at)| (*at, text)).collect();
        let (mut lists, mut all) = (HashMap::new(), String::new());
        for number in sequence {
            let list = lists.entry(&speakers[number as usize]).or_insert_with_key(|speakers| {
                let names = speakers.iter().map(|host| &hosts[*host as usize].0[..]);
                fold_hosts(&names.collect::<Vec<_>>())
            });
            all += &format!("{list}: {}\n", texts[&number].replace(OWN_NAME, list));
        }
        all
    }
}

/// Adds one more host's lines to the sequence. Those that are new go before the next one that is
/// known, so a command's output stays together, and before the line that ends the host.
fn merged(sequence: Vec<u32>, said: &[u32], is_known: impl Fn(u32) -> bool) -> Vec<u32> {
    let (mut before, mut new, mut taken) = (HashMap::<_, Vec<_>>::new(), vec![], HashSet::new());
    for &number in said {
        if !is_known(number) {
            new.extend(taken.insert(number).then_some(number));
        } else if !new.is_empty() {
            before.entry(number).or_default().append(&mut new);
        }
    }
    if taken.is_empty() {
        return sequence;
    }
    let with_new = |number| before.remove(&number).into_iter().flatten().chain([number]);
    sequence.into_iter().flat_map(with_new).chain(new).collect()
}

#[test]
fn each_hosts_order_is_kept_whoever_was_first() {
    let mut lines = FoldedLines::default();
    for (host, texts) in
        [("w3", "start x end"), ("w2", "start a b b c end"), ("w1", "start a c end")]
    {
        for text in texts.split(' ') {
            lines.add(host, text.replace("end", "end of \0"));
        }
    }
    assert_eq!(
        lines.into_text(&["w1", "w2", "w3"]),
        "w[1-3]: start\nw[1-2]: a\nw2: b\nw[1-2]: c\nw3: x\nw[1-3]: end of w[1-3]\n"
    );
}
