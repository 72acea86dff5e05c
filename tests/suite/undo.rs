//! `-ojournal` and `--undo`.

use crate::world::{Owners, World, assert_facts};

const SETUP: &str = "put t/edit new; put t/d/new; put t/was-dir; put t/was-file/f; ln -s new t/link; put t/perm; put t/pair new; mkdir -m 700 t/mode
    cd a; put t/edit old 5.5; chown bin:bin t/edit; chmod 4750 t/edit; put t/gone/deep/f; mkdir -m 711 t/gone/empty t/mode; put t/was-dir/f
    put t/was-file; ln -s old t/link; chown -h bin t/link t/gone; put t/perm; chmod 600 t/perm; put t/pair old 5; ln t/pair t/gone/twin; mkfifo t/pipe
    find . -type d -o -type l | xargs touch -h -d @77";

#[test]
#[ignore = "needs root: tests/run"]
fn undo_brings_everything_back_wherever_the_journal_is() {
    for (other_file_system, options) in
        [(false, ""), (true, ""), (false, ",atomic"), (true, ",savetargets")]
    {
        let w = World::new(SETUP);
        if other_file_system {
            w.mount("state", "size=10m");
        }
        let before = w.facts("a", Owners::Count);
        w.distfile(&format!("t -> a install -oremove,journal,force,updateperm{options} ; cmdspecial \"echo ran >> $TOP/log\" ;"));
        w.run("rdist").exits(0);
        w.run("rdist").did_nothing();
        w.run("rdist --undo").exits(0).says("a: t/edit: restored\n").says("a: t/d/new: removed\n");
        assert_facts(&w.facts("a", Owners::Count), &before);
        assert_eq!(w.sh("cat log"), "ran ran");
    }
}

#[test]
fn undo_removes_the_directories_that_were_made_on_the_way() {
    let w = World::new("put f; rdist -ojournal -c f a:p/q/f; rdist --undo -c f a:p/q/f");
    assert_eq!(w.tree("a"), "");
}

#[test]
fn the_last_five_runs_are_kept() {
    let w = World::new("for n in 1 2 3 4 5 6 7; do put f $n $n; rdist -ojournal -c f a; done");
    assert_eq!(
        w.sh("for n in 1 2 3 4 5; do rdist --undo -c f a > /dev/null; cat a/f; done"),
        "6 5 4 3 2"
    );
    w.run("rdist --undo -c f a").fails_with("nothing to undo");
}

#[test]
fn a_file_changed_since_is_left_and_its_old_version_named() {
    let w = World::new(
        "put t/f new; put t/g new; put a/t/f old 5; put a/t/g old 5; rdist -ojournal -c t a; put a/t/f fix",
    );
    let ran = w
        .run("rdist --undo -c t a")
        .fails_with("a: t/f: cannot undo: it has changed since the run");
    assert_eq!(w.tree("a/t"), "f=fix g=old");
    assert_eq!(w.read(ran.err.trim_end().rsplit(' ').next().unwrap()), "old");
}

#[test]
fn a_write_through_another_name_does_not_reach_the_journal() {
    let w = World::new("put f new; put a/f old 5; ln a/f other; rdist -ojournal -c f a");
    w.sh("echo later > other; rdist --undo -c f a");
    assert_eq!(w.sh("cat a/f other"), "old later");
    assert_eq!(w.sh("ls state/a/rdist/journal/*/0*"), "run");
}

#[test]
fn attributes_that_were_set_through_another_name_do_not_come_back() {
    for change in ["chmod 666", "touch -d @9"] {
        let w = World::new("put f new; put a/f old 5; chmod 600 a/f; ln a/f other");
        w.sh(&format!("rdist -ojournal -c f a; {change} other; rdist --undo -c f a"));
        assert_eq!(w.sh("stat -c '%a %Y' a/f"), "600 5", "{change}");
    }
}

#[test]
fn a_link_to_an_unchanged_name_comes_back() {
    let w = World::new("put f new; put a/f old 5; ln a/f other; rdist -ojournal -c f a");
    w.sh("rdist --undo -c f a; test a/f -ef other");
    assert_eq!(w.sh("stat -c %h other"), "2");
}

#[test]
fn an_edit_of_the_saved_copy_does_not_reach_the_journal() {
    let w = World::new("put f new; put a/f old 5; rdist -ojournal,savetargets -c f a");
    w.run("echo later > a/f.OLD; rdist --undo -c f a").fails_with("f.OLD: cannot undo");
    assert_eq!(w.tree("a"), "f=old f.OLD=later");
}

#[test]
fn a_preview_shows_the_command_that_a_cut_undo_still_owes() {
    let w = World::new("put f new; put a/f old 5");
    w.distfile(
        "f -> a install -ojournal ; cmdspecial \"if [ -e die ]; then rm die; kill -9 $PPID; fi\" ;",
    );
    w.run("rdist; touch a/die; rdist --undo").exits(1);
    w.run("rdist --undo -v").exits(0).says("owe");
}

#[test]
fn a_label_picks_the_rule_to_undo() {
    let w = World::new("put f; put g");
    w.distfile("one: f -> a special \"echo again\" ;\ntwo: g -> a");
    w.run("put a/f old 5; rdist -ojournal > /dev/null; rdist --undo one").prints(&[
        "a: f: restored",
        "a: special \"echo again\"",
        "a: again",
    ]);
    assert_eq!(w.tree("a"), "f=old g=x");
}

#[test]
fn a_damaged_journal_restores_nothing_wrong() {
    for file in ["records", "0"] {
        let w = World::new(&format!(
            "put f new; put a/f old 5; rdist -ojournal -c f a; printf X | dd of=$(echo state/a/rdist/journal/*/*/{file}) bs=1 seek=20 conv=notrunc status=none"
        ));
        w.run("rdist --undo -c f a").fails_with("cannot undo");
        assert_eq!(w.tree("a"), "f=new");
    }
}

#[test]
#[ignore = "needs root: tests/run"]
fn without_room_for_the_journal_nothing_is_displaced() {
    let w = World::new("put f new; noise 2000000 > a/f; cp a/f old");
    w.mount("state", "size=1m");
    w.run("rdist -ojournal -c f a").fails_with("cannot journal it: No space left on device");
    w.sh("cmp old a/f");
}

#[test]
fn a_new_link_to_a_file_adjusted_in_place_is_undone() {
    let w = World::new("put t/f; rdist -c t a; cp -a a/t old; chmod 600 t/f; ln t/f t/g");
    w.distfile("t -> a install -oatomic,journal,updateperm ;").run("rdist").exits(0);
    w.assert_same("t", "a/t");
    w.run("rdist --undo").exits(0);
    w.assert_same("old", "a/t");
}

#[test]
#[ignore = "needs root: tests/run"]
fn what_comes_back_has_its_acl_though_the_rule_carries_none() {
    let w = World::new("put t/k; put a/t/d/f; chmod 700 a/t/d; setfacl -R -m u:bin:rwx a/t/d");
    w.mount("state/a", "size=1m");
    let acls = w.sh("getfacl -R a/t/d");
    w.sh("rdist -R -ojournal -c t a; rdist --undo -c t a");
    assert_eq!(w.sh("getfacl -R a/t/d"), acls);
}

#[test]
fn a_labelled_rule_keeps_its_journal_when_its_twin_goes() {
    let w = World::new("for n in 1 2; do put t/$n new 5; put a/t/$n old; done");
    w.distfile("one: t -> a install -ojournal ; except t/2 ;\ntwo: t -> a install -ojournal ; except t/1 ;");
    w.sh("rdist; sed -i 1d Distfile; rdist --undo two");
    assert_eq!(w.tree("a/t"), "1=new 2=old");
}

#[test]
fn rules_that_keep_no_journal_do_not_hinder_an_undo() {
    let w = World::new("put f new 5; put a/f old");
    w.distfile("v: f -> c install -v ;\nf -> b\nf -> a install -ojournal ;")
        .sh("rdist; rdist --undo --waves 1");
    assert_eq!([w.read("a/f"), w.read("b/f")], ["old", "new"]);
    w.run("rdist --undo v").fails_with("nothing to undo");
}

#[test]
fn a_file_that_is_left_is_named_with_the_way_past_it() {
    let w = World::new("put f; rdist -ojournal -c f a; put a/f edit");
    w.run("rdist --json --undo -c f a").exits(1).says(r#""path":"f""#).says("no earlier run");
}
