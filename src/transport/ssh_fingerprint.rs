//! A digest of all that decides what `ssh -G` says, apart from the host that it is asked about.
//!
//! While the digest stays the same, so does the answer for each host. A wrong answer could lead to
//! another host's master connection, so there is no digest for a setup in which anything else may
//! have a say: a command, a variable, the network, or a program that stands in for ssh.

use super::ssh_config::{SSH, SshOutput, WaitLimits, plain_words};
use crate::content::{checksum, key_of};
use crate::fs::machine;
use crate::model::{Bytes, base_name};
use crate::state::ssh_answers::{Fingerprint, SshAnswer};
use crate::sys;
use memchr::memmem;
use std::io::{Read, Seek};
use std::path::Path;
use std::process::Stdio;

/// OpenSSH logs this before the name of each file that it reads. It reads the same files for every
/// host, even those that another host's section includes.
const READING: &[u8] = b"Reading configuration data ";

const LOG_LEVEL: &[u8] = b"loglevel";

/// The facts that go into the digest.
#[derive(Default)]
struct Inputs {
    facts: Vec<Bytes>,
    may_set_log_level: bool,
}

impl Inputs {
    /// The ctimes keep a file or link that was changed and changed back from passing for the same.
    fn read(&mut self, path: &Path) -> Option<Vec<u8>> {
        const LARGEST: u64 = 32 << 20;
        let name = Bytes::from(path.to_owned());
        let link = sys::lstat(sys::CWD, &name).ok()??;
        let file = sys::stat(sys::CWD, &name, sys::Links::Follow).ok()??;
        let is_small = file.file_type().is_file() && file.size() <= LARGEST;
        let bytes = is_small.then(|| std::fs::read(path))?.ok()?;
        let stamps = [link, file].map(|found| (found.identity(), found.ctime().in_nanos()));
        self.facts.extend([name, key_of(&(stamps, checksum(&bytes).0))[..].into()]);
        Some(bytes)
    }

    fn look_for_log_level(&mut self, text: &[u8]) {
        self.may_set_log_level |= memmem::find(&text.to_ascii_lowercase(), LOG_LEVEL).is_some();
    }

    /// The program must be OpenSSH's own, or a script that only gives it fixed arguments.
    fn add_program(&mut self) -> Option<()> {
        let mut program = self.read(&machine::find_program(SSH.as_bytes())?)?;
        if program.starts_with(b"#!") {
            self.look_for_log_level(&program);
            program = self.read(wrapped_program(&program)?.as_path())?;
        }
        (!program.starts_with(b"#!") && memmem::find(&program, READING).is_some()).then_some(())
    }

    fn add_configuration(&mut self, log: &[u8]) -> Option<()> {
        let files =
            lines(log).filter_map(|line| line.strip_prefix(b"debug1: ")?.strip_prefix(READING));
        let mut files = files.peekable();
        // The log may have gone elsewhere.
        files.peek()?;
        files.try_for_each(|file| {
            let text = self.read(Bytes::from(file).as_path())?;
            self.look_for_log_level(&text);
            is_fixed(&text).then_some(())
        })
    }

    /// What the tokens and `~` in a setting stand for.
    fn add_user(&mut self) {
        let listed_home = machine::listed_home().unwrap_or_default();
        let user =
            format!("{} {}@{}", sys::effective_user(), machine::login(), machine::host_name());
        self.facts.extend([user.into(), listed_home.into(), machine::home().clone()]);
    }
}

/// Asks ssh about `arguments`. The same ssh tells which files it has read for the answer.
pub fn fingerprinted_answer(arguments: &[Bytes], limits: &WaitLimits) -> Option<SshAnswer> {
    // This only spares a `Match exec` command in the usual place from being run once more.
    let usual = machine::listed_home().unwrap_or_default().join(".ssh/config");
    if Inputs::default().read(&usual).is_some_and(|text| !is_fixed(&text)) {
        return None;
    }
    let ask = |arguments: &[Bytes], log| {
        SshOutput::of(Path::new(SSH), arguments, log, limits).ok()?.complete()
    };
    let (mut inputs, mut log) = (Inputs::default(), Vec::new());
    inputs.add_program()?;
    let mut log_file = tempfile::tempfile().ok()?;
    let verbose = ask(&[&["-v".into()], arguments].concat(), log_file.try_clone().ok()?.into())?;
    log_file.rewind().and_then(|()| log_file.read_to_end(&mut log)).ok()?;
    inputs.add_configuration(&log)?;
    inputs.add_user();
    // -v hides the level that the configuration sets.
    let plain = if inputs.may_set_log_level { ask(arguments, Stdio::null())? } else { Vec::new() };
    let is_level = |line: &&[u8]| line.starts_with(LOG_LEVEL);
    let settings =
        lines(&verbose).filter(|line| !is_level(line)).chain(lines(&plain).filter(is_level));
    Some(SshAnswer {
        fingerprint: Fingerprint(key_of(&inputs.facts)),
        arguments: arguments.to_vec(),
        text: settings.collect::<Vec<_>>().join(&b'\n').into(),
    })
}

/// Without their ends. Those of ssh's log have a carriage return too.
fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| byte == b'\n').map(|line| line.strip_suffix(b"\r").unwrap_or(line))
}

fn significant_lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    lines(text).map(<[u8]>::trim_ascii).filter(|line| !line.is_empty() && !line.starts_with(b"#"))
}

/// The program that a shell script runs, if all that it does is `exec /PROGRAM WORDS "$@"`.
fn wrapped_program(script: &[u8]) -> Option<Bytes> {
    let interpreter = lines(script).next()?;
    let [command] = significant_lines(script).collect::<Vec<_>>()[..] else { return None };
    let words = plain_words(command.strip_suffix(b" \"$@\"")?)?;
    let program = words.into_iter().find(|word| word[..] != *b"exec")?;
    let is_shell = matches!(base_name(interpreter), b"sh" | b"dash" | b"bash");
    (is_shell && program.starts_with(b"/") && is_fixed(command)).then_some(program)
}

/// Whether the meaning of a configuration depends on nothing but its text and ssh's arguments.
fn is_fixed(text: &[u8]) -> bool {
    significant_lines(text).all(|line| {
        let is_quote = |byte: &u8| b"\"'\\".contains(byte);
        let has_quotes = line.iter().any(is_quote);
        let mut line = line.to_ascii_lowercase();
        line.retain(|byte| !is_quote(byte));
        let has = |part: &[u8]| memmem::find(&line, part).is_some();
        let words = line.split(|byte| byte.is_ascii_whitespace() || *byte == b'=');
        let mut words = words.filter(|word| !word.is_empty());
        let is_same_each_time = match words.next() {
            // Quotes could make other words the criteria.
            Some(b"match") => !has_quotes && are_fixed_criteria(words),
            // A token would make the list of files depend on the host.
            Some(b"include") => !has(b"%"),
            _ => true,
        };
        is_same_each_time && !has(b"${") && !has(b"canonicaliz")
    })
}

/// A criterion that is not known here counts as one that can change.
fn are_fixed_criteria<'a>(mut words: impl Iterator<Item = &'a [u8]>) -> bool {
    while let Some(word) = words.next() {
        match word.strip_prefix(b"!").unwrap_or(word) {
            b"all" | b"canonical" | b"final" => {}
            b"host" | b"originalhost" | b"user" | b"localuser" | b"tagged" => _ = words.next(),
            _ => return false,
        }
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_configuration_is_fixed_unless_something_outside_it_has_a_say() {
        for (text, expected) in [
            ("Host a\n HostName 10.0.0.1\n ControlPath ~/.ssh/%C\nInclude conf.d/*", true),
            ("# Match exec true\nMatch final all\nMatch !user me host=a,b", true),
            ("ProxyCommand nc %h %p\nHost match exec", true),
            ("Match host a exec true", false),
            ("\tMATCH=!Exec true", false),
            ("\"Match\" ex\"e\"c all", false),
            ("Match tagged \"\" exec all", false),
            ("Match localnetwork 10.0.0.0/8", false),
            ("Match tomorrow", false),
            ("CanonicalizeHostname yes", false),
            ("ControlPath ${STAGE}-%n", false),
            ("Include hosts/%h", false),
        ] {
            assert_eq!(is_fixed(text.as_bytes()), expected, "{text}");
        }
    }

    #[test]
    fn only_a_script_that_adds_fixed_arguments_is_seen_through() {
        for (script, expected) in [
            ("#!/bin/sh\n# ours\nexec /usr/bin/ssh -F /etc/ours \"$@\"\n", Some("/usr/bin/ssh")),
            ("#!/bin/bash\n/bin/ssh \"$@\"", Some("/bin/ssh")),
            ("#!/bin/sh\nexec /usr/bin/ssh -F $CONFIG \"$@\"", None),
            ("#!/bin/sh\n. /etc/ours\nexec /usr/bin/ssh \"$@\"", None),
            ("#!/bin/sh\nexec /usr/bin/ssh -oCanonicalizeHostname=yes \"$@\"", None),
            ("#!/bin/sh\nexec ssh.real \"$@\"", None),
            ("#!/usr/bin/perl\nexec /usr/bin/ssh \"$@\"", None),
        ] {
            let program = wrapped_program(script.as_bytes()).map(|program| program.to_string());
            assert_eq!(program.as_deref(), expected, "{script}");
        }
    }
}
