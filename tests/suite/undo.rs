//! `-ojournal` and `--undo`.

use crate::world::{Owners, World, assert_facts};

const SETUP: &str = "put t/edit new; put t/d/new; put t/was-dir; put t/was-file/f; ln -s new t/link; put t/perm; put t/pair new; mkdir -m 700 t/mode
    cd a; put t/edit old 5.5; chown bin:bin t/edit; chmod 4750 t/edit; put t/gone/deep/f; mkdir -m 711 t/gone/empty t/mode; put t/was-dir/f
    put t/was-file; ln -s old t/link; chown -h bin t/link t/gone; put t/perm; chmod 600 t/perm; put t/pair old 5; ln t/pair t/gone/twin; mkfifo t/pipe
    find . -type d -o -type l | xargs touch -h -d @77";

#[test]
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
