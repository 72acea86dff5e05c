//! rdist's flags, other than options and those for rollouts.

use crate::world::World;
use std::os::unix::net::UnixDatagram;

#[test]
fn usage_errors_exit_1_and_help_and_version_0() {
    let w = World::new("put f");
    for (arguments, message) in [
        ("-Z", "unexpected argument"),
        ("-c f", "-c needs at least one name"),
        ("", "no distfile or Distfile here"),
        ("-M 0 -c f a", "invalid value"),
        ("-oremoev -c f a", "did you mean remove?"),
        ("-l stdout=chnage -c f a", "did you mean change?"),
        ("-L tape=all -c f a", "unknown facility"),
        ("-P /no/such:/nor/this -c f a", "no remote shell found"),
        ("--bwlimit fast -c f a", "expected bytes a second"),
        ("-oprefer=src -c f a", "is for two-way rules"),
        ("--interactive -otwoway -c f a", "needs a terminal"),
        ("-c f -- -oProxyCommand=x", "would take it for an option"),
        ("-c f 'a`x`'", "is not a host name"),
    ] {
        w.run(&format!("rdist {arguments}")).exits(1).complains(message);
    }
    assert!(w.logins().is_empty());
    w.run("rdist --help").exits(0).says("--max-delete");
    w.run("rdist -V").exits(0).says(env!("CARGO_PKG_VERSION"));
}

#[test]
fn letters_bundle_as_with_getopt() {
    let w = World::new("put t/f; ln -s f t/l; put a/t/g; rdist -P$TOP/bin/rsh -Rich t a");
    assert_eq!(w.tree("a/t"), "f=x l=x");
}

#[test]
fn server_runs_oldrdist_if_there_is_one() {
    let w = World::new("");
    w.run("rdist -Server").fails_with("needs oldrdist");
    w.sh("printf '#!/bin/sh\\necho old \"$@\"\\n' > bin/oldrdist; chmod +x bin/oldrdist");
    w.run("rdist -Server").exits(0).prints(&["old -Server"]);
}

#[test]
fn the_distfile_is_the_one_named_or_found() {
    let w = World::new(
        "for f in 1 2 3 4; do put $f; done; echo '1 -> a' > Distfile; echo '2 -> a' > distfile; echo '3 -> a' > other",
    );
    w.run("rdist").prints(&["a: 2: installing"]);
    w.run("rdist -f other").prints(&["a: 3: installing"]);
    w.run("echo '4 -> a' | rdist -f -").prints(&["a: 4: installing"]);
}

#[test]
fn n_prints_the_rules_by_host_and_connects_nowhere() {
    let w = World::new("put f; put g");
    let ran = w
        .distfile("f -> ( x u@y ) install -w -R d ;\ng :: s\ng -> x install -v ;")
        .run("rdist -n")
        .exits(0);
    let rule = "install -oremove,whole f d";
    assert_eq!(
        ran.out,
        format!(
            "updating host x\n{rule}\nupdating host x\nverify -overify g g\nupdating host u@y\n{rule}\ncomparing dates: g\n"
        )
    );
    assert!(w.logins().is_empty());
}

#[test]
fn m_picks_hosts_and_a_login_reaches_the_shell() {
    let w = World::new("put f");
    w.distfile("f -> ( a ops@b c )")
        .run("rdist -F -m a -m b")
        .prints(&["a: f: installing", "ops@b: f: installing"]);
    assert_eq!(w.sh("cut -d' ' -f1,2 logins"), w.sh("echo a $(id -un) b ops"));
    w.run("rdist -m nosuch").did_nothing().complains("no rule has the host nosuch");
}

#[test]
fn the_remote_shell_comes_from_the_flag_and_then_the_environment() {
    let w = World::new("put f; cp bin/rsh bin/other");
    w.run("RDIST_RSH=false rdist -P /no/such:other -c f a").exits(0);
    w.run("RSH=false rdist -c f b").exits(0);
    w.run("RDIST_RSH= RSH=other rdist -c f c").exits(0);
    assert_eq!(w.sh("ls a/f b/f c/f"), "a/f b/f c/f");
}

#[test]
fn hosts_run_at_once_up_to_the_limit() {
    let together = "f -> ( a b c ) special \"touch $TOP/$$.in; for n in $(seq 500); do set -- $TOP/*.in; [ $# = 3 ] && exit; sleep 0.02; done; false\" ;";
    World::new("put f").distfile(together).run("rdist").exits(0);
    let alone = "f -> ( a b c ) special \"mkdir $TOP/busy && sleep 0.2 && rmdir $TOP/busy\" ;";
    World::new("put f").distfile(alone).run("rdist -M 1").exits(0).says("finished");
    assert!(!World::new("put f").distfile(alone).run("rdist -F").exits(0).out.contains("finished"));
}

#[test]
fn a_host_has_one_connection_and_its_rules_in_order() {
    let w = World::new("put f 1; put g 22");
    w.distfile("f -> a install x ;\nf -> b\ng -> a install x ;").run("rdist").exits(0);
    assert_eq!((w.read("a/x"), w.logins().len()), ("22".into(), 2));
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_and_capital_a_keep_room_free() {
    let w = World::new("noise 300000 > f");
    w.mount("a/small", "size=1m,nr_inodes=10");
    w.run("rdist -a 800000 -c f a:small/f").fails_with("not enough free space");
    w.run("rdist -A 9 -c f a:small/f").fails_with("not enough free files");
    w.run("rdist -a 700000 -A 8 -c f a:small/f").exits(0);
}

#[test]
fn t_bounds_silence_and_not_work() {
    let w = World::new("put f");
    w.run("rdist -t 1 -p 'sleep 600; :' -c f a").fails_with("timed out after 1 s of silence");
    w.distfile("f -> b special \"sleep 600\" ;")
        .run("rdist -t 1")
        .fails_with("special \"sleep 600\" timed out after 1 s");
    w.distfile("f -> ( a c ) install -oatomic ; prespecial \"[ -e $TOP/c/f -o $PWD = $TOP/a ] || for n in $(seq 9); do sleep 0.4; echo; done\" ;");
    w.run("rdist -t 2 -p 'rdistd -t 2'").exits(0).says("a: f: installing");
}

#[test]
fn login_chatter_is_skipped() {
    let w = World::new(
        "put f; echo 'printf \"Welcome to DEV\\nV\\nno line end\"; echo beware >&2; exec rdistd -S' > chatty",
    );
    w.run("rdist -p 'sh ../chatty' -c f a")
        .exits(0)
        .prints(&["a: f: installing"])
        .complains("a: beware");
}

#[test]
fn capital_d_adds_debugging_messages() {
    let w = World::new("put f");
    assert!(!w.run("rdist -c f a").out.contains("rdistd -S"));
    w.run("rdist -D -c f a").exits(0).says("starting command=rdistd -S");
    w.run("rdist -p 'rdistd -D' -c f a").complains("rdistd: serving");
}

fn syslog(w: &World, script: &str) -> Vec<String> {
    let socket = UnixDatagram::bind(w.top.join("syslog")).unwrap();
    w.run(script);
    socket.set_nonblocking(true).unwrap();
    let mut buffer = [0; 1000];
    let next = || {
        socket
            .recv(&mut buffer)
            .ok()
            .map(|length| String::from_utf8_lossy(&buffer[..length]).into_owned())
    };
    let without_pid = |line: String| {
        format!("{}{}", &line[..line.find('[').unwrap()], &line[line.find(']').unwrap() + 1..])
    };
    let lines = std::iter::from_fn(next).map(without_pid).collect();
    w.sh("rm syslog");
    lines
}

#[test]
fn l_sends_each_type_to_its_facilities() {
    let w = World::new("put t/f; echo stale > log");
    w.distfile("( t missing ) -> a notify ops ;");
    let logged = syslog(
        &w,
        "rdist -l stdout=verbose:file=log=notice:syslog=change,nerror:notify=nerror > out",
    );
    assert_eq!(
        logged,
        [
            "<27>rdist: a: missing: No such file or directory",
            "<30>rdist: a: t: installing",
            "<30>rdist: a: t/f: installing"
        ]
    );
    assert_eq!(w.read("out"), "a: updating host a\na: updating of a finished");
    assert_eq!(w.read("log"), "a: t: mkdir");
    assert!(w.read("mail").ends_with("\n\na: missing: No such file or directory"));
}

#[test]
fn capital_l_sets_the_servers_logging() {
    let w = World::new("put f");
    w.distfile("f -> a notify ops ;");
    let logged =
        syslog(&w, "rdist -L file=log=change:syslog=change:stdout=change:notify=change > out");
    let line = format!("{}: f: updated", w.sh("uname -n"));
    assert_eq!((w.read("a/log"), logged), (line.clone(), vec![format!("<30>rdistd: {line}")]));
    assert!(
        w.read("out").contains("a: rdistd: f: updated")
            && w.read("mail").contains("a: rdistd: f: updated")
    );
}

#[test]
fn every_program_prints_completions() {
    let w = World::new("");
    for program in ["rdist", "rdistd", "filesync", "cfmupdatenode"] {
        w.run(&format!("{program} --completions bash"))
            .exits(0)
            .says(&format!("complete -F _{program}"));
    }
}
