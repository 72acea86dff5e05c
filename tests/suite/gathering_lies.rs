//! `<-`, from hosts that try to reach beyond their folders. The liar is a recording of an honest
//! server, altered and played to the client.

use crate::frames::{LISTEN, play_to_client, record, replace};
use crate::world::{Dice, Owners, World};

const RDIST: &str = "rdist -onocompress";

/// A world with something to protect beside the host's folder, and what the host said.
fn recorded(files: &str, sources: &str) -> (World, Vec<u8>) {
    let w = World::new(&format!("put got/b/theirs; put outside/f; {files}"));
    w.distfile(&format!("{sources} <- a install -oremove,force got ;"));
    let stream = record(&w, RDIST).to_client;
    w.sh("rm -r got/a");
    (w, stream)
}

#[track_caller]
fn assert_contained(w: &World) {
    assert_eq!([w.tree("outside"), w.tree("got/b")], ["f=x", "theirs=x"]);
    assert!(["b", "a b"].contains(&&w.sh("ls -A got")[..]) && w.litter().is_empty());
    assert!(!w.top.join("got/a").is_symlink());
}

#[test]
#[ignore = "needs GNU time: tests/run"]
fn no_name_in_a_listing_or_a_match_leads_out() {
    for sources in ["t", "t/*"] {
        for name in [b"../b/theirs", b"../../oops!", b"/oops/oops!", b"oops\0oops!!"] {
            let (w, mut stream) = recorded("put a/t/elevenchars", sources);
            replace(&mut stream, b"elevenchars", name);
            play_to_client(&w, RDIST, &stream, LISTEN)
                .fails_with("is not a name within a directory");
            assert_contained(&w);
        }
    }
}

#[test]
#[ignore = "needs GNU time: tests/run"]
fn a_match_must_match() {
    let (w, mut stream) = recorded("put a/t/some.log", "t/*.log");
    replace(&mut stream, b"some.log", b".profile");
    play_to_client(&w, RDIST, &stream, LISTEN).fails_with("not asked for");
    assert!(!w.has("got/a"));
}

#[test]
#[ignore = "needs GNU time: tests/run"]
fn nothing_is_written_through_a_link_that_is_listed_as_a_directory_too() {
    let files = "put a/t/name1/f evil; ln -s ../../outside a/t/name2";
    // As two entries of one name.
    let (w, mut stream) = recorded(files, "t");
    replace(&mut stream, b"name1", b"name2");
    play_to_client(&w, RDIST, &stream, LISTEN).fails_with("out of order");
    assert_contained(&w);
    // As a link that has a listing. The directory is then left without one.
    let (w, mut stream) = recorded(files, "t");
    let listing = memchr::memmem::rfind(&stream, b"name1").unwrap();
    replace(&mut stream[listing..], b"name1", b"name2");
    play_to_client(&w, RDIST, &stream, LISTEN)
        .exits(1)
        .complains("t/name1: the server did not list it");
    assert_contained(&w);
}

#[test]
fn a_link_from_one_run_is_not_followed_in_the_next() {
    for (options, sources) in
        [("-oremove", "t"), ("-owhole", "t/d/f"), ("-ochksym", "t"), ("-ointo", "t/d/")]
    {
        let w = World::new("put got/b/theirs; put outside/f; mkdir a/t; ln -s $TOP/outside a/t/d");
        w.distfile("( t t/d ) <- a install got ;\nt <- a install got ;").sh("rdist");
        w.distfile(&format!("{sources} <- a install {options} got ;"));
        w.run("rm a/t/d; put a/t/d/f evil; put a/t/d/new; rdist");
        assert_contained(&w);
    }
}

#[test]
fn the_folder_itself_never_becomes_a_link() {
    let w = World::new("put got/b/theirs; put outside/f; ln -s $TOP/outside a/t");
    w.distfile("t <- a install -oremove,force got ;").sh("rdist");
    w.sh("rm a/t; put a/t/f evil; rdist");
    assert_contained(&w);
    assert_eq!(w.tree("got/a"), "f=evil");
}

#[test]
#[ignore = "needs GNU time: tests/run"]
fn what_is_excepted_is_not_taken_from_a_host_that_lists_it() {
    let (w, stream) = recorded("put a/t/key evil", "t");
    w.distfile("t <- a install got ; except t/key ;");
    play_to_client(&w, RDIST, &stream, LISTEN);
    assert!(!w.has("got/a/key"));
}

#[test]
#[ignore = "needs GNU time: tests/run"]
fn contents_that_do_not_add_up_are_not_kept() {
    let (w, mut stream) = recorded("put a/t/f 'honest words'", "t");
    replace(&mut stream, b"honest", b"forged");
    play_to_client(&w, RDIST, &stream, LISTEN).exits(1);
    assert!(!w.has("got/a/f"));
}

#[test]
#[ignore = "needs GNU time: tests/run"]
fn no_damage_to_the_stream_reaches_out_of_the_folder() {
    let (w, honest) =
        recorded("put a/t/d/f; ln a/t/d/f a/t/g; ln -s ../../outside a/t/e; chmod 4755 a/t/g", "t");
    let (mut dice, outside) = (Dice(14), w.facts("outside", Owners::Count));
    for _ in 0..60 {
        let mut stream = honest.clone();
        for _ in 0..=dice.below(2) {
            stream[dice.below(honest.len())] = [0, 1, 2, b'.', b'/', b'e', 0xff][dice.below(7)];
        }
        play_to_client(&w, &format!("{RDIST} -t 1"), &stream, LISTEN);
        assert_contained(&w);
        assert_eq!(w.sh("find got -perm /6000 -o -type b -o -type c"), "");
    }
    assert_eq!(w.facts("outside", Owners::Count), outside);
}
