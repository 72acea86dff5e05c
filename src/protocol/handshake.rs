//! The opening lines, which are those of protocol 6 so that either end may be classic.

use super::framed::Ticket;
use super::port::Port;
use crate::model::printable;
use std::io;

const OFFER: &[u8] = b"V6 framed=1\n";
const FRAMES_FOLLOW: &[u8] = b"\x06framed";
/// The most that a login may print before the greeting.
const MOST_CHATTER: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Framed,
    Classic,
}

/// What a client has started a server for.
#[derive(Clone, Copy, Debug)]
pub enum StartedFor {
    Serve(Protocol),
    /// To be a further channel of a server that is running.
    Join(Ticket),
}

fn refusal(text: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, text)
}

/// The client's part. Chatter may have a line that looks like the greeting, so only the answer
/// which follows that counts. The last line of chatter is left in `chatter`.
pub fn offer(port: &mut Port, chatter: &mut Vec<u8>) -> io::Result<Protocol> {
    // A server that is missing may be gone already; what it printed says more than this error.
    let _ = port.output.write([OFFER]);
    let mut allowance = MOST_CHATTER;
    loop {
        let line = port.input.line(MOST_CHATTER)?;
        match &line[..] {
            FRAMES_FOLLOW if chatter.ends_with(b"V") => return Ok(Protocol::Framed),
            b"\x05" if chatter.ends_with(b"V") => return Ok(Protocol::Classic),
            [1 | 2, text @ ..] => {
                return Err(refusal(format!("the server refuses: {}", printable(text))));
            }
            _ => {}
        }
        let endless =
            || refusal("the login printed more than 1 MiB and no greeting of rdistd".into());
        allowance = allowance.checked_sub(line.len() + 1).ok_or_else(endless)?;
        *chatter = line;
    }
}

/// The client's part on a further channel, which ends with the `welcome` of the running server.
pub fn join(port: &mut Port, ticket: Ticket, welcome: &str) -> io::Result<()> {
    port.output.write([b"V6 join=", ticket.digits().as_bytes(), b"\n"])?;
    let mut allowance = MOST_CHATTER;
    loop {
        let line = port.input.line(allowance)?;
        if line == welcome.as_bytes() {
            return Ok(());
        }
        allowance = allowance.checked_sub(line.len() + 1).ok_or(io::ErrorKind::InvalidData)?;
    }
}

/// The server's part.
pub fn accept(port: &mut Port) -> io::Result<StartedFor> {
    port.output.write([b"V\n"])?;
    let line = port.input.line(1024)?;
    let mut words = line.split(|&byte| byte == b' ');
    if words.next() != Some(b"V6") {
        let why = format!("expected protocol version 6, and got \"{}\"", printable(&line));
        port.output.write([format!("\x02{why}").as_bytes(), b"\n"])?;
        return Err(refusal(why));
    }
    if let Some(ticket) = words.clone().find_map(|word| Ticket::parse(word.strip_prefix(b"join=")?))
    {
        return Ok(StartedFor::Join(ticket));
    }
    let (answer, protocol) = match words.any(|word| word.starts_with(b"framed=")) {
        true => (FRAMES_FOLLOW, Protocol::Framed),
        false => (&b"\x05"[..], Protocol::Classic),
    };
    port.output.write([answer, b"\n"]).map(|()| StartedFor::Serve(protocol))
}
