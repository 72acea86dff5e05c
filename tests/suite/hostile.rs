//! Peers that send what they should not, in each role and both protocols.

use crate::frames::{LISTEN, boundaries, frame, play_to_client, play_to_server, record, replace};
use crate::world::{Dice, World};

const BAD_NAMES: [&[u8]; 3] = [b"../../oops", b"/tmp//oops", b"oops\0oops!"];
const NAME: &[u8] = b"tenletters";

/// What may follow the opening lines, and what the other end must say to it.
fn bad_frames() -> Vec<(Vec<u8>, &'static str)> {
    let bomb = zstd::bulk::compress(&vec![0; 200 << 20], 1).unwrap();
    vec![
        (frame(0, [u32::MAX as usize, u32::MAX as usize, 0], b""), "oversized frame"),
        (frame(0, [(8 << 20) + 1, (8 << 20) + 1, 0], b""), "oversized frame"),
        (frame(0, [(1 << 20) + 1, 0, (1 << 20) + 1], b""), "oversized frame"),
        (frame(0, [9 << 20, 8 << 20, 1 << 20], &vec![0xff; 9 << 20]), "malformed data"),
        (frame(1, [bomb.len(), 1 << 20, 0], &bomb), "does not expand to its stated size"),
        (frame(2, [3, 3, 0], b"abc"), "does not expand to its stated size"),
        (frame(0, [100, 100, 0], b"cut"), "the connection was lost"),
        (frame(9, [0; 3], b""), "not a frame"),
    ]
}

#[test]
#[ignore = "needs GNU time: tests/run"]
fn a_framed_client_cannot_name_anything_outside_its_root() {
    for name in BAD_NAMES {
        let w = World::new("put t/tenletters");
        let mut stream = record(&w, "rdist -onocompress -c t a").to_server;
        w.sh("rm -r a/t");
        replace(&mut stream, NAME, name);
        play_to_server(&w, "", &stream).fails_with("is not a name within a directory");
        assert!(!w.has("oops") && w.litter().is_empty());
    }
}

#[test]
#[ignore = "needs GNU time: tests/run"]
fn a_framed_server_cannot_name_anything_outside_the_root() {
    for name in BAD_NAMES {
        let w = World::new("mkdir t; put a/t/tenletters");
        let mut stream = record(&w, "rdist -onocompress,twoway -c t a").to_client;
        w.sh("rm -r t/* state");
        replace(&mut stream, NAME, name);
        play_to_client(&w, "rdist -otwoway -c t a", &stream, LISTEN)
            .fails_with("is not a name within a directory");
        assert!(!w.has("oops") && w.tree("t").is_empty());
    }
}

#[test]
#[ignore = "needs GNU time: tests/run"]
fn bad_frames_end_either_side() {
    let w = World::new("put f");
    let good = record(&w, "rdist -c f a");
    for (bytes, message) in bad_frames() {
        let after_first_frame = |stream: &[u8]| [&stream[..boundaries(stream)[1]], &bytes].concat();
        play_to_server(&w, "", &after_first_frame(&good.to_server)).fails_with(message);
        play_to_client(&w, "rdist -c f a", &after_first_frame(&good.to_client), "sleep 0.3")
            .fails_with(message);
    }
}

#[test]
#[ignore = "needs GNU time: tests/run"]
fn a_client_accepts_only_what_it_asked_for() {
    let w = World::new("put t/mine; put a/t/theirs 'their bytes'");
    let pull = record(&w, "rdist -onocompress,twoway -c t a").to_client;
    w.sh("rm t/theirs; put secret 'our secret'");
    // A push is sent the answers of a two-way run, with a file in them.
    play_to_client(&w, "rdist -c t a", &pull, LISTEN).fails_with("not asked for");
    assert_eq!(w.tree("t"), "mine=x");
    // A listing that names another file does not make the client send it.
    let mut listing = record(&w, "put a/t/secret; rdist -v -R -onocompress -c t a").to_client;
    replace(&mut listing, b"theirs", b"zzzzzz");
    play_to_client(&w, "rdist -t 1 -R -onocompress -c t a", &listing, LISTEN).exits(1);
    assert!(!w.read("heard").contains("our secret"));
}

#[test]
#[ignore = "needs GNU time: tests/run"]
fn silence_ends_either_side_in_either_protocol() {
    let w = World::new("put f");
    let good = record(&w, "rdist -c f a");
    let greeting = &good.to_client[..boundaries(&good.to_client)[1]];
    for said in [greeting, b"V\n\x05\n"] {
        play_to_client(&w, "rdist -t 1 -c f a", said, LISTEN)
            .fails_with("timed out after 1 s of silence");
    }
    for said in ["", "V6\\n", "V6 framed=1\\n"] {
        w.run(&format!("mkfifo p$$; exec 3<> p$$; printf '{said}' >&3; rdistd -S -t 1 <&3"))
            .fails_with("timed out after 1 s of silence");
    }
}

#[test]
#[ignore = "needs GNU time: tests/run"]
fn endless_talk_ends_a_client() {
    let w = World::new("put f");
    for (said, then, message) in [
        ("", "exec yes", "more than 1 MiB and no greeting"),
        ("V\n\x05\n", "exec cat /dev/zero", "a line of more than"),
        ("V\n\x05\n", "exec yes \"$(printf '\\003note')\"", "notes without end"),
        ("V\n\x05\nR0 0644 1 0 0 root root planted\n", LISTEN, "does not fit"),
    ] {
        play_to_client(&w, "rdist -c f a", said.as_bytes(), then).fails_with(message);
    }
}

#[test]
#[ignore = "needs GNU time: tests/run"]
fn damaged_conversations_end_without_a_crash_or_litter() {
    let w = World::new("put t/f; put t/d/g; ln -s f t/l; ln t/f t/h; put old/gone; cp -a old a/t");
    let good = record(&w, "rdist -R -onocompress -c t a");
    let mut dice = Dice(7);
    let mut damaged = |stream: &[u8]| {
        let (mut stream, start) = (stream.to_vec(), boundaries(stream)[0]);
        let at = start + dice.below(stream.len() - start);
        stream[at] = dice.below(256) as u8;
        stream
    };
    for _ in 0..60 {
        w.sh("rm -rf a; mkdir a; cp -a old a/t");
        play_to_server(&w, "--root a --no-commands", &damaged(&good.to_server));
        play_to_client(&w, "rdist -R -onocompress -c t a", &damaged(&good.to_client), "sleep 0.05");
        assert_eq!(w.litter(), [""; 0]);
    }
}

#[test]
#[ignore = "needs GNU time: tests/run"]
fn a_classic_client_cannot_lead_the_server_outside() {
    let w = World::new("put outside/f secret; mkdir a/t; ln -s $TOP/outside a/t/link");
    let enter = "V6\nt0 t\nD0 0755 0 0 0 root root t\n";
    for (request, message) in [
        (
            format!("{enter}R0 0644 0 0 0 root root ../../outside/g\n"),
            "is not a name within a directory",
        ),
        (format!("{enter}R0 0644 0 0 0 root root link/g\n"), "is not a name within a directory"),
        (format!("{enter}D0 0755 0 0 0 root root ..\n"), "is not a name within a directory"),
        (format!("{enter}k0 t/link/f stolen\n"), "link is a symbolic link, which is not followed"),
        (
            "V6\nT0 t\nR0 0644 0 0 0 root root link/g\n\x05\n".into(),
            "link is a symbolic link, which is not followed",
        ),
        (
            format!("{enter}R0 0644 99999999999999 0 0 root root g\nshort"),
            "the connection was lost",
        ),
        (format!("{enter}R0 0644 -1 0 0 root root g\n"), "a header that cannot be read"),
        (format!("V6\nQ{}\n", "x".repeat(70_000)), "a line of more than 65536 bytes"),
        ("V5\n".into(), "expected protocol version 6"),
    ] {
        play_to_server(&w, "", request.as_bytes()).says(message);
        assert_eq!((w.tree("outside"), w.paths("a/t").len()), ("f=secret".into(), 1));
    }
}

#[test]
fn a_classic_server_cannot_have_anything_removed_or_read_outside() {
    let w = World::new("mkdir t; put a/t/f; put oops");
    let liar = format!("{} -S | sed -u 's|^Qf$|Q../../oops|' | sh -c cat", crate::classic::SERVER);
    crate::frames::record_with(&w, "rdist -t 20 -R -c t a", &liar)
        .ran
        .fails_with("a name that protocol 6 cannot carry");
    assert!(!w.read("up").contains("\nY\n") && w.has("oops"));
}
