//! `--fold`.

use crate::world::World;

#[test]
fn each_line_comes_once_behind_the_hosts_that_said_it() {
    let w =
        World::new("put t/f; put t/g; for n in 1 2 3 5; do put w0$n/t/g; done; put w02/t/g old");
    w.distfile("t -> w{01..06} cmdspecial \"echo done\" ;");
    let ran = w.run("rdist --fold -l file=log=all").exits(1);
    assert_eq!(
        ran.out.lines().collect::<Vec<_>>(),
        [
            "w[01-06]: updating host w[01-06]",
            "w[01-03,05]: t/f: installing",
            "w02: t/g: updating",
            "w[01-03,05]: cmdspecial \"echo done\"",
            "w[01-03,05]: done",
            "w[01-06]: updating of w[01-06] finished",
        ]
    );
    assert_eq!(ran.err, "w[04,06]: cannot reach the host: w[04,06]: no route to host\n");
    assert_eq!(w.sh("grep -c ': t/f: installing' log"), "4");
}

#[test]
fn hosts_that_need_the_same_diff_share_it() {
    let w = World::new("put f new; put a/f older; put b/f older; put c/f oldest");
    let ran = w.run("rdist --fold --diff -q -c f '{a,b,c}'").exits(0);
    assert_eq!(ran.out.matches("+new").count(), 2);
    ran.says("a,b,c: f: need to update\na,b: f: diff\n--- f\n").says("c: f: diff\n");
    for other in ["--json", "-n", "--history"] {
        w.run(&format!("rdist --fold {other} -c f a")).exits(1).complains("cannot be used with");
    }
}
