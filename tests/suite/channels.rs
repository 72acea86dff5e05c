//! Further ssh channels on a long link, and the user's own master connection.

use crate::sshd::{BY_SSH, Sshd, has_leftovers};
use crate::watcher::Watching;
use crate::world::{Ran, World, signal, until};
use rustix::process::Signal;
use std::time::Duration;

/// Each session's server is behind tees, which write `in.PID` and `out.PID`.
const TAPPED: &str = "-p 'sh $TOP/tap'";
const TAP: &str = r#"echo 'tee $TOP/in.$$ | rdistd "$@" | tee $TOP/out.$$' > tap"#;

fn far(script: &str, setting: &str) -> (World, Sshd) {
    let w = World::new(&format!("{TAP}; mkdir t; {script}"));
    let sshd = Sshd::configured(&w, "$TOP/bin:/usr/bin:/bin", setting);
    sshd.move_away(&w, Duration::from_millis(150));
    (w, sshd)
}

/// How many sessions have carried more than 100 KiB in this direction.
fn busy_sessions(w: &World, direction: &str) -> usize {
    w.sh(&format!("find . -maxdepth 1 -name '{direction}.*' -size +100k | wc -l")).parse().unwrap()
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn one_large_file_or_many_small_ones_take_several_channels() {
    for script in ["noise 40M > t/big", "noise 40M | split -b 40k -a 4 - t/"] {
        let (w, _sshd) = far(script, "");
        let ran = w.run(&format!("{BY_SSH} rdist {TAPPED} -q -c t a")).exits(0);
        assert_eq!(ran.err, "");
        w.sh("diff -r t a/t");
        assert!(busy_sessions(&w, "in") > 2);
        until("ssh has ended", || !has_leftovers(&w));
    }
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn what_comes_from_the_host_takes_them_too() {
    let (w, _sshd) = far("mkdir a/t; noise 40M > a/t/big", "");
    w.sh(&format!("{BY_SSH} rdist {TAPPED} -otwoway -c t a; diff -r t a/t"));
    assert!(busy_sessions(&w, "out") > 2);
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn a_server_that_dies_while_it_sends_on_them_is_missed_at_once() {
    let (w, _sshd) = far("mkdir a/src; noise 200M > a/src/big", "");
    w.sh("echo 'echo $$ >> $TOP/servers; exec rdistd \"$@\"' > noting");
    w.distfile("src <- a install got ;");
    let client = w.start(&format!("env {BY_SSH} rdist -t 40 -p \"sh $TOP/noting\""));
    until("it is under way", || !w.sh("find . -name '.rdist.*' -size +30M || :").is_empty());
    assert!(w.read("servers").lines().count() > 2);
    w.sh("kill -9 $(head -n 1 servers)");
    Ran::of("rdist", client).fails_with("the connection was lost");
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn refused_sessions_are_done_without() {
    let (w, _sshd) = far("noise 24M > t/big", "MaxSessions 2");
    assert_eq!(w.run(&format!("{BY_SSH} rdist {TAPPED} -c t a")).exits(0).err, "");
    w.sh("diff -r t a/t");
    assert_eq!(w.sh("ls in.* | wc -l"), "2");
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn a_forced_command_that_runs_once_still_confines() {
    let forced = "ForceCommand flock -n $TOP/lock rdistd -S --root $HOME/t";
    let (w, _sshd) = far("noise 16M > t/big; mkdir a/t", forced);
    w.distfile(
        "t/big -> a install $TOP/a/t/big ; t/big -> a install $TOP/b/big ;"
            .replace("$TOP", w.top.to_str().unwrap())
            .as_str(),
    );
    w.run(&format!("{BY_SSH} rdist")).fails_with("--root");
    w.sh("diff -r t a/t; [ ! -e b/big ]");
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn a_limit_below_one_windows_worth_opens_none() {
    let (w, _sshd) = far("noise 6M > t/big", "");
    w.sh(&format!("{BY_SSH} rdist {TAPPED} --bwlimit 6M -c t a; diff -r t a/t"));
    assert_eq!(w.sh("ls in.* | wc -l"), "1");
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn a_wrapper_sees_success_only_once() {
    let (w, _sshd) = far("noise 40M > t/big", "");
    w.sh("echo 'rdistd \"$@\"; echo $? >> $TOP/statuses' > wrapper");
    w.sh(&format!("{BY_SSH} rdist -p 'sh $TOP/wrapper' -c t a"));
    let count = |status| w.read("statuses").lines().filter(|line| *line == status).count();
    until("all have ended", || w.read("statuses").lines().count() == 8);
    assert!(count("0") == 1 && count("3") > 0, "{}", w.read("statuses"));
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn an_idle_watcher_closes_them_and_opens_others_for_the_next_large_change() {
    let (w, _sshd) = far("noise 40M > t/big", "");
    w.sh("echo 'touch $TOP/open.$$; sh $TOP/tap \"$@\"; rm $TOP/open.$$' > counting");
    w.sh("sed -i 's/tee [^ ]* | rdistd/rdistd/' tap; mkdir a/t");
    w.distfile("t <-> a");
    let watcher =
        Watching::by(&w, &format!("env {BY_SSH} rdist --watch --json -p \"sh $TOP/counting\""));
    let has_one_session = || w.sh("ls open.* | wc -l") == "1";
    watcher.in_step("a").until("the others have ended", has_one_session);
    assert_eq!(w.sh("ls out.* | wc -l"), "8");
    w.sh("noise 40M > new; mv new a/t/theirs");
    watcher.until_same("t", "a/t").in_step("a").until("these have ended too", has_one_session);
    assert!(busy_sessions(&w, "out") > 2);
    assert_eq!(watcher.stop(), "");
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn the_interrupt_key_lets_a_watcher_finish_its_burst() {
    let shared = "ControlMaster auto\nControlPersist 1\nControlPath $TOP/own";
    for (shell, settings) in [("", "# none"), ("-P ssh", "# none"), ("-P ssh", shared)] {
        let (w, _sshd) = far("", "");
        w.sh(&format!("echo \"{settings}\" | cat - ssh/config > new; mv new ssh/config"));
        w.distfile("t -> a");
        let watcher = Watching::by(&w, &format!("env {BY_SSH} rdist --watch --json {shell}"));
        watcher.in_step("a");
        w.sh("put t/last");
        assert_eq!(watcher.interrupt(), "");
        assert!(w.has("a/t/last"));
    }
}

#[test]
fn a_watcher_that_is_interrupted_during_a_login_leaves_no_proxy_behind() {
    let w = World::new("put t/f; put shell '#!/bin/sh\nsleep 600 & echo $! > $TOP/proxy; wait'");
    w.sh("chmod +x shell");
    let watcher = Watching::by(&w, "rdist --watch -P ./shell -c t a");
    watcher.until("the proxy has started", || w.has("proxy") && !w.read("proxy").is_empty());
    watcher.interrupt();
    until("it has ended", || !w.sh("ps -o stat= -p $(cat proxy) || :").starts_with(['S', 'R']));
}

#[test]
fn a_ticket_for_no_server_is_an_error_and_nothing_is_served() {
    let ran = World::new("").run(&format!("echo V6 join={} | rdistd -S", "ab".repeat(32))).exits(1);
    assert_eq!(ran.out, "V\n");
}

fn logins(w: &World) -> usize {
    w.read("ssh/log").matches("Accepted publickey").count()
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn an_open_master_spares_the_login_unless_it_is_another_users_or_does_not_answer() {
    let w = World::new("put f; put g; chmod 777 a; mkdir programs; cp bin/rdistd programs/");
    let _sshd = Sshd::start(&w, "$TOP/programs:/usr/bin:/bin", "");
    w.sh("sed -i \"1i ControlPath $TOP/own-%n\" ssh/config");
    let master = w.start("ssh -M -N a");
    until("the master is up", || w.has("own-a"));
    w.sh(&format!("{BY_SSH} rdist -c f a; {BY_SSH} rdist -c f root@a; ssh -O check a"));
    assert_eq!(logins(&w), 1);

    w.sh(&format!("{BY_SSH} rdist -c g nobody@a"));
    assert_eq!((logins(&w), w.sh("stat -c %U a/f a/g")), (2, "root nobody".into()));

    signal(master.id(), Signal::STOP);
    let stopped = w.run(&format!("rm a/f; {BY_SSH} rdist -t 3 -c f a"));
    signal(master.id(), Signal::KILL);
    Ran::of("ssh", master);
    stopped.exits(0).says("f: installing");
    // Its socket is still there.
    w.run(&format!("rm a/f; {BY_SSH} rdist -c f a")).exits(0).says("f: installing");
    assert_eq!(logins(&w), 4);
}
