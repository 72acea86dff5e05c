//! The host's part in further channels: the `rdistd` of such a session hands its input and output
//! to the server that is running, and does nothing else. That server's policy thus covers them all.

use super::policy::ServerPolicy;
use crate::protocol::Port;
use crate::protocol::framed::{ChannelSecret, EXTRA_CHANNELS, ExtraChannels, Ticket};
use crate::sys::{self, Rendezvous};
use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

/// Returns when the running server has closed the channel, since the session must stay open until then.
pub fn join(ticket: Ticket) -> io::Result<()> {
    let mut socket = Rendezvous::connect(&ticket.socket_name())?;
    sys::send_standard_streams(&socket, &ticket.proof)?;
    socket.read(&mut [0]).map(drop)
}

/// Takes the channels that join, in place of any earlier ones, until the result is dropped.
pub(super) fn listen(
    secret: ChannelSecret,
    channels: Arc<ExtraChannels>,
    policy: &ServerPolicy,
) -> io::Result<Rendezvous> {
    channels.renew(secret);
    let (rendezvous, listener) = Rendezvous::listen(&secret.ticket(0).socket_name())?;
    let policy = policy.clone();
    std::thread::Builder::new().spawn(move || {
        while let Ok((socket, _)) = listener.accept() {
            // A channel that fails is only one less to share the load.
            let _ = admit(socket, secret, &channels, &policy);
        }
    })?;
    Ok(rendezvous)
}

fn admit(
    socket: UnixStream,
    secret: ChannelSecret,
    channels: &Arc<ExtraChannels>,
    policy: &ServerPolicy,
) -> io::Result<()> {
    let mut proof = [0; 16];
    socket.set_read_timeout(Some(Duration::from_secs(1)))?;
    let [input, output] = sys::receive_streams(&socket, &mut proof)?.map(Arc::new);
    let channel = (0..EXTRA_CHANNELS).find(|channel| secret.ticket(*channel).proof == proof);
    let channel = channel.ok_or(io::ErrorKind::PermissionDenied)?;
    let port = Port::new(input, output, policy.idle_timeout, None, &policy.access.heartbeat)?;
    let channels = channels.clone();
    // The client's empty line takes a round trip, for which the other channels need not wait.
    let welcome = move || {
        channels.add((secret, channel), port, socket, |port| {
            port.output.write([secret.welcome(channel).as_bytes(), b"\n"])?;
            port.input.line(0).map(drop)
        })
    };
    std::thread::Builder::new().spawn(welcome).map(drop)
}
