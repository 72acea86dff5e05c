//! What can be wrong in packing rules, and how to mend it.

use crate::job::{BraceError, Mistake};
use crate::model::Bytes;

/// What is wrong with a word or a line of the rules.
#[derive(Debug, thiserror::Error)]
pub enum PackingMistake {
    #[error("a typographic quote")]
    TypographicQuote,
    #[error("this quote is never closed")]
    UnclosedQuote,
    #[error("an empty name")]
    EmptyName,
    #[error("missing arguments")]
    MissingNames,
    #[error("missing source/destination")]
    MissingSide,
    #[error("LIST without a BASE")]
    ListWithoutBase,
    #[error("invalid version number")]
    UnknownVersion,
    #[error("one word too many")]
    ExtraWord,
    #[error("undefined variable {0}")]
    UndefinedVariable(Bytes),
    #[error(transparent)]
    TooManyNames(BraceError),
    #[error("unknown keyword {word}")]
    UnknownKeyword { word: Bytes, nearest: Option<&'static str> },
}

impl Mistake for PackingMistake {
    fn hint(&self) -> Option<String> {
        Some(match self {
            Self::TypographicQuote => "use the plain quote \", or put a backslash before it".into(),
            Self::MissingNames => "names follow, or ! and a command".into(),
            Self::MissingSide => "write BASE SOURCE DESTINATION".into(),
            Self::UnknownVersion => "this program reads 1.0 and 1.1".into(),
            Self::ExtraWord => "put quotes around a name with a space".into(),
            Self::UndefinedVariable(_) => {
                "set it in the environment, or write \\$ for the character".into()
            }
            Self::TooManyNames(_) => "that counts the whole file".into(),
            Self::UnknownKeyword { nearest: Some(known), .. } => format!("did you mean {known}?"),
            Self::UnknownKeyword { nearest: None, .. } => {
                "a line starts with BASE, LIST, IGNORE or #".into()
            }
            _ => return None,
        })
    }
}
