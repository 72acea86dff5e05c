//! Lists of hosts in the notation of pdsh and ClusterShell: `web[01-12,20],db1`.
//!
//! `expand_host_ranges` reads the notation, and `fold_hosts` writes it. What the one writes, the
//! other reads back as the same hosts.

use super::braces::{BraceError, expand_braces};
use super::host::bracketed_address_len;
use super::text::Mistake;
use std::collections::HashMap;
use std::ops::Range;

/// Why a word stands for no list of hosts.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum HostRangeError {
    #[error("the range {0} runs backwards")]
    Backwards(String),
    #[error("[{0}] is not a range, such as [01-12] or [1,3,5-7]")]
    Malformed(String),
    #[error(transparent)]
    Braces(#[from] BraceError),
}

impl Mistake for HostRangeError {}

/// The parts of `list` between those commas that are not within brackets or braces.
pub fn split_host_list(list: &str) -> impl Iterator<Item = &str> {
    let mut depth = 0usize;
    list.split(move |c| {
        match c {
            '[' | '{' => depth += 1,
            ']' | '}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        c == ',' && depth == 0
    })
}

/// The names that `word` stands for. Braces count as in a distfile. Brackets that hold an IPv6
/// address or any letter stay as they are.
pub fn expand_host_ranges(word: &[u8]) -> Result<Vec<Vec<u8>>, HostRangeError> {
    let (mut text, mut start) = (Vec::new(), 0);
    // Each range is first written as braces, so that a comma in it is no comma of braces around it.
    for open in memchr::memchr_iter(b'[', word) {
        let is_part = |byte: &&u8| byte.is_ascii_digit() || b",-:. ".contains(byte);
        let close = open + 1 + word[open + 1..].iter().take_while(is_part).count();
        if word.get(close) == Some(&b']') && bracketed_address_len(&word[open..]).is_none() {
            let braces = as_braces(&String::from_utf8_lossy(&word[open + 1..close]))?;
            text.extend([&word[start..open], braces.as_bytes()].concat());
            start = close + 1;
        }
    }
    text.extend(&word[start..]);
    Ok(expand_braces(&text)?)
}

/// `1,03-05` as `{1,{03..05}}`. Ansible's `03:05` is read too.
fn as_braces(ranges: &str) -> Result<String, HostRangeError> {
    let malformed = || HostRangeError::Malformed(ranges.into());
    let mut parts = Vec::new();
    for range in ranges.split(',').map(str::trim) {
        let (first, last) = range.split_once(['-', ':']).unwrap_or((range, range));
        let (Ok(from), Ok(to)) = (first.parse::<u64>(), last.parse::<u64>()) else {
            return Err(malformed());
        };
        if from > to {
            return Err(HostRangeError::Backwards(range.into()));
        }

        // The first number sets the width, and a longer one is not padded to.
        let width = if first.len() > 1 && first.starts_with('0') { first.len() } else { 0 };
        let first_unpadded = 10u64.checked_pow(width as u32).filter(|_| width > 0);
        match first_unpadded.filter(|unpadded| *unpadded <= to) {
            Some(unpadded) => {
                parts.push(format!("{{{first}..{}}},{{{unpadded}..{to}}}", unpadded - 1))
            }
            None => parts.push(format!("{{{first}..{to:0width$}}}")),
        }
    }
    Ok(format!("{{{}}}", parts.join(",")))
}

/// Where the numbers in a name are. An IPv6 address has none: brackets would make it unreadable.
fn numbers_in(name: &str) -> Vec<Range<usize>> {
    /// More digits may not fit a `u64`.
    const MOST_DIGITS: usize = 18;
    let (mut numbers, mut at) = (Vec::new(), 0);
    for run in name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()) {
        if run[0].is_ascii_digit() && run.len() <= MOST_DIGITS && !name.contains(':') {
            numbers.push(at..at + run.len());
        }
        at += run.len();
    }
    numbers
}

/// The names as one list, in the order in which they come. Of each name's numbers, the one is
/// folded that sets it apart from the most others.
pub fn fold_hosts(names: &[&str]) -> String {
    let around = |name: &str, number: &Range<usize>| {
        (name[..number.start].to_owned(), name[number.end..].to_owned())
    };
    let mut sharers = HashMap::<_, usize>::new();
    for name in names {
        for number in numbers_in(name) {
            *sharers.entry(around(name, &number)).or_default() += 1;
        }
    }
    let (mut groups, mut places) = (Vec::<(_, Vec<&str>)>::new(), HashMap::new());
    for name in names {
        let best = numbers_in(name).into_iter().max_by_key(|number| sharers[&around(name, number)]);
        let number = best.unwrap_or(name.len()..name.len());
        let place =
            *places.entry((around(name, &number), number.is_empty())).or_insert_with(|| {
                groups.push((around(name, &number), Vec::new()));
                groups.len() - 1
            });
        groups[place].1.push(&name[number]);
    }
    let fold = |((head, tail), mut numbers): ((String, String), Vec<&str>)| {
        numbers.sort_by_key(|digits| (digits.len(), *digits));
        numbers.dedup();
        match numbers[..] {
            [one] => format!("{head}{one}{tail}"),
            _ => format!("{head}[{}]{tail}", fold_numbers(&numbers)),
        }
    };
    groups.into_iter().map(fold).collect::<Vec<_>>().join(",")
}

fn fold_numbers(sorted: &[&str]) -> String {
    let mut ranges = Vec::<(&str, &str)>::new();
    for &digits in sorted {
        let follows = |(first, last): &&mut (&str, &str)| {
            let width = first.len();
            last.parse::<u64>().is_ok_and(|last| format!("{:0width$}", last + 1) == digits)
        };
        match ranges.last_mut().filter(follows) {
            Some((_, last)) => *last = digits,
            None => ranges.push((digits, digits)),
        }
    }
    let range = |(first, last): (&str, &str)| {
        if first == last { first.to_owned() } else { format!("{first}-{last}") }
    };
    ranges.into_iter().map(range).collect::<Vec<_>>().join(",")
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use std::collections::BTreeSet;

    fn expand(word: &str) -> Result<String, HostRangeError> {
        Ok(String::from_utf8(expand_host_ranges(word.as_bytes())?.join(&b' ')).unwrap())
    }

    #[test]
    fn ranges_read_as_in_pdsh() {
        for (word, names) in [
            ("w[08-10]", "w08 w09 w10"),
            ("w[8-10,13].x", "w8.x w9.x w10.x w13.x"),
            ("r[1-2]n[01:02]", "r1n01 r1n02 r2n01 r2n02"),
            ("{a[1,2],b}", "a1 a2 b"),
            ("w[007]", "w007"),
            ("[::1]", "[::1]"),
            ("w[a-c]", "w[a-c]"),
        ] {
            assert_eq!(expand(word).unwrap(), names);
        }
        assert!(expand("w[01-100]").unwrap().starts_with("w01 w02"));
        assert!(expand("w[01-100]").unwrap().ends_with("w99 w100"));
        assert_eq!(expand("w[3-1]"), Err(HostRangeError::Backwards("3-1".into())));
        assert_eq!(expand("w[1-]"), Err(HostRangeError::Malformed("1-".into())));
        assert_eq!(expand("w[0-1000000]"), Err(BraceError::TooMany.into()));
    }

    #[test]
    fn the_number_that_varies_is_folded() {
        for (names, folded) in [
            ("w01 w02 w03 db w07", "w[01-03,07],db"),
            ("w10 w9 w", "w[9-10],w"),
            ("w1.dc1 w2.dc1 w3.dc1 w1.dc2 w2.dc2 w3.dc2", "w[1-3].dc1,w[1-3].dc2"),
            ("10.0.0.2 10.0.0.3 ::1 ::2", "10.0.0.[2-3],::1,::2"),
        ] {
            assert_eq!(fold_hosts(&names.split(' ').collect::<Vec<_>>()), folded);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn a_folded_list_expands_to_the_same_hosts(names in prop::collection::btree_set("[ab][019]{0,3}(x[01])?", 1..40)) {
            let folded = fold_hosts(&names.iter().map(String::as_str).collect::<Vec<_>>());
            let back = split_host_list(&folded).flat_map(|word| expand_host_ranges(word.as_bytes()).unwrap());
            prop_assert_eq!(back.map(|name| String::from_utf8(name).unwrap()).collect::<BTreeSet<_>>(), names);
        }
    }
}
