//! Reads packing rules.

use super::mistake::PackingMistake;
use crate::fs::{expand_tilde, machine};
use crate::job::{
    BraceError, Host, HostNameError, Mistake, Pattern, SyntaxError, Text, TextError,
    check_expansion, expand_braces, from_latin1, nearest, split_host,
};
use crate::model::{Bytes, RelPath, cause, shown, tidy};

/// One side of a `BASE`.
#[derive(Clone, Debug)]
pub struct BaseDir {
    pub host: Option<Host>,
    /// Absolute, if it is on this machine.
    pub dir: Bytes,
}

/// Why a word names no side of a `BASE`.
#[derive(Debug, thiserror::Error)]
pub enum BaseDirError {
    #[error(transparent)]
    Host(#[from] HostNameError),
    /// Its `~`, or the working directory, cannot be found.
    #[error("{}", cause(.0))]
    Dir(std::io::Error),
}

impl Mistake for BaseDirError {}

impl BaseDir {
    /// `dir` or `host:dir`. A colon after a slash is part of a name.
    pub fn parse(word: &[u8]) -> Result<Self, BaseDirError> {
        match split_host(word).filter(|(host, _)| !host.contains(&b'/')) {
            Some((host, dir)) => Ok(Self { host: Some(Host::parse(host)?), dir: tidy(dir).into() }),
            None => {
                let dir = expand_tilde(word).and_then(|dir| machine::absolute(&dir));
                Ok(Self { host: None, dir: dir.map_err(BaseDirError::Dir)? })
            }
        }
    }

    pub fn beneath(&self, other: &Self) -> Option<RelPath> {
        RelPath::lenient(&self.name()).ok()?.beneath(&RelPath::lenient(&other.name()).ok()?)
    }

    pub fn name(&self) -> Bytes {
        let host = self.host.as_ref().map(|host| host.bracketed() + ":").unwrap_or_default();
        [host.as_bytes(), if self.dir.is_empty() { b"." } else { &self.dir }].concat().into()
    }
}

/// What a `LIST` or `IGNORE` names.
#[derive(Clone, Debug, PartialEq)]
pub enum ListItem {
    Name(Pattern),
    /// Whatever this prints.
    Command(Bytes),
}

/// Why a word cannot follow `LIST` or `IGNORE`.
#[derive(Debug, thiserror::Error)]
pub enum ListItemError {
    #[error(transparent)]
    Braces(#[from] BraceError),
    #[error("{0} is not beneath the BASE")]
    OutsideBase(Bytes),
}

impl Mistake for ListItemError {}

impl ListItem {
    /// The names of a word with braces and wildcards, which must stay beneath the base.
    pub fn of_word(word: &[u8]) -> Result<Vec<Self>, ListItemError> {
        let names = expand_braces(word)?;
        let both_ways =
            names.into_iter().flat_map(|name| from_latin1(&name).into_iter().chain([name.into()]));
        let checked = |name: Bytes| match RelPath::lenient(&name) {
            Ok(path) => Ok(Self::Name(Pattern(path[..].into()))),
            Err(_) => Err(ListItemError::OutsideBase(Pattern(name).plain())),
        };
        both_ways.map(checked).collect()
    }
}

/// Two directories to keep the same, source first, and which names beneath them take part.
#[derive(Clone, Debug)]
pub struct Base {
    pub sides: [BaseDir; 2],
    pub list: Vec<ListItem>,
    pub ignore: Vec<ListItem>,
}

impl Base {
    pub fn joins(&self, sides: &[BaseDir; 2]) -> bool {
        self.sides.iter().zip(sides).all(|(a, b)| a.name() == b.name())
    }
}

/// A whole rules file.
#[derive(Debug, Default)]
pub struct PackingRules {
    /// For every base.
    pub ignore: Vec<ListItem>,
    /// Blocks for the same two directories are one.
    pub bases: Vec<Base>,
    /// The base that a line at the end of the file would belong to.
    pub last: Option<usize>,
}

/// One line with its continuations, and where in the text it has got to.
struct RulesLine<'a> {
    text: &'a [u8],
    at: usize,
    /// How many names the whole text has given so far, and their bytes.
    given: (usize, usize),
}

/// What a `$NAME` without a value means.
#[derive(Clone, Copy, PartialEq)]
enum Unset {
    Mistake,
    /// The old program expanded no variables in names, and `A$B.class` is one.
    Literal,
}

impl RulesLine<'_> {
    fn rest(&self) -> &[u8] {
        &self.text[self.at..]
    }

    fn skip_space(&mut self) {
        loop {
            match self.rest() {
                [b'\\', b'\n', ..] => self.at += 2,
                [byte, ..] if *byte != b'\n' && byte.is_ascii_whitespace() => self.at += 1,
                _ => return,
            }
        }
    }

    /// The rest of the line as it is.
    fn raw(&mut self) -> Vec<u8> {
        let mut raw = Vec::new();
        loop {
            match *self.rest() {
                [] | [b'\n', ..] => return raw,
                [b'\\', b'\n', ..] => self.at += 2,
                [byte, ..] => {
                    raw.push(byte);
                    self.at += 1;
                }
            }
        }
    }

    /// The next word and where it starts, as a pattern: a backslash quotes.
    fn word(&mut self, unset: Unset) -> Result<Option<(usize, Vec<u8>)>, SyntaxError> {
        self.skip_space();
        let start = self.at;
        if ["“", "”", "‘", "’"].iter().any(|quote| self.rest().starts_with(quote.as_bytes()))
        {
            return Err(SyntaxError::new(start, PackingMistake::TypographicQuote));
        }
        let quote = self.rest().first().copied().filter(|byte| b"\"'".contains(byte));
        self.at += usize::from(quote.is_some());
        let mut word = Vec::new();
        loop {
            match *self.rest() {
                [] | [b'\n', ..] if quote.is_some() => {
                    return Err(SyntaxError::new(start, PackingMistake::UnclosedQuote));
                }
                [] | [b'\\'] | [b'\\', b'\n', ..] if quote.is_none() => break,
                [byte, ..] if quote.is_none() && byte.is_ascii_whitespace() => break,
                [byte, ..] if Some(byte) == quote => {
                    self.at += 1;
                    break;
                }
                [b'\\', b'\n', ..] => self.at += 2,
                [b'\\', byte, ..] => {
                    word.extend([b'\\', byte]);
                    self.at += 2;
                }
                [b'$', ..] if quote != Some(b'\'') => word.extend(self.variable(unset)?),
                _ => {
                    word.push(self.rest()[0]);
                    self.at += 1;
                }
            }
        }
        if self.rest() == b"\\" {
            self.at += 1;
        }
        Ok((!word.is_empty() || quote.is_some()).then_some((start, word)))
    }

    fn variable(&mut self, unset: Unset) -> Result<Vec<u8>, SyntaxError> {
        let rest = &self.text[self.at + 1..];
        let braced = rest.strip_prefix(b"{");
        let inner = braced.unwrap_or(rest);
        let name = &inner[..inner
            .iter()
            .take_while(|byte| byte.is_ascii_alphanumeric() || **byte == b'_')
            .count()];
        let closed = braced.is_none() || inner.get(name.len()) == Some(&b'}');
        let value = str::from_utf8(name)
            .ok()
            .filter(|name| closed && !name.is_empty())
            .and_then(std::env::var_os);
        match value {
            Some(value) => {
                self.at += 1 + name.len() + if braced.is_some() { 2 } else { 0 };
                Ok(Pattern::exact(&Bytes::from(value)).0.to_vec())
            }
            None if unset == Unset::Literal && braced.is_none() => {
                self.at += 1;
                Ok(b"\\$".to_vec())
            }
            None => Err(SyntaxError::new(self.at, PackingMistake::UndefinedVariable(name.into()))),
        }
    }

    fn items(&mut self, keyword: usize) -> Result<Vec<ListItem>, SyntaxError> {
        self.skip_space();
        if self.rest().starts_with(b"!") {
            self.at += 1;
            return Ok(vec![ListItem::Command(self.raw().into())]);
        }
        let mut items = Vec::new();
        while let Some((at, word)) = self.word(Unset::Literal)? {
            // Only a # on its own opens a comment: `#*#` is what one ignores for Emacs.
            if word == b"#" && self.text[at] == b'#' {
                self.raw();
                break;
            }
            if word.is_empty() {
                return Err(SyntaxError::new(at, PackingMistake::EmptyName));
            }
            for item in ListItem::of_word(&word).map_err(|why| SyntaxError::new(at, why))? {
                let bytes = if let ListItem::Name(name) = &item { name.0.len() } else { 0 };
                self.given = (self.given.0 + 1, self.given.1 + bytes);
                items.push(item);
            }
            check_expansion(self.given.0, self.given.1)
                .map_err(|why| SyntaxError::new(at, PackingMistake::TooManyNames(why)))?;
        }
        if items.is_empty() {
            Err(SyntaxError::new(keyword, PackingMistake::MissingNames))
        } else {
            Ok(items)
        }
    }

    fn location(&mut self, keyword: usize) -> Result<BaseDir, SyntaxError> {
        let missing = || SyntaxError::new(keyword, PackingMistake::MissingSide);
        let (at, word) =
            self.word(Unset::Mistake)?.filter(|(_, word)| !word.is_empty()).ok_or_else(missing)?;
        let name = Pattern(word.into()).plain();
        let utf8 =
            from_latin1(&name).filter(|utf8| utf8.as_path().exists() && !name.as_path().exists());
        BaseDir::parse(&utf8.unwrap_or(name)).map_err(|why| SyntaxError::new(at, why))
    }
}

impl PackingRules {
    pub fn parse(text: &Text) -> Result<Self, TextError> {
        let (mut rules, mut line) =
            (Self::default(), RulesLine { text: &text.bytes, at: 0, given: (0, 0) });
        while line.at < text.bytes.len() {
            rules.line(&mut line).map_err(|syntax_error| text.explain(syntax_error))?;
            line.at += 1;
        }
        Ok(rules)
    }

    /// The base for these sides, which is added if need be.
    pub fn base(&mut self, sides: [BaseDir; 2]) -> usize {
        self.bases.iter().position(|base| base.joins(&sides)).unwrap_or_else(|| {
            self.bases.push(Base { sides, list: Vec::new(), ignore: Vec::new() });
            self.bases.len() - 1
        })
    }

    fn line(&mut self, line: &mut RulesLine<'_>) -> Result<(), SyntaxError> {
        const KEYWORDS: [&str; 5] = ["BASE", "LIST", "IGNORE", "PACKINGRULES", "VERSION"];
        line.skip_space();
        if matches!(line.rest(), [b'#' | b'*', ..]) {
            line.raw();
            return Ok(());
        }
        let Some((at, keyword)) = line.word(Unset::Literal)? else { return Ok(()) };
        match (&keyword[..], self.last) {
            (b"BASE", _) => self.last = Some(self.base([line.location(at)?, line.location(at)?])),
            (b"LIST", Some(base)) => self.bases[base].list.extend(line.items(at)?),
            (b"LIST", None) => return Err(SyntaxError::new(at, PackingMistake::ListWithoutBase)),
            (b"IGNORE", Some(base)) => self.bases[base].ignore.extend(line.items(at)?),
            (b"IGNORE", None) => self.ignore.extend(line.items(at)?),
            (b"PACKINGRULES" | b"VERSION", _) => match line.word(Unset::Literal)? {
                Some((_, version)) if matches!(&version[..], b"1.0" | b"1.1") => {}
                other => {
                    return Err(SyntaxError::new(
                        other.map_or(at, |(at, _)| at),
                        PackingMistake::UnknownVersion,
                    ));
                }
            },
            _ => {
                let nearest = nearest(&shown(&keyword).to_string(), KEYWORDS.into_iter());
                return Err(SyntaxError::new(
                    at,
                    PackingMistake::UnknownKeyword { word: keyword.into(), nearest },
                ));
            }
        }
        line.skip_space();
        match line.rest() {
            [] | [b'\n' | b'#', ..] => {
                line.raw();
                Ok(())
            }
            _ => Err(SyntaxError::new(line.at, PackingMistake::ExtraWord)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<PackingRules, TextError> {
        PackingRules::parse(&Text::decode("R".into(), text.as_bytes())?)
    }

    #[test]
    fn words_are_quoted_continued_and_expanded() {
        let rules = parse("* old comment\nIGNORE core\nBASE /a u@h:b/\nLIST 'x $PATH' \\\n {p,q}* A$B_.class\nLIST !ls  -d \\\n*\nBASE /a/ u@h:b\nIGNORE *.o").unwrap();
        let name = |text: &str| ListItem::Name(Pattern(text.into()));
        let [base] = &rules.bases[..] else { panic!("{rules:?}") };
        assert_eq!(base.sides.each_ref().map(|side| side.name().to_string()), ["/a", "u@h:b"]);
        assert_eq!(
            base.list,
            [
                name("x $PATH"),
                name("p*"),
                name("q*"),
                name("A\\$B_.class"),
                ListItem::Command("ls  -d *".into())
            ]
        );
        assert_eq!(
            (&rules.ignore[..], &base.ignore[..]),
            (&[name("core")][..], &[name("*.o")][..])
        );
    }

    #[test]
    fn mistakes_have_their_place() {
        for (text, message) in [
            ("LIST x", "R:1:1: LIST without a BASE"),
            ("\nBASE /a", "R:2:1: missing source/destination"),
            ("BASE /a ${NOT_SET_ANYWHERE}", "R:1:9: undefined variable NOT_SET_ANYWHERE"),
            ("BASE /a /b\nLIST ../x", "R:2:6: ../x is not beneath the BASE"),
            ("BASE /a /b c", "R:1:12: one word too many"),
            ("PACKINGRULES 2.0", "R:1:14: invalid version number"),
            ("base /a /b", "did you mean BASE?"),
        ] {
            assert!(parse(text).unwrap_err().to_string().contains(message), "{text}");
        }
    }
}
