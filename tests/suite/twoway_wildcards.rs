//! A two-way rule's wildcards match on both sides.

use crate::world::World;

const AGREED: &str =
    "put t/p.txt; put t/q.txt; put t/other; echo 't/*.txt <-> a' > Distfile; rdist";

#[test]
fn a_match_is_made_edited_and_deleted_from_either_side() {
    for side in ["t", "a/t"] {
        for w in World::for_each_user(&format!("{AGREED}; rm t/other")) {
            for (doing, tree) in [
                ("put r.txt new", "p.txt=x q.txt=x r.txt=new"),
                ("rm p.txt; put q.txt edit 2000", "q.txt=edit r.txt=new"),
                (
                    "put p.txt again; put d.txt/f",
                    "d.txt/ d.txt/f=x p.txt=again q.txt=edit r.txt=new",
                ),
                ("rm -r d.txt; mv p.txt s.txt", "q.txt=edit r.txt=new s.txt=again"),
            ] {
                w.run(&format!("(cd {side}; {doing}); rdist --check")).exits(2);
                w.run("rdist").exits(0);
                assert_eq!([w.tree("t"), w.tree("a/t")], [tree; 2], "{doing} in {side}");
                w.run("rdist").did_nothing();
            }
        }
    }
}

#[test]
fn what_does_not_match_or_is_excepted_stays_on_its_side() {
    let w = World::new(&format!("{AGREED}; put a/t/theirs; put a/t/.hidden.txt; put a/t/no.txt"));
    w.distfile("t/*.txt <-> a except t/no.txt ;").run("rdist").did_nothing();
    assert_eq!(w.tree("t"), "other=x p.txt=x q.txt=x");
}

#[test]
fn a_wildcard_may_match_only_on_the_host() {
    let w = World::new("mkdir t; put a/t/p.txt");
    w.distfile("t/*.txt <-> a").run("rdist").exits(0);
    assert_eq!(w.tree("t"), "p.txt=x");
}

#[test]
fn a_wildcard_matches_in_the_destination() {
    let w = World::new("put t/p.txt; put t/q.txt; put a/out/r.txt");
    w.distfile("t/*.txt <-> a install out ;").sh("rdist; rm t/p.txt t/q.txt; rdist");
    assert_eq!([w.tree("t"), w.tree("a/out")], ["r.txt=x"; 2]);
}

#[test]
fn a_match_deleted_on_one_side_and_edited_on_the_other_is_a_conflict() {
    let w = World::new(&format!("{AGREED}; rm t/p.txt; put a/t/p.txt edit 2000"));
    w.run("rdist").exits(2).says("t/p.txt: conflict");
    assert_eq!(w.read("a/t/p.txt"), "edit");
}

#[test]
fn losing_many_matches_or_all_of_them_is_braked() {
    for (side, other) in [("t", "a/t"), ("a/t", "t")] {
        for lost in ["[1-4].txt", "*.txt", ""] {
            let w = World::new(&format!(
                "for n in 1 2 3 4; do put t/$n.txt; done; {AGREED}; rm t/other; rm -r {side}/{lost}"
            ));
            w.run("rdist").exits(1).complains("--yes");
            assert_eq!(w.paths(other).len(), 6);
        }
    }
}

#[test]
fn deleted_matches_count_toward_max_delete() {
    let w = World::new(&format!("put t/r.txt; {AGREED}; rm t/p.txt t/q.txt"));
    w.run("rdist --max-delete 1").exits(1).complains("--max-delete");
    assert_eq!(w.paths("a/t").len(), 3);
}

#[test]
fn a_match_from_one_host_reaches_the_others_in_one_run() {
    let w = World::new("put t/p.txt; put t/q.txt");
    w.distfile("t/*.txt <-> ( a b c )").sh("rdist; put c/t/r.txt; rm b/t/p.txt; rdist");
    assert_eq!(["t", "a/t", "b/t", "c/t"].map(|side| w.tree(side)), ["q.txt=x r.txt=x"; 4]);
}

#[test]
fn a_wildcard_that_shrinks_to_one_directory_keeps_it_in_its_place() {
    let w = World::new("put s/one/f; put s/two/g");
    w.distfile("s/* <-> a install out/ ;").sh("rdist; rm -r s/two; rdist; put s/one/h; rdist");
    assert_eq!([w.tree("s"), w.tree("a/out")], ["one/ one/f=x one/h=x"; 2]);
}

#[test]
fn a_wildcard_in_a_directorys_name_matches_on_both_sides() {
    let w = World::new("put t/p/conf; put t/q/conf; put a/t/r/conf; put a/t/r/other");
    w.distfile("t/*/conf <-> a").sh("rdist; rm a/t/p/conf; rdist");
    assert_eq!(w.tree("t"), "p/ q/ q/conf=x r/ r/conf=x");
}

#[test]
fn a_match_that_cannot_be_listed_is_no_deletion() {
    for (side, other) in [("t", "a/t"), ("a/t", "t")] {
        let w = World::unprivileged("put t/p/conf; put t/q/conf");
        w.distfile("t/*/conf <-> a").sh(&format!("rdist; chmod 0 {side}/p"));
        w.run("rdist").exits(1);
        assert!(w.has(&format!("{other}/p/conf")));
    }
}

#[test]
fn a_match_deleted_on_a_later_host_is_not_missed_in_the_second_turn() {
    let w = World::new("put t/p.txt; put t/q.txt; echo 't/*.txt <-> ( a b )' > Distfile; rdist");
    w.run("rm b/t/p.txt; rdist").exits(0);
    assert_eq!(["t", "a/t", "b/t"].map(|dir| w.tree(dir)), ["q.txt=x"; 3]);
}

#[test]
fn what_an_only_match_holds_is_not_taken_for_new_matches() {
    let w = World::new("put t/p/f");
    w.distfile("t/* <-> a install w ;").sh("rdist; put t/q/g");
    w.run("rdist").fails_with("which was the only match; move it to");
    assert_eq!([w.tree("t"), w.tree("a/w")], ["p/ p/f=x q/ q/g=x", "f=x"]);
    w.sh("mv a/w a/p; mkdir a/w; mv a/p a/w/; rdist --yes");
    w.run("rdist").did_nothing();
    assert_eq!([w.tree("t"), w.tree("a/w")], ["p/ p/f=x q/ q/g=x"; 2]);
}
