//! From parsed rules to jobs.

use super::glob::{self, SourceName};
use super::include::Statements;
use super::mistake::DistfileMistake;
use super::parse::{Command, Definition, List, ParsedRule, Verb, Word};
use super::targets::{Install, check_host_names};
use super::variables::{Usage, Variables, braces};
use crate::content::key_of;
use crate::job::{
    Bre, Direction, Exceptions, Flag, Hook, HookKind, Host, Job, Mistake, OptionConflict,
    OptionEdit, Options, Pattern, PreviewOrigin, Recipients, RuleKey, SyntaxError, Target, Text,
    TextError, WildSource, from_latin1, split_host,
};
use crate::model::{Bytes, tidy};
use std::collections::{BTreeSet, HashMap, HashSet};

/// Why the arguments of `-c` make no rule.
#[derive(Debug, thiserror::Error)]
pub enum InlineRuleError {
    #[error("-c needs at least one name, and then [login@]host[:destination]")]
    TooFewArguments,
    #[error("-c has an empty name or host")]
    EmptyArgument,
    #[error(transparent)]
    Rule(TextError),
}

/// Why a rule that parses cannot be run.
#[derive(Debug, thiserror::Error)]
enum BadRule {
    #[error("a :: rule installs nothing for a prespecial to vet")]
    PrespecialWithStamp,
    #[error("a rule's installs are all twoway, or none is")]
    PartlyTwoWay,
    #[error("a rule's installs all have layers, or none has")]
    PartlyLayered,
    #[error("the destinations of an atomic rule must not overlap")]
    AtomicOverlap,
    #[error("the destination is just / because {name} is empty, which remove refuses")]
    RemovesFromSlash { name: Bytes },
}

impl Mistake for BadRule {}

/// A rule's sources. Those on this machine have been matched, and those on the hosts have not.
#[derive(Default)]
struct RuleSources {
    local: Vec<SourceName>,
    /// The wildcards among the local ones, whatever they match.
    wildcards: Vec<Pattern>,
    /// Each with the number of its word.
    on_hosts: Vec<(usize, Pattern)>,
    /// The first empty variable in them.
    empty: Option<Bytes>,
}

/// Makes the jobs of one distfile. It must be given the rules in their order.
struct RuleReader<'a> {
    variables: Variables,
    /// The command line's, which come after a rule's own.
    edits: &'a [OptionEdit],
    /// How many rules with the same label, sources and destinations each host has had. The count
    /// goes into a rule's key, to tell such rules apart.
    repeats: HashMap<([u8; 16], String), u32>,
}

/// A distfile that has been read: its jobs, and the variables by which `-m` may pick hosts.
pub struct Distfile {
    pub jobs: Vec<Job>,
    variables: Variables,
    statements: Statements,
    /// What the jobs were made from: the variables of the command line, and the statements.
    given: Variables,
    definitions: Vec<Definition>,
}

impl Distfile {
    pub fn given_variables(&self) -> Variables {
        self.given.clone()
    }

    /// Makes the jobs again from the text as it was read, with what its wildcards match now.
    pub fn match_again(&mut self, edits: &[OptionEdit]) -> Result<(), TextError> {
        let mut reader =
            RuleReader { variables: self.given.clone(), edits, repeats: HashMap::new() };
        self.jobs.clear();
        for definition in &self.definitions {
            self.jobs
                .extend(reader.take(definition).map_err(|error| self.statements.explain(error))?);
        }
        Ok(())
    }

    pub(super) fn members(&mut self, variable: &[u8]) -> Result<Vec<Bytes>, TextError> {
        self.variables.members(variable).map_err(|error| self.statements.explain(error))
    }
}

/// Reads a distfile and the files that it includes.
pub fn read_distfile(
    text: &Text,
    variables: Variables,
    edits: &[OptionEdit],
) -> Result<Distfile, TextError> {
    let given = variables.clone();
    let mut reader = RuleReader { variables, edits, repeats: HashMap::new() };
    let (mut statements, mut jobs, mut definitions) =
        (Statements::of(text), Vec::new(), Vec::new());
    while let Some(definition) = statements.next()? {
        jobs.extend(reader.take(&definition).map_err(|error| statements.explain(error))?);
        definitions.push(definition);
    }
    Ok(Distfile { jobs, variables: reader.variables, statements, given, definitions })
}

/// The job of `-c name ... [login@]host[:dest]`.
pub fn from_arguments(
    arguments: &[Bytes],
    variables: Variables,
    edits: &[OptionEdit],
) -> Result<Distfile, InlineRuleError> {
    let Some((last, names @ [_, ..])) = arguments.split_last() else {
        return Err(InlineRuleError::TooFewArguments);
    };
    let list = |words: Vec<Bytes>| List {
        first: words.into_iter().map(|text| Word { text, at: None }).collect(),
        ..List::default()
    };
    // The shell has expanded its own wildcards, so a name that exists means itself.
    let source = |name: &Bytes| {
        if name.as_path().symlink_metadata().is_ok() {
            Pattern::exact(name).0
        } else {
            name.clone()
        }
    };
    let (hosts, destination) = split_host(last).unwrap_or((last, b""));
    let quoted = |name: &[u8]| match name.strip_prefix(b"~") {
        Some(rest) => [b"~", &Pattern::exact(rest).0[..]].concat().into(),
        None => Pattern::exact(name).0,
    };
    if hosts.is_empty() || names.iter().any(|name| name.is_empty()) {
        return Err(InlineRuleError::EmptyArgument);
    }
    let install = Command::Install {
        edits: Vec::new(),
        destination: Some(list(vec![quoted(destination)])),
        at: None,
    };
    let (sources, object) = (list(names.iter().map(source).collect()), list(vec![hosts.into()]));
    let rule =
        ParsedRule { label: None, sources, verb: Verb::Push, object, commands: vec![install] };
    let mut reader = RuleReader { variables, edits, repeats: HashMap::new() };
    let (statements, given) = (Statements::default(), reader.variables.clone());
    let job =
        reader.job(&rule).map_err(|error| InlineRuleError::Rule(statements.explain(error)))?;
    let definitions = vec![Definition::Rule(rule)];
    Ok(Distfile { jobs: vec![job], variables: reader.variables, statements, given, definitions })
}

impl RuleReader<'_> {
    fn take(&mut self, definition: &Definition) -> Result<Option<Job>, SyntaxError> {
        match definition {
            Definition::Variable(name, value) => {
                self.variables.define(name, value.clone()).map(|()| None)
            }
            Definition::Rule(rule) => self.job(rule).map(Some),
        }
    }

    fn job(&mut self, rule: &ParsedRule) -> Result<Job, SyntaxError> {
        self.variables.empty_used = None;
        let words = self.variables.words(&rule.sources, Usage::Names)?;
        let sources = self.sources(&words, rule.verb)?;
        if let Some(label) = rule.label.as_ref().filter(|label| label.text.starts_with(b"${")) {
            return Err(SyntaxError::new(label.at, DistfileMistake::VariableAsLabel));
        }
        let label = rule.label.as_ref().map(|label| Pattern(label.text.clone()).plain());
        let direction =
            if rule.verb == Verb::Gather { Direction::FromHosts } else { Direction::ToHosts };
        let mut job =
            Job { label, recipients: self.recipients(rule)?, direction, ..Job::default() };
        let mut destinations = Vec::new();
        let default =
            Command::Install { edits: Vec::new(), destination: None, at: rule.sources.at };
        let implied =
            (!rule.commands.iter().any(|command| matches!(command, Command::Install { .. })))
                .then_some(&default);
        for command in rule.commands.iter().chain(implied) {
            match command {
                Command::Install { edits, destination, at } => {
                    destinations.push(self.install(
                        &mut job,
                        rule.verb,
                        &sources,
                        (edits, destination.as_ref(), *at),
                    )?);
                }
                Command::Notify(list) => job.notify.push(
                    self.variables.patterns(list)?.iter().map(|(name, _)| name.plain()).collect(),
                ),
                Command::Except(list) => {
                    job.exceptions.paths.extend(self.source_patterns(list, direction)?)
                }
                Command::ExceptPat(list) => self.expressions(list, &mut job.exceptions)?,
                Command::Hook(kind, names, command) => {
                    let names = names
                        .as_ref()
                        .map(|list| self.source_patterns(list, direction))
                        .transpose()?;
                    job.hooks.push(Hook { kind: *kind, names, command: command.clone() });
                }
            }
        }
        if !job.exceptions.expressions.is_empty() {
            job.exceptions.homes = Vec::from_iter(
                sources.local.iter().filter_map(SourceName::home).collect::<BTreeSet<_>>(),
            );
        }
        check(&job).map_err(|why| SyntaxError::new(rule.sources.at, why))?;
        check_host_names(&job).map_err(|why| SyntaxError::new(rule.object.at, why))?;
        // By the words and not by what they match, which changes from run to run.
        let key = key_of(&(
            words.iter().map(|word| &word.text).collect::<Vec<_>>(),
            destinations,
            &job.label,
        ));
        let mut count_repeat = |host: &Host| {
            *self
                .repeats
                .entry((key, host.to_string()))
                .and_modify(|count| *count += 1)
                .or_default()
        };
        let repeats = job.hosts().iter().map(&mut count_repeat).max();
        let wildcards = sources.wildcards.iter().flat_map(glob::local_patterns).flatten().collect();
        Ok(Job { key: RuleKey(key_of(&(key, repeats.unwrap_or(0)))), wildcards, ..job })
    }

    /// Adds the targets of one `install` to the job, and returns its destination.
    fn install(
        &mut self,
        job: &mut Job,
        verb: Verb,
        sources: &RuleSources,
        (edits, destination, at): (&[OptionEdit], Option<&List>, Option<usize>),
    ) -> Result<Option<Bytes>, SyntaxError> {
        self.variables.empty_used = None;
        let destination = destination.map(|list| self.destination(list)).transpose()?.flatten();
        let options = self.options(verb, edits).map_err(|why| SyntaxError::new(at, why))?;
        let empty = if destination.is_some() {
            self.variables.empty_used.take()
        } else {
            sources.empty.clone()
        };
        let install = Install { destination: destination.as_ref(), options };
        let made: Box<dyn Iterator<Item = _>> = match verb {
            Verb::Gather => Box::new(install.gathered(&sources.on_hosts)),
            _ if options.has(Flag::Layers) => {
                Box::new(install.layered(&sources.local).transpose().into_iter())
            }
            _ => Box::new(install.pushed(&sources.local)),
        };
        let only_verifies =
            Options::default().edited(edits).has(Flag::Verify) && options.has(Flag::Verify);
        let first = job.targets.len();
        for target in made {
            let mut target = target.map_err(|why| SyntaxError::new(at, why))?;
            let names = target.source_names().into_iter().map(|name| name.repeat(3));
            let kept: Vec<_> = names.chain(destination.iter().map(|name| name.repeat(2))).collect();
            self.variables.charge(at, 0, &kept)?;
            if only_verifies {
                target.preview = PreviewOrigin::Rule;
            }
            job.targets.push(target);
        }
        check_not_slash(&job.targets[first..], empty).map_err(|why| SyntaxError::new(at, why))?;
        for pattern in sources.wildcards.iter().filter(|_| options.has(Flag::TwoWay)) {
            let (dir, pattern) =
                glob::split_at_wildcard(pattern).map_err(|why| SyntaxError::new(at, why))?;
            let (dir, destination) = ([dir.written, dir.local], destination.clone());
            job.wild_sources.push(WildSource { dir, pattern, destination, options });
        }
        Ok(destination)
    }

    /// As in csh, a wildcard that matches nothing is dropped if another in the same braces matches.
    fn sources(&mut self, words: &[Word], verb: Verb) -> Result<RuleSources, SyntaxError> {
        let mut sources =
            RuleSources { empty: self.variables.empty_used.take(), ..RuleSources::default() };
        let RuleSources { local: all, wildcards, on_hosts, .. } = &mut sources;
        for (number, word) in words.iter().enumerate() {
            let wrong = |why| SyntaxError::new(word.at, why);
            let choices = braces(word.at, &word.text)?;
            self.variables.charge(word.at, all.len() + on_hosts.len(), &choices)?;
            let patterns: Vec<_> = choices
                .into_iter()
                .filter(|name| !name.is_empty())
                .map(|name| Pattern(name.into()))
                .collect();
            if verb == Verb::Gather {
                on_hosts.extend(patterns.into_iter().map(|pattern| (number, pattern)));
                continue;
            }
            let needs_search =
                |pattern: &Pattern| pattern.is_wild() || from_latin1(&pattern.0).is_some();
            let search = |pattern| {
                if needs_search(pattern) { glob::matches(pattern) } else { Ok(Vec::new()) }
            };
            let matched =
                patterns.iter().map(search).collect::<Result<Vec<_>, _>>().map_err(wrong)?;
            let any = matched.iter().any(|found| !found.is_empty());
            for (pattern, found) in patterns.iter().zip(matched) {
                let stays = found.is_empty() && !(any && pattern.is_wild());
                let itself = stays.then(|| glob::as_it_is(pattern)).transpose().map_err(wrong)?;
                let host_marked = pattern.has_host_mark().then_some(pattern);
                for name in found.into_iter().chain(itself) {
                    all.push(SourceName { host_marked: host_marked.cloned(), ..name });
                }
            }
            self.variables.charge(word.at, all.len(), &[])?;
            wildcards.extend(patterns.into_iter().filter(Pattern::is_wild));
        }
        Ok(sources)
    }

    fn recipients(&mut self, rule: &ParsedRule) -> Result<Recipients, SyntaxError> {
        let names = self.variables.patterns(&rule.object)?;
        if rule.verb == Verb::Stamp {
            let [(stamp, at)] = &names[..] else {
                return Err(SyntaxError::new(rule.object.at, DistfileMistake::NotOneStamp));
            };
            return Ok(Recipients::Stamp(
                glob::as_it_is(stamp).map_err(|why| SyntaxError::new(*at, why))?.local,
            ));
        }
        let (mut hosts, mut seen) = (Vec::new(), HashSet::new());
        for (name, at) in names {
            let host = Host::parse(&name.plain())
                .map_err(|error| SyntaxError::new(at, DistfileMistake::BadHost(error)))?;
            if seen.insert(host.to_string()) {
                hosts.push(host);
            }
        }
        Ok(Recipients::Hosts(hosts))
    }

    fn destination(&mut self, list: &List) -> Result<Option<Bytes>, SyntaxError> {
        match &self.variables.words(list, Usage::Names)?[..] {
            [] => Ok(None),
            [word] => Ok(Some(Pattern(word.text.clone()).plain_path())),
            _ => Err(SyntaxError::new(list.at, DistfileMistake::SeveralDestinations)),
        }
    }

    fn options(&self, verb: Verb, own: &[OptionEdit]) -> Result<Options, OptionConflict> {
        let options = Options::default().edited(own).edited(self.edits);
        let options = match verb {
            Verb::Push => options,
            Verb::BothWays => options.with(Flag::TwoWay),
            Verb::Gather => options.gathering_conflict().map_or(Ok(options), Err)?,
            Verb::Stamp => {
                return Ok(options.with(Flag::Follow).without(Flag::TwoWay).without(Flag::Layers));
            }
        };
        // On the command line it is meant for whichever rules are two-way.
        if !options.has(Flag::TwoWay) && Options::default().edited(own).prefer.is_some() {
            return Err(OptionConflict::PreferNeedsTwoWay);
        }
        options.contradiction().map_or(Ok(options), Err)
    }

    /// Names among the rule's sources. On a host, a `~` stays as it is written.
    fn source_patterns(
        &mut self,
        list: &List,
        direction: Direction,
    ) -> Result<Vec<Pattern>, SyntaxError> {
        let local = |(pattern, at): (Pattern, _)| {
            if direction == Direction::FromHosts {
                return Ok(vec![pattern]);
            }
            glob::local_patterns(&pattern).map_err(|why| SyntaxError::new(at, why))
        };
        Ok(self
            .variables
            .patterns(list)?
            .into_iter()
            .map(local)
            .collect::<Result<Vec<_>, _>>()?
            .concat())
    }

    fn expressions(&mut self, list: &List, exceptions: &mut Exceptions) -> Result<(), SyntaxError> {
        for word in self.variables.words(list, Usage::Expressions)? {
            let text = Pattern(word.text).plain();
            exceptions.expressions.extend(from_latin1(&text).filter(|utf8| Bre::new(utf8).is_ok()));
            Bre::new(&text)
                .map_err(|why| SyntaxError::new(word.at, DistfileMistake::BadExpression(why)))?;
            exceptions.expressions.push(text);
        }
        Ok(())
    }
}

/// `${PREFIX}/` with an empty variable would have `remove` clear the host's root directory.
fn check_not_slash(targets: &[Target], empty: Option<Bytes>) -> Result<(), BadRule> {
    let is_slash = |target: &Target| {
        let destination = target.destination.as_ref().unwrap_or(&target.written);
        target.root.options.has(Flag::Remove) && tidy(destination) == b"/"
    };
    match empty {
        Some(name) if targets.iter().any(is_slash) => Err(BadRule::RemovesFromSlash { name }),
        _ => Ok(()),
    }
}

fn check(job: &Job) -> Result<(), BadRule> {
    let all = |flag| job.targets.iter().all(|target| target.root.options.has(flag));
    match &job.recipients {
        Recipients::Stamp(_) if job.hooks.iter().any(|hook| hook.kind == HookKind::Prespecial) => {
            Err(BadRule::PrespecialWithStamp)
        }
        _ if job.any(Flag::TwoWay) && !all(Flag::TwoWay) => Err(BadRule::PartlyTwoWay),
        _ if job.any(Flag::Layers) && !all(Flag::Layers) => Err(BadRule::PartlyLayered),
        Recipients::Hosts(_) if job.any(Flag::Atomic) && job.passes().len() > 1 => {
            Err(BadRule::AtomicOverlap)
        }
        _ => Ok(()),
    }
}
