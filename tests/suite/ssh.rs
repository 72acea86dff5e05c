//! The default transport, through a real sshd.

use crate::sshd::{BY_SSH, Sshd, has_leftovers};
use crate::surroundings::a_run_outlives_a_hang_up;
use crate::world::{Owners, Ran, World, assert_facts, signal, until};
use rustix::process::Signal;

fn usr_include_reaches_three_hosts(w: &World, owners: Owners) {
    let _sshd = Sshd::with_rdistd(w);
    let push = format!("{BY_SSH} rdist -i -c /usr/include '{{a,b,c}}:include'");
    w.run(&format!("{push} > /dev/null")).exits(0);
    assert!(!has_leftovers(w));
    let source = w.facts("/usr/include", owners);
    for host in ["a/include", "b/include", "c/include"] {
        assert_facts(&source, &w.facts(host, owners));
    }
    w.run(&push).did_nothing();
    assert!(!has_leftovers(w));
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn usr_include_as_root() {
    usr_include_reaches_three_hosts(&World::new(""), Owners::Count);
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn usr_include_as_an_ordinary_user() {
    usr_include_reaches_three_hosts(&World::unprivileged(""), Owners::Ignored);
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn host_keys_are_checked_as_strictly_as_the_user_has_it() {
    let w = World::new("put f");
    let _sshd = Sshd::with_rdistd(&w);
    w.run(&format!(": > ssh/known; {BY_SSH} rdist -c f a"))
        .fails_with("a: cannot log in: Host key verification failed");
    assert!(w.read("ssh/known").is_empty() && !w.has("a/f") && !has_leftovers(&w));
    w.run(&format!(
        "sed -i '1i StrictHostKeyChecking accept-new' ssh/config; {BY_SSH} rdist -c f a"
    ))
    .exits(0);
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn a_closed_port_stops_no_other_host_and_logins_are_honoured() {
    let w = World::new("put f; chown nobody b");
    let _sshd = Sshd::start(&w, "$TOP/programs:/usr/bin:/bin", "");
    w.run(&format!(
        "mkdir programs; cp bin/rdistd programs/; {BY_SSH} rdist -c f '{{a,closed,nobody@b}}'"
    ))
    .exits(1)
    .complains("closed: cannot log in: ssh: connect to host");
    assert_eq!(w.sh("stat -c %U a/f b/f"), "root nobody");
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn ssh_works_as_a_remote_shell_and_with_a_long_temporary_directory() {
    let w = World::new("put f");
    let _sshd = Sshd::with_rdistd(&w);
    w.run("rdist -P ssh -c f a").exits(0);
    w.run(&format!("d=$TOP/$(printf %0120d 0); mkdir $d; TMPDIR=$d {BY_SSH} rdist -c f b"))
        .exits(0);
    assert!(w.has("a/f") && w.has("b/f") && !has_leftovers(&w));
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn neither_an_interruption_nor_a_kill_leaves_anything_behind() {
    for how in [Signal::INT, Signal::KILL] {
        let w = World::new("noise 9000000 > f");
        let _sshd = Sshd::with_rdistd(&w);
        let client = w.start(&format!("{BY_SSH} rdist --bwlimit 1M -c f '{{a,b}}'"));
        until("both hosts stage", || w.litter().len() == 2);
        signal(client.id(), how);
        Ran::of("rdist", client);
        assert!(how == Signal::KILL || !has_leftovers(&w));
        until("all is cleared", || w.litter().is_empty() && !has_leftovers(&w));
    }
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn two_way_runs_over_ssh() {
    let w = World::new("put t/mine; put a/t/theirs; put b/t/third");
    let _sshd = Sshd::with_rdistd(&w);
    w.run(&format!("{BY_SSH} rdist -otwoway -c t '{{a,b}}'")).exits(0);
    w.run(&format!("rm a/t/mine; put b/t/theirs edited; {BY_SSH} rdist -otwoway -c t '{{a,b}}'"))
        .exits(0);
    assert_eq!(["t", "a/t", "b/t"].map(|side| w.tree(side)), ["theirs=edited third=x"; 3]);
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn bootstrap_over_ssh() {
    let w = World::new("put f");
    let _sshd = Sshd::start(&w, "/usr/bin:/bin", "");
    w.run(&format!("{BY_SSH} rdist -c f a")).exits(0).says("copying ours").says("a: f: installing");
    w.run(&format!("{BY_SSH} rdist -c f a")).did_nothing();
    assert!(!has_leftovers(&w));
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn a_forced_command_confines_the_key() {
    let w = World::new("put f; mkdir a/in");
    let _sshd = Sshd::start(
        &w,
        "/usr/bin:/bin",
        r#"restrict,command=\"$TOP/bin/rdistd -S --root $TOP/a/in --no-commands\""#,
    );
    w.run(&format!("{BY_SSH} rdist -c f a:in/f")).exits(0);
    w.run(&format!("{BY_SSH} rdist -p $TOP/bin/rdistd -c f a:out")).fails_with("confined");
    w.distfile("f -> a install in/g ; special \"touch ~/ran\" ;")
        .run(&format!("{BY_SSH} rdist"))
        .fails_with("runs no commands");
    assert_eq!(w.tree("a"), "in/ in/f=x");
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn a_host_lost_before_the_commit_point_changes_none_and_one_lost_after_it_is_named() {
    let w = World::new(
        "put t/1 new; put t/2 new; for h in a b c; do put $h/t/1 old 5; put $h/t/2 old 5; done",
    );
    let _sshd = Sshd::with_rdistd(&w);
    let trees = || ["a/t", "b/t", "c/t"].map(|host| w.sh(&format!("cat {host}/*")));
    // `lose` kills the server of b: while b itself vets, or while c does and b has voted.
    let lose =
        "echo $PPID > ~/pid; if [ -e ~/lose ]; then kill -9 $(cat $TOP/b/pid); rm ~/lose; fi";
    w.distfile(&format!("t -> ( a b c ) install -oatomic ; prespecial t/2 \"{lose}\" ; cmdspecial \"echo >> ~/reloads\" ;"));
    let rdist = format!("{BY_SSH} rdist -M 1");
    w.run(&format!("touch b/lose; {rdist}"))
        .exits(1)
        .complains("a: left unchanged")
        .complains("c: left unchanged");
    assert_eq!(trees(), ["old old"; 3]);
    w.run(&format!("touch c/lose; {rdist}"))
        .exits(1)
        .complains("b: lost after the commit point")
        .complains("a: left unchanged");
    assert_eq!(trees(), ["old old"; 3]);
    w.run(&rdist).exits(0);
    assert_eq!(
        (trees(), w.sh("cat ?/reloads | wc -l"), w.litter()),
        (["new new"; 3].map(String::from), "3".into(), vec![])
    );
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn an_sshd_that_turns_logins_away_is_tried_again() {
    let w = World::new("put f");
    let _sshd = Sshd::with_rdistd(&w);
    // The first try ends before the greeting, as one does beyond MaxStartups.
    w.sh(r#"echo 'mkdir tried 2> /dev/null && exec sleep 0.1; exec ssh -W $1 c' > proxy
        printf 'Host a\nProxyCommand sh proxy %%h:%%p\n' >> ssh/config"#);
    w.run(&format!("{BY_SSH} rdist -c f a")).exits(0);
    assert!(w.has("tried") && w.has("a/f"));
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn a_proxy_ends_with_a_login_that_times_out() {
    let w = World::new("put f; echo 'echo $$ >> ssh/pids; exec sleep 100' > proxy");
    let _sshd = Sshd::with_rdistd(&w);
    w.sh("sed -i '1i ProxyCommand sh proxy' ssh/config");
    for prefix in ["", "nohup"] {
        w.run(&format!("{prefix} {BY_SSH} rdist -t 1 -c f a")).fails_with("timed out");
        until("the proxy has ended", || !has_leftovers(&w));
    }
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn ssh_outlives_a_hang_up_under_nohup() {
    for flags in ["", "-P ssh"] {
        let w = World::new("put f; put g");
        let _sshd = Sshd::with_rdistd(&w);
        a_run_outlives_a_hang_up(&w, &format!("{BY_SSH} rdist {flags}"));
    }
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn a_master_that_forks_is_ended_all_the_same() {
    let w = World::new("put f");
    let _sshd = Sshd::with_rdistd(&w);
    w.sh(&format!("sed -i '1i ForkAfterAuthentication yes' ssh/config; {BY_SSH} rdist -c f a"));
    until("the master has ended", || {
        w.run("cat /proc/*/cmdline | grep -qa \"$TOP/tmp/rdist[.]\"").status == Some(1)
    });
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn the_users_own_master_serves_where_a_new_login_is_denied() {
    let w = World::new("put f");
    let _sshd = Sshd::with_rdistd(&w);
    w.sh("sed -i \"1i ControlPath $TOP/own\" ssh/config");
    let master = w.start("ssh -M -N a");
    until("the master is up", || w.has("own"));
    let ran = w.run(&format!(": > ssh/authorized; {BY_SSH} rdist -c f a"));
    signal(master.id(), Signal::KILL);
    Ran::of("ssh", master);
    ran.exits(0).says("f: installing");
}
