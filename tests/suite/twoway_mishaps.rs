//! Two-way rules whose roots or files are not what the baseline or the scan took them for.

use crate::twoway::{AGREED, SYNC};
use crate::world::World;

#[test]
fn a_link_to_a_file_replaced_during_the_run_loses_no_version() {
    let w = World::new(&format!("{AGREED}; ln t/f t/link; put t/new"));
    w.distfile("t <-> a special t/new \"echo mine > x; mv x t/f\" ;").run("rdist");
    w.run(SYNC).exits(2).says("t/link: conflict");
    assert_eq!([w.read("t/link"), w.read("t/f")], ["base", "mine"]);
}

#[test]
fn a_root_that_is_made_again_is_braked_whatever_its_inode_number() {
    for root in ["t", "a/t"] {
        let w = World::new("put t/f; put t/g; rdist -otwoway -c t a; cp -a t backup; rm backup/g");
        // On ext4 the new directory gets the old number. Births are only as fine as a clock tick.
        w.sh(&format!("sleep 0.02; rm -r {root}; cp -a backup {root}"));
        w.run(SYNC).fails_with("is not the directory that it was");
        assert!(w.has("t/g") || w.has("a/t/g"));
    }
}

#[test]
fn a_root_made_anew_from_one_host_deletes_nothing_on_another() {
    for second in ["rdist -M 1 --yes", "rdist --yes -m a; rdist -m b; rdist"] {
        let w = World::new(
            "put t/f; put t/g; echo 't <-> ( a b )' > Distfile; rdist; put t/new only; rdist -m b; rm -r t",
        );
        w.sh(second);
        assert_eq!(["t", "a/t", "b/t"].map(|side| w.tree(side)), ["f=x g=x new=only"; 3]);
        w.sh("rm b/t/g; rdist");
        assert_eq!(w.tree("a/t"), "f=x new=only");
    }
}

#[test]
fn a_root_has_one_baseline_from_whichever_directory_it_is_named() {
    let w = World::new("put t/f; put t/g; mkdir w; rdist -otwoway -c t a:t; rm t/g");
    w.sh("cd w; rdist -otwoway -c ../t a:t");
    assert_eq!(w.tree("a/t"), "f=x");
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_directory_changed_during_the_run_keeps_the_change() {
    let during = |w: &World, command: &str| {
        w.distfile(&format!("t <-> a prespecial t/0 \"{command}\" ;")).run("put t/0; rdist")
    };
    let w = World::new(&format!("{AGREED}; mv a/t/d a/t/e"));
    during(&w, "chmod 700 ../t/d").exits(2).says("t/e: conflict: changed during the run");
    assert_eq!(w.sh("stat -c %a t/d"), "700");

    let w = World::new(&format!("{AGREED}; chmod 700 t/d"));
    during(&w, "chown bin t/d").exits(2).says("t/d: conflict: changed during the run");
    assert_eq!(w.sh(&format!("{SYNC} > /dev/null; stat -c %a%U t/d a/t/d")), "700bin 700bin");
}

#[test]
fn a_mode_that_locks_the_owner_out_can_be_taken_back() {
    let w = World::unprivileged(&format!("{AGREED}; chmod 555 t/d; {SYNC}; chmod 750 t/d"));
    w.run(SYNC).exits(0);
    assert_eq!(w.sh("stat -c %a a/t/d"), "750");
}

#[test]
fn moves_that_cross_as_copies_count_toward_no_brake() {
    for moves in ["for n in 1 2 3 4; do mv t/d/$n.new t/d/$n; done", "mv t/d t/e; touch t/e/*"] {
        let w = World::new(&format!(
            "for n in 1 2 3 4; do put t/d/$n old; put t/d/$n.new $n; done; {SYNC}; {moves}"
        ));
        w.run(SYNC).exits(0);
        assert_eq!(w.tree("t"), w.tree("a/t"));
    }
}

#[test]
fn what_a_root_that_is_another_directory_displaces_is_kept() {
    let w = World::new("put p/t/x; put p/k precious");
    w.distfile("p/t <-> a\np <-> a except p/t ;").sh("rdist; rm -r a/p");
    w.run("rdist --yes").exits(0).says("p/k: the losing version is kept here");
    assert_eq!(w.sh("find state/here/rdist/kept -name k | xargs cat"), "precious");
}

#[test]
fn new_entries_with_the_inode_numbers_of_deleted_ones_are_no_moves() {
    for (old, new) in [
        ("ln -s old t/$n", "ln -s new t/n$n"),
        (": > t/$n", "put t/n$n; : > t/n$n; chmod 600 t/n$n"),
    ] {
        let each = |make| format!("for n in 1 2 3 4; do {make}; done");
        let w = World::new(&format!("mkdir t; {}; {SYNC}; rm t/*; {}", each(old), each(new)));
        w.run(SYNC).fails_with("4 of 4 entries would be deleted");
    }
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_directory_is_not_unlocked_at_the_cost_of_its_setgid_bit() {
    let w = World::unprivileged("put t/d/f; cp -a t a/");
    w.as_root("chgrp daemon t/d a/t/d; chmod 2555 t/d a/t/d; put t/d/new");
    w.run(SYNC).exits(1).complains("Permission denied");
    assert_eq!(w.sh("stat -c %a a/t/d"), "2555");
}

#[test]
fn an_edit_during_the_first_wave_does_not_reach_the_later_ones() {
    let w = World::new("put t/f good; put t/g; put a/t/from-a; put b/t/from-b; touch a/canary");
    let edit = "if rm canary 2> /dev/null; then echo bad > $TOP/t/f; fi";
    w.distfile(&format!("t <-> ( a b c ) cmdspecial \"{edit}\" ;"));
    w.run("rdist --waves 1").exits(1).complains("it changed during the run");
    assert_eq!(w.tree("a/t"), "f=good from-a=x g=x");
    assert_eq!([w.tree("b/t"), w.tree("c/t")], ["from-a=x from-b=x g=x"; 2]);
    w.run("rdist --waves 1").exits(0);
    for host in ["a/t", "b/t", "c/t"] {
        assert_eq!(w.tree(host), "f=bad from-a=x from-b=x g=x");
    }
}

/// The versions that either side has kept, each by its last name.
fn kept(w: &World) -> String {
    w.sh("for f in $(find state -path '*/kept/*' -type f); do echo ${f##*/}=$(cat $f); done | sort")
}

/// Makes its changes, but cannot record them.
fn run_that_breaks_off(w: &World) {
    w.sh("mkdir $(ls state/here/rdist/pairs/* | head -n 1).new");
    w.run(SYNC).exits(1).complains("cannot write the baseline");
    w.sh("rmdir state/here/rdist/pairs/*.new");
}

#[test]
fn what_is_restored_on_the_receiving_side_of_a_broken_run_is_not_lost() {
    for (from, to) in [("t", "a/t"), ("a/t", "t")] {
        let w = World::new("for n in 1 2 3 4 5 6 7 8 9; do put t/$n; done; put t/f v1; put t/d/y");
        w.sh(&format!("{SYNC}; cp -a t backup; put {from}/f v2 2000; rm -r {from}/d {from}/1"));
        run_that_breaks_off(&w);
        w.sh(&format!("sleep 0.02; cp -a backup/f backup/d backup/1 {to}/"));
        w.run(SYNC).exits(0).says("f: the losing version is kept");
        assert_eq!(kept(&w), "1=x f=v1 y=x");
    }
}

#[test]
fn a_revert_at_the_origin_of_a_broken_run_is_not_lost_to_a_change_of_the_copy() {
    let w = World::new("put t/f v1; put t/g v1; put t/other");
    w.sh(&format!("{SYNC}; put t/f v2 2000; put t/g v2 2000"));
    run_that_breaks_off(&w);
    w.sh("put t/f v1; put t/g v1; put a/t/f v3 3000; rm a/t/g");
    w.run(SYNC).exits(0);
    assert_eq!([w.tree("t"), kept(&w)], ["f=v3 other=x", "f=v1 g=v1"]);
}

#[test]
fn what_a_broken_run_did_is_remembered_until_a_run_looks_at_the_path() {
    for (reverted, kept_version) in [("t", ""), ("a/t", "f=v1")] {
        let w = World::new("put t/f v1; put t/other");
        w.distfile("t <-> a").sh("rdist; put t/f v2 2000");
        run_that_breaks_off(&w);
        w.sh(&format!("put {reverted}/f v1; put t/other new 2000; rdist t/other; rdist"));
        let current = if kept_version.is_empty() { "v1" } else { "v2" };
        assert_eq!([w.read("t/f"), w.read("a/t/f"), kept(&w)], [current, current, kept_version]);
        assert_eq!(w.sh("find state -name '*.intent'"), "");
    }
}

#[test]
fn nothing_is_kept_where_a_broken_run_had_plainly_not_got() {
    let w = World::new("put t/f v1; put t/other");
    w.sh(&format!("{SYNC}; put t/f v2 2000"));
    w.distfile("t <-> a special \"kill -9 $PPID\" ;").sh("put a/t/other theirs 2000");
    w.run("rdist").exits(1);
    w.run(SYNC).exits(0).says("other: updating here");
    assert_eq!([w.tree("t"), kept(&w)], ["f=v2 other=theirs", ""]);
}

#[test]
fn a_directory_that_cannot_be_emptied_is_no_conflict() {
    let w = World::new("put t/d/f; put t/other");
    w.sh(&format!(
        "{SYNC}; put a/t/d/new; rm -r t/d; mkdir -p state/a/rdist; : > state/a/rdist/kept"
    ));
    let ran = w.run("rdist -otwoway,prefer=src -c t a").exits(1);
    let ran = ran.complains("cannot keep the losing version");
    assert!(!ran.to_string().contains("conflict") && w.has("a/t/d/new"), "{ran}");
}

/// Has the next run take `seconds` to load its baseline, whose log becomes a fifo.
fn slow_baseline(seconds: u32) -> String {
    format!(
        "log=$(ls state/here/rdist/pairs/* | head -n 1).amended; mkfifo $log
        {{ sleep {seconds}; timeout 100 tee $log < /dev/null; }} &"
    )
}

#[test]
fn what_is_scanned_before_the_baseline_has_loaded_is_reconciled() {
    let w = World::new("for d in same edit gone skip; do put t/$d/e/f; put t/$d/g; done");
    w.distfile("t <-> a except_pat tmp ;").sh("rdist; sleep 0.1; rdist");
    w.sh("put a/t/edit/e/f theirs; put t/edit/g ours; rm -r a/t/gone/e; put a/t/new/e/f");
    w.sh("put a/t/skip/tmp; put a/t/skip/g beside");
    w.sh(&format!("{} rdist; rm a/t/skip/tmp", slow_baseline(1)));
    let expected = "edit/ edit/e/ edit/e/f=theirs edit/g=ours gone/ gone/g=x new/ new/e/ new/e/f=x \
        same/ same/e/ same/e/f=x same/g=x skip/ skip/e/ skip/e/f=x skip/g=beside";
    assert_eq!([w.tree("t"), w.tree("a/t")], [expected; 2]);
}

#[test]
fn a_directory_that_is_renamed_while_the_baseline_loads_is_not_deleted() {
    for edited in ["p/f", "p/old/f"] {
        let w = World::new("put t/p/f; put t/p/old/f; put t/p/old/g");
        w.distfile("t <-> a").sh(&format!("rdist; sleep 0.1; rdist; put a/t/{edited} edited"));
        let rename = "{ sleep 1; mv a/t/p/old a/t/p/new; } &";
        w.sh(&format!("{rename} {} rdist", slow_baseline(2)));
        assert!(w.has("t/p/old/g") || w.has("t/p/new/g"), "{edited}");
        w.sh("rdist");
        assert_eq!(w.tree("t"), w.tree("a/t"));
    }
}

#[test]
fn two_large_sides_in_one_process_do_not_wait_for_each_other() {
    // No summary stands for a directory with an excepted name, and there are more entries in those
    // than a server keeps until it has the outlines.
    let w = World::new(
        "for d in $(seq 110); do mkdir -p t/$d/e; (cd t/$d/e; touch skip $(seq 500)); done; cp -a t u",
    );
    w.distfile("t <-> localhost install ~/../u ; except_pat skip ;");
    w.sh("timeout 100 rdist; put t/110/e/500 new; put u/1/e/1 other");
    w.sh(&format!("{} timeout 100 rdist", slow_baseline(4)));
    assert_eq!([w.read("u/110/e/500"), w.read("t/1/e/1")], ["new", "other"]);
}
