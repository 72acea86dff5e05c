//! Names that a host takes for the same: a rename between them is a rename, and nothing is lost.

use crate::world::{World, until};

fn on_exfat(script: &str) -> World {
    let w = World::new("");
    w.mount_exfat("a/t");
    w.sh(script);
    w
}

#[test]
fn a_host_that_tells_them_apart_gets_both() {
    let w = World::new(
        "put t/Makefile upper; put t/makefile lower; put t/docs/f; rdist -R -c t a; mv t/docs t/Docs",
    );
    w.run("rdist -R -c t a").exits(0);
    w.assert_same("t", "a/t");
}

#[test]
#[ignore = "needs root and exfat-fuse: tests/run"]
fn a_new_spelling_is_a_rename() {
    for flags in ["", "-R", "-R -oatomic", "-R -ojournal"] {
        let w = on_exfat(
            "mkdir -p t/docs/sub; prose 300 > t/docs/sub/big; put t/docs/f; put t/\u{e9}; rdist -c t a",
        );
        w.sh("mv t/docs/sub t/docs/SUB; mv t/docs t/Docs; mv t/\u{e9} t/\u{c9}; put t/Docs/f edit 2000");
        w.run(&format!("rdist {flags} -v -c t a")).says("t/Docs: need to rename from docs");
        w.run(&format!("rdist {flags} -c t a"))
            .exits(0)
            .says("t/Docs: renamed from docs")
            .never_says("big");
        // For a second, FUSE shows the size that it remembers under the other spelling.
        until("the trees are equal", || w.tree("a/t") == w.tree("t"));
        w.run(&format!("rdist {flags} -c t a")).did_nothing();
        if flags.contains("journal") {
            w.sh(&format!("rdist {flags} --undo -c t a"));
            assert_eq!(
                w.sh("cd a/t; cat docs/f; find * | sort"),
                "x docs docs/f docs/sub docs/sub/big \u{e9}"
            );
        }
    }
}

#[test]
#[ignore = "needs root and exfat-fuse: tests/run"]
fn the_second_of_two_names_is_an_error_that_names_both() {
    for flags in ["", "-R", "-otwoway"] {
        let w = on_exfat(
            "put t/new/Makefile upper; put t/new/makefile lower; put t/D/f; put t/d/g; put t/other",
        );
        for _ in 0..2 {
            w.run(&format!("rdist {flags} -c t a"))
                .exits(1)
                .complains("t/new/makefile")
                .complains("same name as Makefile");
            assert_eq!(w.tree("a/t"), "D/ D/f=x new/ new/Makefile=upper other=x", "{flags}");
        }
        assert_eq!(
            w.tree("t"),
            "D/ D/f=x d/ d/g=x new/ new/Makefile=upper new/makefile=lower other=x"
        );
    }
}

#[test]
#[ignore = "needs root and exfat-fuse: tests/run"]
fn an_atomic_rule_changes_no_host_for_such_names() {
    let w = on_exfat("put t/F upper; put t/f lower");
    w.distfile("t -> ( a b ) install -oatomic ;").run("rdist").exits(1).complains("same name as F");
    assert_eq!([w.tree("a/t"), w.tree("b")], ["", ""]);
}

#[test]
#[ignore = "needs root and exfat-fuse: tests/run"]
fn two_sources_may_not_land_on_one_name() {
    let w = on_exfat("put F upper; put f lower; put D/one; put d/two");
    w.distfile("( F f D d ) -> a install -oremove t ;");
    for _ in 0..2 {
        w.run("rdist").exits(1).complains("t/f: the file system takes it for the same name as F");
        assert_eq!(w.tree("a/t"), "D/ D/one=x F=upper");
    }
}

#[test]
#[ignore = "needs root and exfat-fuse: tests/run"]
fn two_way_renames_and_reconciles_within() {
    let w = on_exfat(
        "put t/docs/mine; put t/docs/theirs; put t/docs/gone; put t/f; rdist -otwoway -c t a",
    );
    w.sh("mv t/docs t/Docs; mv t/f t/F; put t/Docs/mine new 2000; rm t/Docs/gone; put a/t/docs/theirs edit 2000");
    w.run("rdist -otwoway -c t a").exits(0).says("t/Docs: renamed from t/docs");
    assert_eq!([w.tree("t"), w.tree("a/t")], ["Docs/ Docs/mine=new Docs/theirs=edit F=x"; 2]);
    w.run("rdist -otwoway -c t a").did_nothing();
}

#[test]
#[ignore = "needs root and exfat-fuse: tests/run"]
fn a_wildcards_match_survives_a_new_spelling() {
    let w = on_exfat(
        "put t/p.txt; put t/q.txt; echo 't/*.txt <-> a' > Distfile; rdist; mv t/p.txt t/P.txt",
    );
    w.run("rdist").exits(1).complains("P.txt for another name");
    // FUSE goes on finding a name for a second after its other spelling has gone.
    w.run("sleep 1.1; rdist").exits(0);
    assert_eq!([w.tree("t"), w.tree("a/t")], ["P.txt=x q.txt=x"; 2]);
}
