//! What users have in their ssh configurations, and hosts in their sshd's.

use crate::sshd::{BY_SSH, Sshd, configure, has_leftovers};
use crate::world::{Ran, World, is_alive, signal, until};
use rustix::process::Signal;

/// Makes the script `await`, which waits for a file of the world to exist.
const AWAIT: &str =
    r#"echo 'timeout 20 sh -c "until [ -e $TOP/$1 ]; do sleep 0.02; done"' > await"#;

/// How many lines of the sshd's log have this text.
fn logged(w: &World, text: &str) -> usize {
    w.read("ssh/log").lines().filter(|line| line.contains(text)).count()
}

/// Runs `script` while the user has a master connection to `a`, and no new login is accepted.
fn with_only_the_users_master(w: &World, script: &str) -> Ran {
    configure(w, "Host a\nControlPath $TOP/own\nHost *");
    let master = w.start("ssh -M -N a");
    until("the master is up", || w.has("own"));
    let ran = w.run(&format!(": > ssh/authorized; {script}"));
    // ssh can miss a SIGTERM that comes as a session ends.
    signal(master.id(), Signal::KILL);
    Ran::of("ssh", master);
    ran
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn a_busy_sshd_is_tried_again_whatever_ssh_says() {
    let w = World::new("put f");
    let sshd = Sshd::configured(&w, "$TOP/bin:/usr/bin:/bin", "MaxStartups 1");
    configure(&w, "LogLevel QUIET");
    w.sh(r#"sed -i 's|"$@"|& 2> /dev/null|; 1a case "$*" in *ControlMaster=yes*) echo $$ >> ssh/logins; esac' bin/ssh"#);
    let only_place = sshd.occupy();
    let client = w.start(&format!("{BY_SSH} rdist -c f a"));
    let has_ended = |pid: &str| !is_alive(pid.parse().unwrap());
    until("a login is turned away", || w.read("ssh/logins").lines().any(has_ended));
    drop(only_place);
    Ran::of("rdist", client).exits(0).says("f: installing");
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn a_denied_login_is_not_repeated_whatever_ssh_says() {
    let w = World::new("put f");
    let _sshd = Sshd::with_rdistd(&w);
    configure(&w, "LogLevel QUIET");
    w.run(&format!(": > ssh/authorized; {BY_SSH} rdist -c f a")).fails_with("Permission denied");
    w.run(&format!("sed -i 's|\"$@\"|& 2> /dev/null|' bin/ssh; {BY_SSH} rdist -c f a"))
        .fails_with("cannot log in")
        .never_says("busy");
    until("both are logged", || logged(&w, "authenticating user") >= 2);
    assert_eq!(logged(&w, "authenticating user"), 2);
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn global_host_keys_still_count() {
    for name in ["global", "with space"] {
        let w = World::new("put f");
        let _sshd = Sshd::with_rdistd(&w);
        configure(&w, &format!("GlobalKnownHostsFile /nonexistent \"$TOP/{name}\""));
        w.run(&format!("mv ssh/known '{name}'; {BY_SSH} rdist -c f a")).exits(0);
    }
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn the_first_host_to_finish_leaves_the_others_their_jump() {
    for (proxy, flags) in [
        ("ProxyJump c", ""),
        ("ProxyJump root@c,far", ""),
        ("ProxyJump behind", ""),
        ("ProxyCommand ssh -W '[%h]:%p' c", ""),
        ("ProxyJump c", "-P ssh"),
    ] {
        let w = World::new("put f");
        let _sshd = Sshd::with_rdistd(&w);
        // `b` logs in once `a` has, and is still at work when `a` has gone.
        configure(
            &w,
            &format!(
                "ControlMaster auto\nControlPath $TOP/tmp/%n
                 Match originalhost b exec \"sh $TOP/await a/f\"
                 Host a b\n{proxy}\nHost behind\nProxyJump c
                 Host far behind\nHostName 127.0.0.3\nHost *"
            ),
        );
        w.sh(AWAIT);
        // ssh starts its jump by its own name, which has to lead to the test's configuration.
        w.sh(r#"sed -i 's|exec /usr/bin/ssh|exec bash -c '\''exec -a $TOP/bin/ssh /usr/bin/ssh "$@"'\'' -|' bin/ssh"#);
        w.distfile(
            r#"f -> a special "sh $TOP/await b/f" ;
               f -> b special "sleep 1; touch done" ;"#,
        );
        w.run(&format!("{BY_SSH} rdist {flags} # {proxy}")).exits(0);
        assert!(w.has("b/done"), "{proxy}");
        until("every ssh has ended", || !has_leftovers(&w));
    }
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn a_jump_that_persists_is_still_shared() {
    let w = World::new("put f");
    let _sshd = Sshd::with_rdistd(&w);
    configure(
        &w,
        "Host a b\nProxyCommand ssh -W %h:%p c
         Host c\nControlMaster auto\nControlPath $TOP/jump\nControlPersist 20\nHost *",
    );
    w.run(&format!("{BY_SSH} rdist -M 1 -c f '{{a,b}}' && ssh -O exit c")).exits(0);
    assert_eq!(logged(&w, "Accepted publickey"), 3);
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn a_session_that_is_refused_is_asked_for_again() {
    let w = World::new("put f; mkdir tools");
    let _sshd = Sshd::configured(&w, "$TOP/tools:/usr/bin:/bin", "MaxSessions 1");
    // A classic server, which holds the only session until the next one has been refused.
    w.sh(&format!(
        "cat > tools/rdistd <<'END'\n#!/bin/sh\n{}
         timeout 20 sh -c 'until grep -q \"no more sessions\" $TOP/ssh/log; do sleep 0.02; done'\nEND
         chmod +x tools/rdistd",
        crate::classic::SERVER.replace("rdistd", "$TOP/bin/rdistd -S")
    ));
    w.run(&format!("{BY_SSH} rdist -ojournal -c f a"))
        .exits(0)
        .says("copying ours")
        .never_says("open failed");
    assert!(w.has("a/f") && logged(&w, "no more sessions") > 0);
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn a_host_that_allows_no_session_fails() {
    let w = World::new("put f");
    let _sshd = Sshd::configured(&w, "$TOP/bin:/usr/bin:/bin", "MaxSessions 0");
    w.run(&format!("{BY_SSH} rdist -t 20 -c f a")).fails_with("refuses a session");
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn settings_for_interactive_logins_do_not_get_in_the_way() {
    for setting in [
        "RemoteCommand echo hello",
        "RequestTTY force",
        "SessionType none",
        "StdinNull yes",
        "ForkAfterAuthentication yes",
    ] {
        let w = World::new("put f");
        let _sshd = Sshd::with_rdistd(&w);
        let script = format!(
            "set -e; cp ssh/key.pub ssh/authorized; sed -i '1i {setting}' ssh/config
             {BY_SSH} rdist -t 9 -c f b; rdist -t 9 -P ssh -c f c
             : > ssh/authorized; {BY_SSH} rdist -t 9 -c f a; rdist -t 9 -P ssh -c f a:g"
        );
        with_only_the_users_master(&w, &script).exits(0);
        assert!(["a/f", "a/g", "b/f", "c/f"].iter().all(|file| w.has(file)), "{setting}");
    }
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn the_users_master_serves_a_bootstrap_and_stays_open() {
    let w = World::new("put f");
    let _sshd = Sshd::configured(&w, "/usr/bin:/bin", "MaxSessions 1");
    let script =
        format!("sed -i '1i LogLevel QUIET' ssh/config; {BY_SSH} rdist -c f a && ssh -O check a");
    with_only_the_users_master(&w, &script).exits(0).says("f: installing");
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn ssh_as_a_remote_shell_warns_where_it_overrides_the_user() {
    let w = World::new("put f");
    let _sshd = Sshd::with_rdistd(&w);
    configure(&w, "Host a\nUser nobody\nHost *");
    w.run("rdist -P ssh -c f a").exits(0).says("Warning: logging in as root").says("nobody@a");
    assert_eq!(w.sh("stat -c %U a/f"), "root");
    w.run("rdist -P ssh -c f '{root@a,b}'").exits(0).never_says("Warning");
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn ssh_as_a_remote_shell_shares_no_master_that_ends_with_it() {
    let w = World::new(&format!("put f; {AWAIT}"));
    let _sshd = Sshd::with_rdistd(&w);
    // `again` is another name for `a`. It logs in after `a`, and is at work when that has gone.
    configure(
        &w,
        "ControlMaster auto\nControlPath $TOP/tmp/%h
         Match originalhost again exec \"sh $TOP/await a/f\"\nHostName 127.0.0.1\nHost *",
    );
    w.distfile(
        r#"f -> a special "sh $TOP/await a/g" ;
           f -> again install g ; special "sh $TOP/await mail" ;
           f -> a install h ; notify me ;"#,
    );
    w.run("rdist -P ssh").exits(0);
    assert_eq!(logged(&w, "Accepted publickey"), 2);
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn a_denied_login_is_not_repeated_where_no_access_time_is_kept() {
    let w = World::new("put f");
    w.mount("tmp", "noatime");
    let _sshd = Sshd::configured(&w, "$TOP/bin:/usr/bin:/bin", "MaxAuthTries 1");
    configure(&w, "LogLevel QUIET");
    w.run(&format!(": > ssh/authorized; {BY_SSH} rdist -c f a"))
        .fails_with("cannot log in")
        .never_says("busy");
    assert_eq!(logged(&w, "maximum authentication attempts"), 1);
}

#[test]
#[ignore = "needs root and sshd: tests/run"]
fn ssh_is_given_an_address_without_its_brackets() {
    let w = World::new("put f");
    let _sshd = Sshd::with_rdistd(&w);
    // The machine itself need not have IPv6.
    configure(&w, "Host ::1\nHostName 127.0.0.1\nHost *");
    w.sh(&format!("{BY_SSH} rdist -c f '[::1]'; rdist -P ssh -c f 'root@[::1]:g'"));
    assert!(w.has("a/f") && w.has("a/g"));
}
