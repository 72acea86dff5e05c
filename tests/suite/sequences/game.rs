//! One seed's world, its rules, and the record of what has been done to it.

use super::previews::TRIPPED;
use super::runs::{FailedCommand, PastRun};
use super::snapshot::Snapshot;
use super::troubles::{HOOK, Troubles};
use crate::world::{Dice, World, until};
use serde_json::Value;
use std::collections::BTreeMap;
use std::os::unix::process::CommandExt;
use std::sync::Mutex;

pub const HOSTS: [&str; 3] = ["a", "b", "c"];

/// How often each kind of case has come up, which shows whether the dice still reach it.
pub static TALLY: Mutex<BTreeMap<&str, usize>> = Mutex::new(BTreeMap::new());

/// A host, and the tree of one rule.
pub type Place = (&'static str, &'static str);
pub type Fleet = BTreeMap<Place, Snapshot>;

/// Sends `src/TREE` to `TREE` on every host.
#[derive(Clone)]
pub struct Rule {
    pub tree: &'static str,
    /// Its options and its kinds of command.
    pub words: Vec<&'static str>,
}

impl Rule {
    pub fn has(&self, word: &str) -> bool {
        self.words.contains(&word)
    }
}

/// One command that ran on a host.
#[derive(Debug)]
pub struct Call {
    pub host: String,
    pub tree: String,
    pub kind: String,
    /// Empty for a `cmdspecial`.
    pub path: String,
    pub ending: String,
}

/// What one start of the client said and did.
pub struct Report {
    pub status: Option<i32>,
    pub events: Vec<Value>,
    pub calls: Vec<Call>,
}

impl Report {
    pub fn of_kind(&self, kind: &str) -> impl Iterator<Item = &Value> {
        self.events.iter().filter(move |event| event["event"] == kind)
    }

    pub fn errors(&self, host: &str) -> impl Iterator<Item = &str> {
        let errors = self.of_kind("error").filter(move |event| event["host"] == host);
        errors.filter_map(|event| event["message"].as_str())
    }

    pub fn complains(&self, host: &str, text: &str) -> bool {
        self.errors(host).any(|message| message.contains(text))
    }

    pub fn reached(&self, host: &str) -> bool {
        self.of_kind("start").any(|event| event["host"] == host)
    }

    pub fn was_killed(&self, host: &str) -> bool {
        self.calls.iter().any(|call| call.host == host && call.ending == "killed")
    }
}

pub struct Game {
    pub w: World,
    pub is_root: bool,
    /// Whether the state directories are on another file system than the hosts' files.
    pub journal_is_apart: bool,
    pub rules: Vec<Rule>,
    /// Oldest first.
    pub runs: Vec<PastRun>,
    pub failed: Vec<FailedCommand>,
    /// How many versions of files have been made.
    pub versions: usize,
    seed: u64,
    dice: Dice,
    story: Vec<String>,
}

impl Game {
    pub fn new(seed: u64) -> Self {
        let mut dice = Dice(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        let is_root = dice.below(3) > 0;
        let setup = format!("mkdir src state traps; cat > hook <<'END'\n{HOOK}END");
        let mut game = Self {
            w: if is_root { World::new(&setup) } else { World::unprivileged(&setup) },
            is_root,
            journal_is_apart: dice.below(4) == 0,
            rules: Vec::new(),
            runs: Vec::new(),
            failed: Vec::new(),
            versions: 0,
            seed,
            dice,
            story: vec![format!("# as {}", if is_root { "root" } else { "an ordinary user" })],
        };
        if game.journal_is_apart {
            game.story.push("# state/ is a file system of its own".into());
            game.w.mount("state", "size=20m");
        }
        game.write_distfile();
        game.plant_trees();
        game
    }

    fn write_distfile(&mut self) {
        let mut text = String::new();
        for tree in ["t", "u"].into_iter().take(1 + self.below(2)) {
            let mut some = |words: &[(&'static str, usize)]| -> Vec<_> {
                let chosen = words.iter().filter(|(_, percent)| self.below(100) < *percent);
                chosen.map(|(word, _)| *word).collect()
            };
            let options = some(&[
                ("remove", 60),
                ("force", 60),
                ("journal", 80),
                ("atomic", 50),
                ("savetargets", 25),
                ("updateperm", 40),
            ]);
            let commands = some(&[("prespecial", 60), ("special", 50), ("cmdspecial", 60)]);
            let flags: String = options.iter().map(|option| format!("-o{option} ")).collect();
            // No host has the upper layer, so the tree is the same, but each host has a job of its own.
            text += &match self.seed % 3 {
                2 => format!("( src/{tree} own/%h ) -> ( a b c ) install -olayers {flags}{tree} ;"),
                _ => format!("src/{tree} -> ( a b c ) install {flags}{tree} ;"),
            };
            for kind in &commands {
                text += &format!(" {kind} \"tree={tree} kind={kind}; . $TOP/hook\" ;");
            }
            text += "\n";
            self.rules.push(Rule { tree, words: [options, commands].concat() });
        }
        self.w.distfile(&text);
        self.story.push(format!("cat > Distfile <<'END'\n{text}END"));
    }

    pub fn below(&mut self, limit: usize) -> usize {
        self.dice.below(limit)
    }

    pub fn one_in(&mut self, times: usize) -> bool {
        self.below(times) == 0
    }

    pub fn pick<T: Clone>(&mut self, all: &[T]) -> T {
        all[self.below(all.len())].clone()
    }

    pub fn pick_any<T: Clone>(&mut self, all: impl IntoIterator<Item = T>) -> Option<T> {
        let all: Vec<_> = all.into_iter().collect();
        (!all.is_empty()).then(|| self.pick(&all))
    }

    pub fn count(&self, what: &'static str) {
        *TALLY.lock().unwrap().entry(what).or_default() += 1;
    }

    /// Runs a script as root.
    pub fn sh(&mut self, script: &str) {
        if !script.is_empty() {
            self.story.push(script.into());
            self.w.as_root(script);
        }
    }

    pub fn source(&self, tree: &str) -> Snapshot {
        Snapshot::take(&self.w, "src", tree)
    }

    pub fn fleet(&self) -> Fleet {
        let places = HOSTS.iter().flat_map(|host| self.rules.iter().map(|rule| (*host, rule.tree)));
        places.map(|(host, tree)| ((host, tree), Snapshot::take(&self.w, host, tree))).collect()
    }

    /// Runs the client to its end, and does what a command asks root to do meanwhile.
    pub fn rdist(&mut self, flags: &str, troubles: &mut Troubles) -> Report {
        self.story.push(format!("rdist {flags}"));
        let mut client = self.w.start(&format!("rdist --json {flags} > out 2> err"));
        until("the client has ended", || {
            if self.w.has("asked") {
                troubles.strike(self);
                std::fs::remove_file(self.w.top.join("asked")).unwrap();
            }
            client.try_wait().unwrap().is_some()
        });
        let status = client.wait().unwrap().code();
        self.w.await_servers();
        let (out, err, calls) = (self.w.read("out"), self.w.read("err"), self.w.read("calls"));
        for name in ["calls", "logins"] {
            let _ = std::fs::remove_file(self.w.top.join(name));
        }
        let events: Vec<Value> =
            out.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        for event in &events {
            let text = |field: &str| event[field].as_str().unwrap_or_default();
            if !["start", "command", "diff"].contains(&text("event")) {
                let words = ["host", "event", "path", "run", "status", "message"].map(text);
                let words: Vec<_> = words.into_iter().filter(|word| !word.is_empty()).collect();
                self.story.push(format!("    # {}", words.join(" ")));
            }
        }
        assert!(matches!(status, Some(0..=2)) && !err.contains("panicked"), "{status:?}: {err}");
        let call = |line: &str| {
            let mut words = line.split(' ').map(String::from);
            let [host, tree, kind, ending, path] =
                [(); 5].map(|()| words.next().unwrap_or_default());
            Call { host, tree, kind, path, ending }
        };
        let report = Report { status, events, calls: calls.lines().map(call).collect() };
        for (text, what) in
            [("connection was lost", "killed servers"), (TRIPPED, "trips of --max-delete")]
        {
            if HOSTS.iter().any(|host| report.complains(host, text)) {
                self.count(what);
            }
        }
        report
    }
}

impl Drop for Game {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("seed {} went like this:\n{}\n", self.seed, self.story.join("\n"));
            let _ = self.w.command(super::troubles::UNBLOCK).uid(0).gid(0).output();
        }
    }
}
