//! The tokens of a distfile.

use super::mistake::DistfileMistake;
use crate::job::{SyntaxError, bracketed_address_len};
use nom::branch::alt;
use nom::bytes::complete::{tag, take, take_till, take_while1};
use nom::combinator::{eof, not, recognize, value};
use nom::multi::{fold_many0, many0_count, many1_count};
use nom::sequence::{delimited, preceded};
use nom::{IResult, Parser};

#[derive(Clone, Debug, PartialEq)]
pub enum Token<'a> {
    /// As written, with its backslashes.
    Name(&'a [u8]),
    String(Vec<u8>),
    Arrow,
    BothWays,
    Stamp,
    Colon,
    Equals,
    Semicolon,
    Open,
    Close,
    Plus,
    Minus,
    And,
    End,
}

type Lexed<'a, T> = IResult<&'a [u8], T, ()>;

fn is_space(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0x0b
}

fn gap(input: &[u8]) -> Lexed<'_, usize> {
    let comment = preceded(tag("#"), take_till(|byte| byte == b'\n'));
    many0_count(alt((take_while1(is_space), tag("\\\n"), comment))).parse(input)
}

fn address(input: &[u8]) -> Lexed<'_, &[u8]> {
    take(bracketed_address_len(input).ok_or(nom::Err::Error(()))?).parse(input)
}

fn name<'a>(enders: &'static [u8]) -> impl Parser<&'a [u8], Output = &'a [u8], Error = ()> {
    let plain = take_while1(move |byte| {
        !is_space(byte) && !b"\\[".contains(&byte) && !enders.contains(&byte)
    });
    let quoted = recognize((tag("\\"), not(tag("\n")), take(1usize)));
    recognize(many1_count(alt((plain, quoted, address, tag("[")))))
}

fn string(input: &[u8]) -> Lexed<'_, Vec<u8>> {
    let part =
        alt((take_while1(|byte| byte != b'"' && byte != b'\\'), preceded(tag("\\"), take(1usize))));
    let text = fold_many0(part, Vec::new, |mut text: Vec<u8>, part: &[u8]| {
        text.extend(part.iter().map(|&byte| if byte == b'\n' { b' ' } else { byte }));
        text
    });
    delimited(tag("\""), text, tag("\"")).parse(input)
}

/// Options may have values, so `=` does not end a list of them.
const OPTION_ENDERS: &[u8] = b"\"'();:";

/// The list of options that `text` starts with, after a `-o` that stands alone.
pub fn option_list(text: &[u8]) -> &[u8] {
    name(OPTION_ENDERS).parse(text).map_or(b"", |(_, list)| list)
}

fn token(input: &[u8]) -> Lexed<'_, Token<'_>> {
    let punctuation = alt((
        value(Token::Arrow, tag("->")),
        value(Token::BothWays, tag("<->")),
        value(Token::Stamp, tag("::")),
        value(Token::Colon, tag(":")),
        value(Token::Equals, tag("=")),
        value(Token::Semicolon, tag(";")),
        value(Token::Open, tag("(")),
        value(Token::Close, tag(")")),
        value(Token::Plus, tag("+")),
        value(Token::And, tag("&")),
    ));
    let options = recognize((tag("-o"), name(OPTION_ENDERS)));
    let word = alt((options, name(b"\"'()=;:")))
        .map(|word: &[u8]| if word == b"-" { Token::Minus } else { Token::Name(word) });
    let end = value(Token::End, alt((eof, recognize((tag("\\"), eof)))));
    alt((punctuation, string.map(Token::String), word, end)).parse(input)
}

/// What a word processor makes of the characters that a distfile needs.
fn typographic(rest: &[u8]) -> Option<DistfileMistake> {
    let starts = |chars: &[&str], latin: &[u8]| {
        chars.iter().any(|c| rest.starts_with(c.as_bytes()))
            || rest.first().is_some_and(|byte| latin.contains(byte))
    };
    if starts(&["“", "”", "„", "‘", "’"], b"\x91\x92\x93\x94") {
        Some(DistfileMistake::TypographicQuote)
    } else if starts(&["–", "—", "−", "→"], b"\x96\x97") {
        Some(DistfileMistake::TypographicDash)
    } else {
        None
    }
}

/// The next token at or after `from`, with where it starts and ends.
pub fn next(text: &[u8], from: usize) -> Result<(usize, Token<'_>, usize), SyntaxError> {
    let rest = gap(&text[from..]).map_or(&text[from..], |(rest, _)| rest);
    let start = text.len() - rest.len();
    if let Some(mistake) = typographic(rest) {
        return Err(SyntaxError::new(start, mistake));
    }
    match token(rest) {
        Ok((rest, token)) => Ok((start, token, text.len() - rest.len())),
        Err(_) if rest.starts_with(b"\"") => {
            Err(SyntaxError::new(start, DistfileMistake::UnclosedString))
        }
        Err(_) => Err(SyntaxError::new(start, DistfileMistake::SingleQuote)),
    }
}

/// The word that a distfile reads as exactly `name`.
pub fn quote_name(name: &[u8]) -> Vec<u8> {
    let quoted = |&byte: &u8| {
        let plain = byte.is_ascii_alphanumeric()
            || b"/._@%".contains(&byte)
            || byte >= 0x80 && byte & 0xc0 == 0x80 && str::from_utf8(name).is_ok();
        (!plain).then_some(b'\\').into_iter().chain([byte])
    };
    name.iter().flat_map(quoted).collect()
}
