//! Which version a two-way run chooses, when it brakes, and what it keeps of the other.

use crate::twoway::{AGREED, SYNC};
use crate::world::World;

/// The contents of all that either side has kept.
fn kept(w: &World) -> String {
    w.sh("find state -path '*/rdist/kept/*' -type f | xargs -r cat | sort")
}

#[test]
fn a_root_restored_from_a_backup_is_braked_and_what_it_overwrites_is_kept() {
    for root in ["t", "a/t"] {
        let setup = format!(
            "put t/f first; put t/k; {SYNC}; cp -a {root} backup; put t/f newer 2000; {SYNC}; mv {root} broken; mv backup {root}"
        );
        for w in World::for_each_user(&setup) {
            w.run(&format!("{SYNC} -v")).says("a real run would be stopped");
            w.run(SYNC).fails_with("would be overwritten");
            assert_eq!(w.sh("cat t/f a/t/f | sort"), "first newer");
            w.run(&format!("{SYNC} --yes")).exits(0).says("the losing version is kept");
            assert_eq!(kept(&w), "newer");
        }
    }
}

#[test]
fn a_backup_restored_over_the_files_destroys_no_newer_work() {
    for side in ["t", "a/t"] {
        let w = World::new(&format!("{AGREED}; put t/f newer 2000; {SYNC}"));
        assert_eq!(kept(&w), "");
        w.run(&format!("put {side}/f base; {SYNC}")).exits(0).complains("restored from a backup");
        assert_eq!([w.read("t/f"), w.read("a/t/f"), kept(&w)], ["base", "base", "newer"]);
    }
}

#[test]
fn what_is_deleted_or_overwritten_after_a_brake_is_kept() {
    for side in ["t", "a/t"] {
        for w in World::for_each_user(&format!("{AGREED}; rm -r {side}/k; put {side}/f edit 2000"))
        {
            w.run(SYNC).fails_with("would be deleted");
            w.run(&format!("{SYNC} --yes")).exits(0);
            assert_eq!(kept(&w), "base x x x x x x x x x");
            assert_eq!(w.tree("t"), w.tree("a/t"));
        }
    }
}

#[test]
fn yes_keeps_nothing_if_no_brake_is_tripped() {
    let w = World::new(&format!("{AGREED}; rm t/k/1; put t/f edit 2000; {SYNC} --yes"));
    assert_eq!(kept(&w), "");
}

#[test]
fn what_cannot_be_kept_is_not_deleted() {
    let w = World::new(&format!("{AGREED}; rm -r t/k; put state/a/rdist/kept"));
    w.run(&format!("{SYNC} --yes")).exits(1);
    assert_eq!(w.paths("a/t/k").len(), 9);
}

#[test]
fn files_edited_in_a_renamed_directory_are_no_deletions() {
    for side in ["t", "a/t"] {
        for edit in ["echo more >> $f", "echo saved > x; mv x $f"] {
            let w = World::new(&format!(
                "{AGREED}; mv {side}/k {side}/m; for f in {side}/m/*; do {edit}; done"
            ));
            w.run(&format!("{SYNC} --max-delete 1")).exits(0);
            assert_eq!(w.tree("t"), w.tree("a/t"));
        }
        let w = World::new(&format!("{AGREED}; mv {side}/k {side}/m; rm {side}/m/[2-9]"));
        w.run(SYNC).fails_with("would be deleted");
    }
}

#[test]
fn a_conflict_over_a_directory_names_the_file_that_causes_it() {
    for [one, other] in [["t", "a/t"], ["a/t", "t"]] {
        for (doing, file) in [
            ("mv d e", "d/g"),
            ("rm -r d", "d/g"),
            ("rm -r d", "d/sub/new"),
            ("rm -r d; put d", "d/g"),
        ] {
            let w =
                World::new(&format!("{AGREED}; put {other}/{file} edit 2000; cd {one}; {doing}"));
            let cause = file.trim_end_matches("/new");
            w.run(SYNC).exits(2).says(&format!("t/{cause}"));
            w.run(&format!("{SYNC} --json")).exits(2).says(&format!("\"t/{cause}"));
        }
    }
}

/// Both hosts have edited `t/f`, at these times, and `slow` is the last to answer.
fn winner(hosts: &str, times: [u32; 2], prefer: &str, slow: &str) -> String {
    let w = World::new(&format!(
        "put t/f; echo 't <-> ( {hosts} )' > Distfile; rdist; put a/t/f a {}; put b/t/f b {}
         echo '[ $PWD != $TOP/{slow} ] || sleep 0.3; exec rdistd -S' > server",
        times[0], times[1]
    ));
    w.sh(&format!("rdist -oprefer={prefer} -p 'sh ../server'"));
    assert_eq!([w.read("a/t/f"), w.read("b/t/f")], [w.read("t/f"), w.read("t/f")]);
    assert!(kept(&w).contains(if w.read("t/f") == "a" { "b" } else { "a" }));
    w.read("t/f")
}

#[test]
fn the_distfiles_order_breaks_ties_whichever_host_answers_first() {
    for prefer in ["src", "dst"] {
        let [first, second] = ["a b", "b a"]
            .map(|hosts| ["a", "b"].map(|slow| winner(hosts, [2000; 2], prefer, slow)));
        assert!(first[0] == first[1] && second[0] == second[1] && first != second, "{prefer}");
    }
}

#[test]
fn newer_and_older_go_by_the_edits_whatever_the_order() {
    for (hosts, slow) in [("a b", "a"), ("b a", "a"), ("a b", "b")] {
        assert_eq!(winner(hosts, [2000, 3000], "newer", slow), "b");
        assert_eq!(winner(hosts, [2000, 3000], "older", slow), "a");
    }
}

#[test]
fn filesync_takes_the_later_edit_and_not_the_later_copy() {
    for (early, late) in [("d", "e"), ("e", "d")] {
        let w = World::new(&format!(
            "put s/p/f; mkdir d e; filesync -s $TOP/s -d $TOP/d p; filesync -s $TOP/s -d $TOP/e p
             put {early}/p/f earlier 2000; put {late}/p/f later 3000; filesync -f new; filesync -f new"
        ));
        assert_eq!(w.sh("cat s/p/f d/p/f e/p/f"), "later later later");
    }
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_deletion_that_would_empty_a_mount_point_is_braked() {
    let w = World::new("put t/disk/f");
    w.mount("a/t/disk", "size=1m");
    w.sh(&format!("{AGREED}; rm -r t/disk"));
    w.run(SYNC).fails_with("is a mount point, and would be emptied");
    assert_eq!(w.tree("a/t/disk"), "f=x");
}
