//! `-olayers`.

use crate::world::World;

const FILES: &str =
    "put base/motd base; put base/d/one base; put role/motd role; put role/d/two role
    put host/a/motd a; put host/a/d/key a";

fn world(script: &str, commands: &str) -> World {
    let w = World::new(&format!("{FILES}\n{script}"));
    w.distfile(&format!(
        "( base role host/%h ) -> ( a me@b ) install -olayers,remove etc ; {commands}"
    ));
    w
}

#[test]
fn each_host_gets_one_tree_and_remove_keeps_what_any_layer_has() {
    for w in World::for_each_user(&format!("{FILES}; put a/etc/stale; put b/etc/d/key")) {
        w.distfile("( base role host/%h ) -> ( a b ) install -olayers,remove etc ;");
        w.run("rdist").exits(0).says("a: host/a/motd: installing").says("b: role/motd: installing");
        assert_eq!(w.tree("a/etc"), "d/ d/key=a d/one=base d/two=role motd=a");
        assert_eq!(w.tree("b/etc"), "d/ d/one=base d/two=role motd=role");
        w.run("rdist").did_nothing();
        w.run("rm -r host/a; rdist")
            .exits(0)
            .prints(&["a: etc/d/key: removed", "a: role/motd: updating"]);
        w.assert_same("a/etc", "b/etc");
    }
}

#[test]
fn a_layer_that_is_missing_or_no_directory_changes_nothing() {
    for (trouble, message) in [
        ("mv role gone", "a: role: No such file or directory"),
        ("mv base gone", "a: base: No such file or directory"),
        ("rm -r role; put role", "a: role: Not a directory"),
        ("rm -r host/a; ln -s nowhere host/a", "a: host/a: No such file or directory"),
        ("rm -r host; put host", "a: host/a: Not a directory"),
    ] {
        let w = world("", "");
        w.sh("rdist");
        let before = w.tree("a");
        w.run(&format!("put base/new; {trouble}; rdist")).exits(1).complains(message);
        assert_eq!(w.tree("a"), before, "{trouble}");
    }
    let w = World::new("put a/etc/f");
    w.run("rdist -olayers,remove -c host/%h a:etc").did_nothing();
    assert_eq!(w.tree("a/etc"), "f=x");
}

#[test]
fn what_one_layer_cannot_show_is_neither_removed_nor_filled_in() {
    let w = World::unprivileged(FILES);
    w.distfile("( base role host/%h ) -> a install -olayers,remove etc ;").sh("rdist");
    for dir in ["base/d", "host/a/d", "host/a", "host"] {
        let before = w.tree("a");
        w.run(&format!("chmod 0 {dir}; rdist")).exits(1).complains("Permission denied");
        assert_eq!(w.tree("a"), before, "{dir}");
        w.sh(&format!("chmod 755 {dir}"));
    }
}

#[test]
fn a_layer_may_be_a_link_to_a_directory() {
    let w = world("put web/motd web; ln -s ../web host/b", "");
    w.sh("rdist");
    assert_eq!(w.read("b/etc/motd"), "web");
}

#[test]
fn except_takes_a_file_out_of_its_layer_and_protects_the_hosts() {
    let w = world(
        "put base/x.bak; put base/only-a; put base/only-b; for h in a b; do for f in own d/y.bak cache/f note; do put $h/etc/$f theirs; done; done",
        "except ( role/motd role/own base/cache host/%h/note base/only-%h ) ; except_pat \\\\.bak$ ;",
    );
    w.sh("rdist");
    let theirs = "cache/ cache/f=theirs d/";
    assert_eq!(
        [w.tree("a/etc"), w.tree("b/etc")],
        [
            format!(
                "{theirs} d/key=a d/one=base d/two=role d/y.bak=theirs motd=a note=theirs only-b=x own=theirs"
            ),
            format!(
                "{theirs} d/one=base d/two=role d/y.bak=theirs motd=base note=theirs only-a=x own=theirs"
            ),
        ]
    );
    w.run("rm -r base/d role/d; put role/d file; rdist -oforce -m b").fails_with("holds excepted");
    assert!(w.has("b/etc/d/y.bak"));
}

#[test]
fn a_command_is_for_a_path_whichever_layer_has_it() {
    let w = world(
        "",
        r#"special base/motd "echo $FILE $REMFILE >> ran" ; special host/%h/d/key "echo key >> ran" ;
           cmdspecial role/d "echo d >> ran" ; special base/typo "false" ;"#,
    );
    let ran = w.run("rdist").exits(0).complains("the special for base/typo names nothing");
    assert_eq!(ran.err.lines().count(), 1);
    assert_eq!(w.sh("cat a/ran"), "host/a/motd etc/motd key d");
    assert_eq!(w.sh("cat b/ran"), "role/motd etc/motd d");
}

#[test]
fn previews_atomic_and_undo_see_the_whole() {
    let w = world(
        "for h in a b; do put $h/etc/motd before 5; put $h/etc/stale; done",
        r#"prespecial "! grep -q bad $NEWFILE" ;"#,
    );
    assert_eq!(
        w.sh("rdist -n -m a"),
        ["updating host a", "base etc", "role etc", "host/a etc"].join(" install -oremove,layers ")
    );
    w.run("rdist --diff").exits(0).says("+++ host/a/motd\n").says("+++ role/motd\n").says("+a\n");
    w.run("rdist --check").exits(2);
    w.run("rdist --max-delete 0").exits(1);
    w.run("put host/b/f bad; rdist -oatomic,journal").exits(1);
    let before = "etc/ etc/motd=before etc/stale=x";
    assert_eq!([w.tree("a"), w.tree("b")], [before; 2]);
    w.sh("put host/b/f good; rdist -oatomic,journal --waves 1; rdist --check");
    assert_eq!(w.tree("b/etc"), "d/ d/one=base d/two=role f=good motd=role");
    w.sh("rdist --undo");
    assert_eq!([w.tree("a"), w.tree("b")], [before; 2]);
}

#[test]
fn an_atomic_rule_waits_for_the_last_host_whatever_its_layers() {
    // One at a time, `a` is ready before `b` has begun.
    let w = world("put host/b/f bad", r#"prespecial "! grep -q bad $NEWFILE" ;"#);
    w.run("rdist -oatomic -M 1").exits(1).complains("a: left unchanged");
    assert_eq!([w.tree("a"), w.tree("b")], [""; 2]);
}

#[test]
fn a_later_wave_gets_the_canarys_version_of_a_common_layer() {
    let w = world("", r#"cmdspecial "echo newer > $TOP/base/d/one" ;"#);
    w.run("rdist --waves 1").exits(1).complains("changed during the run");
    assert_eq!(w.read("a/etc/d/one"), "base");
    assert!(!w.has("b/etc/d/one"));
}

#[test]
fn the_name_of_a_layer_in_a_commands_list_stands_for_the_whole_tree() {
    let w = world("put host/b/f bad", r#"prespecial base "! grep -qs bad $NEWFILE" ;"#);
    w.run("rdist").exits(1).complains("etc/f: refused");
    assert!(!w.has("b/etc/f"));
    let w = world(
        "rdist -olayers -c base role host/%h a:etc; put a/etc/stale",
        r#"cmdspecial host/%h "touch ran" ;"#,
    );
    w.sh("rdist -m a; ! test -e a/etc/stale; test -e a/ran");
}

#[test]
fn a_link_that_leads_nowhere_above_a_hosts_layer_is_no_absence() {
    let w = world("mv host vault; ln -s vault host", "");
    w.run("rdist").exits(0);
    w.run("mv vault elsewhere; rdist").exits(1).complains("host/a");
    assert_eq!(w.read("a/etc/d/key"), "a");
    w.run("rm host; rdist").exits(0).says("a: etc/d/key: removed");
}

#[test]
fn a_name_picks_its_path_and_a_hosts_own_file_picks_the_host() {
    let w = world("", "");
    w.run("rdist host/a/d/key").exits(0);
    assert_eq!([w.tree("a"), w.tree("b")], ["etc/ etc/d/ etc/d/key=a", ""]);
    w.run("rdist base/motd").exits(0);
    assert_eq!([w.read("a/etc/motd"), w.tree("b/etc")], ["a", "motd=role"]);
}

#[test]
fn digests_and_deltas_of_one_hosts_layer_are_not_used_for_another() {
    let w = world(
        "for h in a b; do noise 300000 > host/big; mkdir -p host/$h; mv host/big host/$h; done; noise 300000 > base/big2",
        "",
    );
    w.sh("rdist; for f in host/a/big host/b/big base/big2; do echo more >> $f; done; rdist");
    w.run("rdist -ocompare").did_nothing();
    w.sh("cmp host/a/big a/etc/big; cmp host/b/big b/etc/big; cmp base/big2 b/etc/big2");
}

#[test]
#[ignore = "needs strace: tests/run"]
fn a_common_layer_is_scanned_once_for_all_hosts() {
    let w = World::new(
        "put low/in-low/f; put high/in-high/f; for h in a b c; do put host/$h/own; done",
    );
    w.distfile("( low host/%h high ) -> ( a b c ) install -olayers etc ;");
    w.sh("strace -f -y -e trace=getdents64 -o trace rdist -F");
    for dir in ["low/in-low", "high/in-high"] {
        assert_eq!(
            w.sh(&format!("grep -c '/{dir}>' trace")),
            "2",
            "one with names, and one at the end"
        );
    }
}

#[test]
fn what_layers_cannot_do_is_refused() {
    let w = World::new(FILES);
    for (rule, message) in [
        ("( base role ) -> a install -olayers ;", "layers need a destination"),
        ("host/%h/* -> a install -olayers d ;", "has both %h and a wildcard"),
        ("base <-> a install -olayers d ;", "twoway does not go with layers"),
        ("base -> a install -olayers,whole d ;", "whole does not go with layers"),
        ("base -> a install -olayers d ; install e ;", "all have layers, or none has"),
        ("host/%h -> ../a install -olayers d ;", "../a cannot be the name of a directory"),
    ] {
        w.distfile(rule).run("rdist").exits(1).complains(message);
    }
    w.distfile("%h -> a\nx\\%h -> b install -olayers d ;").sh("put %h; put x%h/f; rdist");
    assert_eq!([w.tree("a"), w.tree("b")], ["%h=x", "d/ d/f=x"]);
}
