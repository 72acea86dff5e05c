//! A name that selects nothing does not pass in silence.

use crate::world::World;

#[test]
fn a_path_that_neither_side_has_gets_a_warning() {
    for rule in ["t -> a install -oremove ;", "t <-> a"] {
        let w = World::new("put t/f; put t/d/g; put t/gone");
        w.distfile(rule).sh("rdist; rm t/gone");
        for (flags, path) in [("", "t/tpyo"), ("-v", "t/d/tpyo"), ("t/f", "t/no/such")] {
            let ran = w.run(&format!("rdist {flags} {path}")).exits(0);
            ran.prints(&[&format!("a: {path}: Warning: neither side has it")]);
        }
        w.run("rdist t/f t/d t/gone").exits(0).never_says("Warning");
    }
}

#[test]
fn a_path_that_only_the_host_has_gets_none() {
    let w = World::new("put t/f; put a/t/theirs");
    w.distfile("t -> a").run("rdist -R -v t/theirs").exits(0).never_says("neither side");
}

#[test]
fn a_command_for_no_source_gets_a_warning() {
    let w = World::new("put t/d/f; put u/g");
    for kind in ["special", "prespecial"] {
        for (names, warns) in [
            ("t/tpyo", true),
            ("u/g", true),
            ("t/*.no", true),
            ("t/d/f", false),
            ("t/d", false),
            ("t/*/f", false),
            ("", false),
        ] {
            w.distfile(&format!("t -> a {kind} {names} \"true\" ;"));
            for flag in ["-v", ""] {
                let ran = w.run(&format!("rdist {flag}")).exits(0);
                assert_eq!(ran.to_string().contains("names nothing"), warns, "{names}{ran}");
            }
        }
    }
}

#[test]
fn a_check_of_no_host_fails() {
    let w = World::new("put f; put g; rdist -c f a");
    w.distfile("NONE = ( a ) - ( a )\none: f -> a\nnone: g -> ${NONE}");
    for arguments in ["-m nosuch", "none", "-m b one", "--json -m nosuch"] {
        w.run(&format!("rdist --check {arguments}")).exits(1);
    }
    w.run("rdist --check").exits(0);
    w.run("down a; rdist --check").exits(1);
}
