//! A cut transfer of a large file is the next run's delta basis.

use crate::world::{World, signal, until};
use rustix::process::Signal;

/// `cut` is a server that hears only the first 12 MB, and `counted` one whose input is kept in `heard`.
const SERVERS: &str = r#"mkdir t; noise 18M > t/big
printf '#!/bin/sh\nstdbuf -o0 head -c 12000000 | rdistd "$@"\n' > bin/cut
printf '#!/bin/sh\ntee "$TOP/heard" | rdistd "$@"\n' > bin/counted; chmod +x bin/cut bin/counted"#;

fn cut(w: &World, flags: &str) {
    w.run(&format!("rdist -onocompress {flags} -p cut -c t a")).exits(1);
    w.await_servers();
}

/// Returns how many MB crossed.
fn finish(w: &World, flags: &str) -> u64 {
    w.sh(&format!("rdist -onocompress {flags} -p counted -c t a; cmp t/big a/t/big"));
    assert_eq!(w.litter(), [""; 0]);
    w.top.join("heard").metadata().unwrap().len() / 1_000_000
}

#[test]
fn only_the_rest_crosses_again() {
    for flags in ["", "-R -ojournal", "-otwoway"] {
        let w = World::new(SERVERS);
        cut(&w, flags);
        assert_eq!(w.sh("ls a/t; stat -c %a a/t/.rdist.part.*"), "600");
        assert!(finish(&w, flags) < 8, "{flags}");
    }
}

#[test]
fn an_old_version_stays_whole_and_serves_beside_the_part() {
    let w = World::new(&format!(
        "{SERVERS}; mkdir a/t; (noise 15M; tail -c 3M t/big) > old; cp old a/t/big; touch -d @5 a/t/big"
    ));
    cut(&w, "");
    w.sh("cmp old a/t/big; (echo moved; cat t/big) > new; mv new t/big");
    assert!(finish(&w, "") < 5);
}

#[test]
fn what_a_killed_server_had_is_used_too() {
    let w = World::new(SERVERS);
    let mut client = w.start("rdist -onocompress --bwlimit 20M -c t a");
    until("10 MB have arrived", || {
        w.paths("a/t")
            .iter()
            .any(|(_, path)| path.metadata().is_ok_and(|meta| meta.len() > 10_000_000))
    });
    signal(w.logins()[0], Signal::KILL);
    client.wait().unwrap();
    assert!(finish(&w, "") < 10);
}

#[test]
fn no_resume_keeps_nothing() {
    let w = World::new(SERVERS);
    cut(&w, "--no-resume");
    assert_eq!(w.tree("a/t"), "");
}

#[test]
fn a_part_goes_after_a_week_or_with_its_directory() {
    let w = World::new(SERVERS);
    cut(&w, "");
    w.sh("rm t/big; mkdir a/t/d; cp -p a/t/.rdist.part.* a/t/d; rdist -R -c t a");
    assert_eq!(w.paths("a/t").len(), 1);
    w.sh("touch -d '8 days ago' a/t/.rdist.part.*; rdist -c t a");
    assert_eq!(w.tree("a/t"), "");
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_part_gives_way_where_there_is_no_room_for_both() {
    let w = World::new(SERVERS);
    w.mount("a/t", "size=20m");
    cut(&w, "");
    finish(&w, "");
}
