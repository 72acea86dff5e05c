//! Seeing, guarding and pacing a change to many hosts.

use crate::world::{Owners, World};
use serde_json::json;

#[test]
fn check_exits_2_on_drift() {
    let w = World::new("put f new");
    w.run("rdist --check -c f a").exits(2).prints(&["a: f: need to install"]);
    w.run("rdist -c f a > /dev/null; rdist --check -c f a").did_nothing();
    w.run("rdist --check -c f missing '{a,b}:.'").exits(1);
}

#[test]
fn diff_shows_each_text_file_and_changes_nothing() {
    let w = World::new(
        "seq 9 > f; put t/new/n fresh; mv f t/; put a/t/gone bye; seq 9 | sed 's/5/\\x1b/' > a/t/f; touch -d @5 a/t/f; printf '\\0' > t/bin; put a/t/bin",
    );
    let before = w.facts("a", Owners::Count);
    let ran = w.run("rdist --diff -R -c t a").exits(0).says("a: t/f: need to update\n");
    let ran = ran
        .says("--- t/f\n+++ t/f\n@@ -2,7 +2,7 @@\n 2\n 3\n 4\n-\\033\n+5\n 6\n")
        .says("--- /dev/null\n+++ t/new/n\n@@ -0,0 +1 @@\n+fresh\n");
    ran.says("+++ /dev/null\n@@ -1 +0,0 @@\n-bye\n").says("Binary files t/bin and t/bin differ\n");
    assert_eq!(w.facts("a", Owners::Count), before);
}

#[test]
fn json_has_one_object_for_each_event() {
    let w = World::new("put t/f; put t/g; put a/out/g old; put a/out/gone");
    w.distfile("( t ) -> a install -R out ; cmdspecial \"echo hi; exit 1\" ;");
    let ran = w.run("rdist --json").exits(1);
    let events = ran.events();
    let run = events.last().unwrap()["run"].as_str().unwrap();
    let change = |event, name| json!({"event": event, "host": "a", "side": "host", "done": true, "source": format!("t/{name}"), "path": format!("out/{name}")});
    let expected = [
        json!({"event": "start", "host": "a"}),
        change("remove", "gone"),
        change("install", "f"),
        change("update", "g"),
        json!({"event": "command", "host": "a", "kind": "cmdspecial", "command": "echo hi; exit 1"}),
        json!({"event": "output", "host": "a", "line": "hi"}),
        json!({"event": "error", "host": "a", "fatal": false, "message": "cmdspecial \"echo hi; exit 1\" failed with exit status 1"}),
        json!({"event": "summary", "run": run, "host": "a", "status": "failed", "installed": 1, "updated": 1, "removed": 1, "drift": 0, "conflicts": 0, "errors": 1, "bytes": 4}),
    ];
    assert_eq!(events, expected);
    w.run("put t/f mine; put a/out/f theirs; rdist --json -otwoway -c t a:out")
        .exits(2)
        .says(r#""event":"conflict","here":{"mode":"0644","mtime":1000,"size":5,"type":"file"}"#);
}

const CHANGES: &str = "put t/edit new; put t/d/e/new; ln t/edit t/d/twin; put t/was-file/f; chmod 700 t
    for h in a b c; do put $h/p/t/edit old 5; put $h/p/t/gone; put $h/p/t/was-file; done; rm -r c/p";

#[test]
fn atomic_changes_all_hosts_or_none_even_with_more_hosts_than_slots() {
    for limit in ["", "-M 1", "-F"] {
        let w = World::new(&format!("{CHANGES}; touch b/refuse"));
        w.distfile("t -> ( a b c ) install -R -oatomic p/t ; prespecial t/d/e/new \"test -s $NEWFILE -a ! -e refuse\" ; cmdspecial \"touch ran\" ;");
        let before = ["a", "b", "c"].map(|host| w.tree(host));
        w.run(&format!("rdist {limit}"))
            .exits(1)
            .complains("a: left unchanged, since the atomic rule failed on b");
        assert_eq!(["a", "b", "c"].map(|host| w.tree(host)), before);
        w.run(&format!("rm b/refuse; rdist {limit}")).exits(0);
        for host in ["a/p/t", "b/p/t", "c/p/t"] {
            w.assert_same("t", host);
        }
        assert_eq!(w.sh("ls */ran"), "a/ran b/ran c/ran");
    }
}

#[test]
fn atomic_stops_for_an_unreachable_host_or_a_directory_in_the_way() {
    for spoil in ["rm -r b", "rm b/p/t/edit; put b/p/t/edit/f"] {
        let w = World::new(&format!("{CHANGES}; {spoil}"));
        w.run("rdist -oatomic -c t '{a,b}:p/t'").exits(1).complains("a: left unchanged");
        assert_eq!(w.tree("a/p/t"), "edit=old gone=x was-file=x");
    }
}

#[test]
fn a_failed_wave_stops_the_later_ones_unless_it_is_tolerated() {
    for (flags, reached) in [
        ("", "a b c"),
        ("--waves 1", "a"),
        ("--waves 50%", "a b"),
        ("--waves 1,1 --max-failures 1", "a b"),
        ("--waves 1,1 --max-failures 2", "a b c"),
        ("-M 1 --max-failures 2", "a b"),
    ] {
        let w = World::new("put f");
        let ran = w
            .distfile("f -> ( a b c ) cmdspecial \"false\" ;")
            .run(&format!("rdist {flags}"))
            .exits(1);
        assert_eq!(w.sh("dirname */f"), reached, "{flags}");
        assert_eq!(ran.err.contains("c: skipped"), reached != "a b c");
    }
}

#[test]
fn a_wave_ends_before_the_next_begins_and_is_atomic_by_itself() {
    let w = World::new("put f");
    w.distfile("f -> ( c a b ) install -oatomic ; prespecial \"[ $PWD = $TOP/c ] || [ -e ../c/done -a $PWD = $TOP/a ]\" ; cmdspecial \"sleep 0.2; touch done\" ;");
    assert_eq!(w.run("rdist --waves 1").exits(1).err.matches("refused").count(), 1);
    assert_eq!(w.sh("dirname */f"), "c");
}

#[test]
fn max_delete_leaves_the_whole_host_unchanged() {
    let w = World::new("put f; put t/new; put u/new; put a/t/1; put a/t/d/2; put a/u/3; put b/t/1");
    w.distfile("f -> ( a b )\nt -> ( a b ) install -R ;\nu -> ( a b ) install -R ;");
    w.run("rdist --max-delete 3").fails_with("a: stopped: the removals (4) are more");
    w.run("rdist --max-delete 2 -R -c t a").fails_with("a: stopped: the removals (3)");
    assert_eq!(
        (w.tree("a"), w.tree("b/t")),
        ("t/ t/1=x t/d/ t/d/2=x u/ u/3=x".into(), "new=x".into())
    );
    w.run("rdist --max-delete 4").exits(0);
}

#[test]
fn what_force_would_remove_counts_toward_max_delete() {
    let w = World::new("put t/x; put a/t/x/1; put a/t/x/2; put a/t/x/3");
    w.run("rdist -R -oforce --max-delete 2 -c t a").fails_with("more than --max-delete allows");
    assert!(w.has("a/t/x/3"));
}

#[test]
fn a_preview_warns_of_what_would_stop_or_be_lost_in_a_real_run() {
    let w = World::new("put t/d; put a/t/d/precious; put a/t/1; put a/t/2");
    w.run("rdist --diff -c t a").says("t/d: Warning: a directory is in the way, which is an error");
    w.run("rdist --diff -oforce -c t a").says("would go with all that it holds");
    w.run("rdist --check -R --max-delete 1 -c t a").fails_with("a: stopped: the removals (2)");
    w.run("rdist --check -R --max-delete 2 -c t a").exits(2);
}
