//! A distfile and the files that it includes, read as one run of statements.
//!
//! All the texts lie end to end in one buffer, so an offset names a place in any of them. A word
//! keeps its offset wherever it is used, and a mistake in it is shown in its own file.

use super::glob;
use super::parse::{Definition, Parser, Statement, Word};
use crate::fs::read::{self, ReadTextError};
use crate::job::{MAX_TEXT, Mistake, Origin, Pattern, SyntaxError, Text, TextError, expand_braces};
use crate::model::{Bytes, cause};
use std::collections::HashSet;
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;

const MAX_DEPTH: usize = 64;

/// Why an `include` cannot be followed.
#[derive(Debug, thiserror::Error)]
enum IncludeError {
    #[error("an include needs the name of a file")]
    NoName,
    #[error("cannot include {name}: {}", cause(.error))]
    Unreadable { name: Bytes, error: io::Error },
    #[error("{0} includes itself, directly or through other files")]
    Loop(Bytes),
    #[error("includes are nested more than {MAX_DEPTH} deep")]
    TooDeep,
    #[error("with {0}, the distfile is larger than the limit of 64 MiB")]
    TooLarge(Bytes),
}

impl Mistake for IncludeError {
    fn hint(&self) -> Option<String> {
        match self {
            Self::Unreadable { name, .. } if name.contains(&b'$') => {
                Some("no variable is expanded in the name of an include".into())
            }
            Self::Unreadable { name, error }
                if error.kind() == io::ErrorKind::NotFound && !name.starts_with(b"/") =>
            {
                Some("a relative name starts at the directory of the file that includes it".into())
            }
            _ => None,
        }
    }
}

/// A file by its device and inode, whatever it is called.
type TextIdentity = (u64, u64);

fn identity(name: &Bytes) -> io::Result<TextIdentity> {
    name.as_path().metadata().map(|meta| (meta.dev(), meta.ino()))
}

/// A file whose statements are being read.
struct OpenText {
    name: Bytes,
    identity: Option<TextIdentity>,
    unread: Range<usize>,
    /// What its last `include` matched and is yet to be read, last first, with that statement's place.
    to_include: Vec<(Bytes, Option<usize>)>,
}

#[derive(Default)]
pub struct Statements {
    buffer: Vec<u8>,
    /// The name of each text in the buffer, and where it lies.
    texts: Vec<(Bytes, Range<usize>)>,
    /// The distfile, the file that it is including, and so on.
    open: Vec<OpenText>,
    /// A file counts once, so that two files may each include a third for its variables.
    seen: HashSet<TextIdentity>,
}

impl Statements {
    pub fn of(text: &Text) -> Self {
        let mut statements = Self::default();
        statements.push(text, identity(&text.name).ok());
        statements
    }

    fn push(&mut self, text: &Text, identity: Option<TextIdentity>) {
        let unread = self.buffer.len()..self.buffer.len() + text.bytes.len();
        self.buffer.extend(&text.bytes);
        // The end of one text must not have the offset of the start of the next.
        self.buffer.push(b'\n');
        self.texts.push((text.name.clone(), unread.clone()));
        self.open.push(OpenText { name: text.name.clone(), identity, unread, to_include: vec![] });
    }

    /// The next variable or rule, from whichever file has it.
    pub fn next(&mut self) -> Result<Option<Definition>, TextError> {
        while let Some(text) = self.open.last_mut() {
            if let Some((name, at)) = text.to_include.pop() {
                self.enter(name, at)?;
                continue;
            }
            let mut parser = Parser::within(&self.buffer, text.unread.clone());
            let statement = parser.statement();
            text.unread.start = parser.offset();
            match statement {
                Ok(Some(Statement::Include(word))) => match files_named(&word, &text.name) {
                    Ok(names) => {
                        text.to_include.extend(names.into_iter().rev().map(|n| (n, word.at)))
                    }
                    Err(error) => return Err(self.explain(error)),
                },
                Ok(Some(Statement::Define(definition))) => return Ok(Some(definition)),
                Ok(None) => _ = self.open.pop(),
                Err(error) => return Err(self.explain(error)),
            }
        }
        Ok(None)
    }

    fn enter(&mut self, name: Bytes, at: Option<usize>) -> Result<(), TextError> {
        let refusal = match identity(&name) {
            Err(error) => IncludeError::Unreadable { name, error },
            Ok(file) if self.open.iter().any(|text| text.identity == Some(file)) => {
                IncludeError::Loop(name)
            }
            Ok(file) if !self.seen.insert(file) => return Ok(()),
            Ok(_) if self.open.len() > MAX_DEPTH => IncludeError::TooDeep,
            Ok(file) => match read::text(&name) {
                Ok(text) if self.buffer.len() - self.texts.len() + text.bytes.len() > MAX_TEXT => {
                    IncludeError::TooLarge(name)
                }
                Ok(text) => {
                    self.push(&text, Some(file));
                    return Ok(());
                }
                Err(ReadTextError::Unreadable { name, error }) => {
                    IncludeError::Unreadable { name, error }
                }
                Err(ReadTextError::Malformed(error)) => return Err(error),
            },
        };
        Err(self.explain(SyntaxError::new(at, refusal)))
    }

    /// Adds to a mistake the file and the line that it is on.
    pub fn explain(&self, error: SyntaxError) -> TextError {
        let holds = |(_, range): &&(Bytes, Range<usize>)| {
            error.offset().is_some_and(|at| (range.start..=range.end).contains(&at))
        };
        let (name, range) = self.texts.iter().find(holds).cloned().unwrap_or_default();
        let text = Text { name, bytes: self.buffer[range.clone()].to_vec() };
        text.explain(error.counted_from(range.start))
    }
}

/// The files that an `include` in the file `includer` names. A wildcard may match none, as in an
/// empty `rules.d`, but the directory that it starts from must be there.
fn files_named(word: &Word, includer: &[u8]) -> Result<Vec<Bytes>, SyntaxError> {
    let dir = &includer[..memchr::memrchr(b'/', includer).map_or(0, |slash| slash + 1)];
    let wrong = |why| SyntaxError::new(word.at, why);
    let mut files = Vec::new();
    for name in expand_braces(&word.text).map_err(|why| SyntaxError::new(word.at, why))? {
        let pattern = match name[..] {
            [] => return Err(SyntaxError::new(word.at, IncludeError::NoName)),
            [b'/' | b'~', ..] => Pattern(name.into()),
            _ => Pattern([&Pattern::exact(dir).0[..], &name].concat().into()),
        };
        let mut found = glob::matches(&pattern).map_err(wrong)?;
        let plain = glob::as_it_is(&pattern).map_err(wrong)?;
        if found.is_empty() && (!pattern.is_wild() || identity(&plain.local).is_ok()) {
            found.push(plain);
        } else if found.is_empty() {
            let name = glob::split_at_wildcard(&pattern).map_err(wrong)?.0.local;
            if let Err(error) = identity(&[&name[..], b"."].concat().into()) {
                return Err(SyntaxError::new(word.at, IncludeError::Unreadable { name, error }));
            }
        }
        for file in found {
            if file.origin == Origin::Named || !file.local.as_path().is_dir() {
                // Only on the command line is `-` standard input.
                files.push(if &file.local[..] == b"-" { "./-".into() } else { file.local });
            }
        }
    }
    Ok(files)
}
