//! IPv6 addresses as hosts. The stand-in remote shell takes each for the name of a directory.

use crate::world::World;

fn world() -> World {
    World::unprivileged("put t/f; mkdir ::1 fe80::2%lo")
}

#[test]
fn a_distfile_has_addresses_in_brackets() {
    let w = world();
    w.distfile("H = ( [::1] me@[fe80::2%lo]+ a )\nt -> ${H} - a notify ops ;");
    w.run("rdist -m '[::1]'").exits(0).says("::1: t/f: installing").never_says("fe80");
    assert!(w.read("mail").contains("\nTo: ops@[IPv6:::1]\n"));
    w.run("rdist -m 'me@[fe80::2%lo]'").exits(0).says("me@fe80::2%lo: t/f: installing");
    w.run("rdist -d 'H=[::1]' -m ::1").did_nothing().says("updating host ::1");
    assert_eq!(w.sh("cut -d' ' -f1 logins"), "::1 fe80::2%lo ::1");
}

#[test]
fn brackets_without_an_address_are_still_wildcards() {
    let w = World::new("put x1; put stamp x 5");
    w.distfile("l:x[12] -> a x[12]::stamp").run("rdist").exits(0);
    assert!(w.has("a/x1"));
}

#[test]
fn the_command_line_has_addresses_in_brackets() {
    let w = world();
    w.sh("rdist -c t '[::1]'; rdist -c t 'me@[::1]+:u:v'; rdist -c t '{[::1],[fe80::2%lo]}:w'");
    assert_eq!(w.tree("::1"), "t/ t/f=x u:v/ u:v/f=x w/ w/f=x");
    assert_eq!(w.tree("fe80::2%lo"), "w/ w/f=x");
    w.run("rdist -c t '[::1]x'").fails_with("is not a host name");
}

#[test]
fn filesync_keeps_an_address_in_its_rules() {
    let w = world();
    w.sh("mkdir ::1/t; filesync -s t -d 'me@[::1]:t' f; put t/f again 2000; filesync");
    assert_eq!(w.tree("::1/t"), "f=again");
}

#[test]
fn a_node_may_be_an_address() {
    let w = world();
    w.sh("echo 'all = ( me@[::1] a )' > nodes; CFMROOT=t CFM_NODES=nodes CFM_PREFIX='~' cfmupdatenode '[::1]'");
    assert!(w.has("::1/f") && !w.has("a/f"));
}
