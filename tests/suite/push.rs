//! Where files land, what is out of date, and the lines that say so.

use crate::world::{Owners, World, assert_facts};

#[test]
#[ignore = "needs root: tests/run"]
fn a_tree_arrives_equal_and_a_second_run_did_nothing() {
    let w = World::new(
        "put t/old x -86400; put t/d/fine y 5.123456789; : > t/empty; noise 700000 > t/d/large; ln t/old t/d/twin
         ln -s nowhere t/link; mkdir -m 2750 t/closed; chown -h daemon:bin t/d t/link t/empty; chmod 4711 t/empty; chown 4242 t/old",
    );
    w.run("rdist -c t '{a,b}:out'")
        .exits(0)
        .says("a: updating host a\n")
        .says("b: updating of b finished\n");
    w.assert_same("t", "a/out");
    w.assert_same("t", "b/out");
    w.run("rdist -c t '{a,b}:out'").did_nothing();
}

#[test]
fn files_land_where_the_manual_says() {
    for (arguments, tree) in [
        ("x/f a", "x/ x/f=1"),
        ("x a:d", "d/ d/f=1"),
        ("x/ a:d/.", "d/ d/f=1"),
        ("x/f a:p/d", "p/ p/d=1"),
        ("x/f a:d/", "d/ d/f=1"),
        ("x/f a:d/.", "d/ d/f=1"),
        ("x/f a:.", "f=1"),
        ("x 'a:~'", "f=1"),
        ("x y/g a:d", "d/ d/g=2 d/x/ d/x/f=1"),
        ("-w x/f y a:d", "d/ d/x/ d/x/f=1 d/y/ d/y/g=2"),
        ("-w '~/k/h' 'a:~/d'", "d/ d/k/ d/k/h=3"),
        ("'~/k' a", "k/ k/h=3"),
    ] {
        let w = World::new("put x/f 1; put y/g 2; put home/k/h 3");
        w.run(&format!("rdist -c {arguments}")).exits(0);
        assert_eq!(w.tree("a"), tree, "{arguments}");
        w.run(&format!("rdist -c {arguments}")).did_nothing();
    }
}

#[test]
#[ignore = "needs root: tests/run"]
fn each_change_has_its_classic_line() {
    let w = World::new(
        "for f in time size mode owner same; do put t/$f; done; mkdir t/m t/o; ln -s x t/l; cp -a t a/out; put a/out/gone/f
         put t/time x 7; put t/size xx; chmod 600 t/mode; chown bin t/owner t/o; chmod 700 t/m; ln -sfn y t/l; put t/new/f",
    );
    let needed = [
        "a: t/time: need to update",
        "a: t/size: need to update",
        "a: t/mode: need to update",
        "a: t/owner: need to update",
        "a: out/l: need to update",
        "a: out/m: need to chmod to 700",
        "a: out/o: need to chown from root.root to bin.root",
        "a: t/new: need to install",
        "a: out/gone: need to remove",
    ];
    w.run("rdist -v -R -c t a:out").exits(0).prints(&needed);
    let done = [
        "a: t/time: updating",
        "a: t/size: updating",
        "a: t/mode: updating",
        "a: t/owner: updating",
        "a: out/l: updated",
        "a: out/m: chmod from 755 to 700",
        "a: out/o: chown from root.root to bin.root",
        "a: t/new: installing",
        "a: out/new: mkdir",
        "a: t/new/f: installing",
        "a: out/gone/f: removed",
        "a: out/gone: removed",
    ];
    w.run("rdist -R -c t a:out").exits(0).prints(&done);
    w.assert_same("t", "a/out");
    w.run("rdist -c t/same a:p/q/f").prints(&[
        "a: p: mkdir",
        "a: p/q: mkdir",
        "a: t/same: installing",
    ]);
}

#[test]
fn a_time_cut_to_seconds_is_up_to_date() {
    World::new("put f x 9.75; put a/f y 9").run("rdist -c f a").did_nothing();
}

#[test]
fn every_type_gives_way_to_every_other() {
    let make = ["put $d/x", "mkdir $d/x", "ln -s t $d/x", "mkfifo $d/x"];
    for (new, old) in make.iter().flat_map(|new| make.map(|old| (new, old))) {
        let w = World::new(&format!("mkdir t a/t; d=a/t; {old}; touch -h -d @3 a/t/x; d=t; {new}"));
        w.run("rdist -odevices -c t a").exits(0);
        w.assert_same("t", "a/t");
    }
}

#[test]
fn a_file_does_not_replace_the_directory_that_is_named() {
    let w = World::new("put f; mkdir a/d");
    w.run("rdist -oforce -c f a:d").fails_with("a: d: is a directory; to put f into it, write d/.");
    assert_eq!(w.tree("a"), "d/");
}

#[test]
fn a_running_program_is_replaced_by_rename() {
    let w = World::new("put f new; put a/f old 5");
    assert_eq!(w.sh("exec 3< a/f; rdist -q -c f a; cat - a/f <&3"), "old new");
}

#[test]
fn hard_links_are_kept_across_sources_and_runs() {
    let w = World::new(
        "put t/1 one; mkdir u; ln t/1 u/2; rdist -c t u a:d; stat -c %i a/d/t/1 > inode; ln t/1 t/0",
    );
    w.run("rdist -c t u a:d").exits(0).prints(&["a: t/0: installing"]);
    assert_eq!(w.sh("stat -c %i a/d/*/* | uniq"), w.read("inode"));
    w.sh("put t/1 two 7; rdist -c t u a:d");
    assert_eq!(w.sh("stat -c %h a/d/u/2; cat a/d/u/2"), "3 two");
    w.sh("cp -p a/d/u/2 x; mv x a/d/u/2");
    w.run("rdist -c t u a:d").prints(&["a: u/2: updating"]);
    w.assert_same("t", "a/d/t");
}

#[test]
fn of_two_sources_for_one_path_the_last_wins_every_time() {
    let w = World::new("put p/etc/f 1; put q/etc/f 22; put p/etc/g");
    for _ in 0..3 {
        w.run("rdist -c p/etc q/etc a:d").exits(0);
        assert_eq!(w.tree("a/d"), "etc/ etc/f=22 etc/g=x");
    }
}

#[test]
fn names_are_bytes_and_stay_text() {
    let w = World::new(
        r#"mkdir t; for n in 'a\nb' '\033[2J' '\351' '\302\233' '-rf' 'x y'; do echo > "t/$(printf -- "$n")"; done"#,
    );
    let ran = w
        .run("rdist -c t a")
        .exits(0)
        .says("a: t/a\\012b: installing\n")
        .says("a: t/\\351: installing\n");
    w.assert_same("t", "a/t");
    let json = w.run("rdist --json -c t b").exits(0).says(r#""path_hex":"742fe9""#);
    assert!(![ran.out, json.out].concat().contains(['\x1b', '\u{9b}']));
}

/// POSIX has no way to ask for that.
#[cfg(not(feature = "posix"))]
#[test]
fn reading_a_source_leaves_its_access_time() {
    let w = World::new("put t/f; touch -a -d @5 t/f t; rdist -c t a");
    assert_eq!(w.sh("stat -c %X t t/f"), "5 5");
}

#[test]
fn localhost_needs_no_shell_and_no_server() {
    let w = World::new("put t/f 1; rm bin/rdistd");
    w.run("rdist -P false -c t localhost:copy").exits(0).says("localhost: t/f: installing");
    assert_eq!(w.tree("home"), "copy/ copy/f=1");
}

#[test]
#[ignore = "needs root: tests/run"]
fn an_owner_that_cannot_be_set_is_no_reason_to_send_again() {
    let w = World::unprivileged("");
    w.as_root("put t/d/f; chmod 6755 t/d/f");
    w.run("rdist -c t a").exits(0);
    assert_eq!(w.sh("stat -c '%u %a' a/t/d/f"), "65534 755");
    w.run("rdist -c t a").did_nothing();
}

#[test]
fn an_ordinary_user_can_update_read_only_directories() {
    let w = World::unprivileged(
        "put t/d/f; put t/d/e/g; chmod -R a-w t; rdist -c t a; chmod -R u+w t; put t/d/f new; rm -r t/d/e; chmod -R a-w t",
    );
    w.run("rdist -R -c t a").exits(0);
    assert_facts(&w.facts("t", Owners::Count), &w.facts("a/t", Owners::Count));
}

#[test]
fn a_push_works_without_a_state_directory() {
    let w = World::new("put f; : > state");
    w.distfile("f -> a cmdspecial \"echo ran\" ;").run("rdist").exits(0).says("a: ran\n");
}

#[test]
#[ignore = "needs strace: tests/run"]
fn what_only_the_host_has_is_not_entered_without_remove() {
    let w = World::new("put t/f; put a/t/theirs/deep/f");
    w.sh("rdist -p \"strace -f -e trace=openat -o $TOP/trace rdistd\" -c t a");
    assert!(w.read("trace").contains("\"t\"") && !w.read("trace").contains("theirs"));
}

#[test]
fn a_crowded_directory_spans_frames() {
    let w =
        World::new("mkdir t; cd t; seq 6000 | xargs touch; cd ..; cp -a t a/; rm t/1; put t/5999");
    w.run("rdist -R -c t a").exits(0).prints(&["a: t/1: removed", "a: t/5999: updating"]);
}

#[test]
fn the_state_directory_is_no_part_of_any_tree() {
    let w = World::new("put t/f; put a/st/rdist/kept/precious; put a/junk");
    w.sh("rdist -R -p 'XDG_STATE_HOME=$TOP/a/st rdistd' -c t a:.");
    assert!(w.has("a/st/rdist/kept/precious") && w.has("a/f") && !w.has("a/junk"));
}

#[test]
fn a_server_shares_its_socket_with_a_pipeline() {
    let w = World::new("put t/f; echo 'cat | rdistd -S' > piped");
    w.run("rdist -p 'sh ../piped' -c t a").exits(0).says("t/f: installing");
}

#[test]
fn directories_above_a_destination_are_named_as_it_is_written() {
    let w = World::new("put f");
    w.run("rdist -q -c f a:./p/q/f").prints(&["a: ./p: mkdir", "a: ./p/q: mkdir"]);
}
