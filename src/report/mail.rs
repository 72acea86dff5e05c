//! The mail that `notify` sends.

use crate::job::ipv6_address;
use crate::model::{Bytes, cause};
use crate::sys;
use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};

/// The most bytes in a line, by RFC 5322.
const LONGEST_LINE: usize = 998;

/// An address cannot be folded, so it has to fit beside its header's name.
const LONGEST_ADDRESS: usize = LONGEST_LINE - "To: ,".len();

pub struct Mail<'a> {
    pub to: &'a [Bytes],
    /// Completes addresses that have no `@`.
    pub host: Option<&'a str>,
    pub subject: &'a str,
    pub body: &'a str,
}

/// Why a mail was not handed over.
#[derive(Debug, thiserror::Error)]
pub enum MailError {
    #[error("cannot send mail with {}: {}; {NAME_IT}", .0.display(), cause(.1))]
    Io(OsString, io::Error),
    #[error("cannot send mail with {}: {}; {NAME_IT}", .0.display(), .1)]
    Rejected(OsString, ExitStatus),
    #[error("cannot send mail to {0:.40}...: the address is too long")]
    LongAddress(String),
}

const NAME_IT: &str = "RDIST_SENDMAIL names the program";

fn sendmail() -> OsString {
    let usual = ["/usr/sbin/sendmail", "/usr/lib/sendmail"];
    let installed =
        || usual.into_iter().find(|path| Path::new(path).exists()).unwrap_or("sendmail").into();
    std::env::var_os("RDIST_SENDMAIL").filter(|name| !name.is_empty()).unwrap_or_else(installed)
}

/// The subject as it is if a header can hold that, and else as the encoded words of RFC 2047.
fn subject_field(subject: &str) -> String {
    // A line with an encoded word may have 76 bytes, of which the header's name and the word's
    // frame take 21.
    const LONGEST_TEXT: usize = 55;
    if subject.is_ascii() && "Subject: ".len() + subject.len() <= LONGEST_LINE {
        return subject.into();
    }
    let mut words = Vec::<String>::new();
    for c in subject.chars() {
        let encoded = match c {
            ' ' => "_".into(),
            _ if c.is_ascii_alphanumeric() => c.to_string(),
            _ => c.to_string().bytes().map(|byte| format!("={byte:02X}")).collect(),
        };
        match words.last_mut() {
            Some(word) if word.len() + encoded.len() <= LONGEST_TEXT => word.push_str(&encoded),
            _ => words.push(encoded),
        }
    }
    words.iter().map(|word| format!("=?utf-8?Q?{word}?=")).collect::<Vec<_>>().join("\n ")
}

/// The name of a transfer encoding, and the body in it. The text stays as it is wherever it may.
fn encode_body(body: &str) -> (&'static str, String) {
    if body.lines().all(|line| line.len() <= LONGEST_LINE) {
        return (if body.is_ascii() { "7bit" } else { "8bit" }, body.into());
    }
    // sendmail takes the system's own line ends.
    let encode = |line| quoted_printable::encode_to_str(line).replace("\r\n", "\n") + "\n";
    ("quoted-printable", body.lines().map(encode).collect())
}

impl Mail<'_> {
    /// Names display escaped, so none can end its header line.
    fn address(&self, name: &Bytes) -> String {
        match self.host.filter(|_| !name.contains(&b'@')) {
            Some(host) => match ipv6_address(host) {
                Some(address) => format!("{name}@[IPv6:{address}]"),
                None => format!("{name}@{host}"),
            },
            None => name.to_string(),
        }
    }

    fn text(&self, addresses: &[String]) -> String {
        let mut to = addresses.join(", ");
        if to.len() > LONGEST_ADDRESS {
            to = addresses.join(",\n ");
        }
        let (subject, (encoding, body)) = (subject_field(self.subject), encode_body(self.body));
        format!(
            "From: rdist (Remote distribution program)\nTo: {to}\nSubject: {subject}\n\
             MIME-Version: 1.0\nContent-Type: text/plain; charset=utf-8\n\
             Content-Transfer-Encoding: {encoding}\n\n{body}"
        )
    }

    /// An address that cannot be used keeps no other from its mail.
    pub fn send(&self) -> Result<(), MailError> {
        let addresses = self.to.iter().map(|name| self.address(name));
        let (usable, mut long): (Vec<_>, Vec<_>) =
            addresses.partition(|address| address.len() <= LONGEST_ADDRESS);
        if !usable.is_empty() {
            submit(&self.text(&usable))?;
        }
        long.pop().map_or(Ok(()), |address| Err(MailError::LongAddress(address)))
    }
}

fn submit(text: &str) -> Result<(), MailError> {
    let program = sendmail();
    let failed = |error| MailError::Io(program.clone(), error);
    let mut command = Command::new(&program);
    command.args(["-oi", "-t"]).stdin(Stdio::piped()).stdout(Stdio::null());
    sys::with_default_signals(&mut command);
    let mut child = command.spawn().map_err(failed)?;
    let written = child.stdin.take().map_or(Ok(()), |mut pipe| pipe.write_all(text.as_bytes()));
    match (child.wait(), written) {
        (Ok(status), _) if !status.success() => Err(MailError::Rejected(program, status)),
        (Err(error), _) | (_, Err(error)) => Err(failed(error)),
        _ => Ok(()),
    }
}
