//! What `remove` and `force` leave alone, `--max-delete`, and `into`.

use crate::world::World;

#[test]
#[ignore = "needs root: tests/run"]
fn remove_leaves_a_mount_point_that_the_source_lacks() {
    for flags in ["", "-ojournal", "-oforce", "-v"] {
        for point in ["a/t/disk", "a/t/old/disk"] {
            for w in World::for_each_user("put t/f; put a/t/stale; put a/t/old/stale") {
                w.mount(point, "size=1m");
                w.sh(&format!("put {point}/d/f kept"));
                let ran =
                    w.run(&format!("rdist -R {flags} -c t a")).exits(1).complains("mount point");
                ran.never_says("disk/d");
                assert_eq!(w.tree(point), "d/ d/f=kept");
                assert_eq!([w.has("a/t/stale"), !w.has("a/t/f")], [flags == "-v"; 2]);
            }
        }
    }
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_bind_mount_within_one_file_system_is_a_mount_point_too() {
    for (from, to) in [("data", "a/t/d"), ("data/f", "a/t/d/f")] {
        let w = World::new("put t/k; put data/f kept; put a/t/d/f");
        w.bind(from, to);
        w.run("rdist -R -ojournal -c t a").exits(1).complains("mount point");
        assert_eq!(w.sh("cat data/f a/t/d/f"), "kept kept");
    }
}

#[test]
#[ignore = "needs root: tests/run"]
fn remove_works_within_a_mount_point_that_the_source_has() {
    let w = World::new("put t/disk/f");
    w.mount("a/t", "size=1m");
    w.mount("a/t/disk", "size=1m");
    w.sh("put a/t/stale; put a/t/disk/stale; rdist -R -c t a");
    assert_eq!(w.tree("a/t"), "disk/ disk/f=x");
}

#[test]
#[ignore = "needs root: tests/run"]
fn force_leaves_a_directory_that_is_or_holds_a_mount_point() {
    for flags in ["", "-R", "-ojournal"] {
        for point in ["a/t/x", "a/t/x/d/disk"] {
            for w in World::for_each_user("put t/x; put a/t/x/1") {
                w.mount(point, "size=1m");
                w.sh(&format!("put {point}/f"));
                let before = w.tree("a");
                w.run(&format!("rdist -oforce {flags} -c t a")).exits(1).complains("mount point");
                assert_eq!(w.tree("a"), before);
            }
        }
    }
}

#[test]
#[ignore = "needs root: tests/run"]
fn force_leaves_a_directory_whole_unless_it_can_clear_it() {
    for flags in ["", "-R", "-ojournal"] {
        for spoil in [
            "chown -R root d",
            "chown -R root d; chmod 1777 d",
            "chown root d; chmod 700 d",
            "chattr +i d/f",
        ] {
            let w = World::unprivileged("put t/x; put a/t/x/1; put a/t/x/d/f; put a/t/x/z");
            w.as_root(&format!("cd a/t/x; {spoil}"));
            for _ in 0..2 {
                w.run(&format!("rdist -oforce {flags} -c t a")).exits(1).complains("t/x");
                assert_eq!(w.tree("a/t"), "x/ x/1=x x/d/ x/d/f=x x/z=x", "{flags} {spoil}");
            }
        }
    }
}

#[test]
fn force_clears_the_users_own_read_only_directories() {
    for w in World::for_each_user("put t/x; put a/t/x/d/f; chmod -R a-w a/t/x") {
        w.run("rdist -oforce -c t a").exits(0);
        assert_eq!(w.tree("a/t"), "x=x");
    }
}

#[test]
fn a_preview_trips_max_delete_exactly_as_the_run_does() {
    let setup = "put t/x; put u/k; put a/t/x/1; put a/t/x/d/2; put a/t/old; put a/u/1; put a/u/2";
    for (rules, removals) in [
        ("t -> a install -oforce ;", 3),
        ("t -> a install -oforce,remove ;", 4),
        ("t -> a install -oforce,remove,atomic ;", 4),
        ("t -> a install -oforce ;\nu -> a install -oremove ;", 5),
        ("u -> a install -oremove ; except u/1 ;", 1),
    ] {
        let w = World::new(setup);
        let before = w.tree("a");
        w.distfile(rules);
        for flag in ["-v", "--diff", "--check", ""] {
            let ran = w.run(&format!("rdist {flag} --max-delete {}", removals - 1));
            ran.fails_with("more than --max-delete allows");
            assert_eq!(w.tree("a"), before);
        }
        for (flag, status) in [("-v", 0), ("--diff", 0), ("--check", 2), ("", 0)] {
            w.run(&format!("rdist {flag} --max-delete {removals}")).exits(status);
        }
    }
}

#[test]
fn a_two_way_preview_trips_max_delete_too() {
    let w = World::new("put t/f; put t/g; put t/h; rdist -otwoway -c t a; rm t/f t/g");
    for flag in ["-v", "--check", ""] {
        w.run(&format!("rdist -otwoway {flag} --max-delete 1 -c t a")).fails_with("--max-delete");
    }
}

#[test]
fn max_delete_on_one_host_stops_an_atomic_rule_on_all() {
    let w = World::new("put t/f; put b/t/1; put b/t/2");
    w.run("rdist -R -oatomic --max-delete 1 -c t '{a,b}'").exits(1).complains("--max-delete");
    assert_eq!([w.tree("a"), w.tree("b/t")], ["", "1=x 2=x"]);
}

#[test]
fn into_lands_each_source_under_its_name() {
    for (arguments, tree) in [
        ("s/d a:out", "d/ d/f=x"),
        ("s/d/ a:out/", "d/ d/f=x"),
        ("s/g a:out", "g=x"),
        ("s/d s/g a:out", "d/ d/f=x g=x"),
        ("'s/d*' a:out", "d/ d/f=x"),
        ("-otwoway s/d a:out", "d/ d/f=x"),
    ] {
        let w = World::new("put s/d/f; put s/g");
        w.run(&format!("rdist -ointo -c {arguments}")).exits(0);
        assert_eq!(w.tree("a/out"), tree, "{arguments}");
        w.run(&format!("rdist -ointo -c {arguments}")).did_nothing();
    }
}

#[test]
fn a_wildcard_that_shrinks_to_one_directory_does_not_wipe_its_destination() {
    for sources in ["sites/*", "sites/*/", "( sites/???? )", "${S}"] {
        let w = World::new("put sites/shop/index; put sites/blog/index");
        w.distfile(&format!("S = sites/*\n{sources} -> a install -oremove www/ ;"))
            .sh("rdist; rm -r sites/blog");
        let before = w.tree("a");
        for flags in ["", "-v", "--diff", "-oatomic,journal", "-oforce"] {
            w.run(&format!("rdist {flags}")).exits(1).complains("-ointo");
            assert_eq!(w.tree("a"), before);
        }
        w.run("rdist -ointo").did_nothing();
    }
}

#[test]
fn one_directory_still_becomes_its_destination_where_that_is_meant_or_harmless() {
    for (rule, before, after) in [
        ("s/* -> a install -oremove www/ ;", "", "f=x"),
        ("s/* -> a install www/ ;", "put a/www/old", "f=x old=x"),
        ("s/* -> a install -oremove www ;", "put a/www/old", "f=x"),
        ("s/d -> a install -oremove www/ ;", "put a/www/old", "f=x"),
    ] {
        let w = World::new(&format!("put s/d/f; {before}"));
        w.distfile(rule).sh("rdist");
        assert_eq!(w.tree("a/www"), after, "{rule}");
    }
}

#[test]
fn an_empty_variable_does_not_turn_remove_loose_on_the_root_directory() {
    // The host is down, so that nothing can come of it if the guard fails.
    let w = World::new("put f; down a");
    for (rule, flags) in [
        ("f -> a install -oremove ${P}/ ;", "-d P="),
        ("f -> a install -oremove ${P}/ ;", "-n -d P="),
        ("f -> a install -oremove ${P}/ ;", "-v -d P="),
        ("f -> a install ${P}/ ;", "-n -R -d P="),
        ("f -> a install -oremove /${P} ;", "-n -d P="),
        ("f -> a install -oremove ${P}/${P}/ ;", "-n -d P="),
        ("P = ( )\nf -> a install -oremove ${P}/ ;", "-n"),
        ("D = ${P}/\nf -> a install -oremove ${D} ;", "-n -d P="),
    ] {
        w.distfile(rule).run(&format!("rdist {flags}")).exits(1).complains("P is empty");
    }
    assert!(w.logins().is_empty());
    for rule in [
        "f -> a install ${P}/ ;",
        "f -> a install -oremove ${P}/etc ;",
        "f -> a install -oremove / ;",
    ] {
        w.distfile(rule).run("rdist -n -d P=").exits(0);
    }
}

#[test]
#[ignore = "needs acl and attr: tests/run"]
fn a_moved_file_does_not_bring_the_acl_of_its_old_name() {
    for flags in ["", "-oatomic", "-ojournal", "-oxattrs"] {
        let setup = "mkdir t; noise 300000 > t/old; cp -a t a/; mv t/old t/new
            setfacl -m u:bin:r a/t/old; setfattr -n user.k -v 1 a/t/old";
        for w in World::for_each_user(setup) {
            w.sh(&format!("rdist -R {flags} -c t a"));
            w.assert_same("t", "a/t");
            assert_eq!(w.sh("getfacl -s a/t/new; getfattr a/t/new"), "", "{flags}");
        }
    }
}
