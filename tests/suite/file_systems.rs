//! What a file system or an account cannot keep is told once, and is no reason to send again.

use crate::world::{Ran, World};

#[track_caller]
fn warns_once(ran: Ran, losses: &str) {
    assert_eq!(ran.err, format!("a: Warning: the host cannot keep {losses}\n"), "{ran}");
    ran.exits(0);
}

fn on_exfat(script: &str) -> World {
    let w = World::new(script);
    w.mount_exfat("a/t");
    w
}

#[test]
#[ignore = "needs root and exfat-fuse: tests/run"]
fn exfat_gets_the_contents_once() {
    let w = on_exfat(
        "put t/f; ln t/f t/twin; put t/d/g; chown 1:1 t/d/g; chmod 6755 t/d/g; touch -d @1000000001.7 t/f t/d/g
         setfattr -n user.a -v b t/f",
    );
    w.distfile("t/f -> a install -oxattrs,ignlnks ;\nt -> a install -oxattrs ;");
    warns_once(
        w.run("rdist"),
        "owners, groups, modes, setuid bits, setgid bits, exact times, hard links (sent as copies), extended attributes",
    );
    assert_eq!(w.tree("a/t"), "d/ d/g=x f=x twin=x");
    assert_eq!(w.sh("stat -c %Y a/t/f"), "1000000001");
    assert_eq!(w.run("rdist --check && rdist").did_nothing().err, "");
    w.sh("put t/d/g y 1000000003; ln -s f t/link");
    w.run("rdist -R -c t a").exits(0).complains("symbolic links (left out)");
    assert_eq!(w.tree("a/t"), "d/ d/g=y f=x twin=x");
    w.run("rdist -R -c t a").did_nothing();
}

#[test]
#[ignore = "needs root and exfat-fuse: tests/run"]
fn atomic_and_undo_work_on_exfat() {
    let w = on_exfat("put t/f old 1000000000; put t/gone x 1000000000");
    w.sh("rdist -c t a; put t/f new 1000000002; rm t/gone; put t/d/g x 1000000000; rdist -R -oatomic,journal -c t a");
    assert_eq!(w.tree("a/t"), "d/ d/g=x f=new");
    w.sh("rdist -R -oatomic,journal --undo -c t a");
    assert_eq!(w.tree("a/t"), "f=old gone=x");
}

#[test]
#[ignore = "needs root and exfat-fuse: tests/run"]
fn a_mount_beneath_the_root_is_tried_by_itself() {
    let w = World::new(
        "put t/f; put t/usb/d/g x 1000000000; chmod 600 t/f t/usb/d/g; touch -d @1000000000 t/usb t/usb/d",
    );
    w.mount_exfat("a/t/usb");
    warns_once(w.run("rdist -c t a"), "modes");
    w.run("rdist -c t a").did_nothing();
    w.run("chmod 640 t/f t/usb/d/g; rdist -c t a").exits(0).prints(&["a: t/f: updating"]);
}

#[test]
#[ignore = "needs root and exfat-fuse: tests/run"]
fn two_way_carries_no_loss_back() {
    let w = on_exfat("put t/f; put t/both; put t/g; chown 1:1 t/f; chmod 640 t/*; ln -s f t/link");
    let sync = "rdist -otwoway,prefer=dst -c t a";
    w.run(&format!("put a/t/both; {sync}")).exits(0).complains("symbolic links");
    w.run(sync).did_nothing();
    w.sh(&format!(
        "put a/t/f edit 2000; put a/t/new; put t/g mine 3000; put a/t/g theirs 3000; {sync}"
    ));
    assert_eq!(w.tree("t"), "both=x f=edit g=theirs link->f new=x");
    assert_eq!(w.sh("cd t; stat -c %a:%u both f g new"), "640:0 640:1 640:0 644:0");
    w.run(sync).did_nothing();
}

#[test]
#[ignore = "needs root: tests/run"]
fn root_without_a_capability_sends_once() {
    for (capability, losses) in
        [("chown", "owners, groups, setuid bits"), ("fowner", "owners, setuid bits")]
    {
        let w = World::new("put t/f; put t/own; chown 1:1 t/f; chmod 4755 t/f");
        w.serve_with(&format!("setpriv --bounding-set -{capability}"));
        warns_once(w.run("rdist -c t a"), losses);
        assert_eq!(w.sh("stat -c %a:%u a/t/f"), "755:0");
        w.run("rdist -c t a").did_nothing();
    }
}

#[test]
#[ignore = "needs root: tests/run"]
fn an_ordinary_server_says_which_bits_it_drops() {
    let w = World::new(
        "put t/tool; chgrp 1 t/tool; chmod 2755 t/tool; mkdir -m 777 state; chown 65534 a",
    );
    w.sh("cp --remove-destination $(readlink bin/rdistd) bin/rdistd");
    w.serve_with("setpriv --reuid 65534 --regid 65534 --clear-groups");
    warns_once(w.run("rdist -onochkowner,nochkgroup -c t a"), "setgid bits");
    w.run("rdist -c t a").did_nothing();
}

#[test]
#[ignore = "needs root and strace: tests/run"]
fn contents_arrive_where_chmod_and_utimes_are_refused() {
    let w = World::new("put t/f old; put t/d/g");
    w.serve_with("strace -fqq -o /dev/null -e inject=fchmod,utimensat:error=EPERM");
    warns_once(w.run("rdist -c t a"), "modes, times");
    w.run("rdist -c t a").did_nothing();
    // Without a time, only the contents can tell.
    w.run("put t/f new 2000; rdist -c t a").exits(0).prints(&["a: t/f: updating"]);
    assert_eq!(w.tree("a/t"), "d/ d/g=x f=new");
}

#[test]
#[ignore = "needs root: tests/run"]
fn times_beyond_the_range_of_ext4_are_sent_once() {
    let w = World::new("");
    w.mount("t", "");
    w.mount_by(
        "a/t",
        "truncate -s 8M $image; mkfs.ext4 -q -I 128 $image 2> /dev/null; mount -o loop $image $dir",
    );
    w.sh("put t/late old 20000000000; put t/early x -3000000000; put t/fine x 1000.5");
    warns_once(w.run("rdist -c t a"), "times, exact times");
    w.run("rdist -c t a").did_nothing();
    w.run("put t/late new 20000000009; rdist -c t a").exits(0).prints(&["a: t/late: updating"]);
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_hard_link_across_mounts_becomes_a_copy() {
    for flags in ["", "-oatomic,journal", "-otwoway"] {
        let w = World::new("put t/f; mkdir -p t/d a/t/d elsewhere; ln t/f t/d/g; ln t/f t/d/h");
        w.bind("elsewhere", "a/t/d");
        w.run(&format!("rdist {flags} -c t a")).exits(0);
        assert_eq!(w.tree("a/t"), "d/ d/g=x d/h=x f=x");
        w.run(&format!("rdist {flags} -c t a")).did_nothing();
    }
}

fn on_overlay(script: &str) -> World {
    let w = World::new("");
    w.mount("layers", "");
    w.sh(&format!("mkdir layers/low layers/up layers/work; {script}"));
    w.mount_by("a", "mount -t overlay none -o lowerdir=$TOP/layers/low,upperdir=$TOP/layers/up,workdir=$TOP/layers/work,redirect_dir=off $dir");
    w
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_file_replaces_a_directory_of_an_overlays_lower_layer() {
    for flags in ["-oforce", "-oforce,atomic,journal"] {
        let w = on_overlay(
            "put t/empty; put t/full; mkdir -p layers/low/t/empty; put layers/low/t/full/d/f",
        );
        w.run(&format!("rdist {flags} -c t a")).exits(0);
        assert_eq!(w.tree("a/t"), "empty=x full=x");
    }
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_copy_up_trips_no_brake() {
    let w = on_overlay("put t/f; put t/d/g; cp -a t layers/low");
    w.sh(
        "rdist -otwoway -c t a; sleep 0.02; put a/t/f edit 2000; mv t/d t/e; rdist -otwoway -c t a",
    );
    assert_eq!([w.tree("t"), w.tree("a/t")], ["e/ e/g=x f=edit"; 2]);
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_replaced_file_keeps_its_label_unless_xattrs_brings_one() {
    let w =
        World::new("put f new 2000; put a/f; setfattr -n security.selinux -v u:r:host_t:s0 a/f");
    let label = || w.sh("getfattr --only-values -n security.selinux a/f");
    w.sh("rdist -c f a; put f newer 3000; rdist -oxattrs -c f a");
    assert_eq!(label(), "u:r:host_t:s0");
    w.run("rdist -oxattrs -c f a").did_nothing();
    w.sh("setfattr -n security.selinux -v u:r:source_t:s0 f; rdist -oxattrs -c f a");
    assert_eq!(label(), "u:r:source_t:s0");
    w.run("rdist -oxattrs -c f a").did_nothing();
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_new_owner_in_place_keeps_setuid_and_capabilities() {
    const CAPABILITY: &str = "0x0100000200200000000000000000000000000000";
    for flags in ["-oupdateperm", "-oupdateperm,nochkmode"] {
        let w = World::new("put f; put a/f; chgrp 1 f; chmod 4755 f a/f");
        w.sh(&format!("setfattr -n security.capability -v {CAPABILITY} a/f; rdist {flags} -c f a"));
        assert_eq!(w.sh("stat -c %g:%a a/f"), "1:4755");
        assert!(w.sh("getfattr -e hex -n security.capability a/f").ends_with(CAPABILITY));
    }
    // A bit that only the host has must not pass to a new owner.
    let w = World::new(
        "put f; put a/f; chown 1 a/f; chmod 4755 a/f; rdist -oupdateperm,nochkmode -c f a",
    );
    assert_eq!(w.sh("stat -c %u:%a a/f"), "0:755");
}

#[test]
fn two_rules_with_one_missing_root_take_turns() {
    let w = World::new("for n in $(seq 200); do put a/t/$n; done; cp -a a/t b; put b/t/more");
    w.distfile("t <-> a\nt <-> b").run("rdist && rdist").exits(0).never_says("conflict");
    w.assert_same("t", "a/t");
    w.assert_same("t", "b/t");
}

#[test]
fn a_conflict_during_the_run_shows_the_file_as_it_is_by_then() {
    let w = World::new(
        "put t/f; echo 't <-> a prespecial \"echo meanwhile > t/f\" ;' > Distfile; put a/t/f; rdist",
    );
    w.run("put t/f new 2000; rdist")
        .exits(2)
        .says("changed during the run")
        .says("there: 10 bytes");
}
