//! The grammar of a distfile.

use super::lex::{self, Token};
use super::mistake::DistfileMistake;
use crate::job::{Flag, HookKind, OptionEdit, OptionError, SHORT_OPTIONS, SyntaxError, nearest};
use crate::model::Bytes;
use std::ops::Range;

/// A name as it is written, with its backslashes. Here and below, `at` is an offset in the text, and
/// is absent for what came from the command line.
#[derive(Clone, Debug)]
pub struct Word {
    pub text: Bytes,
    pub at: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SetOp {
    Union,
    Difference,
    Intersection,
}

/// Names with the set operations that follow them, which apply from left to right.
#[derive(Clone, Debug, Default)]
pub struct List {
    pub first: Vec<Word>,
    pub rest: Vec<(SetOp, Vec<Word>)>,
    pub at: Option<usize>,
}

/// What follows a rule, up to a `;`. A hook has the names that it is for, if any, and its text.
#[derive(Debug)]
pub enum Command {
    Install { edits: Vec<OptionEdit>, destination: Option<List>, at: Option<usize> },
    Notify(List),
    Except(List),
    ExceptPat(List),
    Hook(HookKind, Option<List>, Bytes),
}

/// What stands after the sources: `->`, `<-`, `<->` or `::`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verb {
    Push,
    Gather,
    BothWays,
    Stamp,
}

/// A rule as it is written: nothing in it has been expanded yet.
#[derive(Debug)]
pub struct ParsedRule {
    pub label: Option<Word>,
    pub sources: List,
    pub verb: Verb,
    /// The hosts, or the time stamp file.
    pub object: List,
    pub commands: Vec<Command>,
}

/// What a distfile consists of, once its includes are followed.
pub enum Definition {
    Variable(Word, List),
    Rule(ParsedRule),
}

pub enum Statement {
    Define(Definition),
    /// With the string's text, in which wildcards count.
    Include(Word),
}

const KEYWORDS: [&str; 7] =
    ["install", "notify", "except", "except_pat", "special", "cmdspecial", "prespecial"];

/// Reads one statement at a time, so that each rule sees only the variables above it.
pub struct Parser<'a> {
    text: &'a [u8],
    /// The end of the last token that was taken.
    at: usize,
}

impl<'a> Parser<'a> {
    /// Reads the part `range` of `buffer`. Offsets count from the start of the buffer.
    pub fn within(buffer: &'a [u8], range: Range<usize>) -> Self {
        Self { text: &buffer[..range.end], at: range.start }
    }

    /// Where the next statement is looked for.
    pub fn offset(&self) -> usize {
        self.at
    }

    fn peek(&self) -> Result<(usize, Token<'a>), SyntaxError> {
        lex::next(self.text, self.at).map(|(start, token, _)| (start, token))
    }

    fn peek_second(&self) -> Result<Token<'a>, SyntaxError> {
        let (.., end) = lex::next(self.text, self.at)?;
        Ok(lex::next(self.text, end)?.1)
    }

    fn take(&mut self) -> Result<(usize, Token<'a>), SyntaxError> {
        let (start, token, end) = lex::next(self.text, self.at)?;
        self.at = end;
        Ok((start, token))
    }

    /// The next statement; nothing at the end of the text.
    pub fn statement(&mut self) -> Result<Option<Statement>, SyntaxError> {
        let (start, first) = self.peek()?;
        let word = if let Token::Name(name) = first {
            Some(Word { text: name.into(), at: Some(start) })
        } else {
            None
        };
        let label = match (first, word, self.peek_second()?) {
            (Token::End, ..) => return Ok(None),
            (Token::Semicolon, ..) => {
                return Err(SyntaxError::new(start, DistfileMistake::StraySemicolon));
            }
            // Only before a string is it a keyword, where no name could ever stand.
            (Token::Name(b"include"), _, Token::String(name)) => {
                self.take()?;
                let (at, _) = self.take()?;
                if matches!(self.peek(), Ok((_, Token::Semicolon))) {
                    self.take()?;
                }
                return Ok(Some(Statement::Include(Word { text: name.into(), at: Some(at) })));
            }
            (_, Some(name), Token::Equals) => {
                self.take()?;
                self.take()?;
                let value = self.list("a value")?;
                return Ok(Some(Statement::Define(Definition::Variable(name, value))));
            }
            (_, Some(label), Token::Colon) => {
                self.take()?;
                self.take()?;
                Some(label)
            }
            _ => None,
        };
        let sources = self.list("a rule or a variable")?;
        let verb = match self.take()? {
            (_, Token::Arrow) => Verb::Push,
            (_, Token::BothWays) => Verb::BothWays,
            // It is no token of its own, since anywhere else it has always been part of a name.
            (at, Token::Name([b'<', b'-', ..])) => {
                self.at = at + 2;
                Verb::Gather
            }
            (_, Token::Stamp) => Verb::Stamp,
            (at, token) => {
                return Err(missing_arrow(&sources, (token != Token::End).then_some(at)));
            }
        };
        let object = self.list(if verb == Verb::Stamp { "a time stamp file" } else { "a host" })?;
        if let (at, Token::Colon) = self.peek()? {
            return Err(SyntaxError::new(at, DistfileMistake::ColonAfterHost));
        }
        let commands =
            std::iter::from_fn(|| self.command().transpose()).collect::<Result<_, _>>()?;
        let rule = ParsedRule { label, sources, verb, object, commands };
        Ok(Some(Statement::Define(Definition::Rule(rule))))
    }

    fn list(&mut self, wanted: &'static str) -> Result<List, SyntaxError> {
        let mut list =
            List { at: Some(self.peek()?.0), first: self.names(wanted)?, rest: Vec::new() };
        loop {
            let op = match self.peek()?.1 {
                Token::Plus => SetOp::Union,
                Token::Minus => SetOp::Difference,
                Token::And => SetOp::Intersection,
                _ => return Ok(list),
            };
            self.take()?;
            list.rest.push((op, self.names("a list")?));
        }
    }

    fn names(&mut self, wanted: &'static str) -> Result<Vec<Word>, SyntaxError> {
        let word = |at, name: &[u8]| Word { text: name.into(), at: Some(at) };
        let before = self.at;
        let open = match self.take()? {
            (at, Token::Name(name)) => return Ok(vec![word(at, name)]),
            (at, Token::Open) => at,
            (at, Token::String(_)) => return Err(quoted_name(at)),
            (at, token) => {
                return Err(SyntaxError::new(
                    if token == Token::End { before } else { at },
                    DistfileMistake::Expected { wanted },
                ));
            }
        };
        let mut words = Vec::new();
        loop {
            match self.take()? {
                (at, Token::Name(name)) => words.push(word(at, name)),
                (_, Token::Close) => return Ok(words),
                (at, Token::String(_)) => return Err(quoted_name(at)),
                (
                    at,
                    Token::Plus
                    | Token::Minus
                    | Token::And
                    | Token::Open
                    | Token::Colon
                    | Token::Equals,
                ) => {
                    return Err(SyntaxError::new(at, DistfileMistake::NotANameInList));
                }
                _ => {
                    return Err(SyntaxError::new(open, DistfileMistake::UnclosedList));
                }
            }
        }
    }

    fn optional_list(&mut self) -> Result<Option<List>, SyntaxError> {
        match self.peek()?.1 {
            Token::Name(_) | Token::Open => Ok(Some(self.list("a name")?)),
            _ => Ok(None),
        }
    }

    fn command(&mut self) -> Result<Option<Command>, SyntaxError> {
        use Token::*;
        let (at, Name(keyword)) = self.peek()? else { return Ok(None) };
        let Some(keyword) = KEYWORDS.into_iter().find(|known| known.as_bytes() == keyword) else {
            return Ok(None);
        };
        // A file, label or variable may have a keyword's name.
        if matches!(
            self.peek_second()?,
            Arrow | BothWays | Stamp | Colon | Equals | Plus | Minus | And
        ) || self.gathers_next()?
        {
            return Ok(None);
        }
        self.take()?;
        let command = match keyword {
            "install" => Command::Install {
                edits: self.options()?,
                destination: self.optional_list()?,
                at: Some(at),
            },
            "notify" => Command::Notify(self.list("an address")?),
            "except" => Command::Except(self.list("a name")?),
            "except_pat" => Command::ExceptPat(self.list("a pattern")?),
            "special" => self.hook(HookKind::Special)?,
            "cmdspecial" => self.hook(HookKind::Cmdspecial)?,
            _ => self.hook(HookKind::Prespecial)?,
        };
        let end = self.at;
        match self.take()? {
            (_, Semicolon) => Ok(Some(command)),
            (next, Name(_)) if !self.text[end..next].contains(&b'\n') => {
                Err(SyntaxError::new(next, DistfileMistake::ExtraName { keyword }))
            }
            (next, String(_)) if keyword == "install" && !self.text[at..next].contains(&b'\n') => {
                Err(quoted_name(next))
            }
            _ => Err(SyntaxError::new(end, DistfileMistake::MissingSemicolon { keyword })),
        }
    }

    /// Whether the next word is followed by `<-` and hosts, and so is a source.
    fn gathers_next(&self) -> Result<bool, SyntaxError> {
        let mut ahead = Self { text: self.text, at: self.at };
        ahead.take()?;
        Ok(ahead.take()?.1 == Token::Name(b"<-")
            && matches!(ahead.peek()?.1, Token::Name(_) | Token::Open))
    }

    fn hook(&mut self, kind: HookKind) -> Result<Command, SyntaxError> {
        let names = self.optional_list()?;
        match self.take()? {
            (_, Token::String(command)) => Ok(Command::Hook(kind, names, command.into())),
            (at, _) => Err(SyntaxError::new(at, DistfileMistake::MissingCommand(kind))),
        }
    }

    fn options(&mut self) -> Result<Vec<OptionEdit>, SyntaxError> {
        let mut edits = Vec::new();
        while let (at, Token::Name([b'-', letters @ ..])) = self.peek()? {
            self.take()?;
            let (letters, mut list) = match letters.iter().position(|&letter| letter == b'o') {
                Some(o) => (&letters[..o], Some(&letters[o + 1..])),
                None => (letters, None),
            };
            if let (Some([]), (start, Token::Name(_))) = (list, self.peek()?) {
                let word = lex::option_list(&self.text[start..]);
                self.at = start + word.len();
                list = Some(word);
            }
            for &letter in letters {
                let flag: Option<Flag> = SHORT_OPTIONS
                    .iter()
                    .find(|(known, _)| *known == char::from(letter))
                    .map(|(_, flag)| *flag);
                let unknown = || SyntaxError::new(at, DistfileMistake::UnknownLetter(letter));
                edits.push(OptionEdit::On(flag.ok_or_else(unknown)?));
            }
            let named = OptionEdit::parse_list(list.unwrap_or_default());
            edits.extend(named.map_err(|error| match error {
                OptionError::Unknown(unknown) => {
                    SyntaxError::new(at, DistfileMistake::UnknownOption(unknown))
                }
                other => SyntaxError::new(at, DistfileMistake::BadOption(other)),
            })?);
        }
        Ok(edits)
    }
}

fn quoted_name(at: usize) -> SyntaxError {
    SyntaxError::new(at, DistfileMistake::QuotedName)
}

fn missing_arrow(sources: &List, found_at: Option<usize>) -> SyntaxError {
    let [word] = &sources.first[..] else {
        return SyntaxError::new(found_at.or(sources.at), DistfileMistake::MissingArrow);
    };
    let keywords = KEYWORDS.into_iter().chain(["include"]);
    let (at, mistake) = match nearest(&word.text.to_string(), keywords) {
        Some("include") if &word.text[..] == b"include" => {
            (found_at, DistfileMistake::UnquotedInclude)
        }
        Some(keyword) if keyword.as_bytes() == &word.text[..] => {
            (word.at, DistfileMistake::CommandWithoutRule { keyword })
        }
        Some(nearest) => {
            (word.at, DistfileMistake::UnknownCommand { word: word.text.clone(), nearest })
        }
        None if [b"->", b"<-"]
            .iter()
            .any(|arrow| memchr::memmem::find(&word.text, *arrow).is_some()) =>
        {
            (word.at, DistfileMistake::ArrowInName)
        }
        None => (found_at, DistfileMistake::SourcesWithoutList),
    };
    SyntaxError::new(at.or(sources.at), mistake)
}
