//! The answers of `ssh -G` are kept between runs, and never lead to the wrong host.

use crate::sshd::{BY_SSH, Sshd, configure};
use crate::world::{Ran, World, signal, until};
use rustix::process::Signal;
use std::process::Child;

/// A file for `web`, which is host `a` at first, and for three hosts more. The `ssh` in the path
/// only adds `-F`.
struct Fleet {
    w: World,
    master: Option<Child>,
    _sshd: Sshd,
}

impl Fleet {
    /// `setup` runs before a master connection to `web` is opened.
    fn new(setup: &str) -> Self {
        let w = World::new("put f one; mkdir conf.d");
        let _sshd = Sshd::with_rdistd(&w);
        configure(
            &w,
            "Include $TOP/conf.d/*\nControlPath $TOP/master-%h
             Host web\nHostName 127.0.0.1\nHost x y z\nHostName 127.0.0.3\nHost *",
        );
        w.sh(&format!("sed -i /pids/d bin/ssh; {setup}"));
        w.distfile("f -> x install x ; f -> y install y ; f -> z install z ; f -> web install f ;");
        let master = Some(w.start("ssh -M -N web"));
        until("the master is up", || w.has("master-127.0.0.1"));
        Self { w, master, _sshd }
    }

    /// Runs the distfile, and returns how often ssh was asked for its configuration.
    fn push(&self, variables: &str) -> usize {
        let traced = "strace -f -b execve -o trace -e trace=execve";
        self.w.sh(&format!("{BY_SSH} {variables} {traced} rdist"));
        self.w.read("trace").lines().filter(|line| line.contains("\"-G\"")).count()
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        if let Some(master) = self.master.take() {
            signal(master.id(), Signal::KILL);
            Ran::of("ssh", master);
        }
    }
}

#[test]
#[ignore = "needs root, sshd and strace: tests/run"]
fn a_later_run_does_not_ask_about_each_host_and_still_finds_the_master() {
    let fleet = Fleet::new("");
    let w = &fleet.w;
    assert!(fleet.push("") > 4);
    w.sh("put f second");
    // A slow machine may have to take the fingerprint again.
    assert!(fleet.push("") < 4);
    assert_eq!([w.read("a/f"), w.read("c/z")], ["second", "second"]);
    w.run(&format!("put f the-third; : > ssh/authorized; {BY_SSH} rdist"))
        .exits(1)
        .complains("Permission denied");
    assert_eq!([w.read("a/f"), w.read("c/z")], ["the-third", "second"]);
}

#[test]
#[ignore = "needs root, sshd and strace: tests/run"]
fn a_name_that_comes_to_mean_another_host_is_followed_while_the_old_master_is_open() {
    let moved = "printf 'Host web\\nHostName 127.0.0.2\\n'";
    let by_command = "echo \"Match originalhost web exec \\\"test -e $TOP/moved\\\"\" > conf.d/m
                      echo HostName 127.0.0.2 >> conf.d/m";
    let by_script = r#"sed -i '1a case "$*" in *" web") [ -e $TOP/moved ] && set -- -o HostName=127.0.0.2 "$@";; esac' bin/ssh"#;
    let by_variable = "echo 'ControlPath ${TOP}/master-%h${STAGE}' > conf.d/v";
    for (setup, change) in [
        // The size, the time and the inode all stay.
        (
            "",
            "cp -p ssh/config old; sed s/127.0.0.1/127.0.0.2/ old > ssh/config; touch -r old ssh/config",
        ),
        ("", &format!("{moved} > conf.d/new")),
        (
            &format!("{moved} > conf.d/m; sed -i s/web/other/ conf.d/m"),
            "sed -i s/other/web/ conf.d/m",
        ),
        (
            "",
            &format!(
                "{moved} | cat - ssh/config > ssh/config2; sed -i '2a Host *' ssh/config2; sed -i s/config/config2/ bin/ssh"
            ),
        ),
        (by_command, "touch moved"),
        (by_script, "touch moved"),
    ] {
        let fleet = Fleet::new(setup);
        fleet.push("");
        fleet.w.sh(&format!("put f second; {change}"));
        fleet.push("");
        assert_eq!([fleet.w.read("a/f"), fleet.w.read("b/f")], ["one", "second"], "{change}");
    }
    let fleet = Fleet::new("");
    fleet.w.sh(by_variable);
    assert!(fleet.push("STAGE=1") > 4 && fleet.push("STAGE=2") > 4);
    assert!(!fleet.w.has("state/here/rdist/ssh"));
}

#[test]
#[ignore = "needs root, sshd and strace: tests/run"]
fn an_edit_that_is_taken_back_during_a_run_leaves_no_wrong_answer() {
    for (edit, undo) in [
        ("cp to-a conf.d/00", "rm conf.d/00"),
        ("ln -sfn ../to-a conf.d/web", "ln -sfn ../to-b conf.d/web"),
    ] {
        let fleet = Fleet::new("");
        let w = &fleet.w;
        w.sh("to() { printf 'Host web\\nHostName 127.0.0.%s\\n' $1; }
              to 1 > to-a; to 2 > to-b; ln -s ../to-b conf.d/web");
        let others = "f -> y install y ; f -> z install z ;";
        w.distfile(&format!(
            r#"f -> x install x ; cmdspecial "cd $TOP; {edit}" ; {others}
               f -> web install f ; cmdspecial "cd $TOP; {undo}" ;"#
        ));
        w.sh(&format!("{BY_SSH} rdist -M1; put f second"));
        w.distfile(&format!("f -> x install x ; {others} f -> web install f ;"));
        fleet.push("");
        assert_eq!([w.read("a/f"), w.read("b/f")], ["one", "second"], "{edit}");
    }
}

#[test]
#[ignore = "needs root, sshd and strace: tests/run"]
fn what_a_match_command_leaves_running_is_not_waited_for() {
    let fleet = Fleet::new("");
    fleet.w.sh(r#"echo 'timeout 60 sh -c "until [ -e go ]; do sleep 0.1; done" > /dev/null || touch late &' > tunnel
                  echo 'Match originalhost x,y,z,web exec "sh tunnel"' > conf.d/m"#);
    fleet.w.sh(&format!("{BY_SSH} rdist; test ! -e late; touch go; sleep 0.3"));
    assert_eq!(fleet.w.read("a/f"), "one");
}

#[test]
#[ignore = "needs root, sshd and strace: tests/run"]
fn a_kept_answer_has_the_users_own_log_level() {
    let fleet = Fleet::new("echo LogLevel QUIET > conf.d/level");
    fleet.push("");
    let ran = fleet.w.run(&format!(": > ssh/authorized; {BY_SSH} rdist"));
    ran.exits(1).complains("Permission denied");
}

#[test]
#[ignore = "needs root, sshd and strace: tests/run"]
fn answers_that_are_damaged_or_open_to_others_are_asked_for_again() {
    let fleet = Fleet::new("");
    fleet.push("");
    for harm in [
        "truncate -s 900 *",
        "chmod 666 *",
        "chown nobody *",
        "set -- *; mv $1 t; mv $2 $1; mv $3 $2; mv $4 $3; mv t $4",
    ] {
        fleet.w.sh(&format!("cd state/here/rdist/ssh; {harm}"));
        assert!(fleet.push("") > 4, "{harm}");
        assert!(fleet.push("") < 4, "{harm}");
    }
    fleet.w.sh("chown nobody state/here");
    assert_eq!(fleet.push(""), 4);
    fleet.w.sh("rm -r state/here; touch state/here; put f second");
    fleet.push("");
    assert_eq!(fleet.w.read("a/f"), "second");
}
