//! The text of a file that people edit, and messages that point into it.

use crate::model::{Bytes, printable};
use std::fmt;

/// The largest distfile or rules file.
pub const MAX_TEXT: usize = 64 << 20;

/// What can be wrong at one place in a text. Each language has an enum of its own for these.
pub trait Mistake: std::error::Error + Send + Sync + 'static {
    /// How to mend it, for a line of its own.
    fn hint(&self) -> Option<String> {
        None
    }
}

/// A mistake and its place. [`Text::explain`] turns the offset into a line and a column.
#[derive(Debug)]
pub struct SyntaxError {
    /// The offset in the text; absent for what came from the command line.
    at: Option<usize>,
    mistake: Box<dyn Mistake>,
}

impl SyntaxError {
    pub fn new(at: impl Into<Option<usize>>, mistake: impl Mistake) -> Self {
        Self { at: at.into(), mistake: Box::new(mistake) }
    }

    pub fn offset(&self) -> Option<usize> {
        self.at
    }

    /// The same mistake, for a text that begins at the offset `start`.
    pub fn counted_from(self, start: usize) -> Self {
        Self { at: self.at.and_then(|at| at.checked_sub(start)), ..self }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("a NUL byte")]
struct NulByte;

impl Mistake for NulByte {
    fn hint(&self) -> Option<String> {
        Some("this does not look like a text file".into())
    }
}

/// The place of a mistake, and its line on either side of that place.
#[derive(Debug)]
pub struct Excerpt {
    file: Bytes,
    line: usize,
    column: usize,
    before: Bytes,
    after: Bytes,
}

/// Why a text cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum TextError {
    #[error("{name}: larger than the limit of 64 MiB")]
    TooLarge { name: Bytes },
    #[error("{name}: not valid UTF-16 or UTF-32; save it as UTF-8")]
    BadEncoding { name: Bytes },
    /// There is no excerpt for what came from the command line.
    #[error(fmt = write_syntax_error)]
    Syntax { error: SyntaxError, excerpt: Option<Box<Excerpt>> },
}

/// `FILE:LINE:COLUMN`, the message, the line with a caret under the place, and the hint.
fn write_syntax_error(
    error: &SyntaxError,
    excerpt: &Option<Box<Excerpt>>,
    f: &mut fmt::Formatter<'_>,
) -> fmt::Result {
    match excerpt.as_deref() {
        None => write!(f, "{}", error.mistake)?,
        Some(Excerpt { file, line, column, before, after }) => {
            let before = printable(before).to_string();
            let indent: String = before.chars().map(|c| if c == '\t' { c } else { ' ' }).collect();
            writeln!(f, "{file}:{line}:{column}: {}", error.mistake)?;
            write!(f, "{before}{}\n{indent}^", printable(after))?;
        }
    }
    match error.mistake.hint() {
        Some(hint) => write!(f, "\nhint: {hint}"),
        None => Ok(()),
    }
}

/// A distfile or rules file, decoded.
#[derive(Default)]
pub struct Text {
    pub name: Bytes,
    /// With LF for line ends and plain spaces. Bytes that are not UTF-8 stay as they were.
    pub bytes: Vec<u8>,
}

/// The width and byte order of the code units, by the byte-order mark or else by where the zeros
/// of the first ASCII character are.
fn wide_units(raw: &[u8]) -> Option<Vec<u32>> {
    let of_four =
        |read: fn([u8; 4]) -> u32| raw.as_chunks().0.iter().map(|unit| read(*unit)).collect();
    let of_two = |read: fn([u8; 2]) -> u16| {
        let units = raw.as_chunks().0.iter().map(|unit| read(*unit));
        char::decode_utf16(units).map(|c| c.map_or(u32::MAX, u32::from)).collect()
    };
    match raw {
        [0xff, 0xfe, 0, 0, ..] | [1..=255, 0, 0, 0, ..] => Some(of_four(u32::from_le_bytes)),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=255, ..] => Some(of_four(u32::from_be_bytes)),
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => Some(of_two(u16::from_le_bytes)),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => Some(of_two(u16::from_be_bytes)),
        _ => None,
    }
}

/// The same name, if its bytes are Latin-1 and the file system's are UTF-8.
pub fn from_latin1(name: &[u8]) -> Option<Bytes> {
    str::from_utf8(name)
        .is_err()
        .then(|| name.iter().map(|&byte| char::from(byte)).collect::<String>().into())
}

impl Text {
    /// Reads a file as editors save it. A backslash keeps an odd space as it is.
    pub fn decode(name: Bytes, raw: &[u8]) -> Result<Self, TextError> {
        if raw.len() > MAX_TEXT {
            return Err(TextError::TooLarge { name });
        }
        let wide = wide_units(raw)
            .map(|units| units.into_iter().map(char::from_u32).collect::<Option<String>>());
        let wide = wide
            .map(|text| text.ok_or_else(|| TextError::BadEncoding { name: name.clone() }))
            .transpose()?;
        let raw = wide.as_ref().map_or(raw, String::as_bytes);
        let mut bytes = Vec::with_capacity(raw.len());
        for chunk in raw.strip_suffix(b"\x1a").unwrap_or(raw).utf8_chunks() {
            let mut chars = chunk.valid().chars().peekable();
            while let Some(c) = chars.next() {
                match c {
                    '\r' if matches!(chars.peek(), Some('\n' | '\r')) => {}
                    '\r' => bytes.push(b'\n'),
                    _ if c.is_ascii() || bytes.ends_with(b"\\") => {
                        bytes.extend(c.encode_utf8(&mut [0; 4]).as_bytes())
                    }
                    '\u{feff}' | '\u{200b}' => {}
                    _ if c.is_whitespace() => bytes.push(b' '),
                    _ => bytes.extend(c.encode_utf8(&mut [0; 4]).as_bytes()),
                }
            }
            let quoted = bytes.ends_with(b"\\");
            bytes.extend(
                chunk
                    .invalid()
                    .iter()
                    .map(|&byte| if byte == 0xa0 && !quoted { b' ' } else { byte }),
            );
        }
        let text = Self { name, bytes };
        match memchr::memchr(0, &text.bytes) {
            Some(at) => Err(text.explain(SyntaxError::new(at, NulByte))),
            None => Ok(text),
        }
    }

    /// Adds to a mistake the line that it is on.
    pub fn explain(&self, error: SyntaxError) -> TextError {
        let at = error.at.filter(|at| *at <= self.bytes.len());
        TextError::Syntax { error, excerpt: at.map(|at| Box::new(self.excerpt(at))) }
    }

    fn excerpt(&self, at: usize) -> Excerpt {
        /// How much of a long line is shown on either side of the caret.
        const REACH: usize = 120;

        let (before, after) = self.bytes.split_at(at);
        let line = memchr::memchr_iter(b'\n', before).count() + 1;
        let before = &before[memchr::memrchr(b'\n', before).map_or(0, |end| end + 1)..];
        let after = &after[..memchr::memchr(b'\n', after).unwrap_or(after.len()).min(REACH)];
        let column = String::from_utf8_lossy(before).chars().count() + 1;
        let before = before[before.len().saturating_sub(REACH)..].into();
        Excerpt { file: self.name.clone(), line, column, before, after: after.into() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(raw: &[u8]) -> Vec<u8> {
        Text::decode("f".into(), raw).unwrap().bytes
    }

    #[test]
    fn files_read_the_same_however_they_were_saved() {
        let clean = "é -> b\nc\n";
        let wide = |mark: &str, order: fn(u16) -> [u8; 2]| {
            format!("{mark}a\r\n").encode_utf16().flat_map(order).collect::<Vec<_>>()
        };
        assert_eq!(decode("\u{feff}é\u{a0}-> b\r\nc\r".as_bytes()), clean.as_bytes());
        assert_eq!(decode(b"\xe9\xa0b\x1a"), b"\xe9 b");
        assert_eq!(decode("a\\\u{a0}b".as_bytes()), "a\\\u{a0}b".as_bytes());
        for (mark, order) in [
            ("\u{feff}", u16::to_le_bytes as fn(u16) -> _),
            ("\u{feff}", u16::to_be_bytes),
            ("", u16::to_le_bytes),
        ] {
            assert_eq!(decode(&wide(mark, order)), b"a\n");
        }
    }

    #[test]
    fn a_mistake_has_its_place_caret_and_hint() {
        let error = Text::decode("D".into(), "one\n\té \0two\n".as_bytes()).err().unwrap();
        assert_eq!(
            error.to_string(),
            format!(
                "D:2:4: a NUL byte\n\té {}two\n\t  ^\nhint: this does not look like a text file",
                printable(b"\0")
            )
        );
    }
}
