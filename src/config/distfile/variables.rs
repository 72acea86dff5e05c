//! Variables and set operations. A value is expanded where it is used, so it may name a variable
//! that is defined between there and its own definition.

use super::include::Statements;
use super::mistake::DistfileMistake;
use super::parse::{Definition, List, SetOp, Word};
use crate::job::{
    BraceError, MAX_NAMES, Pattern, SyntaxError, Text, TextError, expand_braces, nearest, product,
};
use crate::model::Bytes;
use std::collections::{HashMap, HashSet};
use std::rc::Rc;

const MAX_DEPTH: usize = 256;
/// All the expansions of one distfile together may take this many bytes.
const BUDGET: usize = 1 << 30;
/// What a name takes beyond its text.
const PER_NAME: usize = 64;

/// What the words are for, which decides what `{` and a last `$` mean.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Usage {
    Names,
    Expressions,
}

#[derive(Clone, Copy, PartialEq)]
enum DefinedIn {
    CommandLine,
    Distfile,
}

/// The variables that are defined so far. Each is defined once: a `-d` wins over the distfile, and
/// a second definition there is a mistake. So a value that has been expanded stays right.
#[derive(Clone, Default)]
pub struct Variables {
    values: HashMap<Bytes, (Rc<List>, DefinedIn)>,
    expanded: HashMap<(Bytes, Usage), Rc<Vec<Vec<u8>>>>,
    /// The variables that are being expanded, outermost first.
    in_progress: Vec<Bytes>,
    /// For each variable that is empty, or has an empty one in its value, the name of that.
    empty: HashMap<Bytes, Bytes>,
    /// The first empty variable since this was last taken.
    pub(super) empty_used: Option<Bytes>,
    /// How much of `BUDGET` is used.
    spent: usize,
}

/// What is wrong with the argument of a `-d`.
#[derive(Debug, thiserror::Error)]
pub enum DefinitionError {
    #[error("-d {0}: expected name=value")]
    NoName(Bytes),
    #[error("-d {0}: the ( is never closed")]
    UnclosedList(Bytes),
}

impl Variables {
    /// From each `-d name=value`.
    pub fn given(definitions: &[Bytes]) -> Result<Self, DefinitionError> {
        let mut variables = Self::default();
        for definition in definitions {
            let mut halves = definition.splitn(2, |&byte| byte == b'=');
            let (name, value) =
                (halves.next().unwrap_or_default(), halves.next().unwrap_or_default());
            let words: Vec<&[u8]> =
                match value.strip_prefix(b"(").map(|list| list.trim_ascii_end().strip_suffix(b")"))
                {
                    _ if name.is_empty() => {
                        return Err(DefinitionError::NoName(definition.clone()));
                    }
                    Some(Some(list)) => list.split(u8::is_ascii_whitespace).collect(),
                    Some(None) => return Err(DefinitionError::UnclosedList(definition.clone())),
                    None => vec![value],
                };
            let first = words
                .into_iter()
                .filter(|word| !word.is_empty())
                .map(|word| Word { text: word.into(), at: None })
                .collect();
            variables.values.insert(
                name.into(),
                (Rc::new(List { first, ..List::default() }), DefinedIn::CommandLine),
            );
        }
        Ok(variables)
    }

    /// Sets a variable as `-d` does. Returns false, and does nothing, if it has a value already.
    pub(super) fn give(&mut self, name: &Bytes, members: Vec<Bytes>) -> bool {
        if self.values.contains_key(name) {
            return false;
        }
        let first = members.into_iter().map(|text| Word { text, at: None }).collect();
        let value = Rc::new(List { first, ..List::default() });
        self.values.insert(name.clone(), (value, DefinedIn::CommandLine));
        true
    }

    /// The names in a variable, as a rule's hosts would have them.
    pub(super) fn members(&mut self, name: &[u8]) -> Result<Vec<Bytes>, SyntaxError> {
        let word = Word { text: [b"${", name, b"}"].concat().into(), at: None };
        let patterns = self.patterns(&List { first: vec![word], ..List::default() })?;
        Ok(patterns.iter().map(|(member, _)| member.plain()).collect())
    }

    pub(super) fn define(&mut self, name: &Word, value: List) -> Result<(), SyntaxError> {
        match self.values.get(&name.text) {
            Some((_, DefinedIn::CommandLine)) => {}
            Some((_, DefinedIn::Distfile)) => {
                return Err(SyntaxError::new(
                    name.at,
                    DistfileMistake::DefinedTwice(name.text.clone()),
                ));
            }
            None => {
                self.values.insert(name.text.clone(), (Rc::new(value), DefinedIn::Distfile));
            }
        }
        Ok(())
    }

    /// Counts expanded names against the limits.
    pub(super) fn charge(
        &mut self,
        at: Option<usize>,
        before: usize,
        names: &[Vec<u8>],
    ) -> Result<(), SyntaxError> {
        self.spent += names.iter().map(|name| name.len() + PER_NAME).sum::<usize>();
        match () {
            () if before + names.len() > MAX_NAMES => {
                Err(SyntaxError::new(at, BraceError::TooMany))
            }
            () if self.spent > BUDGET => Err(SyntaxError::new(at, DistfileMistake::TooLarge)),
            () => Ok(()),
        }
    }

    /// The list's words with their variables multiplied out and its set operations done.
    pub(super) fn words(&mut self, list: &List, usage: Usage) -> Result<Vec<Word>, SyntaxError> {
        let mut words = self.operand(&list.first, usage, !list.rest.is_empty())?;
        for (op, operand) in &list.rest {
            let operand = self.operand(operand, usage, true)?;
            let other: HashSet<_> = operand.iter().map(|word| word.text.clone()).collect();
            match op {
                SetOp::Difference => words.retain(|word| !other.contains(&word.text)),
                SetOp::Intersection => words.retain(|word| other.contains(&word.text)),
                SetOp::Union => {
                    let mut seen = HashSet::new();
                    words = words
                        .into_iter()
                        .chain(operand)
                        .filter(|word| seen.insert(word.text.clone()))
                        .collect();
                }
            }
            self.charge(list.at, words.len(), &[])?;
            self.spent += PER_NAME * words.len();
        }
        Ok(words)
    }

    /// The names of a set are compared with their braces expanded, so that a range can lose one.
    fn operand(
        &mut self,
        words: &[Word],
        usage: Usage,
        is_set: bool,
    ) -> Result<Vec<Word>, SyntaxError> {
        let mut all = Vec::new();
        for word in words {
            for name in self.multiply(word, usage)?.into_iter().filter(|name| !name.is_empty()) {
                let names = if is_set && usage == Usage::Names {
                    braces(word.at, &name)?
                } else {
                    vec![name]
                };
                self.charge(word.at, all.len(), &names)?;
                all.extend(names.into_iter().map(|name| Word { text: name.into(), at: word.at }));
            }
        }
        Ok(all)
    }

    /// One name for each combination of the values of the variables in `word`.
    fn multiply(&mut self, word: &Word, usage: Usage) -> Result<Vec<Vec<u8>>, SyntaxError> {
        let (text, mut names) = (&word.text[..], vec![Vec::new()]);
        let (mut start, mut at) = (0, 0);
        let times = |names, tails: &[Vec<u8>]| {
            product(names, tails).map_err(|error| SyntaxError::new(word.at, error))
        };
        while at < text.len() {
            let place = word.at.map(|word| word + at);
            let (name, length) = match &text[at..] {
                [b'$'] if usage == Usage::Expressions => break,
                [b'$'] | [b'$', b'{', b'}', ..] => {
                    return Err(SyntaxError::new(place, DistfileMistake::MissingVariableName));
                }
                [b'$', b'{', rest @ ..] => {
                    let end = memchr::memchr(b'}', rest).ok_or_else(|| {
                        SyntaxError::new(place, DistfileMistake::UnclosedVariable)
                    })?;
                    (&rest[..end], end + 3)
                }
                [b'$', letter, ..] => (std::slice::from_ref(letter), 2),
                other => {
                    at += if other.starts_with(b"\\") { 2 } else { 1 };
                    continue;
                }
            };
            let values = self.value(name, usage, place, &text[at..])?;
            self.empty_used = self.empty_used.take().or_else(|| self.empty.get(name).cloned());
            names = times(names, &[text[start..at].to_vec()])?;
            // As in rdist 6, an empty variable is an empty string: `-d PREFIX=` relies on it.
            names = if values.is_empty() { names } else { times(names, &values)? };
            at += length;
            start = at;
        }
        times(names, &[text[start..].to_vec()])
    }

    fn value(
        &mut self,
        name: &[u8],
        usage: Usage,
        at: Option<usize>,
        written: &[u8],
    ) -> Result<Rc<Vec<Vec<u8>>>, SyntaxError> {
        let key = (Bytes::from(name), usage);
        if let Some(known) = self.expanded.get(&key) {
            return Ok(known.clone());
        }
        let Some((list, _)) = self.values.get(name).cloned() else {
            return Err(self.undefined(name, at, written));
        };
        if self.in_progress.contains(&key.0) {
            return Err(SyntaxError::new(at, DistfileMistake::CircularVariable(key.0)));
        }
        if self.in_progress.len() >= MAX_DEPTH {
            return Err(SyntaxError::new(at, DistfileMistake::NestedTooDeep { limit: MAX_DEPTH }));
        }
        self.in_progress.push(key.0.clone());
        let outer = self.empty_used.take();
        let words = self.words(&list, usage);
        let inner = std::mem::replace(&mut self.empty_used, outer);
        let is_empty = words.as_ref().is_ok_and(Vec::is_empty);
        if let Some(culprit) = inner.or_else(|| is_empty.then(|| key.0.clone())) {
            self.empty.insert(key.0.clone(), culprit);
        }
        self.in_progress.pop();
        let values = Rc::new(words?.iter().map(|word| word.text.to_vec()).collect::<Vec<_>>());
        Ok(self.expanded.entry(key).or_insert(values).clone())
    }

    fn undefined(&self, name: &[u8], at: Option<usize>, written: &[u8]) -> SyntaxError {
        let name = Bytes::from(name);
        let long = &written[1..][..written[1..]
            .iter()
            .take_while(|byte| byte.is_ascii_alphanumeric() || **byte == b'_')
            .count()];
        let mut known: Vec<_> = self.values.keys().map(Bytes::to_string).collect();
        known.sort();
        let mistake = match nearest(&name.to_string(), known.into_iter()) {
            _ if long.len() > 1 => DistfileMistake::UnbracedVariable { name, meant: long.into() },
            Some(nearest) => DistfileMistake::MistypedVariable { name, nearest },
            None => DistfileMistake::UndefinedVariable { name },
        };
        SyntaxError::new(at, mistake)
    }

    /// The list's names with variables and braces expanded, still quoted.
    pub(super) fn patterns(
        &mut self,
        list: &List,
    ) -> Result<Vec<(Pattern, Option<usize>)>, SyntaxError> {
        let mut all = Vec::new();
        for word in self.words(list, Usage::Names)? {
            let names = braces(word.at, &word.text)?;
            self.charge(word.at, all.len(), &names)?;
            all.extend(
                names
                    .into_iter()
                    .filter(|name| !name.is_empty())
                    .map(|name| (Pattern(name.into()), word.at)),
            );
        }
        Ok(all)
    }
}

pub(super) fn braces(at: Option<usize>, word: &[u8]) -> Result<Vec<Vec<u8>>, SyntaxError> {
    expand_braces(word).map_err(|error| SyntaxError::new(at, error))
}

/// Reads a file that has only variables: each name with its members, in order.
pub fn read_groups(text: &Text) -> Result<Vec<(Bytes, Vec<Bytes>)>, TextError> {
    let (mut statements, mut variables) = (Statements::of(text), Variables::default());
    let mut names = Vec::new();
    while let Some(statement) = statements.next()? {
        let defined = match statement {
            Definition::Variable(name, value) => {
                names.push(name.text.clone());
                variables.define(&name, value)
            }
            Definition::Rule(rule) => {
                Err(SyntaxError::new(rule.sources.at, DistfileMistake::RuleAmongGroups))
            }
        };
        defined.map_err(|error| statements.explain(error))?;
    }
    let group = |name: Bytes| variables.members(&name).map(|members| (name, members));
    names
        .into_iter()
        .map(group)
        .collect::<Result<_, _>>()
        .map_err(|error| statements.explain(error))
}

#[test]
fn a_distfile_may_expand_to_1_gib() {
    let (mut variables, mib) = (Variables::default(), [vec![b'x'; (1 << 20) - PER_NAME]]);
    assert!((0..1024).all(|_| variables.charge(None, 0, &mib).is_ok()));
    assert!(variables.charge(None, 0, &[Vec::new()]).is_err());
}
