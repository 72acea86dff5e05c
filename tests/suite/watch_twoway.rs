//! Watch mode with two-way rules, where the server watches its side.

use crate::watcher::Watching;
use crate::world::World;

const RULE: &str = "t -> ( a b ) install -otwoway t ;";

fn baselines(w: &World) -> String {
    w.sh("find state/here -path '*/pairs/*' ! -name '*.*' -printf '%i %T@\\n' | sort")
}

#[test]
fn changes_cross_from_every_side_and_then_it_rests() {
    for w in World::for_each_user("for i in $(seq 30); do put t/d/$i $i; done") {
        w.distfile(RULE);
        let watcher = Watching::start(&w, "");
        watcher.in_step("a b").rests();
        let before = baselines(&w);
        assert_ne!(before, "");
        for (side, script) in [
            ("t", "put t/d/1 edited"),
            ("a/t", "put a/t/new/deep/f"),
            ("b/t", "mv b/t/d b/t/moved"),
            ("a/t", "rm a/t/moved/2"),
            ("t", "rm -r t/new/deep; put t/new/deep"),
        ] {
            w.sh(script);
            let expected = w.tree(side);
            watcher
                .until_tree("t", &expected)
                .until_tree("a/t", &expected)
                .until_tree("b/t", &expected);
        }
        watcher.rests().in_step("a b");
        assert_eq!(baselines(&w), before, "a change rewrote the baseline");
        assert!(watcher.events("rename").len() >= 2);
        // What was logged counts after a crash: without it, the deleted file would come back.
        drop(watcher);
        w.sh("rm t/new/deep; put a/t/moved/1 again");
        w.run("rdist").exits(0).never_says("conflict");
        assert!(!w.has("a/t/new/deep") && w.read("b/t/moved/1") == "again");
        assert_eq!(w.sh("find state -name '*.amended'"), "");
    }
}

#[test]
fn a_conflict_keeps_the_host_behind_until_it_is_settled() {
    let w = World::new("put t/f");
    w.sh("rdist -otwoway -c t a:t; put t/f mine; put a/t/f theirs");
    let watcher = Watching::start(&w, "-otwoway -c t a:t");
    watcher.until_state("a", "conflicts");
    w.sh("put t/g");
    watcher.until_tree("a/t", "f=theirs g=x").rests();
    assert_eq!(watcher.state("a"), "conflicts");
    w.sh("put a/t/f mine");
    watcher.in_step("a");
}

#[test]
fn a_root_that_vanishes_or_is_swapped_on_the_host_deletes_nothing() {
    let w = World::new("put t/f");
    let watcher = Watching::start(&w, "-otwoway -c t a:t");
    watcher.in_step("a");
    w.sh("mv a/t a/away");
    watcher.until_complaint("is missing");
    w.sh("mkdir a/t");
    watcher
        .signal(rustix::process::Signal::HUP)
        .until_complaint("is not the directory that it was");
    assert_eq!(w.tree("t"), "f=x");
    w.sh("rmdir a/t; mv a/away a/t; put a/t/g");
    watcher.until_tree("t", "f=x g=x").in_step("a");
}

#[test]
fn a_new_match_of_a_wildcard_on_the_host_crosses_and_is_watched() {
    let w = World::new("put p/one/f; put p/two/f");
    w.distfile("p/* -> a install -otwoway ;");
    let watcher = Watching::start(&w, "");
    watcher.in_step("a");
    for script in ["put a/p/three/f", "put a/p/three/g", "put p/three/h", "rm -r a/p/one"] {
        w.sh(script);
        let expected = w.tree(if script.contains(" a/") { "a/p" } else { "p" });
        watcher.until_tree("p", &expected).until_tree("a/p", &expected).in_step("a");
    }
}

#[test]
#[ignore = "needs root and exfat-fuse: tests/run"]
fn trying_a_file_system_sets_nothing_off() {
    let w = World::new("put t/f x 1000000000");
    w.mount_exfat("a/t");
    let watcher = Watching::start(&w, "-otwoway -c t a:t");
    watcher.in_step("a");
    w.sh("put a/t/g");
    watcher.until_tree("t", "f=x g=x").rests().in_step("a");
}

#[test]
fn matches_that_are_deleted_one_by_one_trip_the_brake() {
    let w = World::new("for n in 1 2 3 4 5 6 7 8; do put t/$n; done");
    w.distfile("t/* <-> a");
    let watcher = Watching::start(&w, "");
    watcher.in_step("a");
    for name in ["t/1", "t/2", "t/3"] {
        w.sh(&format!("rm {name}"));
        watcher.until("it has gone on the host", || !w.has(&format!("a/{name}"))).in_step("a");
    }
    w.sh("rm t/4");
    watcher.until_complaint("4 of 8 entries would be deleted within a minute");
    assert!(w.has("a/t/4"));
    watcher.signal(rustix::process::Signal::HUP).until("it has gone", || !w.has("a/t/4"));
    watcher.in_step("a");
}
