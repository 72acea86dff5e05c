//! Runs: their ids, `--history`, and which one `--undo` takes.

use crate::world::{Owners, World};
use serde_json::json;

/// Two runs have brought `f` to version 1, and then 2, on all three hosts.
pub const TWO_RUNS: &str = "echo 'f -> ( a b c ) install -ojournal ;' > Distfile
    for n in 1 2; do put f $n $n; rdist; done";

pub fn versions(w: &World) -> String {
    w.sh("for h in a b c; do cat $h*/f 2> /dev/null || echo -; done")
}

/// The ids that `--history` lists, newest first.
pub fn runs(w: &World) -> Vec<String> {
    let events = w.run("rdist --history --json").exits(0).events();
    let runs = events.iter().filter(|event| event["event"] == "run");
    runs.map(|event| event["run"].as_str().unwrap().into()).collect()
}

#[test]
fn a_run_has_one_id_in_every_summary_and_journal() {
    let w = World::new("put f; put g");
    w.distfile("f -> ( a b ) install -ojournal ;\ng -> ( b c ) install -ojournal ;");
    let events = w.run("rdist --json --waves 1").exits(0).events();
    let summaries = events.iter().filter(|event| event["event"] == "summary");
    let ids: Vec<_> = summaries.map(|event| event["run"].as_str().unwrap()).collect();
    assert_eq!(ids, [&runs(&w)[..][0]; 3]);
    for host in ["a", "b", "c"] {
        w.run(&format!("rm -rf state/here; rdist --history -m {host}")).exits(0).says(ids[0]);
    }
}

#[test]
fn history_tells_who_changed_what_where_and_whether_it_is_undone() {
    for w in World::for_each_user("put t/1; put t/2; put t/3; put g") {
        w.distfile("site: t -> ( a b ) install -oremove,journal ;\ng -> c install -ojournal ;");
        w.sh("rdist; rdist; rdist -v; put t/1 edit; put t/2 edit; rm t/3; rdist -m b");
        let (ids, who) = (runs(&w), w.sh("echo $(id -un)@$(uname -n)"));
        assert_eq!(ids.len(), 2);
        let events = w.run("rdist --undo > /dev/null; rdist --history --json").exits(0).events();
        let last = events.iter().find(|event| event["event"] == "run").unwrap();
        let expected = json!({"run": ids[0], "who": who, "hosts": ["b"], "rules": ["site"], "installed": 0, "updated": 2, "removed": 1, "undone": true});
        for (field, value) in expected.as_object().unwrap() {
            assert_eq!(&last[field], value, "{last}");
        }
        assert!(w.sh("date +%s").parse::<i64>().unwrap() - last["time"].as_i64().unwrap() < 600);

        let text = w.run("rdist --history").exits(0).says(&who).out;
        let [last, first] = text.lines().collect::<Vec<_>>()[..] else { panic!("{text}") };
        assert!(last.starts_with(&ids[0]) && first.starts_with(&ids[1]), "{text}");
        assert!(last.ends_with("hosts: b  rules: site  0 installed, 2 updated, 1 removed  undone"));
        assert!(first.contains("hosts: a b c  rules: site, g") && !first.contains("undone"));
        w.run("rdist --history -m a").says(&ids[1]).never_says(&ids[0]);
        w.run("rdist --history site").says("hosts: a b  rules: site ");
    }
}

#[test]
fn history_changes_nothing_and_lists_what_the_answering_hosts_know() {
    let w = World::new(&format!("{TWO_RUNS}; rdist --undo -m a; put f 3 3; down b"));
    let before = w.facts("state/a", Owners::Count);
    let ran = w.run("rdist --history").exits(1).complains("b: ");
    ran.says("hosts: a c").says("partly undone");
    assert_eq!((versions(&w), w.facts("state/a", Owners::Count)), ("1 2 2".into(), before));
    World::new("put f").run("rdist --history -c f a").did_nothing();
}

#[test]
fn undo_leaves_the_hosts_that_its_run_did_not_change() {
    for w in World::for_each_user(&format!("{TWO_RUNS}; put f 3 3; rdist -m b")) {
        for expected in ["2 2 2", "1 1 1", "- - -"] {
            w.run("rdist --undo").exits(0);
            assert_eq!(versions(&w), expected);
        }
        w.run("rdist --undo").fails_with("nothing to undo");
    }
}

#[test]
fn undo_leaves_the_rules_that_its_run_did_not_change() {
    let w = World::new("put f 1; put g 1");
    w.distfile(
        "one: f -> a cmdspecial \"echo f >> log\" ;\ntwo: g -> a cmdspecial \"echo g >> log\" ;",
    );
    w.sh("rdist -ojournal; put g 2 2; rdist -ojournal; rm a/log; rdist --undo");
    assert_eq!(w.sh("cat a/f a/g a/log"), "1 1 g");
}

#[test]
fn undo_takes_the_newest_run_of_the_selected_hosts_and_rules() {
    let w = World::new(&format!("{TWO_RUNS}; put f 3 3; rdist -m b; rdist --undo -m a"));
    assert_eq!(versions(&w), "1 3 2");
    let w = World::new("put f 1; put g 1");
    w.distfile("one: f -> a install -ojournal ;\ntwo: g -> a install -ojournal ;");
    w.sh("rdist; put f 2 2; rdist; put g 2 2; rdist; rdist --undo one");
    assert_eq!(w.tree("a"), "f=1 g=2");
}

#[test]
fn undo_reverts_two_rules_that_changed_one_file_in_one_run() {
    let w = World::new("put f first 1; put g second 2; put a/out old");
    w.distfile("f -> a install -ojournal out ;\ng -> a install -ojournal out ;");
    w.sh("rdist; rdist --undo");
    assert_eq!(w.tree("a"), "out=old");
}

#[test]
fn an_undo_that_missed_a_host_is_finished_by_the_next() {
    for w in World::for_each_user(TWO_RUNS) {
        w.run("down b; rdist --undo").exits(1).complains("b: ");
        assert_eq!(versions(&w), "1 2 1");
        w.run("rdist --undo").exits(1).complains("nothing is undone");
        assert_eq!(versions(&w), "1 2 1");
        w.run("up b; rdist --undo").exits(0).prints(&["b: f: restored"]);
        assert_eq!(versions(&w), "1 1 1");
    }
}

#[test]
fn with_a_host_down_undo_needs_the_clients_own_record_or_an_id() {
    for w in World::for_each_user(TWO_RUNS) {
        let undo = format!("--undo={}", runs(&w)[0]);
        w.run("rm -r state/here; down b; rdist --undo").exits(1).complains(&undo);
        assert_eq!(versions(&w), "2 2 2");
        w.run(&format!("rdist {undo}")).exits(1).complains("b: ");
        assert_eq!(versions(&w), "1 2 1");
        w.run(&format!("up b; rdist {undo}")).exits(0);
        assert_eq!(versions(&w), "1 1 1");
    }
}

#[test]
fn undo_goes_no_further_back_when_the_last_run_is_on_a_host_that_is_down() {
    let w = World::new(&format!("{TWO_RUNS}; put f 3 3; rdist -m b; down b"));
    w.run("rdist --undo").exits(1).complains("nothing is undone").complains("--undo=");
    assert_eq!(versions(&w), "2 3 2");
}

#[test]
fn undo_does_not_guess_at_another_clients_run_while_a_host_is_down() {
    let w = World::new(&format!("{TWO_RUNS}; put f 3 3; XDG_STATE_HOME=$TOP/other rdist"));
    let undo = format!("--undo={}", runs(&w)[0]);
    w.run("down c; rdist --undo").exits(1).complains(&undo);
    assert_eq!(versions(&w), "3 3 3");
    w.run("up c; rdist --undo").exits(0);
    assert_eq!(versions(&w), "2 2 2");
}

#[test]
fn undo_by_id_can_be_repeated_without_effect() {
    let w = World::new(&format!("{TWO_RUNS}; echo 'cmdspecial \"echo ran\" ;' >> Distfile"));
    let undo = format!("rdist --undo={}", runs(&w)[0]);
    w.run(&undo).exits(0).says("a: ran");
    w.run(&undo).did_nothing();
    assert_eq!(versions(&w), "1 1 1");
    w.run(&format!("rdist > /dev/null; {undo}")).did_nothing();
    w.run("rdist --undo=nosuch").fails_with("nosuch");
    w.run("rdist --undo=../x").exits(1).complains("the id of a run");
    assert_eq!(versions(&w), "2 2 2");
}

#[test]
fn undo_of_an_earlier_run_leaves_what_a_later_one_changed() {
    let w = World::new("echo 't -> a install -ojournal ;' > Distfile; put t/f 1; put t/g 1; rdist");
    w.sh("put t/f 2 2; put t/g 2 2; rdist; put t/g 3 3; rdist");
    let undo = format!("rdist --undo={}", runs(&w)[1]);
    w.run(&undo).fails_with("t/g: cannot undo: it has changed since the run");
    assert_eq!(w.tree("a/t"), "f=1 g=3");
    w.sh(&format!("rdist --undo; {undo}"));
    assert_eq!(w.tree("a/t"), "f=1 g=1");
}

#[test]
fn a_preview_of_an_undo_shows_it_and_changes_nothing() {
    for w in
        World::for_each_user("put t/edit new 5; put t/added; put a/t/edit old; put a/t/gone bye")
    {
        w.distfile("t -> a install -oremove,journal ; cmdspecial \"echo >> log\" ;").sh("rdist");
        let all = || ["a", "state"].map(|dir| w.facts(dir, Owners::Count));
        let (before, heading) = (all(), format!("a: need to undo run {}", runs(&w)[0]));
        for (flag, status) in [("-v", 0), ("--check", 2), ("--diff", 0)] {
            let ran = w.run(&format!("rdist --undo {flag}")).exits(status).says(&heading);
            let ran = ran.says("t/edit: need to restore").says("t/gone: need to restore");
            let ran = ran.says("t/added: need to remove");
            assert_eq!(
                ran.out.contains("-new\n+old\n") && ran.out.contains("+bye"),
                flag == "--diff"
            );
            assert_eq!(all(), before);
        }
        w.run("put a/t/edit fix; rdist --undo -v")
            .exits(1)
            .complains("it has changed since the run");
    }
}

#[test]
fn a_journal_is_found_after_its_rule_is_edited() {
    for rule in [
        "( t more ) -> a install -ojournal d ;",
        "t -> a install -ojournal d/t ;",
        "named: ( t u ) -> a install -oremove,journal d ; except t/z ; cmdspecial \"true\" ;",
        "( t u ) -> a install d ;",
        "( t u ) -> a install -ojournal ~/d/. ;",
        "more -> a install -ojournal d/t ;",
        "( t u ) -> alias install -ojournal d ;",
    ] {
        let w = World::new(
            "put t/f new 5; put u; put more/m; put a/d/t/f old; ln -s a alias; mkdir -p state/a; ln -s a state/alias",
        );
        w.sh("sed -i 's/^cd /cd -P /' bin/rsh");
        w.distfile("( t u ) -> a install -ojournal d ;").sh("rdist");
        w.distfile(rule).run("rdist --undo").exits(0);
        assert_eq!(w.read("a/d/t/f"), "old", "{rule}");
    }
}

#[test]
fn the_journal_of_another_destination_is_not_taken() {
    let w = World::new("put f; rdist -ojournal -c f a:one");
    w.run("rdist --undo -c f a:two").fails_with("nothing to undo");
    assert_eq!(w.tree("a"), "one=x");
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_journal_is_found_after_the_host_is_renamed() {
    let w = World::new(&format!(
        "{TWO_RUNS}; echo 'echo renamed > /proc/sys/kernel/hostname; exec rdistd -S' > renamed"
    ));
    let rdist = "rdist -p 'unshare -u sh ../renamed'";
    w.sh(&format!("put f 3 3; {rdist}"));
    for expected in ["2 2 2", "1 1 1"] {
        w.run(&format!("{rdist} --undo")).exits(0);
        assert_eq!(versions(&w), expected);
    }
}

#[test]
fn hosts_that_share_a_state_directory_undo_only_their_own_changes() {
    let w = World::new(&format!(
        "mkdir -p state/a; ln -s a state/b; ln -s a state/c; {TWO_RUNS}; put f 3 3; rdist -m b"
    ));
    w.sh("rdist --undo -m a");
    assert_eq!(versions(&w), "1 3 2");
}

#[test]
fn runs_that_were_undone_or_refused_push_out_no_journal() {
    let w = World::new("");
    w.distfile("f -> ( a b c ) install -oatomic,journal ; prespecial \"! grep -q bad $NEWFILE\" ;");
    w.sh("for n in 1 2 3 4; do put f $n $n; rdist; done");
    w.sh("for n in 5 6 7 8 9; do put f $n $n; rdist; rdist --undo; put f bad; rdist || :; done");
    for expected in ["3 3 3", "2 2 2", "1 1 1", "- - -"] {
        w.run("rdist --undo").exits(0);
        assert_eq!(versions(&w), expected);
    }
}

#[test]
fn a_confined_server_lists_and_previews_only_what_it_may_reach() {
    let w =
        World::new("put f; mkdir a/in; rdist -ojournal -c f a:in/f; rdist -ojournal -c f a:out");
    let rdist = "rdist -p 'rdistd --read-only --root in'";
    assert_eq!(w.run(&format!("{rdist} --history -c f a:in/f")).exits(0).out.lines().count(), 1);
    w.run(&format!("{rdist} --undo --diff -c f a:in/f")).exits(0).says("in/f: need to remove");
    w.run(&format!("{rdist} --undo --diff -c f a:out")).exits(1).never_says("-x");
}

#[test]
fn this_machine_is_undone_with_the_other_hosts() {
    let w = World::new("echo 'f -> ( localhost a ) install -ojournal out ;' > Distfile");
    w.sh("for n in 1 2; do put f $n $n; rdist; done; put f 3 3; rdist -m a; rdist --undo; rdist --undo");
    assert_eq!(w.sh("cat home/out a/out"), "1 1");
}
