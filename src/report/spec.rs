//! The argument of `-l` and `-L`: which types of message go to which facility.

use crate::job::nearest;
use crate::model::{Bytes, shown};

/// A message type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Change,
    Info,
    Notice,
    Error,
    Fatal,
    Warning,
    Verbose,
    Debug,
}

/// A set of message types. `ALL` leaves out `Debug`, as the word `all` does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Classes(u8);

impl Classes {
    pub const ALL: Self = Self(!(1 << Class::Debug as u8));
    pub const ERRORS: Self = Self::of(Class::Error).and(Self::of(Class::Fatal));

    pub const fn of(class: Class) -> Self {
        Self(1 << class as u8)
    }

    pub const fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn has(self, class: Class) -> bool {
        self.0 & Self::of(class).0 != 0
    }
}

const TYPES: [(&str, Classes); 9] = [
    ("change", Classes::of(Class::Change)),
    ("info", Classes::of(Class::Info)),
    ("notice", Classes::of(Class::Notice)),
    ("nerror", Classes::of(Class::Error)),
    ("ferror", Classes::of(Class::Fatal)),
    ("warning", Classes::of(Class::Warning)),
    ("verbose", Classes::of(Class::Verbose)),
    ("debug", Classes::of(Class::Debug)),
    ("all", Classes::ALL),
];

/// Where messages can go, besides files. `Notify` is the mail of a `notify` command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Facility {
    Stdout,
    Notify,
    Syslog,
}

/// Which message types go where. An amendment replaces a facility's types, but only ever adds to
/// the files, so those that are open already keep their positions.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LogSpec {
    classes: [Classes; 3],
    pub files: Vec<(Bytes, Classes)>,
}

/// What is wrong with the argument of `-l` or `-L`.
#[derive(Debug, thiserror::Error)]
pub enum LogSpecError {
    #[error("\"{0}\" is not facility=types")]
    BadClause(Bytes),
    #[error("the file facility needs a name, as in file=rdist.log=all")]
    UnnamedFile,
    #[error("unknown facility \"{0}\"; there are stdout, file, syslog and notify")]
    UnknownFacility(Bytes),
    #[error("unknown message type \"{word}\"; did you mean {nearest}?")]
    MistypedClass { word: String, nearest: &'static str },
    #[error("unknown message type \"{word}\"; rdist(1) lists them")]
    UnknownClass { word: String },
}

impl LogSpec {
    pub fn client() -> Self {
        Self { classes: [Classes::ALL, Classes::ALL, Classes::ERRORS], files: Vec::new() }
    }

    pub fn server() -> Self {
        let mut spec = Self::default();
        spec.set(Facility::Syslog, Classes::of(Class::Fatal));
        spec
    }

    pub fn get(&self, facility: Facility) -> Classes {
        self.classes[facility as usize]
    }

    pub fn set(&mut self, facility: Facility, classes: Classes) {
        self.classes[facility as usize] = classes;
    }

    pub fn wants(&self, class: Class) -> bool {
        let files = self.files.iter().map(|(_, classes)| classes);
        self.classes.iter().chain(files).any(|classes| classes.has(class))
    }

    /// Applies `facility=types:facility=types…`.
    pub fn amend(&mut self, text: &[u8]) -> Result<(), LogSpecError> {
        for clause in text.split(|&byte| byte == b':').filter(|clause| !clause.is_empty()) {
            let (Some(first), Some(last)) =
                (memchr::memchr(b'=', clause), memchr::memrchr(b'=', clause))
            else {
                return Err(LogSpecError::BadClause(clause.into()));
            };
            let types = &clause[first + 1..];
            match &clause[..first].to_ascii_lowercase()[..] {
                b"stdout" => self.set(Facility::Stdout, classes(types)?),
                b"notify" => self.set(Facility::Notify, classes(types)?),
                b"syslog" => self.set(Facility::Syslog, classes(types)?),
                b"file" if last > first + 1 => {
                    self.files
                        .push((clause[first + 1..last].into(), classes(&clause[last + 1..])?));
                }
                b"file" => {
                    return Err(LogSpecError::UnnamedFile);
                }
                other => return Err(LogSpecError::UnknownFacility(other.into())),
            }
        }
        Ok(())
    }
}

fn classes(list: &[u8]) -> Result<Classes, LogSpecError> {
    list.split(|&byte| byte == b',').try_fold(Classes::default(), |all, word| {
        let word = shown(word).to_string();
        match TYPES.iter().find(|(name, _)| name.eq_ignore_ascii_case(&word)) {
            Some((_, classes)) => Ok(all.and(*classes)),
            None => Err(match nearest(&word, TYPES.iter().map(|(name, _)| *name)) {
                Some(nearest) => LogSpecError::MistypedClass { word, nearest },
                None => LogSpecError::UnknownClass { word },
            }),
        }
    })
}
