//! Runs that are cut off, killed or interrupted. No file is torn, no version lost, and the next
//! run converges and leaves no litter.

use crate::frames::{boundaries, record};
use crate::world::{Dice, Ran, World, signal, until};
use rustix::process::Signal;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

/// `kept` is the old tree. `t` has an edit, a delta, a move, type changes, a removal and new files.
const SETUP: &str = "for f in edit gone same d/1 d/2 was-file was-dir/f k/1 k/2 k/3 k/4 k/5 k/6 k/7 k/8 k/9; do put kept/$f \"old $f\"; done
    noise 300000 > kept/big; mkdir kept/from; noise 3000 > kept/from/moved; cp -a kept t
    change() { put t/edit new 7; echo more >> t/big; mv t/from t/to; rm -r t/gone t/was-*; put t/was-dir new; put t/was-file/f new
        put t/new/1; noise 600000 > t/new/2; ln t/new/1 t/new/3; ln -s edit t/link; chmod 700 t/d; }";

#[derive(Clone, Copy, PartialEq, Debug)]
enum Kind {
    Push,
    Atomic,
    TwoWay,
}

struct Trial {
    w: World,
    kind: Kind,
    /// What each path may hold at any moment.
    allowed: BTreeSet<(String, Vec<u8>)>,
    end: BTreeMap<String, Vec<u8>>,
}

fn files(w: &World, dir: &str) -> BTreeMap<String, Vec<u8>> {
    let files = w
        .paths(dir)
        .into_iter()
        .filter(|(name, path)| !name.contains(".rdist.") && !path.is_symlink() && path.is_file());
    files.map(|(name, path)| (name, std::fs::read(path).unwrap())).collect()
}

impl Trial {
    fn new(kind: Kind) -> Self {
        let prepare = match kind {
            Kind::TwoWay => {
                "rdist -otwoway -c t a; change; put a/t/d/1 theirs 8; rm a/t/d/2; put a/t/theirs/f"
            }
            _ => "cp -a kept a/t; cp -a kept b/t; change",
        };
        let w = World::new(&format!(
            "{SETUP}\n{prepare}; mkdir -p state saved; cp -a t a b state saved/"
        ));
        let mut allowed: BTreeSet<_> =
            ["t", "a/t"].into_iter().flat_map(|dir| files(&w, dir)).collect();
        let mut trial = Self { w, kind, allowed: BTreeSet::new(), end: BTreeMap::new() };
        trial.w.run(&trial.command()).exits(0);
        trial.end = files(&trial.w, "t");
        allowed.extend(trial.end.clone());
        Self { allowed, ..trial }
    }

    /// A restored two-way root is another inode, which `--yes` allows.
    fn command(&self) -> String {
        let rest = match self.kind {
            Kind::Push => "-R -oforce -c t a",
            Kind::Atomic => "-R -oatomic,journal,force -c t '{a,b}'",
            Kind::TwoWay => "-otwoway --yes -c t a",
        };
        format!("rdist -onocompress {rest}")
    }

    fn reset(&self) {
        self.w.sh("rm -rf t a b state logins; cp -a saved/* .");
    }

    #[track_caller]
    fn check(&self, what: &str) {
        let w = &self.w;
        w.await_servers();
        for side in ["t", "a/t", "b/t"].into_iter().filter(|side| w.has(side)) {
            let now = files(w, side);
            let torn: Vec<_> = now
                .iter()
                .filter(|(name, bytes)| !self.allowed.contains(&(name.to_string(), bytes.to_vec())))
                .map(|(name, _)| name)
                .collect();
            assert!(torn.is_empty(), "{what}: {torn:?} in {side}");
            assert!(
                ["edit", "big", "same", "d/1"].iter().all(|name| now.contains_key(*name)),
                "{what}: a file is missing from {side}"
            );
        }
        let ran = w.run(&self.command());
        assert_eq!(ran.status, Some(0), "{what}{ran}");
        assert!(files(w, "t") == self.end && files(w, "a/t") == self.end, "{what}{ran}");
        if self.kind != Kind::TwoWay {
            w.assert_same("t", "a/t");
        }
        assert_eq!(w.litter(), [""; 0], "{what}");
    }
}

fn cut_after_each_frame(kind: Kind) {
    let trial = Trial::new(kind);
    let w = &trial.w;
    trial.reset();
    // Only the first host is tapped and cut.
    let only_a = "[ $PWD = $TOP/a ] || exec rdistd -S";
    let command = trial.command();
    let recording = if kind == Kind::Atomic {
        record(w, &command.replace("{a,b}", "a"))
    } else {
        record(w, &command)
    };
    let cut = |bytes| format!("stdbuf -o0 head -c {bytes}");
    let up =
        boundaries(&recording.to_server).into_iter().map(|at| format!("{} | rdistd -S", cut(at)));
    // The socket stays open in the server, so the cut also has to end that.
    let down = boundaries(&recording.to_client).into_iter().map(|at| format!("exec 3<&0; mkfifo ../p$$; rdistd -S <&3 > ../p$$ & {} < ../p$$; kill -9 $!; wait; rm ../p$$", cut(at)));
    let cuts: Vec<_> = up.chain(down).collect();
    println!("{kind:?}: {} cuts", cuts.len());
    for script in cuts {
        trial.reset();
        std::fs::write(w.top.join("cutter"), format!("{only_a}; {script}")).unwrap();
        let ran = w.run(&format!("{command} -p 'sh ../cutter'"));
        assert!(matches!(ran.status, Some(0 | 1)), "{ran}");
        if kind == Kind::Atomic && ran.err.contains("left unchanged") {
            // A server that is killed while it commits cannot take that back, and is named.
            let is_named = ran.err.contains("a: lost after the commit point");
            assert!(is_named || files(w, "a/t") == files(w, "kept"), "{script}{ran}");
            assert!(files(w, "b/t") == files(w, "kept"), "{script}{ran}");
        }
        trial.check(&script);
    }
}

#[test]
fn a_push_is_cut_after_each_frame() {
    cut_after_each_frame(Kind::Push);
}

#[test]
fn an_atomic_rollout_is_cut_after_each_frame() {
    cut_after_each_frame(Kind::Atomic);
}

#[test]
fn a_two_way_run_is_cut_after_each_frame() {
    cut_after_each_frame(Kind::TwoWay);
}

/// Kills the client or a server at seeded fractions of a whole run's time.
fn kill_at_seeded_moments(kind: Kind, moments: usize) {
    let trial = Trial::new(kind);
    let (w, mut dice) = (&trial.w, Dice(kind as u64));
    trial.reset();
    let started = Instant::now();
    w.run(&trial.command()).exits(0);
    let (mut whole, mut hits) = (started.elapsed(), 0);
    for moment in 0..moments {
        trial.reset();
        let mut client = w.start(&trial.command());
        until("a server has started", || !w.read("logins").is_empty());
        std::thread::sleep(whole.mul_f64(dice.below(1000) as f64 / 1000.0));
        match client.try_wait().unwrap() {
            // The machine was busier when the run was timed.
            Some(_) => whole = whole.mul_f64(0.8),
            None => {
                hits += 1;
                let servers = w.logins();
                signal(if moment % 2 == 0 { client.id() as i32 } else { servers[0] }, Signal::KILL);
            }
        }
        Ran::of("rdist", client);
        trial.check(&format!("{kind:?} at moment {moment}"));
    }
    println!("{kind:?}: {hits} of {moments} kills hit a run");
    assert!(hits > moments / 2);
}

#[test]
fn a_push_is_killed_at_seeded_moments() {
    kill_at_seeded_moments(Kind::Push, 80);
}

#[test]
fn an_atomic_rollout_is_killed_at_seeded_moments() {
    kill_at_seeded_moments(Kind::Atomic, 70);
}

#[test]
fn a_two_way_run_is_killed_at_seeded_moments() {
    kill_at_seeded_moments(Kind::TwoWay, 100);
}

#[test]
fn an_interruption_leaves_nothing_staged() {
    let vetting = "t -> HOST install -oatomic out ; prespecial \"touch $TOP/busy; sleep 600\" ;";
    for (rule, host, flags) in [
        ("t -> HOST install out ;", "a", "--bwlimit 100K"),
        (vetting, "a", ""),
        (vetting, "localhost", ""),
    ] {
        let w = World::new("mkdir t; noise 9000000 > t/big; put t/small");
        w.distfile(&rule.replace("HOST", host));
        let client = w.start(&format!("rdist {flags}"));
        until("the run is under way", || {
            !w.litter().is_empty() && (rule != vetting || w.has("busy"))
        });
        signal(client.id(), Signal::INT);
        Ran::of(rule, client).fails_with("interrupted");
        w.await_servers();
        assert_eq!(w.litter(), [""; 0]);
    }
}

#[test]
fn a_change_that_crossed_in_a_broken_run_can_be_taken_back() {
    let w = World::new(
        "put t/f one; put t/g; put t/z; rdist -otwoway -c t a; put t/f two 7; rm t/g; put t/z new 7",
    );
    w.distfile("t <-> a special t/z \"kill -9 $PPID\" ;").run("rdist").exits(1);
    assert_eq!(w.tree("a/t"), "f=two z=new");
    w.run("put t/f one; put t/g; rdist -otwoway -c t a").exits(0).says("t/f: updating");
    assert_eq!((w.tree("t"), w.tree("a/t")), ("f=one g=x z=new".into(), "f=one g=x z=new".into()));
}
