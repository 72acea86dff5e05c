//! A two-way pair is known by what it reaches, however that is spelt.

use crate::twoway::SYNC;
use crate::world::World;

const PAIR: &str = "put t/keep; put t/y precious; rdist -otwoway -c t a; ln -s a alias; ln -s . a/self; ln -s . self";

#[test]
fn a_pair_has_one_baseline_under_all_its_names() {
    for other in [
        "t alias",
        "t ops@a",
        "t a:./t/",
        "t a:$TOP/a/t",
        "t 'a:~/t'",
        "t a:self/t",
        "self/t a:t",
        "$TOP/t a:t",
    ] {
        for w in World::for_each_user(PAIR) {
            let sync = format!("rdist -otwoway -c {other}");
            w.run(&format!("mv t/y aside; {sync}")).exits(0);
            assert_eq!(w.tree("a/t"), "keep=x", "{other}");
            // To a stale baseline, this would look like a deletion on the host.
            w.run(&format!("mv aside t/y; {SYNC}")).exits(0);
            assert_eq!([w.tree("t"), w.tree("a/t")], ["keep=x y=precious"; 2], "{other}");
            w.run(&sync).did_nothing();
        }
    }
}

#[test]
fn one_pair_under_two_names_in_one_rule_loses_nothing() {
    let w = World::new(&format!("{PAIR}; put t/new; put a/t/y edit 2000"));
    w.run("rdist -otwoway -c t '{a,alias}'");
    w.run(SYNC).exits(0);
    assert_eq!([w.tree("t"), w.tree("a/t")], ["keep=x new=x y=edit"; 2]);
}

#[test]
fn a_second_run_is_refused_under_another_name_too() {
    let w = World::new(&format!("{PAIR}; put t/new"));
    w.distfile("t <-> a prespecial \"cd ..; XDG_STATE_HOME=$TOP/state/here rdist -otwoway -c t alias 2> second || :\" ;");
    w.sh("rdist");
    assert!(w.read("second").contains("another run is reconciling this pair"));
}

#[test]
fn a_name_that_comes_to_reach_another_host_deletes_nothing() {
    let w = World::new(
        "put t/f; put t/g; ln -s a alias; rdist -otwoway -c t alias; put b/t/f; ln -sfn b alias",
    );
    w.run("rdist -otwoway -c t alias").fails_with("stopped before any change");
    assert_eq!(w.tree("t"), "f=x g=x");
    w.run(&format!("rm t/g; {SYNC}")).exits(0);
    assert_eq!(w.tree("a/t"), "f=x");
}

#[test]
fn hosts_that_swap_names_keep_their_baselines() {
    let w = World::new(
        "put t/f; echo 't <-> ( a b )' > Distfile; rdist; put t/g; rdist -m a; mv a x; mv b a; mv x b",
    );
    w.run("rdist").exits(0);
    assert_eq!(["t", "a/t", "b/t"].map(|side| w.tree(side)), ["f=x g=x"; 3]);
}

/// A run whose server has another host name and, with `boot`, another running kernel.
fn disguised(w: &World, boot: bool) -> String {
    let boot = if boot { "mount --bind ../boot /proc/sys/kernel/random/boot_id" } else { ":" };
    w.sh(&format!(
        "echo other > boot; echo 'echo other > /proc/sys/kernel/hostname; {boot}; exec rdistd -S' > disguise"
    ));
    format!("{SYNC} -p 'unshare -mu sh ../disguise'")
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_renamed_machine_keeps_its_baseline() {
    let w = World::new(&format!("{PAIR}; rm a/t/y"));
    w.run(&disguised(&w, false).replace("t a", "t alias")).exits(0);
    assert_eq!(w.tree("t"), "keep=x");
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_clone_with_the_same_machine_id_and_inodes_is_another_machine() {
    let w = World::new(&format!("{PAIR}; rm a/t/y"));
    let to_clone = disguised(&w, true);
    w.run(&to_clone).fails_with("is on another machine than it was");
    w.run(&to_clone.replace("t a", "t alias")).exits(0);
    assert_eq!([w.tree("t"), w.tree("a/t")], ["keep=x y=precious"; 2]);
}

#[test]
fn a_baseline_whose_place_is_lost_or_damaged_still_goes_by_its_names() {
    for harm in ["rm", "truncate -s 9"] {
        let w = World::new(&format!("{PAIR}; {harm} state/here/rdist/pairs/*.place; rm t/y"));
        w.run(SYNC).exits(0);
        assert_eq!(w.tree("a/t"), "keep=x");
    }
}
