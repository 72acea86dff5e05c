//! Two-way rules, case by case.

use crate::world::{RENAME_NEW, Ran, World, until};

pub const SYNC: &str = "rdist -otwoway -c t a";
pub const AGREED: &str = "put t/f base; put t/d/g base; for n in 1 2 3 4 5 6 7 8 9; do put t/k/$n; done; rdist -otwoway -c t a";

/// A side without its filling, and with the mode and owner of `f`.
fn view(w: &World, side: &str) -> String {
    let tree = w
        .tree(side)
        .split(' ')
        .filter(|word| !word.starts_with("k/"))
        .collect::<Vec<_>>()
        .join(" ");
    let attrs = w.sh(&format!(
        "[ ! -f {side}/f -o -h {side}/f ] || stat -c ' %a %U' {side}/f | sed \"s/ $(id -un)$/ me/\""
    ));
    format!("{tree}{}", attrs.replace(" 644 me", ""))
}

#[test]
fn the_table_holds_in_both_directions() {
    check_table(&[
        ("put n new", "", Some("d/ d/g=base f=base n=new")),
        ("put f edit 9", "", Some("d/ d/g=base f=edit")),
        ("put f same", "", Some("d/ d/g=base f=same")),
        ("rm f", "", Some("d/ d/g=base")),
        ("rm -r d", "", Some("f=base")),
        ("mv f d/h; mv d e", "", Some("e/ e/g=base e/h=base")),
        ("rm -r d f; put d; put f/g", "", Some("d=x f/ f/g=x")),
        ("ln -sf d f", "", Some("d/ d/g=base f->d")),
        ("chmod 600 f", "", Some("d/ d/g=base f=base 600 me")),
        ("put f edit 8; put n", "put f edit 9; put n", Some("d/ d/g=base f=edit n=x")),
        ("rm f", "rm f", Some("d/ d/g=base")),
        ("chmod 600 f", "chmod 600 f", Some("d/ d/g=base f=base 600 me")),
        ("put f edit 9", "chmod 600 f", Some("d/ d/g=base f=edit 600 me")),
        ("touch f", "put f edit 9", Some("d/ d/g=base f=edit")),
        ("touch f", "rm f", Some("d/ d/g=base")),
        ("rm d/g", "rm -r d", Some("f=base")),
        ("put f mine", "put f theirs", None),
        ("put n mine", "put n theirs", None),
        ("put n", "put n/f", None),
        ("chmod 600 f", "chmod 640 f", None),
        ("rm f", "put f edit", None),
        ("rm -r d", "put d/g edit", None),
        ("rm -r d", "put d/n", None),
        ("rm -r d; put d", "put d/n", None),
    ]);
}

#[test]
#[ignore = "needs root: tests/run"]
fn the_table_holds_for_owners() {
    check_table(&[
        ("chown bin f", "", Some("d/ d/g=base f=base 644 bin")),
        ("put f edit 9", "chown bin f", Some("d/ d/g=base f=edit 644 bin")),
        ("chown bin f", "chmod 600 f", Some("d/ d/g=base f=base 600 bin")),
    ]);
}

/// Each row is what one side does, what the other does, and what both end with; or nothing for a
/// conflict, which touches neither.
fn check_table(table: &[(&str, &str, Option<&str>)]) {
    for &(one, other, end) in table {
        for [first, second] in [["t", "a/t"], ["a/t", "t"]] {
            let w =
                World::new(&format!("{AGREED}; (cd {first}; {one}); (cd {second}; :; {other})"));
            let expected = end
                .map_or_else(|| [view(&w, "t"), view(&w, "a/t")], |end| [end.into(), end.into()]);
            let ran = w.run(SYNC);
            assert_eq!(
                [view(&w, "t"), view(&w, "a/t")],
                expected,
                "{one} in {first}, {other}{ran}"
            );
            match end {
                Some(_) => drop((ran.exits(0), w.run(SYNC).did_nothing())),
                None => drop((ran.exits(2).says(": conflict: "), w.run(SYNC).exits(2))),
            }
        }
    }
}

#[test]
fn what_is_unreadable_or_excepted_is_never_taken_for_a_deletion() {
    for side in ["t", "a/t"] {
        let w = World::unprivileged(&format!(
            "{AGREED}; chmod 0 {side}/d; put {side}/f edit; chmod 0 {side}/f"
        ));
        w.run(SYNC).exits(1).prints(&[]).complains("Permission denied");
        w.sh(&format!("chmod 755 {side}/d; chmod 644 {side}/f; put {side}/d/x.log"));
        w.distfile("t <-> a except t/f ; except_pat log ;").run("rdist").did_nothing();
        w.run(&format!("rm -r {}/d; rdist", if side == "t" { "a/t" } else { "t" })).exits(0);
        assert_eq!(w.tree(&format!("{side}/d")), "x.log=x");
        w.run("rdist").did_nothing();
        assert_eq!(w.sh("cat t/f a/t/f | sort"), "base edit");
    }
}

#[test]
fn a_conflict_shows_both_sides_and_ends_when_they_are_made_equal() {
    let w = World::new(&format!("{AGREED}; put t/f mine 86400; put a/t/f theirs 60"));
    let line = "a: t/f: conflict: two different versions (here: 5 bytes, mode 644, root:root, 1970-01-02 00:00:00 UTC; there: 7 bytes, mode 644, root:root, 1970-01-01 00:01:00 UTC)";
    w.run(SYNC).exits(2).prints(&[&line.replace("root:root", &w.sh("stat -c %U:%G t/f"))]);
    w.run(&format!("cp t/f a/t/f; {SYNC}")).did_nothing();
    w.run(&format!("echo later > a/t/f; {SYNC}")).prints(&["a: t/f: updating here"]);
}

#[test]
fn prefer_settles_a_conflict_and_keeps_the_loser() {
    for (prefer, winner, loser, state) in [
        ("src", "mine", "theirs", "a"),
        ("dst", "theirs", "mine", "here"),
        ("newer", "theirs", "mine", "here"),
        ("older", "mine", "theirs", "a"),
    ] {
        let w = World::new(&format!("{AGREED}; put t/f mine 5; put a/t/f theirs 9"));
        let ran =
            w.run(&format!("{SYNC} -oprefer={prefer}")).exits(0).says("the losing version is kept");
        let kept = ran.out.lines().find_map(|line| line.split(" in ").nth(1)).unwrap();
        assert!(kept.contains(&format!("/state/{state}/rdist/kept/")), "{ran}");
        assert_eq!([w.read("t/f"), w.read("a/t/f"), w.read(kept)], [winner, winner, loser]);
    }
    let w = World::new(&format!("{AGREED}; rm -r t/d; put a/t/d/n precious; {SYNC} -oprefer=src"));
    assert!(!w.has("a/t/d") && w.tree("state/a").contains("n=precious"));
    let w =
        World::new(&format!("{AGREED}; rm -r t/d; put a/t/d/n precious; {SYNC} -oprefer=older"));
    assert_eq!(w.tree("t/d"), "g=base n=precious");
}

#[test]
fn renames_cross_as_renames_and_count_toward_no_brake() {
    for (side, other, here) in [("t", "a/t", ""), ("a/t", "t", " here")] {
        let w = World::new(&format!("{AGREED}; mv {side}/k {side}/d/m; mv {side}/f {side}/h"));
        let inodes = w.sh(&format!("stat -c %i {other}/k {other}/k/1 {other}/f"));
        w.run(SYNC).exits(0).prints(&[
            &format!("a: t/d/m: renamed from t/k{here}"),
            &format!("a: t/h: renamed from t/f{here}"),
        ]);
        assert_eq!(w.sh(&format!("stat -c %i {other}/d/m {other}/d/m/1 {other}/h")), inodes);
        w.run(&format!("mv {side}/d/m {side}/n; put {side}/n/9 edit; {SYNC}")).exits(0);
        assert!(inodes.contains(&w.sh(&format!("stat -c %i {other}/n/1"))));
        assert_eq!(w.tree("t"), w.tree("a/t"));
        w.run(SYNC).did_nothing();
    }
}

#[test]
#[ignore = "needs root: tests/run"]
fn hard_links_acls_and_devices_cross() {
    for (side, other) in [("t", "a/t"), ("a/t", "t")] {
        let sync = format!("{SYNC} -oxattrs,devices");
        let w = World::new(&format!(
            "{AGREED}; {sync}; cd {side}; ln f twin; put p; ln p q; setfacl -m u:bin:r d/g; mknod null c 1 3"
        ));
        w.run(&sync).exits(0);
        assert_eq!(
            w.sh(&format!(
                "cd {other}; stat -c %h twin q; stat -c %t,%T null; getfacl d/g | grep bin"
            )),
            "2 2 1,3 user:bin:r--"
        );
        w.run(&format!("put {other}/twin edit; {sync}")).exits(0);
        assert_eq!(w.sh(&format!("stat -c %h {side}/f; cat {side}/f")), "2 edit");
        w.run(&sync).did_nothing();
    }
}

#[test]
fn the_brake_needs_four_deletions_and_a_quarter() {
    for (files, deleted, stops) in [(16, 4, true), (17, 4, false), (3, 3, false)] {
        let w = World::new(&format!(
            "mkdir t; (cd t; seq {files} | xargs touch); {SYNC}; put t/new; cd a/t; seq {deleted} | xargs rm"
        ));
        let ran = w.run(SYNC);
        assert_eq!(
            (w.has("t/1"), w.has("a/t/new"), ran.status),
            (stops, !stops, Some(stops.into())),
            "{ran}"
        );
        w.run(&format!("{SYNC} --yes")).exits(0);
        assert!(!w.has("t/1"));
    }
}

#[test]
fn a_missing_or_swapped_root_stops_the_run() {
    for side in ["t", "a/t"] {
        let w = World::new(&format!("{AGREED}; mv {side} away"));
        w.run(SYNC).fails_with("is missing");
        w.run(&format!("cp -a away {side}; rm {side}/f; {SYNC}"))
            .fails_with("is not the directory that it was");
        w.run(&format!("rm -r {side}; {SYNC} --yes")).exits(0);
        assert_eq!([w.tree("t"), w.tree("a/t")], [w.tree("away"), w.tree("away")]);
    }
}

#[test]
fn a_lost_or_damaged_baseline_deletes_nothing() {
    let baseline = "$(ls state/here/rdist/pairs/* | head -n 1)";
    for (harm, is_seen) in [
        ("rm $b", false),
        ("truncate -s -1 $b", true),
        (": > $b", true),
        ("printf X | dd of=$b bs=1 seek=200 conv=notrunc status=none", true),
    ] {
        let w = World::new(&format!("{AGREED}; rm t/d/g; put a/t/f edit; b={baseline}; {harm}"));
        if is_seen {
            w.run(SYNC).fails_with("--yes merges afresh").prints(&[]);
        }
        w.run(&format!("{SYNC} {}", if is_seen { "--yes" } else { "" })).exits(2);
        assert_eq!(w.sh("cat t/d/g t/f a/t/f"), "base base edit");
    }
}

#[test]
fn a_target_that_changes_during_the_run_is_a_conflict() {
    let w = World::new(&format!(
        "{AGREED}; put t/f mine; put t/n mine; put a/t/d/g theirs; rm a/t/k/1"
    ));
    w.distfile("t <-> a prespecial \"echo late | tee t/f t/n ../t/d/g > ../t/k/1\" ;");
    assert_eq!(w.run("rdist").exits(2).out.matches("conflict: changed during the run").count(), 4);
    assert_eq!(w.sh("cat a/t/f a/t/n t/d/g t/k/1"), "late late late late");
    w.run(SYNC).exits(2);
}

#[test]
fn a_second_run_on_the_pair_is_refused_while_the_first_lives() {
    let w = World::new(&format!("{AGREED}; put t/f edit"));
    w.distfile("t <-> a prespecial \"touch ../busy; until [ -e ../go ]; do sleep 0.02; done\" ;");
    let mut first = w.start("rdist");
    until("the first run is under way", || w.has("busy"));
    w.run(SYNC).fails_with("another run is reconciling this pair");
    w.run("rdist -otwoway -c t b").exits(0);
    first.kill().unwrap();
    Ran::of("rdist", first);
    // The dead run's server lives on in its command, and holds no lock.
    w.run(SYNC).exits(0);
    w.sh("touch go");
    w.await_servers();
    w.run(SYNC).did_nothing();
    assert_eq!(w.read("a/t/f"), "edit");
}

#[test]
fn one_run_brings_several_hosts_to_agreement_and_runs_their_commands() {
    for limit in ["", "-M 1"] {
        let w = World::new(
            "put t/f; put t/g; echo 't <-> ( a b c ) cmdspecial \"echo $FILES >> log\" ;' > Distfile; rdist; rm ?/log; put c/t/f edit; rm b/t/g; put a/t/n",
        );
        w.run(&format!("rdist {limit}")).exits(0);
        assert_eq!(["t", "a/t", "b/t", "c/t"].map(|side| w.tree(side)), ["f=edit n=x"; 4]);
        assert_eq!(w.sh("cat a/log c/log; wc -l < b/log"), "t/f t/n 1");
        w.run("rdist").did_nothing();
    }
}

#[test]
fn verify_leaves_files_and_baseline_alone() {
    let w = World::new(&format!("{AGREED}; put a/t/f edit; rm t/d/g; cp -a state saved"));
    w.run(&format!("{SYNC} --check"))
        .exits(2)
        .prints(&["a: t/f: need to update here", "a: t/d/g: need to remove"]);
    w.run(&format!("{SYNC} --diff")).says("-base\n+edit\n");
    w.run(&format!("{SYNC} --max-delete 0")).fails_with("more than --max-delete allows");
    w.sh("diff -r state saved; test -e a/t/d/g");
}

#[test]
#[ignore = "needs strace: tests/run"]
fn the_baseline_is_written_after_what_it_records_is_flushed() {
    let w = World::new("mkdir t; put a/t/f");
    w.sh(&format!("strace -f -b execve -y -z -e trace=/sync,/rename,linkat -o trace {SYNC}"));
    let trace = w.read("trace");
    let last = |call: &str, path: &str| {
        let calls = trace.lines().enumerate();
        calls.filter(|(_, line)| line.contains(call) && line.contains(path)).last().map(|at| at.0)
    };
    let steps = [last(RENAME_NEW, "\"f\""), last("fsync", "/t>"), last("rename", "/pairs")]
        .map(Option::unwrap);
    assert!(steps.is_sorted(), "{trace}");
}

#[test]
#[ignore = "needs acl: tests/run"]
fn an_edit_keeps_the_acl_that_protects_the_file() {
    let w =
        World::new(&format!("put t/f; {SYNC}; setfacl -m u:bin:- a/t/f; put t/f edit 7; {SYNC}"));
    assert!(w.read("a/t/f") == "edit" && w.sh("getfacl a/t/f").contains("user:bin:---"));
}

#[test]
#[ignore = "needs root: tests/run"]
fn an_unmounted_directory_stops_the_run() {
    let w = World::new("for n in 1 2 3 4 5 6 7 8 9; do put t/$n; done");
    w.mount("t/disk", "size=1m");
    w.sh(&format!("put t/disk/f; {SYNC}; umount t/disk"));
    w.run(SYNC).fails_with("was a mount point and is empty");
    assert!(w.has("a/t/disk/f"));
}

#[test]
fn a_root_that_is_a_link_is_refused_with_the_mend() {
    let w = World::new("put real/f; ln -s real t");
    w.run(SYNC).fails_with("write t/ for the directory");
    w.sh("rdist -otwoway -c t/ a:t");
    assert_eq!(w.tree("a/t"), "f=x");
}

#[test]
fn a_killed_run_leaves_no_directory_looking_edited() {
    let w = World::unprivileged(&format!("put t/ro/f; chmod 555 t/ro; {SYNC}; echo edit > t/ro/f"));
    w.distfile("t <-> a special \"kill -9 $PPID\" ;").run("rdist").exits(1);
    w.run(SYNC).exits(0);
    assert_eq!(w.sh("stat -c %a t/ro a/t/ro"), "555 555");
}
