//! Records what a client and a server say to each other, and plays it to one of them again.

use crate::world::{Ran, World};

pub struct Recording {
    pub to_server: Vec<u8>,
    pub to_client: Vec<u8>,
    pub ran: Ran,
}

/// Runs `client`, which names no server, with `server` between two tees.
pub fn record_with(w: &World, client: &str, server: &str) -> Recording {
    std::fs::write(w.top.join("tap"), format!("tee ../up | {server} -S | tee ../down")).unwrap();
    let ran = w.run(&format!("{client} -p 'sh ../tap'"));
    w.await_servers();
    let read = |name| std::fs::read(w.top.join(name)).unwrap();
    Recording { to_server: read("up"), to_client: read("down"), ran }
}

#[track_caller]
pub fn record(w: &World, client: &str) -> Recording {
    let recording = record_with(w, client, "rdistd");
    Recording { ran: recording.ran.exits(0), ..recording }
}

/// Where the opening lines end, and then each frame.
pub fn boundaries(stream: &[u8]) -> Vec<usize> {
    let opening =
        if stream.starts_with(b"V6") { &b"V6 framed=1\n"[..] } else { b"V\n\x06framed\n" };
    assert!(stream.starts_with(opening));
    let next = |at: &usize| {
        Some(at + 13 + u32::from_le_bytes(stream.get(at + 1..at + 5)?.try_into().unwrap()) as usize)
    };
    std::iter::successors(Some(opening.len()), next).collect()
}

/// The first byte of each plain message, which says which it is.
pub fn variants(stream: &[u8]) -> Vec<u8> {
    boundaries(stream)
        .into_iter()
        .filter(|at| stream.get(*at) == Some(&0))
        .map(|at| stream[at + 13])
        .collect()
}

pub fn frame(kind: u8, lengths: [usize; 3], payload: &[u8]) -> Vec<u8> {
    [&[kind][..], &lengths.map(|length| (length as u32).to_le_bytes()).concat(), payload].concat()
}

/// Replaces every `old` by `new`, which is as long.
#[track_caller]
pub fn replace(stream: &mut [u8], old: &[u8], new: &[u8]) {
    let places: Vec<_> = memchr::memmem::find_iter(stream, old).collect();
    assert!(!places.is_empty(), "{} is not in the stream", old.escape_ascii());
    for at in places {
        stream[at..at + old.len()].copy_from_slice(new);
    }
}

/// Runs a program that is told lies, and checks that it ends soon and within little memory.
fn within_caps(w: &World, program: &str) -> Ran {
    let ran = w.run(&format!("env time -f %M -o $TOP/peak timeout -s KILL 30 {program}"));
    let peak: usize = w.read("peak").lines().last().unwrap().parse().unwrap();
    assert!(matches!(ran.status, Some(0..=2)) && peak < 100_000, "{peak} KiB{ran}");
    ran
}

pub fn play_to_server(w: &World, flags: &str, stream: &[u8]) -> Ran {
    std::fs::write(w.top.join("tape"), stream).unwrap();
    within_caps(w, &format!("env HOME=$TOP/a rdistd -S {flags} < tape"))
}

/// The server says `stream`, and then does `afterwards`. What the client says goes to `heard`.
pub fn play_to_client(w: &World, client: &str, stream: &[u8], afterwards: &str) -> Ran {
    std::fs::write(w.top.join("tape"), stream).unwrap();
    std::fs::write(w.top.join("player"), format!("cat ../tape; {afterwards}")).unwrap();
    within_caps(w, &format!("{client} -p 'sh ../player'"))
}

pub const LISTEN: &str = "exec cat > ../heard";
