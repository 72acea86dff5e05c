//! The `filesync` command and its packing rules.

use crate::world::World;

const AGREED: &str =
    "put s/p/f base; put s/p/g base; put s/q/h base; mkdir d; filesync -m -s s -d d p q";

/// Standard output with the world's path taken off.
fn actions(w: &World, script: &str) -> Vec<String> {
    w.run(script)
        .out
        .replace(&format!("{}/", w.top.display()), "")
        .lines()
        .map(String::from)
        .collect()
}

#[test]
fn names_are_appended_to_the_rules_and_comments_kept() {
    let w = World::new(
        "put 's/two words/f'; put s/q; put s/no; mkdir d e; filesync -s s -d d 'two words'; echo '# mine' >> home/.packingrules",
    );
    w.run("filesync -n -s s -d d no").exits(1);
    w.sh("filesync -s s -d e q; filesync -s s -d d 'q*' 'two words'");
    let rules = w.read("home/.packingrules").replace(&format!("{}/", w.top.display()), "");
    assert_eq!(
        rules,
        "PACKINGRULES 1.1\n\nIGNORE .packingrules .filesync-base\n\nBASE s d\nLIST two\\ words\n# mine\n\nBASE s e\nLIST q\n\nBASE s d\nLIST q*"
    );
    w.run("put 'd/two words/g'; filesync").exits(0).says("/s/two words/g\"\n");
}

#[test]
fn actions_are_shell_commands_and_the_summary_is_on_standard_error() {
    let w = World::new(&format!(
        "{AGREED}; put s/p/f edit; mv s/p/g s/p/m; mkdir s/p/n; ln -s f s/p/l; rm d/q/h; chmod 700 d/q"
    ));
    let expected = [
        "mkdir d/p/n; chmod 755 d/p/n;",
        "mv d/p/g d/p/m",
        "ln -s f d/p/l;",
        "cp s/p/f d/p/f",
        "rm s/q/h",
        "chmod 700 s/q",
    ];
    assert_eq!(actions(&w, "filesync -n"), expected);
    assert!(actions(&w, "filesync -nq").is_empty());
    assert_eq!(
        actions(&w, "filesync -nqv")[3..5],
        ["# file p/f has been modified", "# file q/h deleted from dst"]
    );
    w.run("filesync -n").exits(1);
    w.run("filesync").exits(0).complains("\t->    4 copies,    0 deletes,    0 ownership\n\t<-    0 copies,    1 deletes,    1 ownership\n");
    assert_eq!(w.tree("s"), w.tree("d"));
    w.run("filesync -n").did_nothing();
}

#[test]
fn rules_list_ignore_and_run_commands_on_either_side() {
    let w = World::new(
        "for f in p/a.c p/a.o p/.b.o p/sub/core p/tmp x.txt deep/in/f deep/no named no; do put s/$f; done; put a/d/theirs; put a/d/y.txt; mkdir rules",
    );
    std::fs::write(w.top.join("rules/.packingrules"), "IGNORE core\nBASE ${TOP}/s a:d\nLIST p *.txt \\\n deep/in\nLIST !ls named theirs 2> /dev/null; :\nIGNORE *.o\nIGNORE !echo tmp\n").unwrap();
    w.run("echo old > rules/.filesync-base; FILESYNC=rules RDIST_RSH= filesync -P rsh -p 'env rdistd'").exits(0);
    assert_eq!(
        w.tree("a/d"),
        "deep/ deep/in/ deep/in/f=x named=x p/ p/a.c=x p/sub/ theirs=x x.txt=x y.txt=x"
    );
    w.run("rm s/named; FILESYNC=rules filesync").exits(0);
    assert!(w.has("s/theirs") && !w.has("a/d/named") && w.read("rules/.filesync-base") == "old");
    w.run("FILESYNC=rules filesync -p false").exits(64);
}

#[test]
fn f_settles_conflicts_and_o_blocks_one_direction() {
    for (winner, text) in [("src", "mine"), ("dst", "theirs"), ("old", "mine"), ("new", "theirs")] {
        let w = World::new(&format!("{AGREED}; put s/p/f mine 5; put d/p/f theirs 9"));
        w.run("filesync")
            .exits(2)
            .complains("\tUNRESOLVED CONFLICTS: 1\n\t\tp/f (two different versions)\n");
        w.run(&format!("filesync -f {winner}")).exits(0).complains("is kept in");
        assert_eq!([w.read("s/p/f"), w.read("d/p/f")], [text; 2]);
    }
    let w = World::new(&format!("{AGREED}; put s/p/1; put d/p/2"));
    w.run("filesync -o src").exits(2).complains("p/2 (blocked by -o switch)");
    assert!(w.has("d/p/1") && !w.has("s/p/2"));
    w.run("filesync -o dst").exits(0);
}

#[test]
fn n_with_o_works_while_the_other_side_is_away() {
    let w = World::new(&format!("{AGREED}; mv d away; put s/p/f edit"));
    assert_eq!(actions(&w, "filesync -n -o src"), ["cp s/p/f d/p/f"]);
    w.run("filesync -y").exits(64).complains("invalid BASE directory");
}

#[test]
fn r_restricts_a_run_and_forgets_nothing() {
    let w = World::new(&format!("{AGREED}; put s/p/f edit; rm d/q/h"));
    assert_eq!(actions(&w, "filesync -r d/p"), ["cp s/p/f d/p/f"]);
    assert_eq!(actions(&w, "filesync"), ["rm s/q/h"]);
    w.run("filesync -r elsewhere").exits(4);
}

#[test]
#[ignore = "needs acl: tests/run"]
fn m_keeps_times_a_carries_acls_and_e_wants_everything_to_agree() {
    let w = World::new(
        "put s/p/f; put s/p/g; put d/p/g; chmod 600 d/p/g; mkfifo s/p/pipe; filesync -s s -d d p; put s/p/h; filesync -m",
    );
    assert_eq!(
        w.sh("stat -c %Y d/p/f d/p/h | grep -n '^1000$'; stat -c %F d/p/pipe"),
        "2:1000 fifo"
    );
    w.run("filesync -e").exits(2).complains("p/g (different protections)");
    w.run("filesync -e -f dst").exits(0);
    assert_eq!(w.sh("stat -c %a s/p/g"), "600");
    let acl = "getfacl d/p/f | grep bin || :";
    assert_eq!(w.sh(&format!("setfacl -m u:bin:r s/p/f; filesync -q; {acl}")), "");
    assert_eq!(w.sh(&format!("filesync -qa; {acl}")), "user:bin:r--");
    assert_eq!(w.sh(&format!("put s/p/f edit; filesync -q; {acl}")), "user:bin:r--");
}

#[test]
#[ignore = "needs root: tests/run"]
fn h_halts_at_the_first_failure() {
    for (flag, last) in [("", "edit"), ("-h", "base")] {
        let w = World::unprivileged(&format!("{AGREED}; put s/p/f edit; put s/q/h edit"));
        w.as_root("chown root d/p");
        w.run(&format!("filesync {flag}")).exits(8).complains("Permission denied");
        assert_eq!(w.read("d/q/h"), last);
    }
}

#[test]
fn deletions_that_need_confirming_stop_without_y() {
    for doing in ["rm -r s/q", "mv s/p away; put s/p/f base"] {
        let w = World::new(&format!(
            "{AGREED}; for n in $(seq 20); do put s/$n; done; filesync -s s -d d '[0-9]*'; sleep 0.2; filesync; {doing}"
        ));
        let before = w.tree("d");
        w.run("filesync").exits(128).complains("-y goes on");
        assert_eq!(w.tree("d"), before);
        w.run("filesync -y").exits(0);
        assert_eq!(w.tree("s"), w.tree("d"));
    }
}

#[test]
fn each_trouble_has_its_exit_bit() {
    let w = World::new("put s/f; mkdir d");
    w.run("filesync").exits(32).complains("no file/directory names");
    w.run("filesync -f both").exits(32);
    w.run("filesync -s s f").exits(32);
    w.run("filesync -s s -d nowhere f").exits(64);
    assert!(!w.has("home/.packingrules") && !w.has("nowhere"));
    w.run("filesync -s s -d d f missing")
        .exits(4)
        .complains("missing is listed, and neither side has it");
    w.run("echo LSIT f >> home/.packingrules; filesync")
        .exits(16)
        .complains(".packingrules:8:1: unknown keyword");
}

#[test]
fn rules_saved_in_latin_1_find_names_in_utf_8() {
    let w =
        World::new(r"put s/café; mkdir d; printf 'BASE s d\nLIST caf\351\n' > home/.packingrules");
    w.run("filesync").exits(0);
    assert_eq!(w.tree("d"), "café=x");
}

#[test]
fn a_base_is_the_same_when_it_is_named_through_dot_dot() {
    let w = World::new(&format!("{AGREED}; rm s/p/g; mkdir deep; ln -s ../s/p deep/link"));
    w.sh("cd s; filesync -s . -d ../d p; filesync -r ../d; filesync -s ../deep/link/.. -d ../d q");
    assert_eq!(w.read("home/.packingrules").matches("BASE").count(), 1);
    assert!(!w.has("d/p/g"));
}

#[test]
fn a_wildcard_carries_only_the_directories_of_its_matches() {
    let w = World::new(
        "put s/p/a.c; put s/q/b.h; mkdir -p d/empty; printf 'BASE s d\\nLIST */*.c\\n' > home/.packingrules; filesync",
    );
    assert_eq!([w.tree("s"), w.tree("d")], ["p/ p/a.c=x q/ q/b.h=x", "empty/ p/ p/a.c=x"]);
    w.sh("rm s/p/a.c; filesync; filesync; rmdir d/p; put s/p/b.c; filesync");
    assert_eq!(w.tree("d"), "empty/ p/ p/b.c=x");
}

#[test]
fn a_listed_name_beneath_a_link_is_an_error() {
    let w = World::new("put s/real/x; ln -s real s/p; mkdir d");
    w.run("filesync -s s -d d p/x").exits(16).complains("s/p: not a directory");
}

#[test]
fn odd_names_that_exist_mean_themselves() {
    let w = World::new(
        "mkdir d; for n in 'a[1]' a1 '$x' '#' '#b#'; do put \"s/$n\"; done; filesync -s s -d d 'a[1]' '$x'",
    );
    w.sh("put 's/a[1]' new; put 's/$x' new; printf \"LIST '#'\\nLIST !echo '#b#'\\n\" >> home/.packingrules; filesync");
    assert_eq!(w.tree("d"), "#=x #b#=x $x=new a[1]=new");
}
