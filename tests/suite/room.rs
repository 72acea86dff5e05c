//! An update needs room, and an inode, for only one file more.

use crate::world::World;

/// `count` files of `size` bytes that a host has in another version, on a tmpfs with these options.
fn crowded(options: &str, count: usize, size: &str) -> World {
    let w = World::new("mkdir t");
    w.mount("a/t", options);
    w.sh(&format!("for n in $(seq {count}); do noise {size} > t/$n; noise {size} > a/t/$n; done; touch -d @5 t/*"));
    w
}

#[test]
#[ignore = "needs root: tests/run"]
fn files_of_every_size_are_replaced_with_room_for_one() {
    for (options, count, size) in [
        ("size=404k", 100, "4k"),
        ("size=2200k", 10, "200k"),
        ("size=5m", 4, "1m"),
        ("nr_inodes=102", 100, "9"),
    ] {
        for flags in ["", "-onodelta -R", "-otwoway,prefer=src"] {
            let w = crowded(options, count, &size.replace('m', "M"));
            if flags.contains("twoway") {
                w.sh("mv t new; mkdir t; rdist -otwoway -c t a; cp new/* t");
            }
            w.run(&format!("rdist {flags} -c t a")).exits(0);
            w.sh("diff -r t a/t");
        }
    }
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_delta_that_runs_out_of_room_goes_on_where_it_stopped() {
    // The room ends within an odd or an even chunk of the second file.
    for room in ["size=11000k", "size=11250k"] {
        for inserted in [100, 4096] {
            let w = crowded(room, 4, "2M");
            w.sh(&format!(
                "for n in 1 2 3 4; do noise {inserted} | cat - a/t/$n > t/$n; done; touch -d @5 t/*"
            ));
            let events = w.run("rdist --json -c t a").exits(0).events();
            assert!(events.last().unwrap()["bytes"].as_u64().unwrap() < 50_000, "{events:?}");
            w.sh("diff -r t a/t");
        }
    }
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_local_copy_needs_no_more_room_and_says_when_there_is_none() {
    let copy = "rdist -onodelta -c t localhost:$TOP/a/t";
    let w = crowded("size=10m", 4, "1900k");
    w.sh(&format!("{copy}; diff -r t a/t; noise 20M > t/huge"));
    w.run(copy).fails_with("No space left on device");
}

#[test]
#[ignore = "needs root: tests/run"]
fn what_is_removed_makes_room_although_another_file_is_renamed() {
    let w = World::new("mkdir t; noise 600k > t/gone; noise 1000 > t/old");
    w.mount("a/t", "size=800k");
    w.sh("rdist -c t a; mv t/old t/new; rm t/gone; noise 700k > t/big; rdist -R -c t a; diff -r t a/t");
}

#[test]
#[ignore = "needs root: tests/run"]
fn the_reserve_counts_only_one_staged_file() {
    crowded("size=3m", 10, "200k").sh("rdist -a 700000 -c t a; diff -r t a/t");
}

#[test]
#[ignore = "needs root: tests/run"]
fn atomic_and_journal_say_that_they_need_more() {
    let w = crowded("size=3m", 10, "200k");
    let before = w.sh("cksum a/t/*");
    w.run("rdist -oatomic -c t a").exits(1).complains("atomic needs room for all new files");
    assert_eq!(w.sh("cksum a/t/*"), before);
    w.mount("state/a", "size=1m");
    w.run("rdist -ojournal -c t a").exits(1).complains("journal needs room");
    assert!(w.litter().is_empty());
}
