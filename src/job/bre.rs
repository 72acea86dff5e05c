//! The basic regular expressions of ed(1), matched against bytes.

use fancy_regex::{BytesMode, Regex, RegexBuilder};
use std::fmt::Write;

#[derive(Clone, Debug)]
pub struct Bre(Regex);

/// Why a pattern is no basic regular expression.
#[derive(Debug, thiserror::Error)]
pub enum BreError {
    #[error("the pattern ends in a backslash")]
    TrailingBackslash,
    #[error("a \\) has no \\(")]
    UnopenedGroup,
    #[error("a \\( is never closed")]
    UnclosedGroup,
    #[error("a \\{{ has nothing to repeat")]
    NothingToRepeat,
    #[error("a \\{{ needs m,n and \\}}")]
    BadInterval,
    #[error("a [ is never closed")]
    UnclosedBracket,
    #[error("a [: is never closed")]
    UnclosedClass,
    /// The syntax is right, but the regex engine refuses it, as it does `[z-a]`.
    #[error("bad regular expression: {0}")]
    Rejected(Box<fancy_regex::Error>),
}

impl Bre {
    pub fn new(pattern: &[u8]) -> Result<Self, BreError> {
        let mut builder = RegexBuilder::new(&translate(pattern)?);
        builder.bytes_mode(BytesMode::Ascii).dot_matches_new_line(true);
        builder.build().map(Self).map_err(|error| BreError::Rejected(Box::new(error)))
    }

    /// Whether it matches somewhere in `text`; `None` if the search had to be given up.
    pub fn finds(&self, text: &[u8]) -> Option<bool> {
        self.0.is_match(text).ok()
    }
}

fn literal(out: &mut String, byte: u8) {
    let _ = write!(out, "\\x{byte:02x}");
}

/// What the last thing written was, which decides what `*` and `^` mean.
#[derive(Clone, Copy, PartialEq)]
enum Last {
    Start,
    Anchor,
    Atom,
    Repeat,
}

fn translate(mut rest: &[u8]) -> Result<String, BreError> {
    let mut out = String::new();
    let mut last = Last::Start;
    let mut open_groups = 0usize;
    while let Some(&byte) = rest.split_off_first() {
        let before = std::mem::replace(&mut last, Last::Atom);
        match byte {
            b'^' if before == Last::Start => (last, ()) = (Last::Anchor, out.push('^')),
            b'$' if rest.is_empty() || rest.starts_with(b"\\)") => out.push('$'),
            b'*' if before == Last::Repeat => last = Last::Repeat,
            b'*' if before == Last::Atom => (last, ()) = (Last::Repeat, out.push('*')),
            b'.' => out.push('.'),
            b'[' => class(&mut rest, &mut out)?,
            b'\\' => match *rest.split_off_first().ok_or(BreError::TrailingBackslash)? {
                b'(' => {
                    open_groups += 1;
                    last = Last::Start;
                    out.push('(');
                }
                b')' => {
                    open_groups = open_groups.checked_sub(1).ok_or(BreError::UnopenedGroup)?;
                    out.push(')');
                }
                b'{' if before == Last::Atom => {
                    last = Last::Repeat;
                    interval(&mut rest, &mut out)?;
                }
                b'{' => return Err(BreError::NothingToRepeat),
                b'<' => out.push_str("\\b(?=\\w)"),
                b'>' => out.push_str("\\b(?<=\\w)"),
                digit @ b'1'..=b'9' => out.push_str(&format!("(?:\\{})", char::from(digit))),
                other => literal(&mut out, other),
            },
            // A character of several bytes is repeated whole.
            0xc2.. => {
                let tail = rest.iter().take_while(|byte| (0x80..0xc0).contains(*byte)).count();
                out.push_str("(?:");
                literal(&mut out, byte);
                for &byte in &rest[..tail] {
                    literal(&mut out, byte);
                }
                rest = &rest[tail..];
                out.push(')');
            }
            other => literal(&mut out, other),
        }
    }
    if open_groups > 0 { Err(BreError::UnclosedGroup) } else { Ok(out) }
}

fn interval(rest: &mut &[u8], out: &mut String) -> Result<(), BreError> {
    let end = rest.iter().take_while(|byte| byte.is_ascii_digit() || **byte == b',').count();
    let (bounds, tail) = rest.split_at(end);
    *rest = tail.strip_prefix(b"\\}").filter(|_| end > 0).ok_or(BreError::BadInterval)?;
    out.push_str(&format!("{{{}}}", String::from_utf8_lossy(bounds)));
    Ok(())
}

fn class(rest: &mut &[u8], out: &mut String) -> Result<(), BreError> {
    out.push('[');
    if let Some(tail) = rest.strip_prefix(b"^") {
        out.push('^');
        *rest = tail;
    }
    let start = rest.len();
    loop {
        match *rest {
            [] => return Err(BreError::UnclosedBracket),
            [b']', tail @ ..] if rest.len() != start => {
                out.push(']');
                *rest = tail;
                return Ok(());
            }
            [b'[', b':', tail @ ..] => {
                let end = tail.iter().take_while(|byte| byte.is_ascii_lowercase()).count();
                out.push_str(&format!("[:{}:]", String::from_utf8_lossy(&tail[..end])));
                *rest = tail[end..].strip_prefix(b":]").ok_or(BreError::UnclosedClass)?;
            }
            [from, b'-', to, tail @ ..] if *to != b']' => {
                literal(out, *from);
                out.push('-');
                literal(out, *to);
                *rest = tail;
            }
            [byte, tail @ ..] => {
                literal(out, *byte);
                *rest = tail;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_mean_what_they_mean_in_ed() {
        let table: &[(&[u8], &[u8], &[u8])] = &[
            (b"\\.o$", b"t/x.o", b"t/xao"),
            (b"a+b?|(c)", b"a+b?|(c)", b"aab"),
            (b"^t/p[0-9]", b"t/p1", b"x/t/p1"),
            (b"*x", b"a*x", b"ax"),
            (b"a^b$c", b"a^b$c", b"abc"),
            (b"/\\(..*\\)/\\1$", b"t/ab/ab", b"t/ab/ac"),
            (b"^a\\{2,3\\}$", b"aaa", b"aaaa"),
            (b"[]\\][[:digit:]]", b"\\1", b"a1"),
            (b"caf\xe9.$", b"caf\xe9\xff", b"cafe1"),
            (b"\\(\xe9\\)\\1", b"\xe9\xe9", b"\xe9e"),
            (b"\\<core\\>", b"a/core", b"a/score"),
            (b"^a.b$", b"a\nb", b"a\nb\n"),
        ];
        for (pattern, hit, miss) in table {
            let bre = Bre::new(pattern).unwrap();
            assert_eq!((bre.finds(hit), bre.finds(miss)), (Some(true), Some(false)), "{bre:?}");
        }
    }

    #[test]
    fn malformed_patterns_are_refused() {
        for bad in ["[a", "\\(a", "a\\)", "a\\", "a\\{x\\}", "\\1", "[z-a]"] {
            assert!(Bre::new(bad.as_bytes()).is_err(), "{bad}");
        }
    }
}
