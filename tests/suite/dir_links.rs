//! A host's symbolic link where the source has a directory.

use crate::world::World;

const MERGED: &str = "put t/lib/unit new; put a/t/usr/lib/libc; ln -s usr/lib a/t/lib";

#[test]
fn the_link_is_followed_and_kept() {
    for flags in ["", "-R", "-R -oatomic", "-ojournal"] {
        for w in World::for_each_user(MERGED) {
            let run = format!("rdist -okeepdirlinks {flags} -c t a");
            w.run(&run).exits(0);
            assert_eq!(
                w.tree("a/t"),
                "lib->usr/lib usr/ usr/lib/ usr/lib/libc=x usr/lib/unit=new",
                "{flags}"
            );
            w.run(&run).did_nothing();
        }
    }
}

#[test]
fn an_undo_finds_what_went_through_the_link() {
    let w = World::new(&format!("{MERGED}; put t/lib/libc new 2000; put t/lib/d/f"));
    w.sh("rdist -okeepdirlinks,journal -c t a; rdist -okeepdirlinks,journal --undo -c t a");
    assert_eq!(w.tree("a/t"), "lib->usr/lib usr/ usr/lib/ usr/lib/libc=x");
}

#[test]
fn remove_prunes_a_target_outside_and_spares_one_with_two_names() {
    let w = World::new(&format!(
        "{MERGED}; put t/usr/lib/other; put t/www/in/page; put a/data/old; ln -s ../data a/t/www"
    ));
    w.sh("mkdir a/deeper; ln -s $TOP/a/deeper a/data/in; rdist -okeepdirlinks -R -c t a; rdist -okeepdirlinks -R -c t a");
    assert_eq!(w.tree("a/t/usr/lib"), "libc=x other=x unit=new");
    assert_eq!(w.sh("ls a/data; ls a/deeper"), "in page");
}

#[test]
fn remove_spares_the_links_that_a_followed_one_goes_through() {
    let w = World::new(
        "put t/lib/f; put a/real/old; put a/t/via/stale; ln -s ../../real a/t/via/mid; ln -s via/mid a/t/lib",
    );
    w.sh("rdist -okeepdirlinks,remove -c t a");
    assert_eq!(w.sh("cat a/t/lib/f; ls a/real a/t/via"), "x a/real: f  a/t/via: mid");
}

#[test]
fn an_undo_is_previewed_rightly_for_a_directory_with_two_names() {
    let w = World::new(
        "put t/lib/f new 5; put t/usr/lib/f new 5; put a/t/usr/lib/f; ln -s usr/lib a/t/lib",
    );
    w.distfile("t -> a install -okeepdirlinks,journal ;")
        .sh("rdist; rdist --undo -v; rdist --undo");
    assert_eq!(w.read("a/t/lib/f"), "x");
}

#[test]
fn the_root_may_be_such_a_link() {
    let w = World::new("put t/f; mkdir a/real; ln -s real a/t; rdist -okeepdirlinks -R -c t a");
    assert_eq!(w.tree("a"), "real/ real/f=x t->real");
}

#[test]
fn without_the_option_it_is_replaced_with_a_notice() {
    let w = World::new(MERGED);
    w.run("rdist -v -c t a").complains("t/lib: a directory would replace this symbolic link");
    w.run("rdist -c t a").exits(0).complains("-okeepdirlinks");
    assert_eq!(w.tree("a/t"), "lib/ lib/unit=new usr/ usr/lib/ usr/lib/libc=x");
}

#[test]
fn directly_in_the_root_directory_it_takes_force() {
    // Only previews, of a link that nearly every system has there.
    let links = std::fs::read_dir("/").unwrap().flatten().filter(|entry| entry.path().is_symlink());
    let link = links.map(|entry| entry.path()).min().expect("this test needs a symbolic link in /");
    let w = World::new("put t/f");
    w.distfile(&format!("t -> a install {} ;", link.display()));
    w.run("rdist -v").fails_with("a symbolic link in / is in the way");
    w.run("rdist -v -oforce").says("need to install");
}

#[test]
#[ignore = "needs root: tests/run"]
fn another_users_link_is_not_followed() {
    for theirs in ["a/t/lib", "a/hop"] {
        let w = World::new(&format!(
            "put t/lib/f; mkdir -p a/t a/secret; ln -s secret a/hop; ln -s ../hop a/t/lib; chown -h 1 {theirs}"
        ));
        w.sh("rdist -okeepdirlinks -c t a");
        assert_eq!([w.tree("a/t"), w.tree("a/secret")], ["lib/ lib/f=x", ""]);
    }
}

#[test]
fn what_it_cannot_go_with_is_refused_by_name() {
    let w = World::new(MERGED);
    for flags in ["-otwoway", "-onodescend", "-p \"rdistd --root $TOP/a\""] {
        w.run(&format!("rdist -okeepdirlinks {flags} -c t a")).exits(1).complains("keepdirlinks");
    }
}
