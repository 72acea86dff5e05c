//! Names that some file system may take for the same.

use unicode_normalization::UnicodeNormalization;

/// What is left of a name without its letter case, its Unicode form, and the dots and spaces at its
/// end. Names that agree in this are *lookalikes*. Only a host can say whether it confuses them.
pub fn folded(name: &[u8]) -> Vec<u8> {
    let mut folded = match str::from_utf8(name) {
        Ok(text) if !text.is_ascii() => {
            let upper = text.nfd().flat_map(char::to_uppercase);
            upper.flat_map(char::to_lowercase).nfd().collect::<String>().into_bytes()
        }
        _ => name.to_ascii_lowercase(),
    };
    while matches!(folded.last(), Some(b'.' | b' ')) {
        folded.pop();
    }
    folded
}

/// The positions of the lookalikes among `names`, in groups of two or more, each in order.
pub fn lookalikes<'a>(names: impl Iterator<Item = &'a [u8]>) -> Vec<Vec<usize>> {
    let mut all: Vec<_> = names.map(folded).zip(0..).collect();
    all.sort_unstable();
    let groups = all.chunk_by(|a, b| a.0 == b.0).filter(|group| group.len() > 1);
    groups.map(|group| group.iter().map(|(_, at)| *at).collect()).collect()
}

#[test]
fn case_form_and_trailing_dots_make_lookalikes() {
    let names = [
        "Makefile",
        "caf\u{e9}",
        "a",
        "makefile",
        "CAFE\u{301}",
        "a.",
        "cafe",
        "Stra\u{df}e",
        "STRASSE",
    ];
    let groups = lookalikes(names.iter().map(|name| name.as_bytes()));
    assert_eq!(groups, [[2, 5], [1, 4], [0, 3], [7, 8]]);
}
