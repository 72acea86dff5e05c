//! What git would ignore, for `-ogitignore`.
//!
//! The rules are those of the client's files, and they are asked about the host's paths too. They
//! come from each `.gitignore` between a path and the top of its work tree, the repository's
//! `info/exclude` and the user's own list. Git is not run, and its index is not read.

use crate::model::{Bytes, FileError, Found, RelPath, base_name, join, lock};
use ignore::gitignore::{Gitignore, GitignoreBuilder, gitconfig_excludes_path};
use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

/// The work trees that a rule's sources lie in, so that each file of rules is read once.
#[derive(Default)]
pub struct WorkTrees(Mutex<HashMap<PathBuf, Arc<WorkTree>>>);

/// The rules for one source.
pub struct GitIgnore {
    work_tree: Arc<WorkTree>,
    /// From the top of the work tree.
    source: Bytes,
    /// The directories beneath the source whose `.gitignore` is being written.
    undecided: Vec<RelPath>,
}

/// The directory that `path` has the rules for, if it is a `.gitignore`.
pub fn governed_dir(path: &RelPath) -> Option<RelPath> {
    path.parent().filter(|_| base_name(path) == b".gitignore")
}

struct WorkTree {
    top: PathBuf,
    dirs: Mutex<HashMap<Bytes, DirRules>>,
}

/// The rules for the entries of a directory, or what stands for all of them.
type DirRules = Result<Option<Arc<RuleFile>>, Found>;

struct RuleFile {
    matcher: Gitignore,
    /// The length of the path, with its slash, of the directory that the patterns start from.
    prefix_len: usize,
    /// The rules that count where these say nothing.
    outer: Option<Arc<RuleFile>>,
}

fn has_repository(dir: &Path) -> bool {
    dir.join(".git").symlink_metadata().is_ok()
}

impl WorkTrees {
    /// Outside any repository, the rules start at the working directory if the source lies
    /// beneath it, and else at the source.
    pub fn rules_for(&self, source: &Bytes) -> GitIgnore {
        let path = source.as_path();
        let is_dir = path.symlink_metadata().is_ok_and(|meta| meta.is_dir());
        let (dir, name) = match (path.parent(), path.file_name()) {
            (Some(dir), Some(name)) if !is_dir => (dir, Some(name)),
            _ => (path, None),
        };
        let dir = Path::new(".").join(dir);
        let dir = dir.canonicalize().unwrap_or(dir);
        let working = std::env::current_dir().ok();
        let working = working.as_deref().filter(|cwd| path.is_relative() && dir.starts_with(cwd));
        let top = dir.ancestors().find(|dir| has_repository(dir)).or(working).unwrap_or(&dir);
        let mut source = dir.strip_prefix(top).unwrap_or(Path::new("")).to_owned();
        source.extend(name);
        let new = || Arc::new(WorkTree { top: top.into(), dirs: Mutex::default() });
        let work_tree = lock(&self.0).entry(top.into()).or_insert_with(new).clone();
        GitIgnore { work_tree, source: source.into(), undecided: Vec::new() }
    }
}

impl GitIgnore {
    /// Half of a `.gitignore` would give away what the whole protects. So while one is among the
    /// files that are being written, all that it could speak of is left alone.
    pub fn while_writing(self, unsettled: &[RelPath]) -> Self {
        Self { undecided: unsettled.iter().filter_map(governed_dir).collect(), ..self }
    }

    /// What stands for `path` beneath the source if it is to be left alone: it is ignored, or the
    /// rules for it cannot be read. The path need not exist here.
    pub fn hides(&self, path: &[u8], is_dir: bool) -> Option<Found> {
        let is_within = |dir: &RelPath| match path.strip_prefix(&dir[..]) {
            Some(rest) => !rest.is_empty() && (dir.is_empty() || rest.starts_with(b"/")),
            None => false,
        };
        if self.undecided.iter().any(is_within) {
            return Some(Found::Excepted);
        }
        let path = join(&self.source, path);
        if is_dir {
            self.work_tree.rules_in(&path).err()
        } else {
            self.work_tree.rules_at(&path, false).err()
        }
    }
}

impl WorkTree {
    /// The rules of the directory that holds `path`, unless they hide it.
    fn rules_at(&self, path: &[u8], is_dir: bool) -> DirRules {
        let start = memchr::memrchr(b'/', path).map_or(0, |slash| slash + 1);
        if path.is_empty() {
            return Ok(None);
        }
        let rules = self.rules_in(&path[..start.saturating_sub(1)])?;
        let innermost_first = std::iter::successors(rules.as_deref(), |file| file.outer.as_deref());
        let mut verdicts = innermost_first.map(|file| {
            file.matcher.matched(Bytes::from(&path[file.prefix_len..]).as_path(), is_dir)
        });
        let is_ignored = verdicts.find(|verdict| !verdict.is_none()).is_some_and(|v| v.is_ignore());
        if is_ignored || &path[start..] == b".git" { Err(Found::Excepted) } else { Ok(rules) }
    }

    fn rules_in(&self, dir: &[u8]) -> DirRules {
        if let Some(known) = lock(&self.dirs).get(dir) {
            return known.clone();
        }
        let rules = self.rules_at(dir, true).and_then(|outer| self.read_rules(dir, outer));
        lock(&self.dirs).insert(dir.into(), rules.clone());
        rules
    }

    fn read_rules(&self, dir: &[u8], mut rules: Option<Arc<RuleFile>>) -> DirRules {
        let (here, mut files) = (self.top.join(Bytes::from(dir).as_path()), Vec::new());
        // A submodule is a work tree of its own, in which the rules around it do not count.
        if dir.is_empty() || has_repository(&here) {
            rules = None;
            files.extend(gitconfig_excludes_path());
            files.push(common_dir(&here).join("info/exclude"));
        }
        // Git does not follow a link of this name.
        files.extend(Some(here.join(".gitignore")).filter(|file| !file.is_symlink()));
        for file in files {
            let matcher = read_matcher(&file).map_err(|error| {
                let file = Bytes::from(file.clone());
                Found::Unreadable(FileError::from(error).about(format_args!("cannot read {file}")))
            })?;
            if let Some(matcher) = matcher {
                let prefix_len = dir.len() + usize::from(!dir.is_empty());
                rules = Some(Arc::new(RuleFile { matcher, prefix_len, outer: rules }));
            }
        }
        Ok(rules)
    }
}

/// The repository of the work tree at `top`. In a submodule or a further work tree, `.git` is a
/// file that points to it.
fn common_dir(top: &Path) -> PathBuf {
    let follow = |dir: &Path, file: &str, prefix: &[u8]| {
        let text = read_regular(&dir.join(file)).ok()??;
        Some(dir.join(Bytes::from(text.strip_prefix(prefix)?.trim_ascii()).as_path()))
    };
    let own = follow(top, ".git", b"gitdir:").unwrap_or_else(|| top.join(".git"));
    follow(&own, "commondir", b"").unwrap_or(own)
}

/// Nothing if there is no such file, or it is a fifo or the like.
fn read_regular(file: &Path) -> io::Result<Option<Vec<u8>>> {
    use io::ErrorKind::{NotADirectory, NotFound};
    match file.metadata() {
        Ok(meta) => meta.is_file().then(|| std::fs::read(file)).transpose(),
        Err(error) if matches!(error.kind(), NotFound | NotADirectory) => Ok(None),
        Err(error) => Err(error),
    }
}

fn read_matcher(file: &Path) -> io::Result<Option<Gitignore>> {
    let Some(text) = read_regular(file)? else { return Ok(None) };
    let mut builder = GitignoreBuilder::new(".");
    builder.allow_unclosed_class(false);
    for line in text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&text).split(|&byte| byte == b'\n') {
        // In git too, a pattern with a mistake matches nothing.
        let _ = builder.add_line(None, &for_the_crate(line.strip_suffix(b"\r").unwrap_or(line)));
    }
    builder.build().map(Some).map_err(io::Error::other)
}

/// Rewrites what the crate reads otherwise than git: it takes braces for alternatives, and knows
/// neither named classes nor bytes that are not UTF-8, for each of which a `?` has to do.
fn for_the_crate(line: &[u8]) -> String {
    const CLASSES: [(&str, &str); 8] = [
        ("[:alnum:]", "0-9A-Za-z"),
        ("[:alpha:]", "A-Za-z"),
        ("[:blank:]", " \t"),
        ("[:digit:]", "0-9"),
        ("[:lower:]", "a-z"),
        ("[:space:]", " \t-\r"),
        ("[:upper:]", "A-Z"),
        ("[:xdigit:]", "0-9A-Fa-f"),
    ];
    let chunks =
        line.utf8_chunks().map(|part| part.valid().to_owned() + &"?".repeat(part.invalid().len()));
    let (text, mut pattern, mut in_class) = (chunks.collect::<String>(), String::new(), false);
    let mut chars = text.chars();
    loop {
        let rest = chars.as_str();
        if let Some((name, ranges)) =
            CLASSES.iter().find(|(name, _)| in_class && rest.starts_with(name))
        {
            pattern += ranges;
            chars = rest[name.len()..].chars();
            continue;
        }
        match chars.next() {
            None => return pattern,
            Some('\\') if !in_class => pattern.extend(['\\'].into_iter().chain(chars.next())),
            Some(brace @ ('{' | '}')) if !in_class => pattern.extend(['\\', brace]),
            Some(c) => {
                in_class = c == '[' || in_class && c != ']';
                pattern.push(c);
            }
        }
    }
}
