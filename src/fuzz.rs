//! What the targets in `.fuzz/` run. Each takes any bytes, and must return without a panic.

use crate::disk::Fence;
use crate::job::{Options, Text};
use crate::server::{Commands, Policy};
use crate::wire::{Features, Hello, Port, Reply, Survey};
use crate::{classic, distfile, packing, server, wire};
use std::io::{self, Seek, Write};
use std::sync::Arc;

pub fn distfile(input: &[u8]) {
    let _ = Text::decode("input".into(), input)
        .and_then(|text| distfile::read(&text, Default::default(), &[]));
}

pub fn packing_rules(input: &[u8]) {
    let _ = Text::decode("input".into(), input).and_then(|text| packing::Rules::parse(&text));
}

/// A peer that says `input`, and hangs up.
fn peer(input: &[u8]) -> io::Result<Port> {
    let mut said = tempfile::tempfile()?;
    said.write_all(input).and_then(|()| said.rewind())?;
    let deaf = std::fs::File::options().write(true).open("/dev/null")?;
    Port::new(Arc::new(said.into()), Arc::new(deaf.into()), None, None)
}

/// Runs a server that has only an empty directory to write in.
fn confined(serve: impl FnOnce(&Policy) -> io::Result<()>) -> io::Result<()> {
    let dir = tempfile::tempdir()?;
    let fence = Fence::around(dir.path())?;
    serve(&Policy { fence, commands: Commands::Refused, ..Policy::default() })
}

/// Gives the frames to a server, and to a client.
pub fn framed(input: &[u8]) {
    let _ = confined(|policy| server::serve(peer(input)?, policy));
    let _ = peer(input).and_then(|port| {
        let ((_, mut receiver), mut survey) = (wire::split(port), Survey::new(0..2));
        while let Some((reply, _)) = receiver.next()? {
            if let Reply::Findings(findings) = reply {
                survey.take(findings, |_| Ok(()))?;
            }
        }
        Ok(())
    });
}

/// Gives the records to a server of each dialect, and to a client.
pub fn protocol_6(input: &[u8]) {
    for dialect in [classic::Dialect::Rdist6, classic::Dialect::OpenBsd] {
        let _ = confined(|policy| classic::serve(peer(input)?, policy, dialect));
    }
    let (client, patience, logging, reserve, streams) = Default::default();
    let hello =
        Hello { version: 1, features: Features::ALL, client, patience, logging, reserve, streams };
    let _: io::Result<()> = peer(input).and_then(|port| {
        let mut client = classic::Client::open(port, &hello)?;
        loop {
            client.probe(&["f".into()], &Options::default())?;
            client.clean(b"d", |_| true)?;
            let _ = client.hard_link(b"g", b"f")?;
        }
    });
}

/// The seeds hold what fuzzing has found.
#[test]
fn the_seeds_cause_no_panic() {
    let targets = [
        ("distfile", distfile as fn(&[u8])),
        ("packing_rules", packing_rules),
        ("framed", framed),
        ("protocol_6", protocol_6),
    ];
    for (name, target) in targets {
        let seeds = std::fs::read_dir(crate::fixture("fuzz").join(name)).unwrap();
        let run = seeds.map(|seed| target(&std::fs::read(seed.unwrap().path()).unwrap()));
        assert!(run.count() > 0, "{name}");
    }
}
