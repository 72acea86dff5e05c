//! Sources that are touched, saved again or appended to during a run.

use crate::world::World;

/// A rule for a and then b, between which `between` is done to the source.
fn two_hosts(between: &str) -> World {
    let w = World::new(&format!("put f old; echo 'cd $TOP; {between}' > between"));
    w.distfile("f -> ( a b ) cmdspecial \"[ \\$PWD = \\$TOP/b ] || sh \\$TOP/between\" ;");
    w
}

#[test]
fn a_later_host_gets_the_file_as_it_is_by_then() {
    for (between, text) in [
        ("touch f", "old"),
        ("chmod 600 f", "old"),
        ("echo n > f", "n"),
        ("echo newer > g; mv g f", "newer"),
    ] {
        let w = two_hosts(between);
        w.run("rdist -M1").exits(0);
        assert_eq!([w.read("a/f"), w.read("b/f")], ["old", text]);
        assert_eq!(w.sh("stat -c %a:%y b/f"), w.sh("stat -c %a:%y f"));
    }
}

#[test]
fn a_later_wave_gets_what_the_first_got_or_an_error() {
    for between in ["touch f", "chmod 644 f", "echo more >> f", "cp f g; mv g f"] {
        let w = two_hosts(between);
        w.run("rdist --waves 1").exits(0);
        assert_eq!(w.read("b/f"), "old", "{between}");
    }
    for between in
        ["echo new > f", "echo newer > f", "echo n > g; mv g f", "echo new > f; touch -d @1000 f"]
    {
        let w = two_hosts(between);
        w.run("rdist --waves 1").exits(1).complains("changed during the run");
        assert!(!w.has("b/f"), "{between}");
    }
}

#[test]
fn a_later_wave_gets_no_version_that_the_canary_was_never_sent() {
    let w = World::new("put t/f old; put t/g; put a/t/f old");
    w.distfile("t -> ( a b ) cmdspecial \"echo newer > \\$TOP/t/f\" ;");
    w.run("rdist --waves 1").exits(1).complains("must all get the same");
    assert_eq!(w.tree("b/t"), "g=x");
}

#[test]
fn a_growing_log_arrives_as_a_beginning_of_itself() {
    for flags in ["", "-oatomic", "-ocompare", "-otwoway"] {
        let w = World::new("mkdir t; noise 4M > t/log");
        w.distfile(if flags == "-otwoway" { "t -> a" } else { "t -> ( a b )" });
        let mut writer = w.start("sh -c 'while :; do echo line >> t/log; sleep 0.001; done'");
        let runs = [(); 2].map(|()| w.run(&format!("rdist {flags}")));
        writer.kill().unwrap();
        writer.wait().unwrap();
        for ran in runs {
            ran.exits(0);
        }
        w.sh("size=$(stat -c %s a/t/log); [ $size -gt 4194304 ]; cmp -n $size t/log a/t/log");
        if flags == "-oatomic" {
            w.sh("cmp a/t/log b/t/log");
        }
    }
}
