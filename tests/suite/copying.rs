//! Contents that a machine has already are not sent again, and the kernel copies them if it can.

use crate::world::World;

#[test]
fn a_move_onto_another_file_or_with_a_new_mode_sends_no_contents() {
    for (from, to) in [("t", "a/t"), ("a/t", "t")] {
        let w = World::new("mkdir -p t/d; for f in d/one two three; do noise 90000 > t/$f; done");
        w.distfile("t -> a install -otwoway t ;").sh("rdist");
        w.sh(&format!("cd {from}; mv d/one two; rmdir d; mv three four; chmod 600 four"));
        let events = w.run("rdist --json").exits(0).events();
        assert_eq!(events.last().unwrap()["bytes"], 0, "{events:?}");
        w.assert_same(from, to);
        w.run("rdist").did_nothing();
        w.sh(&format!("put {to}/two edited; rdist"));
        assert_eq!(w.read(&format!("{from}/two")), "edited");
    }
}

#[test]
fn a_file_that_is_moved_onto_another_never_shares_its_inode_with_the_old_name() {
    let w = World::new("put t/from precious; put t/to old");
    w.distfile("t <-> a").sh("rdist");
    w.distfile("t <-> a special \"chmod 600 $REMFILE; stat -c %h $REMFILE > links\" ;");
    w.run("mv t/from t/to; rdist").exits(0);
    assert_eq!([w.tree("a/t"), w.read("a/links")], ["to=precious", "1"]);
}

#[test]
fn large_local_copies_are_whole() {
    let w = World::new("mkdir t; for i in $(seq 70); do noise $((1048576 + i)) > t/$i; done");
    w.sh("rdist -c t localhost:$TOP/pushed; rdist -otwoway -c t localhost:$TOP/both");
    w.assert_same("t", "pushed");
    w.assert_same("t", "both");
}

#[test]
#[ignore = "needs root: tests/run"]
fn shifted_ranges_are_copied_on_tmpfs_unless_its_room_runs_out() {
    let w = World::new("mkdir t a/t; noise 30000000 > t/f");
    w.mount("a/t", "size=70m");
    w.sh("rdist -c t a");
    let insert =
        "{ echo one; head -c 9000000 t/f; echo two; tail -c +9000001 t/f; } > new; mv new t/f";
    let events = w.run(&format!("{insert}; rdist --json -c t a")).exits(0).events();
    assert!(events.last().unwrap()["bytes"].as_u64().unwrap() < 100_000, "{events:?}");
    w.sh(&format!("cmp t/f a/t/f; cp t/f old; noise 20000000 > a/t/filler; {insert}"));
    w.run("rdist -c t a").fails_with("No space");
    assert_eq!(w.sh("cmp old a/t/f; ls -A a/t"), "f filler");
}

#[test]
#[cfg(not(feature = "posix"))]
#[ignore = "needs strace: tests/run"]
fn the_kernel_copies_deltas_local_files_and_journals() {
    let w = World::new("mkdir t; noise 40000000 > t/f; rdist -c t a");
    let copied = |command: &str| {
        w.sh(&format!("strace -f -o trace -e trace=copy_file_range {command}"));
        let trace = w.read("trace");
        trace.lines().flat_map(|line| line.rsplit(" = ").next()?.parse::<u64>().ok()).sum::<u64>()
    };
    w.sh("printf edit | dd of=t/f bs=1 seek=9000000 conv=notrunc status=none");
    assert!((39_900_000..40_000_000).contains(&copied("rdist -c t a")));
    // What has moved by a part of a block cannot be shared, and the server copies it faster itself.
    w.sh("{ head -c 20000000 t/f; echo new; tail -c 20000000 t/f; } > new; mv new t/f");
    assert!((19_900_000..20_000_000).contains(&copied("rdist -c t a")));
    w.assert_same("t", "a/t");
    assert_eq!(copied("rdist -c t localhost:$TOP/pushed"), 40_000_004);
    assert_eq!(copied("rdist -otwoway -c t localhost:$TOP/both"), 40_000_004);
    // With inplace, the journal cannot keep the old version by a link.
    w.sh("cp -a t old; put t/f short");
    assert_eq!(copied("rdist -oinplace,journal -c t a"), 40_000_004);
    w.sh("rdist --undo -c t a; cmp old/f a/t/f");
}

#[test]
#[cfg(not(feature = "posix"))]
#[ignore = "needs root and mkfs.xfs: tests/run"]
fn copies_share_their_blocks_where_the_file_system_can() {
    let w = World::new(":");
    w.mount_by("a", "truncate -s 320M $image; mkfs.xfs -q $image; mount -o loop $image $dir");
    w.sh("mkdir t; noise 20000000 > t/f; rdist -c t a");
    let free_mib = || w.sh("sync -f a; df -m --output=avail a | tail -n 1").trim().parse::<u32>();
    let before = free_mib().unwrap();
    w.sh("printf edit | dd of=t/f bs=1 seek=9000000 conv=notrunc status=none");
    w.sh("rdist -osavetargets -c t a; cmp t/f a/t/f");
    w.sh("rdist -c a/t localhost:$TOP/a/pushed; rdist -otwoway -c a/t localhost:$TOP/a/both");
    w.assert_same("a/t", "a/pushed");
    w.assert_same("a/t", "a/both");
    let after = free_mib().unwrap();
    assert!(before < after + 10, "five more copies of 19 MiB took from {before} MiB to {after}");
}
