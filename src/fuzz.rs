//! What the targets in `.fuzz/` run. Each takes any bytes, and must return without a panic.

use crate::config::distfile::read_distfile;
use crate::config::packing_rules::PackingRules;
use crate::fs::{Access, Confinement};
use crate::job::{Options, Text};
use crate::protocol::Port;
use crate::protocol::classic::Dialect;
use crate::protocol::framed::{Features, Hello, Reply, Survey, split};
use crate::server::classic::serve_classic;
use crate::server::{CommandPolicy, ServerPolicy, serve_framed};
use crate::sys::Heartbeat;
use crate::transport::classic::ClassicClient;
use std::io::{self, Seek, Write};
use std::sync::Arc;

pub fn distfile(input: &[u8]) {
    let _ = Text::decode("input".into(), input)
        .and_then(|text| read_distfile(&text, Default::default(), &[]));
}

pub fn packing_rules(input: &[u8]) {
    let _ = Text::decode("input".into(), input).and_then(|text| PackingRules::parse(&text));
}

/// A peer that says `input`, and hangs up.
fn peer(input: &[u8]) -> io::Result<Port> {
    let mut said = tempfile::tempfile()?;
    said.write_all(input).and_then(|()| said.rewind())?;
    let deaf = std::fs::File::options().write(true).open("/dev/null")?;
    Port::new(Arc::new(said.into()), Arc::new(deaf.into()), None, None, &Heartbeat::default())
}

/// Runs a server that has only an empty directory to write in.
fn confined(serve: impl FnOnce(&ServerPolicy) -> io::Result<()>) -> io::Result<()> {
    let dir = tempfile::tempdir()?;
    let confinement = Confinement::around(dir.path())?;
    serve(&ServerPolicy {
        access: Access { confinement, ..Access::default() },
        commands: CommandPolicy::Refused,
        ..ServerPolicy::default()
    })
}

/// Gives the frames to a server, and to a client.
pub fn framed(input: &[u8]) {
    let _ = confined(|policy| serve_framed(peer(input)?, policy));
    let _ = peer(input).and_then(|port| {
        let ((_, mut receiver), mut survey) = (split(port), Survey::new(0..2));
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
    for dialect in [Dialect::Rdist6, Dialect::OpenBsd] {
        let _ = confined(|policy| serve_classic(peer(input)?, policy, dialect));
    }
    let (client, idle_timeout, logging, reserve, streams) = Default::default();
    let hello = Hello {
        version: 1,
        features: Features::ALL,
        client,
        idle_timeout,
        logging,
        reserve,
        streams,
    };
    let _: io::Result<()> = peer(input).and_then(|port| {
        let mut client = ClassicClient::open(port, &hello)?;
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
