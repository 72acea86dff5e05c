//! Further channels of one connection, for a link on which ssh's window is the limit.
//!
//! Each is an ssh session whose `rdistd` hands its input and output to the server that is running
//! already. Large frames take the channels in turn. The main channel says which one has the next
//! frame, so the order of frames is as ever.

use crate::model::{hex, lock};
use crate::protocol::port::{Input, Output, Port};
use serde::{Deserialize, Serialize};
use std::sync::{Mutex, MutexGuard};

/// With the main channel, this leaves two of the ten sessions that an sshd allows by default.
pub const EXTRA_CHANNELS: usize = 7;

/// Known to the client and its server. Every local user of the host may see the name of the socket
/// that comes of it, and so each end proves itself to the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChannelSecret(pub [u8; 32]);

impl ChannelSecret {
    fn derive(&self, purpose: &[u8], channel: usize) -> [u8; 16] {
        let mut derived = [0; 16];
        let mut hasher = blake3::Hasher::new_keyed(&self.0);
        hasher.update(purpose).update(&[channel as u8]).finalize_xof().fill(&mut derived);
        derived
    }

    /// The secret for the channels that are opened after those of this one have been closed.
    pub(super) fn next(&self) -> Self {
        Self(blake3::keyed_hash(&self.0, b"next").into())
    }

    pub fn ticket(&self, channel: usize) -> Ticket {
        Ticket { socket: self.derive(b"socket", 0), proof: self.derive(b"client", channel) }
    }

    /// The line by which the server says that it has the channel.
    pub fn welcome(&self, channel: usize) -> String {
        format!("\x06joined {}", hex(&self.derive(b"server", channel)))
    }
}

/// Lets one session join a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    socket: [u8; 16],
    pub proof: [u8; 16],
}

impl Ticket {
    pub fn parse(digits: &[u8]) -> Option<Self> {
        let bytes = blake3::Hash::from_hex(digits).ok()?;
        let (socket, proof) = (bytes.as_bytes().first_chunk()?, bytes.as_bytes().last_chunk()?);
        Some(Self { socket: *socket, proof: *proof })
    }

    pub fn digits(&self) -> String {
        hex(&[self.socket, self.proof].concat())
    }

    /// A client can name no socket but one of this form.
    pub fn socket_name(&self) -> String {
        format!("rdist.join.{}", hex(&self.socket))
    }
}

#[derive(Default)]
struct Outputs {
    /// Each with its number, and with whatever keeps its session open.
    open: Vec<(usize, Output, Box<dyn Send>)>,
    turn: usize,
}

#[derive(Default)]
pub struct ExtraChannels {
    /// That of the channels which may be added.
    secret: Mutex<Option<ChannelSecret>>,
    inputs: [Mutex<Option<Input>>; EXTRA_CHANNELS],
    outputs: Mutex<Outputs>,
}

impl ExtraChannels {
    /// Closes all the channels, and takes only those of `secret` from now on. No frame may be under way.
    pub fn renew(&self, secret: ChannelSecret) {
        *lock(&self.secret) = Some(secret);
        // This waits for a channel that is just being added.
        for input in &self.inputs {
            *lock(input) = None;
        }
        *lock(&self.outputs) = Outputs::default();
    }

    /// Adds a channel that has not been added before. The peer may use it as soon as `announce` has
    /// told it to, and this end once that has returned.
    pub fn add(
        &self,
        (secret, channel): (ChannelSecret, usize),
        mut port: Port,
        session: impl Send + 'static,
        announce: impl FnOnce(&mut Port) -> std::io::Result<()>,
    ) -> std::io::Result<()> {
        let is_awaited =
            |input: &Option<Input>| input.is_none() && *lock(&self.secret) == Some(secret);
        let Some(mut input) = self.input(channel).filter(|input| is_awaited(input)) else {
            return Err(std::io::ErrorKind::InvalidInput.into());
        };
        announce(&mut port)?;
        *input = Some(port.input);
        lock(&self.outputs).open.push((channel, port.output, Box::new(session)));
        tracing::debug!(channel, "a further channel has joined");
        Ok(())
    }

    pub(super) fn input(&self, channel: usize) -> Option<MutexGuard<'_, Option<Input>>> {
        self.inputs.get(channel).map(lock)
    }

    /// The channel whose turn it is, unless that is the main one.
    pub(super) fn next_output(&self) -> Option<(usize, Output)> {
        let mut outputs = lock(&self.outputs);
        outputs.turn = (outputs.turn + 1) % (outputs.open.len() + 1);
        let (channel, output, _) = outputs.open.get(outputs.turn)?;
        // An sshd may close a session that has been idle.
        (!output.is_closed()).then(|| (*channel, output.clone()))
    }

    /// Ends any thread's wait on them.
    pub(super) fn cut(&self) {
        for (_, output, _) in &lock(&self.outputs).open {
            output.cut();
        }
    }
}
