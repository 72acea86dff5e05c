//! `--undo` after a run that broke off, when it is cut short itself, or with its destination away.

use crate::history::{TWO_RUNS, runs, versions};
use crate::world::{Ran, World, signal, until};
use rustix::process::Signal;

/// Kills the server that runs it, once, if the host has a file `die`.
const DIE: &str = "if [ -e die ]; then rm die; kill -9 $PPID; exit; fi";

#[test]
fn an_undo_killed_in_its_command_is_finished_by_the_next() {
    for kind in ["cmdspecial", "special"] {
        for w in World::for_each_user(&format!("{TWO_RUNS}; touch b/die")) {
            w.distfile(&format!(
                "f -> ( a b c ) install -ojournal ; {kind} \"{DIE}; cat f >> log\" ;"
            ));
            w.run("rdist --undo").exits(1).complains("b: ");
            w.run("rdist --history").says("partly undone");
            w.run("rdist --undo").exits(0);
            assert_eq!([versions(&w), w.sh("cat ?/log")], ["1 1 1"; 2], "{kind}");
            w.run("rdist --history").never_says("partly");
        }
    }
}

#[test]
fn an_undo_whose_client_is_killed_goes_no_further_back() {
    let w = World::new(TWO_RUNS);
    w.distfile("f -> ( a b c ) install -ojournal ; cmdspecial \"touch ../busy; until [ -e ../go ]; do sleep 0.02; done\" ;");
    let client = w.start("rdist --undo -M 1");
    until("the first host runs its command", || w.has("busy"));
    signal(client.id(), Signal::KILL);
    w.sh("touch go");
    Ran::of("rdist", client);
    w.await_servers();
    w.run("rdist --undo").exits(0);
    assert_eq!(versions(&w), "1 1 1");
}

#[test]
fn a_run_whose_server_was_killed_is_undone() {
    for (options, command) in
        [("", "special t/d/2"), ("", "prespecial t/d/2"), (",atomic", "cmdspecial")]
    {
        for w in World::for_each_user("put t/1 old; put t/gone") {
            w.distfile(&format!(
                "t -> a install -oremove,journal{options} ; {command} \"{DIE}\" ;"
            ));
            w.sh("rdist; put t/1 new 5; put t/d/2; put t/d/3; rm t/gone; touch a/die");
            w.run("rdist").exits(1);
            w.await_servers();
            w.run("rdist --undo").exits(0);
            assert_eq!(w.tree("a"), "t/ t/1=old t/gone=x", "{command}");
        }
    }
}

#[test]
fn what_a_dead_server_left_does_not_block_an_undo() {
    for w in World::for_each_user("put t/d/f; rdist -ojournal -c t a; put t/d/g; touch a/die") {
        w.distfile(&format!("t -> a install -ojournal ; prespecial \"{DIE}\" ;"));
        w.run("rdist").exits(1);
        w.await_servers();
        assert!(!w.litter().is_empty());
        w.run("rdist --undo -v").exits(0);
        w.run("rdist --undo").exits(0);
        assert_eq!(w.tree("a"), "");
    }
}

#[test]
fn a_journal_stays_until_all_of_it_is_restored() {
    let setup = "echo 't -> a install -ojournal ;' > Distfile
        for n in 1 2; do put t/f $n $n; put t/g $n $n; rdist; done; put a/t/f fix";
    for w in World::for_each_user(setup) {
        for _ in 0..2 {
            w.run("rdist --undo").fails_with("t/f: cannot undo");
            assert_eq!(w.tree("a/t"), "f=fix g=1");
        }
        w.run("put a/t/f 2 2; rdist --undo").exits(0);
        assert_eq!(w.tree("a/t"), "f=1 g=1");
    }
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_file_that_cannot_be_restored_now_is_restored_later() {
    for w in World::for_each_user(TWO_RUNS) {
        w.as_root("chattr +i b/f");
        w.run("rdist --undo").fails_with("b: f: cannot undo");
        w.as_root("chattr -i b/f");
        w.run("rdist --undo").exits(0);
        assert_eq!(versions(&w), "1 1 1");
    }
}

#[test]
fn an_absent_destination_is_an_error_and_keeps_the_journal() {
    for (away, before) in
        [("a/p/t", "put a/p/t/gone"), ("a/p", "put a/p/t/gone"), ("a/p/t", "mkdir -p a/p/t")]
    {
        for w in World::for_each_user(&format!("put t/added; {before}")) {
            let before = w.tree("a");
            w.distfile("t -> a install -oremove,journal p/t ;")
                .sh(&format!("rdist; mv {away} away"));
            w.run("rdist --undo -v").fails_with("is missing");
            w.run("rdist --undo").fails_with("is missing");
            assert!(!w.has(away));
            w.run(&format!("mv away {away}; rdist --undo")).exits(0);
            assert_eq!(w.tree("a"), before);
        }
    }
}

#[test]
#[ignore = "needs root: tests/run"]
fn an_unmounted_destination_is_an_error_and_keeps_the_journal() {
    for point in ["a/t", "a/t/d"] {
        for w in World::for_each_user("put t/d/added; put a/t/d/gone") {
            w.mount("volume", "size=1m");
            w.sh(&format!("mv {point}/* volume"));
            w.bind("volume", point);
            w.distfile("t -> a install -oremove,journal ;").sh("rdist");
            w.as_root(&format!("umount {point}"));
            w.run("rdist --undo").fails_with("is not mounted");
            assert_eq!(w.tree(point), "");
            w.bind("volume", point);
            w.run("rdist --undo").exits(0);
            assert_eq!(w.tree("a/t"), "d/ d/gone=x");
        }
    }
}

#[test]
fn a_damaged_manifest_stops_the_undo_at_its_run() {
    let w = World::new(TWO_RUNS);
    w.sh(&format!(
        "printf X | dd of=$(grep -l {} state/a/rdist/journal/*/*/run) bs=1 seek=30 conv=notrunc status=none",
        runs(&w)[0]
    ));
    w.run("rdist --undo -m a").exits(1).complains("cannot undo");
    assert_eq!(versions(&w), "2 2 2");
}

#[test]
fn a_damaged_record_on_the_client_is_no_record() {
    let w = World::new(TWO_RUNS);
    w.sh(&format!("echo junk > state/here/rdist/runs/{}", runs(&w)[0]));
    w.run("down b; rdist --undo").exits(1).complains("nothing is undone");
    w.run("up b; rdist --undo").exits(0);
    assert_eq!(versions(&w), "1 1 1");
}

#[test]
fn a_file_edited_while_its_directorys_removal_waited_comes_back() {
    let w = World::new("put t/f new 2000; put a/t/f; put a/t/gone/g old");
    w.distfile("t -> a install -oatomic,journal,remove ; prespecial \"echo edit > t/gone/g\" ;");
    w.sh("rdist; rdist --undo -v; rdist --undo");
    assert_eq!(w.tree("a/t"), "f=x gone/ gone/g=edit");
}

#[test]
fn a_directory_that_the_run_made_read_only_is_writable_again() {
    let w = World::unprivileged("put t/d/f; rdist -c t a; put t/d/f new 2000; chmod 555 t/d");
    w.sh("rdist -ojournal -c t a; rdist -ojournal --undo -c t a");
    assert_eq!(w.sh("stat -c %a a/t/d; cat a/t/d/f"), "755 x");
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_change_that_failed_is_not_in_the_journal() {
    let w = World::new("put t/f; put t/g; rdist -c t a; put t/f new 2000; put t/g new 2000");
    w.run("chattr +i a/t/f; rdist -ojournal,savetargets -c t a").exits(1);
    w.sh("chattr -i a/t/f; put a/t/f edit 3000; rdist -ojournal --undo -c t a");
    assert_eq!(w.tree("a/t"), "f=edit g=x");
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_sparse_file_comes_back_with_its_holes() {
    let w = World::new("put t/f new");
    w.mount("a/t", "size=256k");
    w.sh("put a/t/f old; truncate -s 2M a/t/f; cp a/t/f before");
    w.distfile("t -> a install -ojournal ;").sh("rdist; rdist --undo; cmp before a/t/f");
}
