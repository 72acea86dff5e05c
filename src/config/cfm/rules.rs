//! Writes the distfile for a repository. cfmupdatenode runs this very text, so `-d` cannot differ.
//!
//! Each rule names files within one directory of the nodes. That directory is then a destination,
//! not something to be brought up to date: it keeps its mode and owner, and may be a link.

use super::nodes::{Members, Nodes};
use super::repository::{Claim, ClaimKind, Repository, SCRIPTS};
use crate::config::distfile::quote_name;
use crate::job::STATE_TILDE;
use crate::model::{Bytes, RelPath, base_name, join, shell_quote};
use std::collections::BTreeMap;

/// Whether the files' `.pre` and `.post` scripts are sent and run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scripts {
    Run,
    /// For a query, which is about the files alone.
    Omit,
}

/// What a distfile is written from. `repository` must have been scanned with these `nodes`.
pub struct DistfileWriter<'a> {
    pub repository: &'a Repository,
    pub nodes: &'a Nodes,
    /// Where the repository lands on the nodes.
    pub prefix: &'a [u8],
    /// For files, as after `-o`.
    pub options: Vec<&'a str>,
    pub scripts: Scripts,
    /// The one path to update, with all that is beneath it.
    pub only: Option<RelPath>,
}

/// Makes a directory that is missing, and leaves one that is there.
const DIRECTORY: &str = "nodescend,nochkmode,nochkowner,nochkgroup,chksym";

/// Sources by the nodes that get them and the rest of their rule.
type GeneratedRules = BTreeMap<(Vec<u8>, Members), Vec<Bytes>>;

impl DistfileWriter<'_> {
    fn is_script(&self, path: &RelPath) -> bool {
        let is_file = |stem: &[u8]| {
            RelPath::new(stem)
                .is_ok_and(|stem| self.claims(&stem).any(|claim| claim.kind == ClaimKind::File))
        };
        SCRIPTS.iter().any(|(suffix, _)| path.strip_suffix(*suffix).is_some_and(is_file))
            && self.claims(path).all(|claim| claim.kind != ClaimKind::Dir)
    }

    fn claims(&self, path: &RelPath) -> impl Iterator<Item = &Claim> + use<'_> {
        self.repository.paths.get(path).into_iter().flatten()
    }

    fn is_wanted(&self, path: &RelPath) -> bool {
        let file_of = |only: &RelPath| {
            SCRIPTS
                .iter()
                .find_map(|(suffix, _)| RelPath::new(only.strip_suffix(*suffix)?).ok())
                .filter(|_| self.is_script(only))
        };
        self.only.as_ref().is_none_or(|only| {
            file_of(only).as_ref() == Some(path)
                || path.beneath(only).is_some()
                || only.beneath(path).is_some()
        })
    }

    /// The `install` that puts `claim` at `path` beneath `top`. Files that keep their names share one.
    fn install(claim: &Claim, top: &[u8], path: &RelPath, options: &[&str]) -> Vec<u8> {
        let shared = claim.kind == ClaimKind::File && base_name(&claim.source) == base_name(path);
        let target = if shared {
            join(&join(top, &path.parent().unwrap_or_default()), b".")
        } else {
            join(top, path)
        };
        let target = target
            .strip_prefix(b"~")
            .map_or_else(|| quote_name(&target), |rest| [b"~", &quote_name(rest)[..]].concat());
        let options = [&["follow", "ignlnks"], options].concat().join(",");
        [format!("\tinstall -o{options} ").as_bytes(), &target, b" ;\n"].concat()
    }

    /// A script that is not executable is read by the shell. A file is not put in place unless the
    /// script that is to follow it has arrived.
    fn command(keyword: &str, script: &RelPath) -> Vec<u8> {
        let line = |keyword: &str, rest: &[u8]| {
            let text =
                [b"set \"$RDIST_STATE\"/cfm/", &shell_quote(script)[..], b"; ", rest].concat();
            let quoted: Vec<u8> = text
                .iter()
                .flat_map(|byte| b"\"\\".contains(byte).then_some(b'\\').into_iter().chain([*byte]))
                .collect();
            [format!("\t{keyword} \"").as_bytes(), &quoted, b"\" ;\n"].concat()
        };
        let guard = (keyword == "special").then(|| line("prespecial", b"test -f \"$1\""));
        [guard.unwrap_or_default(), line(keyword, b"test -x \"$1\" || set sh \"$1\"; \"$@\"")]
            .concat()
    }

    pub fn distfile(&self) -> Vec<u8> {
        let [mut scripts, mut files] = [GeneratedRules::new(), GeneratedRules::new()];
        let mut dirs = Vec::new();
        for (path, claims) in self
            .repository
            .paths
            .iter()
            .filter(|(path, _)| self.is_wanted(path) && !self.is_script(path))
        {
            for claim in claims
                .iter()
                .filter(|claim| !claim.nodes.is_empty() && claim.kind != ClaimKind::Broken)
            {
                let source = self.repository.name(&claim.source);
                if claim.kind == ClaimKind::Dir {
                    dirs.push((
                        (
                            Self::install(
                                claim,
                                self.prefix,
                                path,
                                &[&[DIRECTORY], &self.options[..]].concat(),
                            ),
                            claim.nodes.clone(),
                        ),
                        vec![source],
                    ));
                    continue;
                }
                for (commands, nodes) in self.commands(path, claim, &mut scripts) {
                    let rest =
                        [Self::install(claim, self.prefix, path, &self.options), commands].concat();
                    files.entry((rest, nodes)).or_default().push(source.clone());
                }
            }
        }
        let mut text = format!(
            "# The repository {}, as cfmupdatenode distributes it.\n",
            self.repository.root
        )
        .into_bytes();
        for ((rest, nodes), sources) in scripts.into_iter().chain(dirs).chain(files) {
            let list = |words: Vec<Vec<u8>>| [b"( ", &words.join(&b' ')[..], b" )"].concat();
            let host = |node: &usize| quote_name(self.nodes.all[*node].to_string().as_bytes());
            let (sources, hosts) = (
                list(sources.iter().map(|source| quote_name(source)).collect()),
                list(nodes.iter().map(host).collect()),
            );
            text.extend([b"\n", &sources[..], b" -> ", &hosts, b"\n", &rest].concat());
        }
        text
    }

    /// Splits a file's nodes by the scripts that they have for it, and adds the scripts' own rules.
    fn commands(
        &self,
        path: &RelPath,
        file: &Claim,
        scripts: &mut GeneratedRules,
    ) -> Vec<(Vec<u8>, Members)> {
        let mut commands: BTreeMap<usize, Vec<u8>> =
            file.nodes.iter().map(|node| (*node, Vec::new())).collect();
        for (suffix, keyword) in SCRIPTS.into_iter().filter(|_| self.scripts == Scripts::Run) {
            let Some(script) = RelPath::new(&[&path[..], suffix].concat())
                .ok()
                .filter(|script| self.is_script(script))
            else {
                continue;
            };
            for claim in self.claims(&script) {
                let nodes: Members = claim.nodes.intersection(&file.nodes).copied().collect();
                if claim.kind == ClaimKind::Broken {
                    commands.retain(|node, _| !nodes.contains(node));
                    continue;
                }
                for node in &nodes {
                    if let Some(commands) = commands.get_mut(node) {
                        commands.extend(Self::command(keyword, &script));
                    }
                }
                if !nodes.is_empty() {
                    let compare = Some("compare").filter(|option| self.options.contains(option));
                    let install = Self::install(
                        claim,
                        &join(STATE_TILDE, b"cfm"),
                        &script,
                        compare.as_slice(),
                    );
                    scripts
                        .entry((install, nodes))
                        .or_default()
                        .push(self.repository.name(&claim.source));
                }
            }
        }
        let mut by_commands: BTreeMap<Vec<u8>, Members> = BTreeMap::new();
        for (node, commands) in commands {
            by_commands.entry(commands).or_default().insert(node);
        }
        by_commands.into_iter().collect()
    }
}
