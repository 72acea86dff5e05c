//! A command that has failed stays on its host's record.

use crate::history::versions;
use crate::world::World;

/// The command passes where `f` is good, or the host has a file `mended`.
const CHECK: &str = "echo >> tries; grep -q good f || [ -e mended ]";
const ON_RECORD: &str = "has not passed since";

/// A good rollout, and then a bad one that has stopped at `a`.
fn stopped(w: &World, options: &str, kind: &str) {
    w.distfile(&format!("f -> ( a b c ) install -ojournal{options} ; {kind} \"{CHECK}\" ;"));
    w.sh("put f good; rdist; rm ?/tries; put f bad 5");
    w.run("rdist --waves 1").exits(1);
    assert_eq!(versions(w), "bad good good");
}

fn tries(w: &World) -> String {
    w.sh("wc -l < a/tries")
}

#[test]
fn a_failed_canary_holds_the_rollout_until_its_command_passes() {
    for (options, kind, flags) in [
        ("", "cmdspecial", "--waves 1"),
        ("", "special", "--waves 1"),
        (",atomic", "cmdspecial", "--waves 1"),
        (",atomic", "special", "--waves 1,1"),
        ("", "cmdspecial", "-M 1 --max-failures 1"),
    ] {
        for w in World::for_each_user("") {
            stopped(&w, options, kind);
            w.run(&format!("rm -r state/here; rdist {flags}")).exits(1).complains("b: skipped");
            assert_eq!([versions(&w), tries(&w)], ["bad good good", "2"]);
            w.run(&format!("touch a/mended b/mended c/mended; rdist {flags}")).exits(0);
            w.run(&format!("rdist {flags}")).did_nothing();
            assert_eq!([versions(&w), tries(&w)], ["bad bad bad", "3"]);
        }
    }
}

#[test]
fn a_failed_command_is_repeated_once_and_after_the_runs_own_changes() {
    let w = World::new("");
    stopped(&w, "", "cmdspecial");
    w.run("put f good 9; rdist --waves 1").exits(0);
    assert_eq!(tries(&w), "2");

    let w = World::new("put t/f");
    w.distfile("t -> a special t/f \"test -e t/g && echo $REMFILE\" ;").run("rdist").exits(1);
    w.run("put t/g; rdist --waves 1").exits(0).says("a: t/f\n");
}

#[test]
fn a_plain_run_and_a_preview_only_warn() {
    let w = World::new("");
    stopped(&w, "", "cmdspecial");
    for flags in ["", "-v", "--diff", "-v --waves 1", "--json"] {
        w.run(&format!("rdist -m a {flags}")).exits(0).says(ON_RECORD);
    }
    w.run("rdist -m a --check").says(ON_RECORD);
    assert_eq!(tries(&w), "1");
    w.run("rdist --waves 1").exits(1);
}

#[test]
fn a_preview_shows_an_owed_command() {
    let w = World::new("put f; touch a/die");
    w.distfile(
        "f -> a cmdspecial \"if [ -e die ]; then rm die; kill -9 $PPID; else touch ran; fi\" ;",
    );
    w.run("rdist").exits(1);
    for flag in ["-v", "--diff", "--check"] {
        w.run(&format!("rdist {flag}")).says("is owed by a run that broke off");
    }
    assert!(!w.has("a/ran"));
    w.sh("rdist; test -e a/ran");
}

#[test]
fn a_command_that_leaves_the_distfile_leaves_the_record() {
    let w = World::new("");
    stopped(&w, "", "cmdspecial");
    w.sh("cp Distfile first");
    w.distfile("f -> ( a b c ) install -ojournal ;").run("rdist --waves 1").exits(0);
    w.run("rdist -f first --waves 1").did_nothing();
}

#[test]
fn the_record_outlasts_other_edits_and_other_rules() {
    let w = World::new("put g");
    stopped(&w, "", "cmdspecial");
    w.sh("rdist -c g a");
    w.distfile(&format!("named: ( f g ) -> ( a b c ) install -oremove ; cmdspecial \"{CHECK}\" ;"));
    w.run("rdist --waves 1").exits(1).complains("b: skipped");
}

#[test]
fn a_run_for_one_file_does_not_clear_the_record_of_another() {
    let w = World::new("put t/f; put t/g");
    w.distfile("t -> ( a b ) special t/f \"false\" ;").run("rdist --waves 1").exits(1);
    w.run("put t/g edit; rdist -m a t/g");
    w.run("rdist --waves 1").exits(1).complains("b: skipped");
}

#[test]
fn an_undo_clears_the_record_of_its_run() {
    for kind in ["special", "cmdspecial"] {
        for w in World::for_each_user("") {
            stopped(&w, "", kind);
            w.run("rdist --waves 1").exits(1);
            w.run("rdist --undo -v").exits(0);
            w.run("rdist -v").says(ON_RECORD);
            w.run("rdist --undo").exits(0);
            assert_eq!(versions(&w), "good good good");
            w.run("put f good; rdist --waves 1").did_nothing();
        }
    }
}

#[test]
fn an_undo_of_a_later_run_leaves_the_record() {
    let w = World::new("put t/f");
    w.distfile("t -> ( a b ) install -ojournal ; special t/f \"false\" ;")
        .run("rdist --waves 1")
        .exits(1);
    w.sh("put t/g; rdist -m a; rdist --undo");
    w.run("rm t/g; rdist --waves 1").exits(1).complains("b: skipped");
}

#[test]
fn the_record_outlasts_a_kill() {
    // The first dies while it repeats the command, and the second just after a command has failed.
    let w = World::new("put f");
    w.distfile("f -> ( a b ) cmdspecial \"if rm die; then kill -9 $PPID; fi; false\" ;");
    for before in ["", "touch a/die", ""] {
        w.run(&format!("{before}\nrdist --waves 1")).exits(1).complains("b: skipped");
    }
    let w = World::new("put f; touch a/die");
    w.distfile(
        "f -> ( a b ) special \"false\" ; cmdspecial \"if rm die; then kill -9 $PPID; fi\" ;",
    );
    for _ in 0..2 {
        w.run("rdist --waves 1").exits(1).complains("b: skipped");
    }
}

#[test]
fn a_canary_that_is_down_or_has_lost_its_record_to_damage_is_not_passed() {
    for spoil in ["down a", "for f in state/a/rdist/failed/*/*; do echo junk > $f; done"] {
        let w = World::new("");
        stopped(&w, "", "cmdspecial");
        w.run(&format!("{spoil}; rdist --waves 1")).exits(1).complains("b: skipped");
    }
}

#[test]
fn a_failed_canary_holds_a_two_way_rule_too() {
    let w = World::new("put t/f");
    w.distfile("t <-> ( a b ) cmdspecial \"test -e ../mended\" ;");
    for _ in 0..2 {
        w.run("rdist --waves 1").exits(1).complains("b: skipped");
    }
    w.sh("touch mended; rdist --waves 1; test -e b/t/f");
}

#[test]
fn a_failed_canary_holds_a_host_with_a_classic_server_too() {
    let w = World::new("put f bad; echo 'read line; { echo V6; cat; } | rdistd -S' > classic");
    w.distfile("f -> ( a b ) cmdspecial \"grep -q good f\" ;");
    for _ in 0..2 {
        w.run("rdist -p 'sh ../classic' --waves 1").exits(1).complains("b: skipped");
    }
    w.run("put f good 2000; rdist -p 'sh ../classic' --waves 1").exits(0);
}

#[test]
fn a_special_whose_file_is_removed_holds_nothing_up() {
    let w = World::new("put t/bad; put t/good");
    w.distfile("t -> ( a b ) install -oremove ; special \"test $REMFILE != t/bad\" ;");
    w.run("rdist --waves 1").exits(1);
    w.run("rm t/bad; rdist --waves 1").exits(0);
}

#[test]
fn a_command_that_is_reworded_is_another_command() {
    let w = World::new("");
    stopped(&w, "", "cmdspecial");
    w.distfile("f -> ( a b c ) install -ojournal ; cmdspecial \"true\" ;");
    w.run("rdist --waves 1").exits(0).never_says(ON_RECORD);
}

#[test]
fn an_undo_that_leaves_a_file_leaves_the_record() {
    let w = World::new("");
    stopped(&w, "", "cmdspecial");
    w.run("put a/f 'bad too' 5; rdist --undo").exits(1);
    w.run("put a/f bad 5; rdist --waves 1").exits(1).complains("b: skipped");
}

#[test]
fn a_failed_canary_on_this_machine_holds_the_rollout() {
    let w = World::new("put f");
    w.distfile("f -> ( localhost b ) install out ; cmdspecial \"false\" ;");
    for _ in 0..2 {
        w.run("rdist --waves 1").exits(1).complains("b: skipped");
    }
}
