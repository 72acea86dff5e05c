//! A build of release 7.0 at the other end. `tests/run` makes it, and names its directory in
//! `RDIST_TEST_RELEASE`.

use crate::history::versions;
use crate::world::World;

/// The hosts that have a file `.old` run the released server. `7.0/rdist` is the released client.
fn world(old_hosts: &str, script: &str) -> World {
    let build =
        std::env::var_os("RDIST_TEST_RELEASE").expect("this test needs release 7.0: run tests/run");
    let w = World::new("mkdir 7.0; mv bin/rdistd bin/rdistd-new");
    w.add_programs(build.as_ref(), "7.0");
    w.sh(&format!(
        r#"put bin/rdistd '#!/bin/sh
            if [ -e "$HOME/.old" ]; then exec "$TOP/7.0/rdistd" "$@"; else exec rdistd-new "$@"; fi'
        chmod +x bin/rdistd; for h in {old_hosts}; do touch $h/.old; done; 7.0/rdist -V | grep -F ' 7.0'
        {script}"#
    ));
    w
}

/// The client, and the hosts with the released server.
const MIXTURES: [(&str, &str); 4] =
    [("rdist", "a b c"), ("rdist", "b"), ("7.0/rdist", ""), ("7.0/rdist", "b")];

const OLD_TREE: &str = "put t/edit old; put t/gone/f; put t/was-file; put t/perm; noise 400000 > t/big; noise 9000 > t/moved
    for h in a b c; do cp -a t $h/; done; cp -a t old";
const CHANGES: &str = "put t/edit new 2000; rm -r t/gone t/was-file; put t/was-file/f; chmod 600 t/perm; echo more >> t/big
    mv t/moved t/arrived; ln t/edit t/twin; ln -s edit t/link";

#[track_caller]
fn all_have(w: &World, tree: &str) {
    for host in ["a/t", "b/t", "c/t"] {
        w.assert_same(tree, host);
    }
}

#[test]
#[ignore = "needs release 7.0: tests/run"]
fn a_push_is_previewed_made_and_undone() {
    for (client, old_hosts) in MIXTURES {
        for options in ["", ",atomic"] {
            let w = world(old_hosts, &format!("{OLD_TREE}; {CHANGES}"));
            w.distfile(&format!(
                "t -> ( a b c ) install -oremove,journal{options} ; cmdspecial \"echo >> log\" ;"
            ));
            w.run(&format!("{client} --diff")).exits(0).says("-old\n+new\n");
            w.run(client).exits(0);
            all_have(&w, "t");
            w.run(client).did_nothing();
            w.run(&format!("{client} --undo")).exits(0);
            all_have(&w, "old");
            assert_eq!(w.sh("cat ?/log | wc -l"), "6");
        }
    }
}

#[test]
#[ignore = "needs release 7.0: tests/run"]
fn a_refusal_on_any_host_stops_an_atomic_rule_on_all() {
    for (client, old_hosts) in MIXTURES {
        let w = world(old_hosts, "put f old; for h in a b c; do cp -a f $h/; done; put f new 2000");
        for host in ["a", "b"] {
            w.distfile(&format!(
                "f -> ( a b c ) install -oatomic ; prespecial \"[ $PWD != $TOP/{host} ]\" ;"
            ));
            w.run(client).exits(1).complains("c: left unchanged");
            assert_eq!((versions(&w), w.litter()), ("old old old".into(), vec![]));
        }
    }
}

#[test]
#[ignore = "needs root and release 7.0: tests/run"]
fn in_a_mixed_fleet_a_rename_that_fails_after_the_vote_changes_no_host() {
    for locked in ["a", "b"] {
        let w = world("b", "put f old; for h in a b c; do cp -a f $h/; done; put f new 2000");
        w.distfile(&format!(
            "f -> ( a b c ) install -oatomic ; prespecial \"[ $PWD != $TOP/c ] || chattr +i ../{locked}/f\" ; cmdspecial \"touch ran\" ;"
        ));
        let ran = w.run("rdist -M 1").exits(1);
        assert_eq!(versions(&w), "old old old", "{ran}");
        assert!(!w.has("a/ran") && !w.has("c/ran"), "{ran}");
    }
}

#[test]
#[ignore = "needs release 7.0: tests/run"]
fn two_way_carries_changes_both_ways_and_sees_conflicts() {
    for (client, old_hosts) in MIXTURES {
        let w = world(old_hosts, "put t/f; put t/g; put t/d/h; echo 't <-> ( a b )' > Distfile");
        w.sh(&format!("{client}; put b/t/f edit 2000; rm t/g; mv a/t/d a/t/e; {client}"));
        assert_eq!(["t", "a/t", "b/t"].map(|side| w.tree(side)), ["e/ e/h=x f=edit"; 3]);
        w.run(client).did_nothing();
        w.run(&format!("put t/f mine 3000; put b/t/f theirs 3000; {client}")).exits(2);
        w.run(&format!("{client} -oprefer=src")).exits(0).says("the losing version is kept");
    }
}

#[test]
#[ignore = "needs release 7.0: tests/run"]
fn a_two_way_wildcard_still_works_with_a_released_server() {
    let w = world(
        "a",
        "put t/p.txt; put t/q.txt; echo 't/*.txt <-> a' > Distfile; rdist; put a/t/p.txt edit 2000",
    );
    w.run("rdist").exits(0).says("matched only here");
    assert_eq!(w.read("t/p.txt"), "edit");
}

#[test]
#[ignore = "needs release 7.0: tests/run"]
fn released_journals_are_undone_as_they_were() {
    // The client alone is upgraded, or the hosts too, or the hosts were first.
    for (old_hosts, upgrade) in
        [("a b c", ":"), ("a b c", "rm ?/.old"), ("a b c", "rm a/.old"), ("", ":")]
    {
        let w = world(old_hosts, "echo 'f -> ( a b c ) install -ojournal ;' > Distfile");
        w.sh(&format!(
            "for n in 1 2; do put f $n $n; 7.0/rdist; done; {upgrade}; put f 3 3; rdist -m b"
        ));
        for expected in ["2 2 2", "1 1 1", "- - -"] {
            w.run("rdist --undo").exits(0);
            assert_eq!(versions(&w), expected, "{old_hosts}; {upgrade}");
        }
        w.run("rdist --undo").exits(1).complains("nothing to undo");
    }
}

#[test]
#[ignore = "needs release 7.0: tests/run"]
fn a_released_journal_is_listed_and_previewed_by_a_new_server() {
    let w = world("a", "put f new 2000; put a/f old; 7.0/rdist -ojournal -c f a; rm a/.old");
    w.run("rdist --history -c f a").exits(0).says("(no run id)").says("1 updated");
    w.run("rdist --undo --diff -c f a").exits(0).says("-new\n+old\n");
    w.sh("7.0/rdist --undo -c f a");
    assert_eq!(w.read("a/f"), "old");
}

#[test]
#[ignore = "needs release 7.0: tests/run"]
fn an_undo_tells_of_a_write_to_a_file_that_a_released_journal_kept_only_as_a_link() {
    let w = world("a", "put t/f new 2000; put t/g new 2000; put a/t/f old; put a/t/g old");
    w.sh("ln a/t/f f2; ln a/t/g g2; 7.0/rdist -ojournal -c t a; rm a/.old; put f2 later");
    let ran = w.run("rdist --undo -c t a").exits(0).says("t/f has been written to since the run");
    assert_eq!(ran.to_string().matches("written to since").count(), 1, "{ran}");
    assert_eq!(w.tree("a/t"), "f=later g=old");
}

#[test]
#[ignore = "needs release 7.0: tests/run"]
fn a_host_that_goes_back_to_the_release_can_still_undo() {
    let w = world("", "for n in 1 2 3; do put f $n $n; rdist -ojournal -c f a; done; touch a/.old");
    w.sh("7.0/rdist --undo -c f a");
    assert_eq!(w.read("a/f"), "2");
}

#[test]
#[ignore = "needs release 7.0: tests/run"]
fn baselines_carry_over_in_both_directions() {
    let w = world(
        "a",
        "for n in 1 2 3 4 5 6 7 8; do put t/$n; done; 7.0/rdist -otwoway -c t a; ln -s a alias",
    );
    for (change, client, host) in [
        ("rm t/1", "rdist", "a"),
        ("rm a/t/2 a/.old", "rdist", "a"),
        ("rm t/3", "7.0/rdist", "a"),
        ("rm a/t/4", "rdist", "a"),
        ("rm t/5", "rdist", "alias"),
    ] {
        w.run(&format!("{change}; {client} -otwoway -c t {host}")).exits(0).says("remov");
    }
    assert_eq!([w.tree("t"), w.tree("a/t")], ["6=x 7=x 8=x"; 2]);
}

#[test]
#[ignore = "needs release 7.0: tests/run"]
fn a_stale_released_baseline_does_not_decide() {
    for upgrade in [":", "rm a/.old"] {
        let w = world("a", "put t/k; put t/y precious; ln -s a alias; 7.0/rdist -otwoway -c t a");
        w.sh(&format!("7.0/rdist -otwoway -c t alias; mv t/y aside; 7.0/rdist -otwoway -c t alias; mv aside t/y; {upgrade}"));
        let ran = w.run("rdist -otwoway -c t a");
        assert_eq!(w.read("t/y"), "precious", "{ran}");
    }
}

/// A good rollout, and then a bad one that has stopped at `a`.
fn stopped(old_hosts: &str) -> World {
    let w = world(old_hosts, "put f good");
    w.distfile("f -> ( a b c ) install -ojournal ; cmdspecial \"grep -q good f\" ;").sh("rdist");
    w.run("put f bad 2000; rdist --waves 1").exits(1);
    w
}

#[test]
#[ignore = "needs release 7.0: tests/run"]
fn undo_after_a_stopped_rollout_leaves_the_hosts_that_it_never_reached() {
    for old_hosts in ["a b c", "a", "b c"] {
        let w = stopped(old_hosts);
        w.run("rdist --undo").exits(0);
        assert_eq!(versions(&w), "good good good", "{old_hosts}");
        w.run("put f good; rdist --waves 1").did_nothing();
    }
}

#[test]
#[ignore = "needs release 7.0: tests/run"]
fn without_the_clients_record_a_released_host_is_left_alone() {
    let w = stopped("b c");
    w.run("rm -r state/here; rdist --undo").exits(1).complains("b: left alone");
    assert_eq!(versions(&w), "good good good");
}

#[test]
#[ignore = "needs release 7.0: tests/run"]
fn a_failed_canary_is_not_passed_by_running_again() {
    for upgrade in [":", "rm ?/.old"] {
        let w = stopped("a b c");
        w.run(&format!("{upgrade}; rdist --waves 1")).exits(1).complains("b: skipped");
        assert_eq!(versions(&w), "bad good good");
        w.run("put f good 3000; rdist --waves 1").exits(0);
        w.run("rdist --waves 1").did_nothing();
    }
}

#[test]
#[ignore = "needs root and release 7.0: tests/run"]
fn remove_and_force_leave_a_mounted_file_system() {
    for (client, old_hosts) in [("rdist", "a"), ("7.0/rdist", "")] {
        for (source, flag) in [("t/f", "-R"), ("t/disk", "-oforce")] {
            let w = world(old_hosts, &format!("put {source}"));
            w.mount("a/t/disk", "size=1m");
            let ran = w.run(&format!("put a/t/disk/f kept; {client} {flag} -c t a")).exits(1);
            assert_eq!(w.tree("a/t/disk"), "f=kept", "{ran}");
        }
    }
}

#[test]
#[ignore = "needs release 7.0: tests/run"]
fn history_and_a_preview_of_an_undo_are_refused_by_name() {
    let w = stopped("a");
    let ran = w.run("rdist --history").fails_with("a: --history needs a later rdistd");
    ran.complains("7.0").says("hosts: b c");
    for flag in ["-v", "--diff", "--check"] {
        w.run(&format!("rdist --undo {flag}"))
            .fails_with("a preview of --undo needs a later rdistd");
    }
    assert_eq!(versions(&w), "bad good good");
}

#[test]
#[ignore = "needs release 7.0: tests/run"]
fn options_that_the_released_server_lacks_are_refused_by_name() {
    let w = world("a", "put t/f new 2000; put a/t/f old");
    for option in ["inplace", "keepdirlinks"] {
        w.run(&format!("rdist -o{option} -c t a")).fails_with(&format!("{option} needs a later"));
        assert_eq!(w.tree("a/t"), "f=old");
    }
    w.run("rdist --no-resume -c t a").exits(0);
    assert_eq!(w.tree("a/t"), "f=new");
}

#[test]
#[ignore = "needs root and release 7.0: tests/run"]
fn owners_and_modes_are_set_on_a_released_server_too() {
    use crate::owners::{CHECKOUT, LANDED, RULE, landed};
    let w = world("a", CHECKOUT);
    w.distfile(&format!("t -> a {RULE}"));
    w.run("rdist -oowner=nosuch").fails_with("the host has no user nosuch");
    assert!(!w.has("a/t"));
    w.run("rdist").exits(0);
    assert_eq!(landed(&w, "a/t"), LANDED);
    w.run("rdist").did_nothing();
}

#[test]
#[ignore = "needs release 7.0: tests/run"]
fn sudo_brings_a_server_along_in_place_of_a_released_one() {
    let w = world("a", "put f");
    w.run("rdist --sudo=env --no-bootstrap -c f a").fails_with("--sudo needs rdistd 7.1");
    w.run("rdist --sudo=env -c f a").exits(0).says("too old for --sudo; copying ours");
    assert_eq!(w.read("a/f"), "x");
}

#[test]
#[ignore = "needs release 7.0: tests/run"]
fn layers_gitignore_and_gathering_need_nothing_new_of_a_server() {
    let w = world(
        "a",
        "put low/f; put low/.gitignore '*.o'; put own/a/f mine; put a/t/x.o; put a/t/old",
    );
    w.distfile("( low own/%h ) -> a install -olayers,gitignore,remove t ; special \"echo $FILE >> ran\" ;\nt <- a install got ;");
    w.run("rdist").exits(0);
    assert_eq!(w.tree("got/a"), ".gitignore=*.o f=mine x.o=x");
    assert_eq!(w.sh("sort a/ran"), "low/.gitignore own/a/f");
    w.distfile("t/* <- a install got ;").run("rdist").fails_with("release 7.0");
}

#[test]
#[ignore = "needs release 7.0: tests/run"]
fn a_watcher_gives_a_released_server_full_runs() {
    let w = world("a", "put t/f; put t/gone; put u/f");
    w.distfile("t -> ( a b ) install -oremove ;\nu -> a install -otwoway u ;");
    let watcher = crate::watcher::Watching::start(&w, "");
    watcher.in_step("a b");
    w.sh("put t/d/g; rm t/gone; put a/u/there");
    watcher.until_same("t", "a/t").until_same("t", "b/t").until_tree("u", "f=x there=x");
    assert_eq!((watcher.stop(), w.logins().len()), (String::new(), 2));
    assert_eq!(w.read("out").matches("its rdistd cannot watch").count(), 1);
}
