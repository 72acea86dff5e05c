//! Opens further ssh sessions for a connection whose window has become its limit.
//!
//! Each runs the very command that started the server, so a forced command or a sudo rule that allows
//! the one allows the others. One that is refused, or never joins, is done without.

use super::route::Route;
use crate::fs::machine;
use crate::model::Bytes;
use crate::protocol::framed::{ChannelSecret, EXTRA_CHANNELS, ExtraChannels, Link};
use crate::protocol::handshake;
use std::io;
use std::sync::Arc;
use tokio::runtime::Handle;

/// Lets `link` ask for more channels, if its route has any to give.
pub fn offer(link: &mut Link, route: &Route, command: Bytes) {
    let Some(sessions) = route.sessions() else { return };
    let random = std::array::from_fn::<_, 4, _>(|_| machine::random().to_le_bytes());
    let secret = ChannelSecret(blake3::hash(random.as_flattened()).into());
    let (runtime, ports) = (Handle::current(), route.ports.clone());
    let open = move |secret: ChannelSecret, channels: Arc<ExtraChannels>| {
        for channel in 0..EXTRA_CHANNELS {
            let (runtime, sessions, ports) = (runtime.clone(), sessions.clone(), ports.clone());
            let (command, channels) = (command.clone(), channels.clone());
            let open_one = move || -> io::Result<()> {
                let _in_runtime = runtime.enter();
                let (sockets, session) =
                    sessions.start(&command, &ports.limits).map_err(io::Error::other)?;
                let mut port = ports.over(sockets)?;
                // As on the main channel, only the server's silence counts.
                port.output.silence = None;
                handshake::join(&mut port, secret.ticket(channel), &secret.welcome(channel))?;
                channels.add((secret, channel), port, session, |port| port.output.write([b"\n"]))
            };
            let _ = std::thread::Builder::new().spawn(move || {
                open_one().inspect_err(|error| tracing::debug!(%error, "no further channel"))
            });
        }
    };
    link.offer_channels(secret, Arc::new(open));
}
