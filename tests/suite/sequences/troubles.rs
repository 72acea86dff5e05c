//! What goes wrong during one run or undo. All but failing commands is mended afterwards.

use super::game::{Fleet, Game, HOSTS, Place};
use super::snapshot::{Kind, Node, Snapshot, ancestors};
use crate::world::NOBODY;

/// Every command of a rule reads this. It notes the call, and springs the traps that are set for it.
/// A command that asks waits until root has struck, which an ordinary user could not do itself.
pub const HOOK: &str = r#"trap=$TOP/traps/${HOME##*/}.$tree.$kind
[ $kind != cmdspecial ] || REMFILE=
note() { echo "${HOME##*/} $tree $kind $1 $REMFILE" >> "$TOP/calls"; }
springs() {
    [ -e "$trap.$1" ] || return 1
    read -r left < "$trap.$1"; rm "$trap.$1"
    [ "$left" = 0 ] || { echo $((left - 1)) > "$trap.$1"; return 1; }
}
if springs kill; then note killed; kill -9 $PPID; exit 1; fi
if springs ask; then sleep 0.1; : > "$TOP/asked"; while [ -e "$TOP/asked" ]; do sleep 0.01; done; fi
if [ -e "$trap.fail" ]; then note failed; exit 1; fi
note passed
"#;

/// Takes off all flags and mounts, wherever a run has moved them.
pub const UNBLOCK: &str = r#"grep -o " $TOP/[abc]/[^ ]*" /proc/mounts | xargs -r umount -l; chattr -Rf -i a b c state || :"#;

/// Where an absent host is kept.
const AWAY: &str = "away";

/// What happens while the hosts of an atomic rule stage and wait.
enum Blow {
    Obstacle(String),
    Edit(String),
    Kill,
}

#[derive(Default)]
pub struct Troubles {
    pub down: Option<&'static str>,
    /// The host on which a rename may fail, or a file change under the run.
    pub hindered: Option<&'static str>,
    /// A directory that the source lacks, with a file system mounted on it.
    pub mounted: Option<(Place, String)>,
    /// The file that was edited during the run, as it then was.
    pub edited: Option<(Place, String, Node)>,
    blow: Option<(Place, Blow)>,
    mends: Vec<String>,
}

impl Troubles {
    /// Aims at what has to change between `now` and `goal`. An undo has no waves that vote.
    pub fn arrange(game: &mut Game, [now, goal]: [&Fleet; 2], waves: &[&[&'static str]]) -> Self {
        let mut troubles = Self::default();
        let gets_a_file = |place: &Place| {
            goal[place]
                .files()
                .any(|(path, _)| now[place].nodes.get(path) != goal[place].nodes.get(path))
        };
        let busy = game.pick_any(now.keys().copied().filter(gets_a_file));
        let place @ (host, tree) = busy.or_else(|| game.pick_any(now.keys().copied())).unwrap();
        let rule = game.rules.iter().find(|rule| rule.tree == tree).unwrap().clone();
        let kinds = ["prespecial", "special", "cmdspecial"].into_iter();
        let kind = game.pick_any(kinds.filter(|kind| rule.has(kind)));
        let trap = |kind| format!("traps/{host}.{tree}.{kind}");
        if game.one_in(3) && !game.w.paths("traps").is_empty() {
            game.sh("rm traps/*");
        }
        let may_kill = game.is_root || !has_read_only_dirs([now, goal]);
        let wave = waves.iter().find(|wave| wave.contains(&host)).map_or(&[][..], |wave| wave);
        let victim = game.pick_any(wave.iter().map(|host| (*host, tree)));
        match (game.below(13), kind, victim) {
            (0 | 1, Some(kind), _) => game.sh(&format!(": > {}.fail", trap(kind))),
            (2 | 3, Some(kind), _) if may_kill => {
                let passes = usize::from(kind != "cmdspecial" && game.one_in(3));
                game.sh(&format!("echo {passes} > {}.kill", trap(kind)));
                troubles.mends.push("rm -f traps/*.kill".into());
            }
            (4 | 5, ..) => {
                if let Some(script) = troubles.obstacle(game, place, [now, goal]) {
                    game.sh(&script);
                }
            }
            (6..=10, _, Some(victim)) if rule.has("atomic") && rule.has("prespecial") => {
                let blow = match game.below(6) {
                    // At a later rule, the victim could still be in the midst of an earlier one.
                    0 if may_kill && tree == game.rules[0].tree => Some(Blow::Kill),
                    1 => {
                        // An edit of a file that only gets another mode would rightly outlast the run.
                        let is_replaced =
                            |path: &String| now[&victim].kind(path) != goal[&victim].kind(path);
                        let paths =
                            targets(game, victim, [now, goal]).into_iter().filter(is_replaced);
                        game.pick_any(paths).map(Blow::Edit)
                    }
                    _ => troubles.obstacle(game, victim, [now, goal]).map(Blow::Obstacle),
                };
                if let Some(blow) = blow {
                    (troubles.hindered, troubles.blow) = (Some(victim.0), Some((victim, blow)));
                    game.sh(&format!("echo 0 > {}.ask", trap("prespecial")));
                    troubles.mends.push("rm -f traps/*.ask".into());
                }
            }
            _ => {}
        }
        let down = game.pick(&HOSTS);
        if game.one_in(7) && troubles.hindered != Some(down) {
            troubles.down = Some(down);
            game.sh(&format!("mv {down} {AWAY}"));
            troubles.mends.insert(0, format!("mv {AWAY} {down}"));
        }
        troubles
    }

    /// A script that keeps something from being renamed.
    fn obstacle(&mut self, game: &mut Game, place: Place, states: [&Fleet; 2]) -> Option<String> {
        let (host, [now, goal]) = (place.0, states.map(|fleet| &fleet[&place]));
        let file = game.pick_any(targets(game, place, states));
        let file = file.or_else(|| game.pick_any(now.files().map(|(path, _)| path.to_owned())))?;
        let dir = ancestors(&file).next()?;
        let mode = now.nodes[dir].mode;
        self.hindered = Some(host);
        self.mends.push(UNBLOCK.into());
        Some(match game.below(5) {
            0 => format!("mount --bind -o ro {host}/{file} {host}/{file}"),
            1 if goal.kind(dir) != Some(&Kind::Dir) => {
                self.mounted = Some((place, dir.into()));
                format!("mount --bind {host}/{dir} {host}/{dir}")
            }
            // A read-only directory that the server has opened could not be closed again.
            2 if game.is_root || mode & 0o200 != 0 => format!("chattr +i {host}/{dir}"),
            1 | 3 if !game.is_root && mode & 0o200 != 0 && game.has_one_name(host, &file) => {
                let both = format!("{host}/{dir} {host}/{file}");
                self.mends.push(format!("chown {NOBODY} {both}; chmod {mode:o} {host}/{dir}"));
                format!("chown 0 {both}; chmod 1777 {host}/{dir}")
            }
            _ => format!("chattr +i {host}/{file}"),
        })
    }

    /// Does what was held back until a `prespecial` asks for it.
    pub fn strike(&mut self, game: &mut Game) {
        game.count("blows during a vote");
        match self.blow.take() {
            Some((_, Blow::Obstacle(script))) => game.sh(&format!("{script} # during the run")),
            Some((place @ (host, tree), Blow::Edit(path))) => {
                let script = game.write(&format!("{host}/{path}"));
                game.sh(&format!("{script} # during the run"));
                let node = Snapshot::take(&game.w, host, tree).nodes[&path].clone();
                self.edited = Some((place, path, node));
            }
            Some(((host, tree), Blow::Kill)) => game.sh(&format!(
                "for pid in $(sed -n 's/^{host} .* //p' logins); do kill -9 $pid || continue; echo {host} {tree} prespecial killed >> calls; done # during the run"
            )),
            None => {}
        }
    }

    pub fn mend(&mut self, game: &mut Game) {
        if self.blow.is_some() {
            // It never fell, so there is only the trap to take away.
            self.mends.retain(|mend| !mend.starts_with("chown"));
            (self.hindered, self.mounted) = (None, None);
        }
        game.sh(&self.mends.join("; "));
    }
}

/// The files with one name that are to be replaced or removed.
fn targets(game: &Game, place: Place, states: [&Fleet; 2]) -> Vec<String> {
    let [now, goal] = states.map(|fleet| &fleet[&place]);
    let differs = |path: &&str| goal.nodes.get(*path) != now.nodes.get(*path);
    let paths = now.files().map(|(path, _)| path).filter(differs);
    paths.filter(|path| game.has_one_name(place.0, path)).map(String::from).collect()
}

/// An ordinary user's server opens these while it works. If it is killed, its successor closes them,
/// which would look like a change made by the wrong run.
fn has_read_only_dirs(states: [&Fleet; 2]) -> bool {
    let mut nodes = states.into_iter().flat_map(Fleet::values).flat_map(|tree| tree.nodes.values());
    nodes.any(|node| node.kind == Kind::Dir && node.mode & 0o200 == 0)
}
