//! Watch mode carries each change, alone and with the other features.

use crate::watcher::Watching;
use crate::world::World;
use rustix::process::Signal;

#[test]
fn every_kind_of_change_arrives_over_one_login() {
    for w in World::for_each_user("put t/one; put t/gone; put t/d/e/f; put t/kind/in") {
        w.distfile("t -> ( a b ) install -oremove,force ;");
        let watcher = Watching::start(&w, "");
        watcher.in_step("a b");
        for script in [
            "put t/one two 2000; rm t/gone",
            "put t/new/deep/f; ln -s one t/link",
            "mv t/new t/moved; put t/moved/deep/g",
            "chmod 700 t/d; chmod 600 t/d/e/f",
            "rm -r t/kind; put t/kind",
            "ln t/one t/d/twin",
            "echo more >> t/d/twin",
            "put outside/x/y; mv outside t/in; put t/in/x/z",
            "rm t/d/twin; mv t/d elsewhere; put elsewhere/e/late",
        ] {
            w.sh(script);
            watcher.until_same("t", "a/t").until_same("t", "b/t");
        }
        watcher.in_step("a b").rests();
        assert_eq!((watcher.stop(), w.logins().len()), (String::new(), 2));
    }
}

#[test]
fn a_change_is_compared_alone_and_a_rescan_repairs_the_rest() {
    let w = World::new("put t/d/one; put t/d/two");
    let watcher = Watching::start(&w, "-R -c t a");
    watcher.in_step("a");
    w.sh("put a/t/d/two drift; put a/t/d/stray; put t/d/one new 2000");
    watcher.until_tree("a/t/d", "one=new stray=x two=drift").in_step("a");
    // A directory that the host has lost is sent whole.
    w.sh("rm -r a/t/d; put t/d/one newer 3000");
    watcher.until_tree("a/t/d", "one=newer two=x");
    watcher.stop();
    let watcher = Watching::start(&w, "--rescan=1s -R -c t a");
    watcher.in_step("a");
    w.sh("put a/t/d/two drift");
    watcher.until_tree("a/t/d", "one=newer two=x");
}

#[test]
fn a_file_that_is_saved_by_rename_is_followed() {
    let w = World::new("put conf v1; put t/f v1");
    let watcher = Watching::start(&w, "-R -c conf t a");
    for version in ["v22", "v333"] {
        watcher.in_step("a");
        w.sh(&format!("put .new {version}; mv .new conf; mv t/f t/f~; put t/f {version}; rm t/f~"));
        watcher.until_tree("a", &format!("conf={version} t/ t/f={version}"));
    }
}

#[test]
fn a_burst_is_one_run_with_one_command_and_one_journal() {
    let w = World::new("put t/f");
    w.distfile("t -> ( a b ) install -ojournal ; cmdspecial \"echo ran >> log\" ;");
    let watcher = Watching::start(&w, "");
    watcher.in_step("a b");
    w.sh("mkdir new; touch $(seq -f new/%g 200); mv new/* t");
    watcher.until_same("t", "a/t").until_same("t", "b/t").rests();
    assert_eq!(watcher.stop(), "");
    assert_eq!(w.sh("cat a/log b/log | wc -l; rdist --history | wc -l"), "4 2");
    w.sh("rdist --undo");
    assert_eq!([w.tree("a/t"), w.tree("b/t")], ["f=x", "f=x"]);
}

#[test]
fn layers_are_watched_even_where_they_are_absent() {
    let w = World::new("put common/f low; put common/g low; put hosts/a/f own");
    w.distfile("( common hosts/%h ) -> ( a b ) install -olayers,remove t ;");
    let watcher = Watching::start(&w, "");
    watcher.in_step("a b");
    w.sh("put common/f lower; put hosts/b/g own 2000");
    watcher.until_tree("b/t", "f=lower g=own").until_tree("a/t", "f=own g=low");
    w.sh("rm -r hosts/a common/g");
    watcher.until_tree("a/t", "f=lower").in_step("a b");
    assert_eq!((w.tree("b/t"), watcher.stop()), ("f=lower g=own".into(), String::new()));
}

#[test]
fn the_last_rule_to_name_a_path_still_wins() {
    let w = World::new("put base/f base; put base/g; put own/f own");
    w.distfile("base -> a install t ;\nown/f -> a install t/f ;");
    let watcher = Watching::start(&w, "");
    watcher.in_step("a");
    w.sh("put base/f changed; put base/g changed");
    watcher.until_tree("a/t", "f=own g=changed").rests().until_tree("a/t", "f=own g=changed");
}

#[test]
fn a_new_match_of_a_wildcard_is_sent_without_reading_the_distfile_again() {
    let w = World::new("put t/1.conf; put t/2.conf");
    w.distfile("t/*.conf -> a");
    let watcher = Watching::start(&w, "");
    watcher.in_step("a");
    w.distfile("t -> b").sh("put t/3.conf; put t/other");
    watcher.until_tree("a/t", "1.conf=x 2.conf=x 3.conf=x").in_step("a");
    w.sh("put t/3.conf new; rm t/1.conf");
    watcher.until_tree("a/t", "1.conf=x 2.conf=x 3.conf=new").rests().in_step("a");
    assert!(!w.has("b/t"));
}

#[test]
fn followed_links_and_a_switched_root_are_watched() {
    let w = World::new(
        "put v1/f one; put v2/f two2; put far/g; put file; ln -s ../far ../file v2; ln -s v1 now",
    );
    w.distfile("now -> a install -ofollow t ;");
    let watcher = Watching::start(&w, "");
    watcher.until_tree("a/t", "f=one");
    w.sh("ln -s v2 next; mv -T next now");
    watcher.until_tree("a/t", "f=two2 far/ far/g=x file=x").in_step("a");
    w.sh("put far/g new; put file new");
    watcher.until_tree("a/t", "f=two2 far/ far/g=new file=new");
}

#[test]
fn a_changed_gitignore_takes_effect() {
    let w = World::new("put t/.gitignore build; put t/build/out");
    let watcher = Watching::start(&w, "-ogitignore -c t a");
    watcher.until_tree("a/t", ".gitignore=build").in_step("a");
    w.sh("put t/.gitignore nothing");
    watcher.until_same("t", "a/t");
    w.sh("put t/build/more");
    watcher.until_same("t", "a/t");
}

#[test]
fn a_failed_canary_holds_back_every_later_burst() {
    let w = World::new("put t/f good");
    w.distfile("t -> ( a b c ) cmdspecial \"grep -q good t/f\" ;");
    let watcher = Watching::start(&w, "--waves 1");
    watcher.in_step("a b c");
    w.sh("put t/f bad");
    watcher.until_state("a", "an update failed").until_state("b c", "waiting for other hosts");
    w.sh("put t/g");
    watcher.until_tree("a/t", "f=bad g=x").until_state("b c", "waiting for other hosts");
    assert_eq!([w.tree("b/t"), w.tree("c/t")], ["f=good", "f=good"]);
    w.sh("down c");
    watcher.kill_server("c");
    watcher.until_state("c", "away");
    w.sh("put t/f 'good again'");
    watcher.until_same("t", "b/t").in_step("a b");
    w.sh("up c");
    watcher.until_same("t", "c/t").in_step("a b c");
}

#[test]
fn an_atomic_rule_waits_for_all_its_hosts_and_the_others_do_not() {
    let w = World::new("put t/f good; put u/f");
    w.distfile("t -> ( a b ) install -oatomic ; prespecial \"test ! -e ~/veto\" ;\nu -> ( a b )");
    let watcher = Watching::start(&w, "");
    watcher.in_step("a b");
    w.sh("touch b/veto; put t/f vetoed");
    watcher.until_state("a b", "an update failed");
    assert_eq!(w.tree("a/t"), "f=good");
    w.sh("rm b/veto; down b");
    watcher.kill_server("b");
    watcher.until_state("b", "away");
    w.sh("put t/g; put u/g");
    watcher.until_same("u", "a/u");
    assert_eq!(w.tree("a/t"), "f=good");
    w.sh("up b");
    watcher.until_same("t", "a/t").until_same("t", "b/t").in_step("a b");
}

#[test]
fn an_atomic_rule_does_not_fail_because_one_host_needs_more_than_the_burst() {
    let w = World::new("put t/d/f; put t/d/g");
    w.distfile("t -> ( a b ) install -oatomic,journal ; cmdspecial \"echo ran >> ~/log\" ;");
    let watcher = Watching::start(&w, "");
    watcher.in_step("a b");
    w.sh("rm -r b/t/d a/log b/log; put t/d/f new");
    watcher.until_same("t", "a/t").until_same("t", "b/t").in_step("a b");
    assert_eq!(watcher.stop(), "");
    assert_eq!(w.sh("cat a/log b/log"), "ran ran");
}

#[test]
fn an_atomic_rule_keeps_its_place_behind_a_rule_that_needs_more_than_the_burst() {
    let w = World::new("put t/f; ln t/f t/twin; put u/f; put v/f");
    w.distfile("t -> b\nu -> ( a b ) install -oatomic ;\nv -> a cmdspecial \"cat u/f >> seen\" ;");
    let watcher = Watching::start(&w, "");
    watcher.in_step("a b");
    w.sh("for d in t u v; do echo new > $d/f; done");
    watcher.until_same("t", "b/t").until_same("v", "a/v").in_step("a b");
    assert_eq!(watcher.stop(), "");
    assert_eq!(w.sh("cat a/seen"), "x new");
}

#[test]
fn sighup_reads_the_distfile_again_and_keeps_the_rules_if_it_is_wrong() {
    let w = World::new("put t/f; put u/f");
    w.distfile("t -> ( a c )");
    let watcher = Watching::start(&w, "");
    watcher.in_step("a c");
    w.distfile("u -> ( a b");
    watcher.signal(Signal::HUP).until_complaint("the rules stay as they were");
    w.sh("put t/g");
    watcher.until_same("t", "a/t");
    w.distfile("u -> ( a b )");
    watcher.signal(Signal::HUP).until_same("u", "b/u").in_step("a b");
    w.sh("put t/h; put u/h");
    watcher.until_same("u", "a/u").rests();
    assert!(!w.has("a/t/h") && !w.has("c/t/h"));
    assert_eq!(w.logins().len(), 3);
}

#[test]
fn sigterm_finishes_the_burst() {
    let w = World::new("put t/f");
    w.distfile("t -> a cmdspecial \"sleep 0.3; echo ran >> log\" ;");
    let watcher = Watching::start(&w, "");
    watcher.in_step("a");
    w.sh("put t/g; put t/h");
    assert_eq!(watcher.stop(), "");
    assert_eq!((w.tree("a/t"), w.sh("cat a/log")), ("f=x g=x h=x".into(), "ran ran".into()));
    w.await_servers();
}

#[test]
fn systemd_hears_when_the_first_run_is_over() {
    let w = World::new("put t/f; down b");
    let socket = std::os::unix::net::UnixDatagram::bind(w.top.join("notify")).unwrap();
    socket.set_read_timeout(Some(std::time::Duration::from_secs(40))).unwrap();
    w.distfile("t -> ( a b )");
    let watcher = Watching::by(&w, "env NOTIFY_SOCKET=$TOP/notify rdist --watch");
    let (mut buffer, mut heard) = ([0; 200], String::new());
    while !heard.contains("READY=1") {
        let length = socket.recv(&mut buffer).unwrap();
        heard += str::from_utf8(&buffer[..length]).unwrap();
    }
    assert_eq!(w.tree("a/t"), "f=x");
    assert!(heard.contains("STATUS=watching: 1 in step, 0 behind, 1 away"), "{heard}");
    watcher.stop();
    assert_eq!(w.sh("grep -v ': t' out | sort"), "a: in step b: away");
}

#[test]
fn what_cannot_be_watched_is_refused_by_name() {
    let w = World::new("put t/f");
    for (rule, name) in [
        ("t :: stamp", "time stamp"),
        ("t <- a install got ;", "gathering"),
        ("t -> a install -overify ;", "verify"),
    ] {
        w.distfile(rule).run("rdist --watch").fails_with(name);
    }
    w.distfile("t -> a");
    for flag in
        ["--undo", "--history", "--check", "--diff", "-v", "--fold", "--yes", "--max-failures=1"]
    {
        w.run(&format!("rdist --watch {flag}")).exits(1).complains("--watch");
    }
    w.run("rdist --rescan=1h").exits(1).complains("--watch");
    w.run("rdist --watch --rescan=soon").exits(1).complains("as in 90s");
    assert!(w.logins().is_empty());
    let watcher = Watching::start(&w, "");
    watcher.in_step("a");
    w.run("rdist --watch").fails_with("another rdist --watch is running");
}
