//! `--hosts`, and picking hosts with `-m` and `--skip`.

use crate::world::World;

fn hosts(w: &World, flags: &str) -> String {
    w.sh(&format!("rdist -n {flags} > plan; sed -n 's/^updating host //p' plan"))
}

#[test]
fn a_list_has_a_host_or_a_range_on_each_line() {
    let w = World::new(
        r"put f; printf '\357\273\277# web\r\nweb[08-10]  # new\r\n\r\n\tme@db{1..2}+\r\nweb09\r\n[::1]' > list",
    );
    w.distfile("H = other\nf -> ${H} - web10");
    assert_eq!(hosts(&w, "--hosts H=list"), "web08 web09 me@db1 me@db2 ::1");

    w.run("echo b | rdist --hosts TO=- -c f '${TO}:g'").exits(0);
    assert_eq!(w.tree("b"), "g=x");
}

#[test]
fn several_lists_for_one_variable_are_joined() {
    let w = World::new("put f; put one 'x[1:2]'; put two 'x[2-3]'");
    w.distfile("f -> ${H}");
    assert_eq!(hosts(&w, "--hosts H=one --hosts H=two"), "x1 x2 x3");
}

#[test]
fn a_list_with_a_mistake_sends_nothing() {
    let w = World::new("put f");
    w.distfile("f -> ${H}");
    for (list, message) in [
        ("", "list: the list has no hosts"),
        ("# none\n\n", "list: the list has no hosts"),
        ("a\n  b 10.0.0.2", "list:2:5: more than a host on this line\n  b 10.0.0.2\n    ^"),
        ("[web]\na", "list:1:1: a section heading"),
        ("a,b", "list:1:2: ',' cannot be in a host name"),
        ("web*", "list:1:4: '*' cannot be in a host name"),
        ("a\n-oProxyCommand=x", "list:2:1: \"-oProxyCommand=x\" is not a host name"),
        ("$(reboot)", "is not a host name"),
        ("w[9-1]", "list:1:1: the range 9-1 runs backwards"),
        ("w[1-1000]-[1-1001]", "more than 1000000 names"),
    ] {
        std::fs::write(w.top.join("list"), list).unwrap();
        w.run("rdist --hosts H=list").exits(1).complains(message);
    }
    w.run("rdist --hosts list").fails_with("expected VARIABLE=FILE");
    w.run("rdist --hosts H=gone").fails_with("gone: No such file");
    w.run("echo a | rdist --hosts H=- -d H=b").fails_with("H is set by both -d and --hosts");
    w.run("rdist --hosts H=- -f -").fails_with("standard input can be read only once");
    assert!(!w.has("logins"));
}

#[test]
fn hosts_are_picked_by_name_group_wildcard_and_range() {
    let w = World::new("put f; put stamp");
    w.distfile(
        "WEB = ( web{01..12} ) NONE = ( ) OLD = ${WEB} & web{01,13}
         f -> ( ${WEB} db1 me@db2+ [::1] )\nf :: stamp",
    );
    for (flags, picked) in [
        ("-m @WEB --skip 'web[02-11]'", "web01 web12"),
        ("-m 'db*'", "db1 me@db2"),
        ("-m 'm?@*'", "me@db2"),
        ("-m 'web[09-10,12],db2'", "web09 web10 web12 me@db2"),
        ("-m 'web[1-1]*' -m @OLD", "web01 web10 web11 web12"),
        ("-m 'web{03,05}' -m '[a-d]b1'", "web03 web05 db1"),
        ("-m '[::1]' -m you@db2", "::1"),
        ("--skip @WEB --skip 'db?'", "::1"),
        ("-m @NONE", ""),
    ] {
        assert_eq!(hosts(&w, flags), picked, "{flags}");
    }
    w.run("rdist -n --skip 'web*'").says("comparing dates");
    w.run("rdist -n --skip stamp").never_says("comparing dates");
    w.run("rdist -n --skip wbe01").exits(0).complains("warning: no rule has the host wbe01");
    w.run("rdist --skip @WEBB")
        .exits(1)
        .complains("undefined variable WEBB\nhint: did you mean WEB?");
    w.run("rdist -m 'web[12-03]'").fails_with("runs backwards");
    w.run("rdist --check -m @NONE").exits(1).complains("no host was checked");
    assert!(!w.has("logins"));
}
