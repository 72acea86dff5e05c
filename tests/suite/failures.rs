//! Hosts, disks and sources that fail. Each gives a clear message, and loses nothing.

use crate::world::{Ran, World, until};

#[test]
fn an_unreachable_host_stops_no_other() {
    let w = World::new("put f; rmdir b");
    w.run("rdist -c f '{a,b,c}'").fails_with("b: cannot reach the host: b: no route to host");
    assert!(w.has("a/f") && w.has("c/f"));
}

#[test]
fn a_stalled_host_holds_up_no_other() {
    let w = World::new(
        "put f; echo '[ $PWD != $TOP/a ] || until [ -e ../b/f -a -e ../c/f ]; do sleep 0.02; done; exec rdistd -S' > slow",
    );
    w.run("rdist -t 60 -M 2 -p 'sh ../slow' -c f '{a,b,c}'").exits(0);
}

#[test]
fn a_missing_server_is_named_with_the_mend() {
    let w = World::new("put f");
    w.run("rdist -p /no/rdistd -c f a").fails_with("install rdistd there, or name it with -p");
}

#[test]
fn a_refused_permission_leaves_the_old_file() {
    let w = World::unprivileged("put f new; put a/d/f old 5; put t/1; put t/d/2; chmod 555 a/d");
    w.run("rdist -c f '{a,b}:d/f'").fails_with("a: d/f: cannot update: Permission denied");
    w.run("rdist -c t a:d/t").fails_with("a: d/t: cannot update: Permission denied");
    assert_eq!((w.tree("a/d"), w.tree("b/d")), ("f=old".into(), "f=new".into()));
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_full_disk_leaves_the_old_file() {
    let w = World::new("mkdir t; noise 3000000 > t/big; put t/small");
    w.mount("a/t", "size=1m");
    w.run("put a/t/big old; rdist -c t '{a,b}'")
        .fails_with("a: t/big: cannot update: No space left on device");
    assert_eq!(w.tree("a/t"), "big=old small=x");
    w.assert_same("t", "b/t");
}

#[test]
fn nothing_is_removed_because_it_could_not_be_read() {
    let w = World::unprivileged(
        "put t/closed/f; put t/blind/f; put t/file; cp -a t a/; put a/t/theirs/f; put t/file new; chmod 0 t/closed t/file a/t/theirs; chmod 444 t/blind",
    );
    let ran = w.run("rdist -R -c t a").exits(1);
    for name in ["t/closed", "t/blind/f", "t/file", "t/theirs"] {
        assert!(
            ran.err.lines().any(|line| line.starts_with(&format!("a: {name}: "))
                && line.ends_with("Permission denied")),
            "{ran}"
        );
    }
    w.run("rdist -R -c gone a:t").fails_with("gone: No such file or directory");
    w.sh("chmod 755 a/t/theirs a/t/closed a/t/blind");
    assert_eq!(w.tree("a/t"), "blind/ blind/f=x closed/ closed/f=x file=x theirs/ theirs/f=x");
}

/// Starts a slow push of `t`, and returns once the host has staged part of a file.
fn under_way(w: &World) -> std::process::Child {
    let child = w.start("rdist --bwlimit 1M -onodelta -c t a");
    until("a file is staged", || {
        w.paths("a").iter().any(|(name, path)| {
            name.contains(".rdist.")
                && path.metadata().is_ok_and(|meta| meta.is_file() && meta.len() > 0)
        })
    });
    child
}

#[test]
fn a_source_that_changes_or_vanishes_is_an_error_for_that_file() {
    let w = World::new(
        "mkdir t; noise 2000000 > t/1; put t/2; put t/3; put a/t/1 old; put a/t/2 old 5",
    );
    let child = under_way(&w);
    w.sh("echo x | dd of=t/1 conv=notrunc status=none; rm t/2");
    Ran::of("rdist", child)
        .exits(1)
        .complains("t/1: cannot update: cannot read t/1: it changed during the run")
        .complains("t/2: cannot update: cannot read t/2: No such file");
    assert_eq!(w.tree("a/t"), "1=old 2=old 3=x");
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_staged_file_is_private() {
    let w = World::new("mkdir t; noise 1000000 > t/f; chown bin t/f; chmod 666 t/f");
    let child = under_way(&w);
    assert_eq!(w.sh("stat -c '%U %a' a/t/.rdist.*"), "root 600");
    Ran::of("rdist", child).exits(0);
}

#[test]
fn a_directory_swapped_for_a_link_in_mid_run_is_not_followed() {
    for side in ["", "a/"] {
        let w = World::new(
            "put t/d/f mine; noise 1500000 > t/big; put outside/f secret; mkdir -p a/t/d",
        );
        let child = under_way(&w);
        w.sh(&format!("mv {side}t/d moved; ln -s $TOP/outside {side}t/d"));
        Ran::of("rdist", child).exits(1).complains("d is a symbolic link, which is not followed");
        assert_eq!(w.tree("outside"), "f=secret");
        assert!(side == "a/" || !w.has("a/t/d/f"));
    }
}

#[test]
fn a_link_on_the_host_leads_nowhere() {
    let w = World::new(
        "put t/d/f; put t/g; put outside/keep; mkdir a/t a/w; ln -s $TOP/outside a/t/d; ln -s $TOP/outside/keep a/t/g; ln -s $TOP/outside a/w/t",
    );
    w.run("rdist -R -c t a").exits(0);
    w.assert_same("t", "a/t");
    w.run("rdist -w -c t/g a:w").fails_with("t is a symbolic link, which is not followed");
    assert_eq!(w.tree("outside"), "keep=x");
}

#[test]
fn two_clients_may_push_to_one_destination() {
    let w = World::new("mkdir t; noise 1500000 > t/big; put t/d/f 1; put u/big 2; put u/d/f 2");
    let child = under_way(&w);
    w.run("rdist -R -c u a:t").exits(0);
    Ran::of("rdist", child).exits(0);
    w.assert_same("t", "a/t");
}

#[test]
#[ignore = "needs GNU time: tests/run"]
fn contents_that_are_damaged_on_the_way_are_not_installed() {
    let w = World::new("put f AAAAAAAA; put a/f old 5");
    let mut recording = crate::frames::record(&w, "rdist -c f a");
    crate::frames::replace(&mut recording.to_server, b"AAAAAAAA", b"AAAABAAA");
    w.sh("put a/f old 5");
    assert!(
        crate::frames::play_to_server(&w, "", &recording.to_server)
            .out
            .contains("the contents were damaged on the way")
    );
    assert_eq!(w.tree("a"), "f=old");
}

#[test]
fn a_wildcard_in_an_unreadable_directory_is_an_error_and_removes_nothing() {
    let w = World::unprivileged("put t/x/f; put t/y/f; put a/d/f; chmod 0 t/x");
    w.distfile("t/*/* -> a install -R d ;").run("rdist").exits(1).complains("t/x");
    assert!(w.has("a/d/f"));
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_read_only_file_system_leaves_the_old_file() {
    let w = World::new("put t/f new 7");
    w.mount("a/t", "size=1m");
    w.sh("put a/t/f old; mount -o remount,ro a/t");
    w.run("rdist -c t '{a,b}'").exits(1).complains("a: t/f: cannot update: Read-only file system");
    assert_eq!((w.tree("a/t"), w.tree("b/t")), ("f=old".into(), "f=new".into()));
}
