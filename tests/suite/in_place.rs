//! `inplace` writes through the inode that is there.

use crate::world::{World, until};

#[test]
fn the_inode_stays_and_gets_the_contents_and_attributes() {
    for w in
        World::for_each_user("put f 'a long old text'; chmod 444 f; rdist -c f a; ln a/f outside")
    {
        w.sh("chmod 644 f; put f new 2000; chmod 440 f; rdist -oinplace -c f a");
        assert_eq!(w.sh("cat outside; stat -c %a:%Y outside"), "new 440:2000");
        w.run("rdist -oinplace -c f a").did_nothing();
        assert!(w.litter().is_empty());
    }
}

#[test]
fn the_old_version_is_saved_journalled_and_restored_in_place() {
    let w = World::new("put f new 2000; put a/f old; ln a/f outside");
    w.distfile("f -> a install -oinplace,journal,savetargets ;").sh("rdist");
    assert_eq!([w.tree("a"), w.read("outside")], ["f=new f.OLD=old", "new"]);
    w.sh("rdist --undo");
    assert_eq!([w.tree("a"), w.read("outside")], ["f=old", "old"]);
}

#[test]
fn a_file_that_is_moved_onto_another_is_written_into_that_one() {
    for option in ["twoway", "remove"] {
        let w = World::new("mkdir t; noise 90000 > t/new; put t/f old");
        w.distfile(&format!("t -> a install -oinplace,{option} ;")).sh("rdist; exec 7< a/t/f
            mv t/new t/f; rdist; cmp t/f - <&7");
        w.assert_same("t", "a/t");
    }
}

#[test]
fn holes_stay_holes_and_old_data_is_cleared() {
    let w = World::new("echo start > f; truncate -s 16M f");
    w.distfile("f -> a install -osparse,inplace,journal ;").sh("rdist; cp f first");
    w.sh("rm f; truncate -s 16M f; echo end >> f; rdist; cmp f a/f; test $(du -k a/f | cut -f1) -lt 999");
    w.sh("rdist --undo; cmp first a/f; test $(du -k a/f | cut -f1) -lt 999");
}

#[test]
fn a_file_that_cannot_be_written_does_not_cost_its_saved_copy() {
    let w = World::new("put t/busy; put a/t/busy.OLD older; cp /bin/sleep a/t/busy");
    let mut running = w.start("a/t/busy 60");
    let program = w.top.join("a/t/busy");
    until("it runs", || {
        std::fs::read_link(format!("/proc/{}/exe", running.id())).is_ok_and(|it| it == program)
    });
    let ran = w.run("rdist -oinplace,savetargets,journal -c t a");
    running.kill().unwrap();
    running.wait().unwrap();
    ran.exits(1).complains("Text file busy");
    assert_eq!(w.read("a/t/busy.OLD"), "older");
}

#[test]
fn a_refused_file_is_not_written() {
    let w = World::new("put f new 2000; put a/f old");
    w.distfile("f -> a install -oinplace ; prespecial \"false\" ;").run("rdist").exits(1);
    assert_eq!(w.tree("a"), "f=old");
}

#[test]
fn names_that_only_the_host_has_linked_are_parted() {
    let w = World::new("put t/f new 2000; put t/d/g; put a/t/f; mkdir a/t/d; ln a/t/f a/t/d/g");
    w.sh("rdist -oinplace -c t a");
    assert_eq!(w.tree("a/t"), "d/ d/g=x f=new");
}

#[test]
fn a_name_that_the_run_passes_over_is_not_written_through() {
    for (other, rule) in [
        ("own/deep/g", "t -> a install -oinplace ;"),
        ("g", "t -> a install -oinplace,remove ; except t/g ;"),
        ("d/g", "t -> a install -oinplace,remove,journal ; except t/d ;"),
        ("d/g", "t -> a install -oinplace,twoway,prefer=src ; except t/d ;"),
    ] {
        let w = World::new(&format!(
            "put t/f new 2000; put a/t/f old; mkdir -p $(dirname a/t/{other}); ln a/t/f a/t/{other}"
        ));
        w.distfile(rule).run("rdist").exits(0);
        assert_eq!(w.sh(&format!("cat a/t/f a/t/{other}")), "new old", "{rule}");
    }
}

#[test]
fn an_undo_does_not_write_through_a_name_that_was_linked_since() {
    let w = World::new("put t/f new 2000; put a/t/f old");
    w.distfile("t -> a install -oinplace,journal ; except t/g ;");
    w.sh("rdist; ln a/t/f a/t/g; rdist --undo");
    assert_eq!(w.tree("a/t"), "f=old g=new");
}

#[test]
fn a_journal_within_the_destination_holds_no_name_that_counts() {
    let w = World::new("put t/f new 2000; put t/g old; put a/f old; ln a/f a/g; ln a/f outside");
    w.distfile("t -> a install -oinplace,journal ~ ;");
    let run = "rdist -p \"XDG_STATE_HOME=$TOP/a/state $(command -v rdistd)\"";
    w.sh(&format!("{run}; put t/g later 3000; {run}; ls a/state/rdist/journal/*/*/*.link"));
    assert_eq!(w.sh("cat a/f a/g outside"), "new later later");
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_name_in_a_closed_directory_is_not_written_through() {
    let w = World::unprivileged("put t/f new 2000; put a/t/f old");
    w.as_root("mkdir -m 700 a/t/closed; ln a/t/f a/t/closed/g");
    w.sh("rdist -oinplace -c t a");
    assert_eq!([w.read("a/t/f"), w.read("a/t/closed/g")], ["new", "old"]);
}

#[test]
#[ignore = "needs root: tests/run"]
fn names_are_parted_on_an_overlay_of_two_file_systems() {
    let w = World::new("put t/d/f new 2000; put t/e/g old; mkdir low");
    w.mount("up", "size=9m");
    w.mount_by(
        "a/t",
        "mkdir up/u up/w; mount -t overlay -o lowerdir=low,upperdir=up/u,workdir=up/w none $dir",
    );
    w.sh("put a/t/d/f old; mkdir a/t/e; ln a/t/d/f a/t/e/g; rdist -oinplace -c t a");
    assert_eq!(w.tree("a/t"), "d/ d/f=new e/ e/g=old");
}

#[test]
#[ignore = "needs strace: tests/run"]
fn one_search_serves_all_linked_files() {
    let w = World::new(
        "for n in $(seq 20); do put t/$n new 2000; put t/$n.b new 2000; put a/t/$n; ln a/t/$n a/t/$n.b; done",
    );
    w.distfile("t -> a install -oinplace,journal ; except t/own ;");
    w.sh("put a/t/own/witness; strace -f -o trace -e trace=%file rdist");
    assert_eq!(w.read("trace").matches("\"witness\"").count(), 1);
}

#[test]
fn a_link_that_was_parted_comes_back_with_an_undo() {
    let w = World::new("put t/f new 2000; put a/t/f old; ln a/t/f a/t/g");
    w.distfile("t -> a install -oinplace,journal ;")
        .sh("rdist; rdist --undo; test a/t/f -ef a/t/g");
    assert_eq!(w.tree("a/t"), "f=old g=old");
}

#[test]
fn two_way_keeps_the_loser_that_it_writes_over() {
    let w = World::new(
        "put t/f; rdist -otwoway -c t a; ln a/t/f outside; put t/f mine 2000; put a/t/f theirs 2000",
    );
    w.sh("rdist -otwoway,inplace,prefer=src -c t a");
    assert_eq!(w.sh("cat outside $(find state/a/rdist/kept -type f)"), "mine theirs");
    w.run("rdist -otwoway,inplace -c t a").did_nothing();
}

#[test]
fn it_cannot_be_atomic() {
    World::new("put f")
        .run("rdist -oinplace,atomic -c f a")
        .exits(1)
        .complains("inplace does not go with atomic");
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_bind_mounted_file_names_the_option_and_is_updated_by_it() {
    let w = World::new("put f new 2000; put a/f; put outer old");
    w.bind("outer", "a/f");
    w.run("rdist -c f a").fails_with("-oinplace");
    w.sh("rdist -oinplace,journal -c f a");
    assert_eq!(w.read("outer"), "new");
    w.sh("rdist -oinplace,journal --undo -c f a");
    assert_eq!(w.read("outer"), "old");
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_file_that_cannot_grow_is_left_whole() {
    let w = World::new("noise 300k > f; put a/f");
    w.mount("small", "size=100k");
    w.sh("put small/f old");
    w.bind("small/f", "a/f");
    w.run("rdist -oinplace -c f a").fails_with("No space left");
    assert_eq!(w.read("a/f"), "old");
}
