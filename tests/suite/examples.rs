//! Every file in distfile-examples is run, with stand-ins for the hosts and the system's commands.

use crate::world::World;

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/distfile-examples");

fn world(script: &str) -> World {
    World::new(&format!(
        "cp -r '{EXAMPLES}' .; tool() {{ printf '#!/bin/sh\\n%s\\n' \"$2\" > bin/$1; chmod +x bin/$1; }}\n{script}"
    ))
}

fn rdist(example: &str) -> String {
    format!("rdist -f distfile-examples/{example} -dSOURCE=s -dTOP=s -dDEST=d '-dHOSTS=(a b c)'")
}

#[test]
fn each_example_has_a_test_and_reads_as_it_stands() {
    let w = world("");
    for name in w.sh("ls distfile-examples").split(' ').filter(|name| *name != "site") {
        let test = format!("fn {}()", name.replace('-', "_"));
        assert!(include_str!("examples.rs").contains(&test), "{name}");
        if !["packingrules", "cfm-nodes"].contains(&name) {
            w.run(&format!("rdist -n -f distfile-examples/{name}")).exits(0).says("updating host");
        }
    }
}

#[test]
fn hello() {
    let w = world("");
    w.run("rdist -f distfile-examples/hello").exits(0);
    w.assert_same("distfile-examples/site", "home/rdist-hello");
}

#[test]
fn tools() {
    let w = world(
        "tool ldconfig 'touch linked'; put s/bin/t; put s/bin/t.orig; put s/lib/l; put a/d/bin/site-x; put a/d/bin/old",
    );
    w.run(&rdist("tools")).exits(0);
    assert_eq!(w.tree("a"), "d/ d/bin/ d/bin/site-x=x d/bin/t=x d/lib/ d/lib/l=x linked=");
    assert!(w.read("mail").contains("To: operators@example.org"));
}

#[test]
fn sudoers() {
    let w = world(
        "tool visudo '! grep -q \"not on ${PWD##*/}\" \"$2\"'; put s 'not on c' 7; for h in a b c; do put $h/d old; done",
    );
    let all = || w.sh("cat a/d b/d c/d");
    w.run(&rdist("sudoers")).exits(1);
    assert_eq!(all(), "old old old");
    w.sh(&format!("put s new 8; {}", rdist("sudoers")));
    assert_eq!(all(), "new new new");
    w.sh(&format!("{} --undo", rdist("sudoers")));
    assert_eq!(all(), "old old old");
}

#[test]
fn web_canary() {
    let w =
        world("tool nginx '! grep -q bad d/f'; tool systemctl 'cat d/f >> reloads'; put s/f good");
    let command = format!("{} --waves 1,25%", rdist("web-canary"));
    w.run(&command).exits(0);
    w.run(&format!("put s/f bad; {command}")).exits(1);
    assert_eq!(w.sh("cat a/d/f b/d/f c/d/f"), "bad good good");
    w.sh(&format!("{} --undo -m a", rdist("web-canary")));
    assert_eq!(w.sh("cat a/d/f a/reloads"), "good good good");
}

#[test]
fn drift_check() {
    let w = world(
        "put s/hosts; put s/resolv.conf; put s/nsswitch.conf; for h in a b c; do cp -a s $h/d; done",
    );
    let command = format!("{} --check -q", rdist("drift-check"));
    assert_eq!(w.run(&command).exits(0).out, "");
    w.run(&format!("put b/d/hosts y; {command}")).exits(2).prints(&["b: d/hosts: need to update"]);
    assert_eq!(w.read("b/d/hosts"), "y");
}

#[test]
fn two_way() {
    let w = world("put home/notes/mine; put home/notes/n.swp; put c/notes/theirs");
    w.run(&rdist("two-way")).exits(0);
    assert_eq!(w.tree("a/notes"), "mine=x theirs=x");
}

#[test]
fn packingrules() {
    let w = world(
        "cp distfile-examples/packingrules home/.packingrules; mkdir -p stick/work/src
         for f in letters/l letters/core src/m.c src/m.h; do put home/work/$f; done",
    );
    w.run("STICK=$TOP/stick filesync").exits(0);
    assert_eq!(w.tree("stick/work"), "letters/ letters/l=x src/ src/m.c=x");
}

#[test]
fn cfm_nodes() {
    let w = world(
        "put r/etc/motd all; put r/etc/motd._Login login; mkdir login1.example.org node01.example.org",
    );
    w.sh("CFMROOT=r CFM_PREFIX=p CFM_NODES=distfile-examples/cfm-nodes cfmupdatenode -N Login node01.example.org");
    assert_eq!(w.sh("cat *.example.org/p/etc/motd"), "login all");
}
