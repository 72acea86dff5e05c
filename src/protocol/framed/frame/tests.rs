//! Frames over a pair of sockets.

use super::*;
use crate::protocol::framed::message::Compression;
use crate::protocol::rate::RateMeter;
use proptest::prelude::*;
use std::time::Duration;

fn connected() -> (Sender, Receiver) {
    let (near, far) = crate::sys::socket_pair().unwrap();
    let [(sender, _), (_, receiver)] =
        [near, far].map(|end| split(Port::over(end, None, None, &Default::default()).unwrap()));
    (sender, receiver)
}

/// What the far end reads, up to the first error.
fn carried(frames: &[(String, Vec<u8>)], compression: Compression) -> Vec<(String, Vec<u8>)> {
    let (mut sender, mut receiver) = connected();
    sender.set_compression(compression);
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let _ = frames.iter().try_for_each(|(text, data)| sender.send_with(text, data));
            lock(&sender.shared.output).finish();
        });
        let read = std::iter::from_fn(|| receiver.next::<String>().ok()?);
        let read = read.map(|(text, data)| (text, data.as_ref().to_vec())).collect();
        lock(&receiver.shared.output).cut();
        read
    })
}

proptest! {
    #![proptest_config(crate::seeded(64))]

    #[test]
    fn frames_arrive_as_they_were_sent(
        frames in prop::collection::vec((".{0,80}", any::<Vec<u8>>(), 0..2000usize), 0..8),
        compression in prop::sample::select(&[Compression::Off, Compression::Adaptive][..]),
    ) {
        let frames: Vec<_> =
            frames.into_iter().map(|(text, data, times)| (text, data.repeat(times))).collect();
        prop_assert!(carried(&frames, compression) == frames);
    }
}

#[test]
fn the_limits_hold_just_below_and_refuse_just_above() {
    // A long text's length takes five bytes.
    let longest = MAX_MESSAGE - 5;
    for (text, data, arrive) in [(longest, MAX_DATA, 1), (longest + 1, 0, 0), (0, MAX_DATA + 1, 0)]
    {
        let frame = ("x".repeat(text), vec![0; data]);
        assert_eq!(carried(&[frame], Compression::Off).len(), arrive);
    }
}

#[test]
fn an_echo_repeats_the_mark_of_its_probe() {
    let (near, far) = crate::sys::socket_pair().unwrap();
    let port = |end| Port::over(end, None, None, &Default::default()).unwrap();
    let (mut peer, (_, mut receiver)) = (port(near), split(port(far)));
    peer.output.write([&header(kind::PROBE, [0; 3]), &header(kind::PROBE, [0, 77, 0])]).unwrap();
    peer.output.finish();
    assert!(receiver.next::<String>().unwrap().is_none());
    for mark in [0, 77] {
        assert_eq!(peer.input.bytes(HEADER).unwrap(), header(kind::ECHO, [0, mark, 0]));
    }
}

#[test]
fn frames_that_are_held_arrive_at_once_and_a_large_one_keeps_its_place() {
    let (mut sender, mut receiver) = connected();
    let small = |sender: &mut Sender| {
        sender.send(&"one")?;
        sender.probe()?;
        sender.send(&"two")
    };
    sender.together(small).unwrap();
    let mut next = || (receiver.next::<String>().unwrap().unwrap().0, receiver.has_message());
    assert_eq!([next(), next()], [("one".into(), true), ("two".into(), false)]);
    let large = "x".repeat(40_000);
    let texts = ["before", &large, "after"];
    sender.together(|sender| texts.iter().try_for_each(|text| sender.send(text))).unwrap();
    assert_eq!([next(), next(), next()].map(|(text, _)| text), texts);
}

#[test]
fn frames_that_are_held_do_not_make_the_link_look_slow() {
    let (mut sender, _receiver) = connected();
    sender.set_compression(Compression::Adaptive);
    let mut speed = lock(&sender.shared.speed);
    speed.probe_sent();
    speed.probe_echoed();
    speed.sent(RateMeter::SAMPLE - 1, Duration::ZERO);
    let guess = speed.rate();
    drop(speed);
    sender.together(|sender| sender.send(&"one").and_then(|()| sender.send(&"two"))).unwrap();
    assert_eq!(lock(&sender.shared.speed).rate(), guess);
}
