//! Brace expansion: `{a,b}`, nested, and ranges such as `{01..20}`.

use super::text::Mistake;

/// The most names that one expansion may give.
pub const MAX_NAMES: usize = 1_000_000;
const MAX_DEPTH: usize = 64;
/// The most bytes in all the names of one expansion.
const MAX_BYTES: usize = 256 << 20;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BraceError {
    #[error("this expands to more than {MAX_NAMES} names, or more than 256 MiB of them")]
    TooMany,
    #[error("braces are nested more than {MAX_DEPTH} deep")]
    TooDeep,
    #[error("a {{ is never closed; write \\{{ for the character")]
    Unclosed,
}

impl Mistake for BraceError {}

type Names = Vec<Vec<u8>>;

/// Expands the braces of a word in which a backslash quotes. The quoting stays in the result.
pub fn expand_braces(word: &[u8]) -> Result<Names, BraceError> {
    if !word.contains(&b'{') || matches!(word, b"{" | b"{}") {
        return Ok(vec![word.to_vec()]);
    }
    sequence(&mut { word }, 0)
}

/// Reads up to the end of the word or, within braces, to the next comma or closing brace.
fn sequence(rest: &mut &[u8], depth: usize) -> Result<Names, BraceError> {
    let mut names = vec![Vec::new()];
    loop {
        let mut end = 0;
        while let Some(&byte) = rest.get(end) {
            match byte {
                b'{' => break,
                b',' | b'}' if depth > 0 => break,
                b'\\' => end = (end + 2).min(rest.len()),
                _ => end += 1,
            }
        }
        let (text, tail) = rest.split_at(end);
        names = product(names, &[text.to_vec()])?;
        *rest = tail;
        match tail.strip_prefix(b"{") {
            Some(inner) => *rest = inner,
            None => return Ok(names),
        }
        names = product(names, &group(rest, depth + 1)?)?;
    }
}

fn group(rest: &mut &[u8], depth: usize) -> Result<Names, BraceError> {
    if depth > MAX_DEPTH {
        return Err(BraceError::TooDeep);
    }
    if let Some(names) = range(rest)? {
        return Ok(names);
    }
    let (mut names, mut bytes) = (Vec::new(), 0);
    loop {
        let more = sequence(rest, depth)?;
        bytes += size(&more);
        names.extend(more);
        check_expansion(names.len(), bytes)?;
        if *rest.split_off_first().ok_or(BraceError::Unclosed)? == b'}' {
            return Ok(names);
        }
    }
}

fn range(rest: &mut &[u8]) -> Result<Option<Names>, BraceError> {
    let end = rest.iter().take_while(|byte| byte.is_ascii_digit() || **byte == b'.').count();
    let text = str::from_utf8(&rest[..end]).unwrap_or_default();
    let Some((first, last)) = text.split_once("..").filter(|_| rest.get(end) == Some(&b'}')) else {
        return Ok(None);
    };
    let (Ok(from), Ok(to)) = (first.parse::<u64>(), last.parse::<u64>()) else { return Ok(None) };
    let padded = [first, last].iter().any(|end| end.len() > 1 && end.starts_with('0'));
    let width = if padded { first.len().max(last.len()) } else { 0 };
    let count = usize::try_from(from.abs_diff(to)).unwrap_or(usize::MAX).saturating_add(1);
    check_expansion(count, count.saturating_mul(width))?;
    *rest = &rest[end + 1..];
    let number = |step| if from <= to { from + step } else { from - step };
    let padded =
        |digits: String| [vec![b'0'; width.saturating_sub(digits.len())], digits.into()].concat();
    Ok(Some((0..count as u64).map(|step| padded(number(step).to_string())).collect()))
}

fn size(names: &[Vec<u8>]) -> usize {
    names.iter().map(Vec::len).sum()
}

pub fn check_expansion(count: usize, bytes: usize) -> Result<(), BraceError> {
    if count > MAX_NAMES || bytes > MAX_BYTES { Err(BraceError::TooMany) } else { Ok(()) }
}

/// Each head followed by each tail. The limits are checked before anything is built.
pub fn product(mut heads: Names, tails: &[Vec<u8>]) -> Result<Names, BraceError> {
    if matches!(tails, [only] if only.is_empty()) {
        return Ok(heads);
    }
    let bytes = size(&heads).saturating_mul(tails.len());
    let bytes = bytes.saturating_add(size(tails).saturating_mul(heads.len()));
    check_expansion(heads.len().saturating_mul(tails.len()), bytes)?;
    if let [tail] = tails {
        for head in heads.iter_mut() {
            head.extend(tail);
        }
        return Ok(heads);
    }
    Ok(heads
        .iter()
        .flat_map(|head| tails.iter().map(move |tail| [&head[..], tail].concat()))
        .collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expand(word: &str) -> Result<String, BraceError> {
        Ok(String::from_utf8(expand_braces(word.as_bytes())?.join(&b' ')).unwrap())
    }

    #[test]
    fn braces_nest_and_count() {
        assert_eq!(expand("a{b,{c,d}e,}f").unwrap(), "abf acef adef af");
        assert_eq!(expand("w{08..10}").unwrap(), "w08 w09 w10");
        assert_eq!(expand("{10..8}").unwrap(), "10 9 8");
        assert_eq!(expand("\\{a,b}").unwrap(), "\\{a,b}");
        assert_eq!(expand("{a,b"), Err(BraceError::Unclosed));
    }

    #[test]
    fn the_limits_are_exact() {
        let nested = |depth| format!("{}x{}", "{".repeat(depth), "}".repeat(depth));
        assert_eq!(expand(&nested(64)).unwrap(), "x");
        assert_eq!(expand(&nested(65)), Err(BraceError::TooDeep));
        assert_eq!(expand_braces(b"{1..1000}{1..1000}").unwrap().len(), MAX_NAMES);
        assert_eq!(expand("{0..1000000}"), Err(BraceError::TooMany));
        let long = |bytes| expand_braces(&[vec![b'x'; bytes], b"{001..256}".into()].concat());
        assert_eq!(size(&long((1 << 20) - 3).unwrap()), 256 << 20);
        assert_eq!(long((1 << 20) - 2), Err(BraceError::TooMany));
        assert_eq!(expand("{0..18446744073709551615}"), Err(BraceError::TooMany));
    }
}
