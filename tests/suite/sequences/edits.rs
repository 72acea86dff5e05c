//! What people do to the sources and to the hosts. Names are few, so that they collide.

use super::game::{Game, HOSTS};
use super::snapshot::{Snapshot, ancestors};
use crate::world::NOBODY;
use std::os::unix::fs::MetadataExt;

const NAMES: [&str; 4] = ["k", "l", "m", "n"];

impl Game {
    pub fn plant_trees(&mut self) {
        for rule in self.rules.clone() {
            let tree = rule.tree;
            self.sh(&format!("mkdir src/{tree}{}", self.give_away(&format!("src/{tree}"))));
            for _ in 0..8 {
                self.edit("src", tree);
            }
            for host in HOSTS {
                if !self.one_in(4) {
                    self.sh(&format!("cp -a src/{tree} {host}/"));
                    self.edit(host, tree);
                }
            }
        }
    }

    pub fn edit_the_sources(&mut self) {
        for _ in 0..1 + self.below(4) {
            let rule = self.pick(&self.rules.clone());
            self.edit("src", rule.tree);
        }
    }

    pub fn edit_a_host(&mut self) {
        let (host, rule) = (self.pick(&HOSTS), self.pick(&self.rules.clone()));
        self.edit(host, rule.tree);
        self.forget_commands_of_vanished_files();
    }

    /// Edits are made by root, for the world's user.
    fn give_away(&self, path: &str) -> String {
        if self.is_root { String::new() } else { format!("; chown -hR {NOBODY}:{NOBODY} {path}") }
    }

    /// A command that gives `path` contents and a time that no file has had. Some are large enough
    /// for a rename to be noticed.
    pub fn write(&mut self, path: &str) -> String {
        self.versions += 1;
        let (version, width) = (self.versions, self.pick(&[1, 400]));
        format!("printf '%{width}s\\n' v{version} > {path}; touch -d @{version}000.5 {path}")
    }

    /// A change through one name of a file rightly shows in the others, a journal's included.
    pub fn has_one_name(&self, side: &str, path: &str) -> bool {
        self.w.top.join(side).join(path).symlink_metadata().is_ok_and(|meta| meta.nlink() == 1)
    }

    fn edit(&mut self, side: &str, tree: &str) {
        let now = Snapshot::take(&self.w, side, tree);
        let shallow = now.dirs().into_iter().filter(|dir| ancestors(dir).count() < 3);
        let Some(dir) = self.pick_any(shallow) else { return };
        let path = format!("{dir}/{}", self.pick(&NAMES));
        let is_apart = |other: &&str| !other.starts_with(&path) && !path.starts_with(other);
        let files: Vec<_> = now.files().map(|(path, _)| path).collect();
        let editable = files.iter().filter(|file| side == "src" || self.has_one_name(side, file));
        let editable: Vec<_> = editable.collect();
        let file = self.pick_any(editable).map(|file| format!("{side}/{file}"));
        let twin = self.pick_any(files.iter().copied().filter(is_apart));
        let other = self.pick_any(now.nodes.keys().map(String::as_str).filter(is_apart));
        let path = format!("{side}/{path}");
        let (clear, own) = (format!("rm -rf {path}"), self.give_away(&path));
        let script = match (self.below(14), file, twin, other) {
            (0 | 1, Some(file), ..) => self.write(&file),
            (2 | 3, Some(file), ..) => format!("chmod {} {file}", self.pick(&[600, 644, 755, 444])),
            (4, Some(file), ..) if self.is_root => format!("chown {0}:{0} {file}", self.below(3)),
            (5, _, Some(twin), _) => format!("{clear}; ln {side}/{twin} {path}"),
            (6, _, _, Some(other)) => format!("{clear}; mv {side}/{other} {path}"),
            (7, _, _, Some(other)) => format!("rm -r {side}/{other}"),
            (8, ..) => format!("chmod {} {side}/{dir}", self.pick(&[700, 755, 750, 555])),
            (9, ..) => {
                self.versions += 1;
                let (target, time) = (self.pick(&["k", "l", ".", "nowhere"]), self.versions);
                format!("{clear}; ln -s {target} {path}; touch -h -d @{time}000 {path}{own}")
            }
            (10 | 11, ..) => {
                let inner = format!("{path}/{}", self.pick(&NAMES));
                format!("{clear}; mkdir {path}; {}{own}", self.write(&inner))
            }
            _ => format!("{clear}; {}{own}", self.write(&path)),
        };
        self.sh(&script);
    }
}
