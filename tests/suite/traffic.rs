//! What goes over the link: bytes and round trips, counted and never timed.

use crate::frames::{record, variants};
use crate::world::World;

#[track_caller]
fn sent(w: &World, flags: &str) -> usize {
    let recording = record(w, &format!("rdist {flags} -c t a"));
    w.sh("diff -r t a/t");
    recording.to_server.len() + recording.to_client.len()
}

#[test]
fn round_trips_do_not_grow_with_files_or_depth() {
    const SYNC: u8 = 16;
    let trips = |files: usize, depth: usize| {
        let w = World::new(&format!(
            "d=t/$(seq -s/ {depth}); mkdir -p $d/old; for n in $(seq {files}); do seq $n 300 > $d/old/$n; noise 140000 > $d/big$((n % 9)); done"
        ));
        let count = |flags: &str| {
            let recording = record(&w, &format!("rdist -R -onocompress {flags} -c t a"));
            variants(&recording.to_server).into_iter().filter(|variant| *variant == SYNC).count()
        };
        let (fresh, idle) = (count(""), count(""));
        w.sh(&format!(
            "cd t/$(seq -s/ {depth}); mv old new; for f in big*; do echo more >> $f; done"
        ));
        [fresh, idle, count(""), count("-b"), count("-otwoway")]
    };
    assert_eq!(trips(1, 1), [2, 1, 3, 2, 3]);
    assert_eq!(trips(150, 40), [2, 1, 3, 2, 3]);
}

#[test]
fn an_unchanged_tree_costs_a_few_bytes_for_each_directory() {
    let w = World::new(
        "for d in $(seq 30); do mkdir -p t/$d; (cd t/$d; seq 100 | xargs touch); done; rdist -c t a",
    );
    assert!(sent(&w, "-R -onocompress") < 1200);
}

#[test]
fn text_is_compressed_on_a_slow_link_unless_nocompress() {
    let bytes = |flags| sent(&World::new("mkdir t; prose 900000 > t/f"), flags);
    assert!(bytes("--bwlimit 10M") < 90_000);
    assert!(bytes("--bwlimit 10M -onocompress") > 900_000);
}

#[test]
fn a_large_file_goes_as_a_delta_unless_nodelta() {
    let setup = "mkdir t a/t; noise 3000000 > a/t/f; { head -c 1000000 a/t/f; echo new; tail -c 1900000 a/t/f; } > t/f";
    assert!(sent(&World::new(setup), "") < 25_000);
    assert!(sent(&World::new(setup), "-onodelta") > 2_900_000);
}

#[test]
fn two_way_sends_deltas_in_both_directions() {
    let w = World::new(
        "mkdir t; noise 2000000 > t/f; noise 2000000 > t/g; rdist -otwoway -c t a; echo 1 >> t/f; echo 2 >> a/t/g",
    );
    assert!(sent(&w, "-otwoway") < 50_000);
}

#[test]
fn moved_files_are_reused_once_their_digest_agrees() {
    let setup = "mkdir -p t/old; for n in 1 2 3 4; do noise 100000 > t/old/$n; done; cp -a t a/; mv t/old t/new; chmod 600 t/new/2; mv t/new/3 t/three";
    let w = World::new(setup);
    assert!(sent(&w, "-R") < 3000);
    w.assert_same("t", "a/t");
    let w = World::new(&format!(
        "{setup}; noise 100000 > a/t/old/1; touch -r t/new/1 a/t/old/1; ln t/new/1 t/twin"
    ));
    assert!((100_000..105_000).contains(&sent(&w, "-R")));
    w.assert_same("t", "a/t");
}

#[test]
fn a_delta_whose_basis_changes_is_sent_again_whole() {
    let w = World::new(
        "mkdir t a/t; put t/0; noise 500000 > a/t/f; { cat a/t/f; echo more; } > t/f; mkdir t/d",
    );
    // The first frame of changes is held back until the basis has been spoilt.
    let ahead = crate::frames::boundaries(
        &record(&w, "cp -a a/t saved; rdist -onocompress -c t a").to_server,
    );
    let recording = std::fs::read(w.top.join("up")).unwrap();
    let apply =
        ahead.into_iter().find(|at| recording[*at] == 0 && recording[at + 13] == 9).unwrap();
    w.sh(&format!("rm -r a/t; mv saved a/t; echo '{{ dd bs=1 count={} status=none; echo spoilt > t/f; cat; }} | rdistd -S' > meddle", apply + 14));
    w.run("rdist -onocompress -p 'sh ../meddle' -c t a").exits(0).says("a: t/f: updating");
    w.assert_same("t", "a/t");
}

#[test]
fn compare_sends_digests_and_not_files() {
    assert!(
        sent(&World::new("mkdir t a/t; noise 900000 > t/f; cp t/f a/t/; touch -d @5 a/t/f"), "-b")
            < 1500
    );
}

#[test]
fn holes_are_not_sent() {
    assert!(
        sent(&World::new("mkdir t; truncate -s 30M t/f; echo end >> t/f"), "-osparse,nocompress")
            < 10_000
    );
}

#[test]
#[ignore = "needs strace: tests/run"]
fn sources_are_scanned_and_signed_once_for_all_hosts() {
    let w = World::new(
        "mkdir t; noise 400000 > t/f; for h in a b c; do cp -a t $h/; done; echo more >> t/f",
    );
    w.sh("strace -f -b execve -y -e trace=getdents64,pread64 -o trace rdist -c t '{a,b,c}'");
    assert_eq!(w.sh("grep -c 'getdents64([0-9]*<[^>]*/t>' trace"), "2");
    assert_eq!(w.sh("grep -c ', 262144, 0)' trace"), "1");
}

#[test]
fn bwlimit_is_for_the_whole_run() {
    // A lower bound only: no machine is too slow for it.
    let (w, started) = (World::new("noise 250000 > f"), std::time::Instant::now());
    w.run("rdist --bwlimit 500K -c f '{a,b,c}'").exits(0);
    assert!(started.elapsed().as_secs_f64() > 1.4);
}
