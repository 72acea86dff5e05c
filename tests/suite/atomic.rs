//! `atomic` is all or none in fact, and a `prespecial` never touches what is live.

use crate::world::{Owners, World, assert_facts};

/// One change of each kind is due on every host. `t/z` comes last.
const DUE: &str = "for f in edit perm z was-file gone/deep/f was-dir/f sub/f; do put t/$f old; done; ln -s old t/link
    for h in a b c; do cp -a t $h/; done; rm -r t/gone t/was-*; chmod 600 t/perm; ln -sfn new t/link
    for f in edit z was-file/f was-dir new/f sub/f; do put t/$f new 5; done; ln t/edit t/twin";

const HOSTS: [&str; 3] = ["a", "b", "c"];

/// With `-M 1` the hosts vet in turn, so `a` and `b` have voted when `c` runs `meanwhile`.
fn rule(options: &str, meanwhile: &str) -> String {
    format!(
        "t -> ( a b c ) install -oatomic,remove,force,updateperm{options} ;
            prespecial t/z \"if [ $PWD = $TOP/c ]; then cd ..; {meanwhile}; fi\" ;
            special \"touch ran\" ; cmdspecial \"touch ran\" ;"
    )
}

/// The rule fails with this text, and leaves every host as it was, with nothing to undo.
#[track_caller]
fn changes_nothing(w: &World, text: &str) {
    // Staging moves the times of directories, and a journal's link to an immutable file has to stay.
    let state = || {
        w.sh(
            "find a b c -type d -printf '%p %m %U\\n' -o -printf '%p %m %U %i %s %T@ %l\\n' | sort",
        )
    };
    let before = state();
    let ran = w.run("rdist -M 1").exits(1).complains(text);
    assert_eq!(state(), before, "{ran}");
    ran.complains("a: left unchanged").complains("c: left unchanged");
    w.run("rdist --history").did_nothing();
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_locked_file_or_directory_is_found_before_the_vote() {
    for lock in [
        "+i b/t/z",
        "+a b/t/z",
        "+i b/t/perm",
        "+i b/t/gone/deep/f",
        "+a b/t/gone/deep",
        "+a b/t/sub",
        "+i b/t/was-dir/f",
    ] {
        for w in World::for_each_user(DUE) {
            w.distfile(&rule(",journal", ":")).as_root(&format!("chattr {lock}"));
            changes_nothing(&w, "immutable or append-only");
        }
    }
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_mount_in_the_way_is_found_before_the_vote() {
    for (from, to) in [
        ("other/f", "b/t/z"),
        ("other/f", "b/t/gone/deep/f"),
        ("other", "b/t/gone"),
        ("other", "b/t/was-dir"),
    ] {
        for w in World::for_each_user(&format!("{DUE}; put other/f")) {
            w.distfile(&rule("", ":")).bind(from, to);
            changes_nothing(&w, "mount point");
        }
    }
}

#[test]
#[ignore = "needs root: tests/run"]
fn what_is_another_users_is_found_before_the_vote() {
    for (spoil, text) in [
        ("chown root b/t/sub b/t/sub/f; chmod 1777 t/sub ?/t/sub", "sticky"),
        ("chown root b/t/gone/deep", "Permission denied"),
        ("chown root b/t/was-dir", "cannot be cleared"),
        ("chown root b/t/sub; chmod 777 b/t/sub", "b: t/sub"),
    ] {
        let w = World::unprivileged(DUE);
        w.distfile(&rule("", ":")).as_root(spoil);
        changes_nothing(&w, text);
    }
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_change_that_fails_after_the_vote_is_taken_back_on_every_host() {
    for options in ["", ",journal", ",savetargets"] {
        for path in ["z", "edit", "perm", "gone/deep/f", "was-dir/f"] {
            let w = World::new(DUE);
            w.distfile(&rule(options, &format!("chattr +i b/t/{path}")));
            changes_nothing(&w, "b: t/");
            w.sh(&format!("chattr -i b/t/{path}"));
            w.distfile(&rule(options, ":")).sh("rdist; ls a/ran b/ran c/ran");
            assert_eq!(w.sh("cat b/t/z b/t/edit b/t/was-dir"), "new new new");
        }
    }
}

#[test]
fn a_directory_that_gets_in_the_way_after_the_vote_changes_no_host() {
    for w in World::for_each_user(&format!("{DUE}; rm -r ?/t/was-dir; cp -a a/t old")) {
        w.distfile(
            &rule(",journal", "rm b/t/z; mkdir b/t/z; echo mine > b/t/z/f").replace(",force", ""),
        );
        w.run("rdist -M 1").exits(1).complains("b: t/z");
        assert_eq!(w.sh("cat b/t/z/f; rm -r b/t/z; cp old/z b/t"), "mine");
        for host in HOSTS {
            assert_eq!(w.tree(&format!("{host}/t")), w.tree("old"));
        }
        w.run("rdist --history").did_nothing();
        w.run("ls ?/ran").exits(2);
    }
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_run_that_was_taken_back_owes_no_command_and_is_not_the_one_to_undo() {
    let w = World::new("put t/z 1");
    w.distfile(&rule(",journal", "[ ! -e lock ] || chattr +i b/t/z"));
    w.sh("rdist; put t/z 2 2; rdist; rm ?/ran; put t/z 3 3; touch lock");
    w.run("rdist -M 1").exits(1);
    w.run("rm lock; chattr -i b/t/z; put t/z 2 2; rdist --waves 1").did_nothing();
    assert_eq!(w.sh("rdist --undo > /dev/null; cat ?/t/z"), "1 1 1");
}

#[test]
fn a_host_that_dies_after_its_vote_changes_no_other() {
    for w in World::for_each_user(&format!("{DUE}; cp -a a/t old")) {
        w.distfile(&rule(",journal", "kill -9 $(grep ^b logins | cut -d' ' -f3)"));
        w.run("rdist -M 1").exits(1).complains("b: lost");
        assert_eq!([w.tree("a/t"), w.tree("c/t")], [w.tree("old"), w.tree("old")]);
        w.run("ls ?/ran").exits(2);
        w.distfile(&rule(",journal", ":")).sh("rdist; rdist --undo");
        assert_eq!(HOSTS.map(|host| w.tree(&format!("{host}/t"))), HOSTS.map(|_| w.tree("old")));
    }
}

#[test]
fn an_atomic_run_is_undone_exactly() {
    for w in World::for_each_user(DUE) {
        let before = w.facts("b/t", Owners::Count);
        w.distfile(&rule(",journal", ":")).sh("rdist");
        w.assert_same("t", "b/t");
        w.sh("rdist --undo");
        assert_facts(&w.facts("b/t", Owners::Count), &before);
    }
}

#[test]
fn a_target_that_is_edited_while_its_host_waits_is_journalled_as_it_then_is() {
    for (edit, path) in [
        ("echo late > b/t/edit", "edit"),
        ("echo late > x; mv x b/t/edit", "edit"),
        ("echo late > b/t/gone/deep/f", "gone/deep/f"),
        ("echo late > b/t/was-dir/f", "was-dir/f"),
        ("echo late > b/t/twin", "twin"),
    ] {
        for w in World::for_each_user(DUE) {
            w.distfile(&rule(",journal", edit)).run("rdist -M 1").exits(0);
            w.assert_same("t", "b/t");
            w.run("rdist --undo").exits(0);
            assert_eq!(w.read(&format!("b/t/{path}")), "late", "{edit}");
        }
    }
}

#[test]
fn what_a_prespecial_does_to_its_copy_reaches_no_live_file() {
    for options in ["", ",atomic", ",atomic,journal"] {
        for change in ["mv t/f t/moved", "ln t/f t/twin", "chmod 600 t/f"] {
            let w = World::new(&format!(
                "mkdir t; noise 300000 > t/f; cp -a t a/; cp -a t old; {change}"
            ));
            w.distfile(&format!(
                "t -> a install -oremove,updateperm{options} ;
                    prespecial \"[ $NEWFILE -ef t/f ] && touch shared; echo scribble >> $NEWFILE; chmod 0 $NEWFILE; false\" ;"
            ));
            let ran = w.run("rdist").exits(1).complains("refused");
            assert!(!w.has("a/shared"), "{change}{ran}");
            // Without atomic, the old name of a moved file goes in any case.
            if !options.is_empty() || w.has("a/t/f") {
                w.assert_same("old", "a/t");
            }
        }
    }
}

#[test]
fn a_prespecial_vets_a_change_of_mode() {
    for options in ["", ",atomic"] {
        for w in World::for_each_user("put f; cp -a f a/") {
            w.distfile(&format!(
                "f -> a install -oupdateperm{options} ; prespecial \"cmp f $NEWFILE && test $(stat -c %a $NEWFILE) = 600\" ;"
            ));
            w.run("chmod 666 f; rdist").exits(1).complains("refused");
            assert_eq!(w.sh("stat -c %a a/f"), "644");
            assert_eq!(w.sh("chmod 600 f; rdist > /dev/null; stat -c %a a/f"), "600");
            assert_eq!(w.litter(), [""; 0]);
        }
    }
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_failure_after_the_vote_takes_back_new_destinations_and_every_install_of_the_rule() {
    let w = World::new("put t/d/f; put b/r/d/f old 5");
    w.distfile(
        "t -> ( a b c ) install -oatomic,journal p/q ; install -oatomic,journal r ;
            prespecial \"[ $PWD != $TOP/c ] || chattr +i ../b/r/d/f\" ;",
    );
    changes_nothing(&w, "b: r/d/f");
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_failure_after_the_vote_takes_back_its_own_wave_only() {
    let w = World::new("put t/z new; for h in a b c; do put $h/t/z old 5; done");
    w.distfile(&rule(",journal", "chattr +i b/t/z")).run("rdist -M 1 --waves 1").exits(1);
    assert_eq!(w.sh("cat ?/t/z; ls ?/ran"), "new old old a/ran");
    assert_eq!(w.sh("rdist --undo > /dev/null; cat ?/t/z"), "old old old");
}

#[test]
fn read_only_directories_keep_their_modes_when_a_change_is_taken_back() {
    for w in World::for_each_user(&format!("{DUE}; chmod 555 t/sub ?/t/sub ?/t/gone/deep")) {
        w.distfile(
            &rule("", "rm b/t/z; mkdir -p b/t/z/d")
                .replace(",force", "")
                .replace("t -> ( a b c )", "t -> ( a b c ) except t/was-dir ;"),
        );
        w.run("rdist -M 1").exits(1).complains("b: t/z");
        assert_eq!(
            w.sh("stat -c %a a/t/sub a/t/gone/deep; cat a/t/sub/f a/t/gone/deep/f"),
            "555 555 old old"
        );
        assert_eq!(w.litter(), [""; 0]);
    }
}

#[test]
fn a_file_that_appears_in_a_doomed_directory_while_its_host_waits_is_not_lost() {
    for w in World::for_each_user(DUE) {
        w.distfile(&rule(",journal", "echo late > b/t/gone/late")).run("rdist -M 1").exits(1);
        assert_eq!(w.sh("cat b/t/gone/late b/t/gone/deep/f ?/t/z"), "late old old old old");
    }
}
