//! Hosts that have only a shell.

use crate::world::{Ran, World};

/// The hosts find only the system's programs, and those in `tools`.
const BARE: &str = "HOST_PATH=$TOP/tools:/usr/bin:/bin";

fn bare(setup: &str) -> World {
    World::new(&format!(
        "put f; mkdir tools servers; tool() {{ printf '#!/bin/sh\\n%s\\n' \"$2\" > $1; chmod +x $1; }}; {setup}"
    ))
}

#[test]
fn the_server_is_copied_once_and_used_from_then_on() {
    let w = bare("");
    w.run(&format!("{BARE} rdist --no-bootstrap -c f a")).fails_with("install rdistd there");
    w.run(&format!("{BARE} rdist -c f a"))
        .exits(0)
        .says("a: the host has no rdistd; copying ours to ~/.cache/rdist/rdistd-");
    w.run(&format!("rm logins; {BARE} rdist -c f a")).did_nothing();
    assert_eq!(w.logins().len(), 1);
    w.run(&format!("rm -r state; {BARE} rdist -c f a")).did_nothing();
    w.run(&format!("rm -r a/.cache; {BARE} rdist -c f a")).exits(0).says("copying ours");
    w.run(&format!("for f in a/.cache/rdist/*; do echo junk > $f; done; {BARE} rdist -c f a"))
        .exits(0)
        .says("copying ours");
}

#[test]
fn two_clients_may_bootstrap_at_once() {
    let w = bare("");
    let clients =
        [1, 2].map(|n| w.start(&format!("env {BARE} XDG_STATE_HOME=$TOP/{n} rdist -c f a:{n}")));
    for client in clients {
        Ran::of("rdist", client).exits(0);
    }
    w.sh("cmp a/.cache/rdist/* bin/rdistd");
}

#[test]
fn another_platform_needs_a_server_of_its_own() {
    let w = bare("tool tools/uname '[ $1 = -s ] && echo Linux || echo vax'");
    w.run(&format!("{BARE} rdist -c f a"))
        .fails_with("put a build for it in $RDIST_SERVERS/rdistd-Linux-vax");
    w.run(&format!(
        "cp bin/rdistd servers/rdistd-Linux-vax; {BARE} RDIST_SERVERS=servers rdist -c f a"
    ))
    .exits(0);
}

#[test]
#[ignore = "needs root: tests/run"]
fn each_obstacle_says_what_to_do() {
    let w = bare("noise 999 > servers/rdistd-$(uname -s)-$(uname -m)");
    w.mount("a", "ro");
    w.mount("b", "noexec");
    w.run(&format!("{BARE} rdist -c f a"))
        .fails_with("~/.cache/rdist cannot be written")
        .complains("name it with -p");
    w.run(&format!("{BARE} rdist -c f b"))
        .fails_with("mounted noexec")
        .complains("name it with -p");
    w.run(&format!("{BARE} RDIST_SERVERS=servers rdist -c f c"))
        .fails_with("the copy will not run there")
        .complains("put a build that does in");
    assert!(w.paths("b/.cache/rdist").is_empty() && w.paths("c/.cache/rdist").is_empty());
}

#[test]
fn a_classic_server_is_replaced_only_for_what_it_cannot_do() {
    let w = bare(&format!(
        "tool tools/rdistd '{}'",
        crate::classic::SERVER.replace("rdistd", "$TOP/bin/rdistd -S")
    ));
    w.run(&format!("{BARE} rdist -c f a")).prints(&["a: f: installing"]);
    w.run(&format!("{BARE} rdist -ojournal -c f a:g"))
        .exits(0)
        .says("speaks only protocol 6; copying ours");
    w.run(&format!("{BARE} rdist -ojournal --no-bootstrap -c f b"))
        .fails_with("journal needs our rdistd");
}

#[test]
fn a_server_is_sought_in_rdist_servers_then_under_the_prefix_then_beside_the_client() {
    // Bytes after its end tell the copies apart, and change nothing else.
    let w = bare(
        "mkdir -p p/bin p/libexec/rdist; cp bin/rdist bin/rdistd p/bin/; ln -sf ../p/bin/rdist bin/
         for dir in servers p/libexec/rdist; do
             server=$dir/rdistd-$(uname -s)-$(uname -m); cp bin/rdistd $server; echo $dir >> $server
         done",
    );
    for source in ["servers/*", "p/libexec/rdist/*", "p/bin/rdistd"] {
        w.sh(&format!(
            "{BARE} RDIST_SERVERS=servers rdist -c f a; cmp a/.cache/rdist/* {source}
             mv {source} used; rm -r a/.cache"
        ));
    }
    w.run(&format!("{BARE} rdist -c f a")).fails_with("there is no rdistd beside this program");
    w.sh("printf '#!/bin/sh\n[ $1 = -s ] && echo Linux || echo vax' > tools/uname; chmod +x tools/uname");
    w.sh(&format!("mv used p/libexec/rdist/rdistd-Linux-vax; {BARE} rdist -c f b; cmp f b/f"));
}

#[test]
#[ignore = "needs root and busybox-static: tests/run"]
fn a_host_without_our_c_library_is_told_of_the_static_server() {
    let w = World::new("put f");
    crate::jail::lock_in(&w);
    w.run("rdist -c f a")
        .fails_with("it needs this machine's C library")
        .complains("install rdist with ./install or from a release");
    assert_eq!(w.tree("jail/home"), ".cache/ .cache/rdist/");
}
