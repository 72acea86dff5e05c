//! `rdistd --root`, `--no-commands` and `--read-only`.

use crate::world::World;

#[test]
fn root_keeps_every_destination_within_it() {
    for server in ["rdistd", "sh ../classic"] {
        let w = World::new(&format!(
            "put f; mkdir a/in; ln -s .. a/in/up; echo '{} \"$@\"' > classic",
            crate::classic::SERVER
        ));
        let push = |destination: &str| {
            w.run(&format!("rdist -p '{server} --root in' -c f a:{destination}"))
        };
        push("in/d/f").exits(0);
        push("$TOP/a/in/g").exits(0);
        for outside in ["f", "inn/f", "in/../f", "$TOP/f2", "~@state/f"] {
            push(outside).exits(1);
        }
        push("in/up/f").fails_with("up is a symbolic link, which is not followed");
        push("in/h -L file=log=all").exits(1).complains("confined");
        assert_eq!(w.tree("a"), "in/ in/d/ in/d/f=x in/g=x in/up->..");
    }
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_rule_that_needs_more_is_refused_before_it_changes_anything() {
    for (flag, rule, message) in [
        ("--root in", "f -> a install in/f ; install out ;", "confined (rdistd --root)"),
        ("--no-commands", "f -> a install in/f ; cmdspecial \"touch ran\" ;", "runs no commands"),
        ("--read-only", "f -> a install in/f ;", "changes nothing"),
        ("--read-only", "in <-> a", "changes nothing"),
        ("--root in", "null -> a install -odevices in/null ;", "makes no device nodes"),
    ] {
        let w = World::new("put f; mkdir a/in; mknod null c 1 3");
        w.distfile(rule).run(&format!("rdist -p 'rdistd {flag}'")).fails_with(message);
        assert_eq!(w.tree("a"), "in/");
    }
}

#[test]
fn each_flag_stands_alone() {
    let w = World::new("put f new; put a/f old 5; mkdir a/in");
    w.distfile("f -> a special \"touch ran\" ;")
        .run("rdist -p 'rdistd --read-only' --diff")
        .exits(0)
        .says("+new");
    w.run("rdist -p 'rdistd --no-commands' -ojournal -c f a").exits(0);
    w.run("rdist -p 'rdistd --read-only' --undo -c f a").fails_with("changes nothing");
    w.run("rdist -p 'rdistd --root in' --undo -c f a").fails_with("confined");
    w.distfile("f -> a install in/f ; special \"touch ran\" ;")
        .run("rdist -p 'rdistd --root in'")
        .exits(0);
    assert_eq!(w.tree("a"), "f=new in/ in/f=new ran=");
}

#[test]
#[ignore = "needs GNU time: tests/run"]
fn a_classic_client_is_confined_too() {
    let w = World::new("put a/f old");
    crate::frames::play_to_server(&w, "--no-commands", b"V6\nStouch ran\n")
        .says("runs no commands");
    crate::frames::play_to_server(&w, "--read-only", b"V6\nt0 f\nR0 0644 0 0 0 root root f\n")
        .says("changes nothing");
    crate::frames::play_to_server(
        &w,
        "--read-only",
        b"V6\nt1 .\nD1 0755 0 0 0 root root .\nC0\nY\n\x05\n",
    )
    .says("changes nothing");
    assert_eq!(w.tree("a"), "f=old");
}

#[test]
fn a_link_within_the_root_leads_nowhere_however_it_is_written() {
    let w = World::new("put t/f; mkdir a/in outside; ln -s ../../outside a/in/link");
    for destination in ["in/link/.", "in/link/", "in/link/d"] {
        w.run(&format!("rdist -p 'rdistd --root in' -c t/f a:{destination}")).exits(1);
        assert_eq!(w.tree("outside"), "", "{destination}");
    }
}
