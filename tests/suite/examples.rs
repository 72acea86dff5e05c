//! Every file in distfile-examples is run, with stand-ins for the hosts and the system's commands.

use crate::world::World;

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/distfile-examples");

const UNIT: &str = "rdist-watch@.service";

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
    for name in w
        .sh("ls distfile-examples")
        .split(' ')
        .filter(|name| !["site", "etc-files", UNIT].contains(name))
    {
        let test = format!("fn {}()", name.replace('-', "_"));
        assert!(include_str!("examples.rs").contains(&test), "{name}");
        if !["packingrules", "cfm-nodes", "container-shell"].contains(&name) {
            w.run(&format!("rdist -n -f distfile-examples/{name}")).exits(0).says("updating host");
        }
    }
}

#[test]
fn watch() {
    let w = world("tool curl 'test -e d/index'; put s/index; put s/.index.swp");
    let unit = w.read(&format!("distfile-examples/{UNIT}"));
    let flags =
        unit.lines().find_map(|line| line.strip_prefix("ExecStart=/usr/local/bin/rdist ")).unwrap();
    let command = format!("{} --json {}", rdist("watch"), flags.strip_suffix(" -f %i").unwrap());
    let watcher = crate::watcher::Watching::by(&w, &command);
    watcher.in_step("a b c");
    w.sh("put s/page; put s/page~");
    watcher.until_tree("c/d", "index=x page=x").in_step("a b c");
    w.sh("rm s/index");
    watcher.until_state("a", "an update failed");
    assert_eq!(w.tree("c/d"), "index=x page=x");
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

/// The stand-in for the engine takes only what `docker exec` does, and its containers have no rdistd.
#[test]
fn container_shell() {
    let w = world(
        r#"tool docker '[ "$1 $2" = "exec -i" ] || exit 125; shift 2; user=default
            [ "$1" = --user ] && { user=$2; shift 2; }
            cd "$TOP/$1" || exit 125; shift; echo $user >> ../users
            exec env -i HOME="$PWD" PATH=/usr/bin:/bin "$@"'
        put site/f"#,
    );
    let rdist = "rdist -P distfile-examples/container-shell";
    w.run(&format!("{rdist} -c site '{{a,www@b}}:www'")).exits(0);
    assert_eq!([w.tree("a/www"), w.tree("b/www")], ["f=x"; 2]);
    assert_eq!(w.sh("sort -u users"), "default www");
    w.run(&format!("{rdist} -c site stopped")).exits(1);
}

#[test]
fn etc() {
    let w = world(
        "for t in sshd systemctl sysctl; do tool $t \"echo $t >> ran\"; done; tool visudo 'grep -q ALL \"$2\"'
         tool nginx '! grep -q bad etc/nginx/conf.d/site.conf'; ln -s distfile-examples/etc-files top; put top/common/motd.orig
         for h in web01 web02 web03 web04 db1 db2; do for f in fstab passwd; do put $h.example.org/etc/$f $h; done; done",
    );
    let rdist = "rdist -f distfile-examples/etc -dDEST=etc";
    let roll_out = format!("{rdist} --waves 1,50% --fold push");
    w.run(&format!("{rdist} --diff --fold push"))
        .exits(0)
        .says("web01.example.org: etc/motd: diff");
    w.run(&roll_out).exits(0).says("db[1-2].example.org: cmdspecial \"sysctl --system\"");
    assert_eq!(w.sh("grep -l canary *.org/etc/motd"), "web01.example.org/etc/motd");
    assert_eq!(w.sh("ls db1.example.org/etc"), "fstab motd passwd ssh sudoers.d sysctl.d");
    w.run(&format!("find top/ -exec touch {{}} +; {rdist} --check push")).did_nothing();

    w.run(&format!("echo bad >> top/roles/web/nginx/conf.d/site.conf; {roll_out}")).exits(1);
    let spoilt = || w.run("grep -l bad web*/etc/nginx/conf.d/site.conf").out;
    assert_eq!(spoilt(), "web01.example.org/etc/nginx/conf.d/site.conf\n");
    w.run(&format!("{rdist} --undo push")).exits(0);
    assert_eq!(spoilt(), "");

    w.run(&format!("{rdist} -m @DB gather")).exits(0);
    assert_eq!(w.sh("cat top/gathered/*/fstab"), "db1 db2");
}
