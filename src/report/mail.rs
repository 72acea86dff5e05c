//! The mail that `notify` sends.

use crate::model::{Bytes, cause};
use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};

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
}

const NAME_IT: &str = "RDIST_SENDMAIL names the program";

fn sendmail() -> OsString {
    let usual = ["/usr/sbin/sendmail", "/usr/lib/sendmail"];
    let installed =
        || usual.into_iter().find(|path| Path::new(path).exists()).unwrap_or("sendmail").into();
    std::env::var_os("RDIST_SENDMAIL").filter(|name| !name.is_empty()).unwrap_or_else(installed)
}

impl Mail<'_> {
    /// Names display escaped, so none can end its header line.
    fn text(&self) -> String {
        let address = |name: &Bytes| match self.host {
            Some(host) if !name.contains(&b'@') => format!("{name}@{host}"),
            _ => name.to_string(),
        };
        let to = self.to.iter().map(address).collect::<Vec<_>>().join(", ");
        format!(
            "From: rdist (Remote distribution program)\nTo: {to}\nSubject: {}\n\
             Content-Type: text/plain; charset=utf-8\n\n{}",
            self.subject, self.body
        )
    }

    pub fn send(&self) -> Result<(), MailError> {
        let program = sendmail();
        let failed = |error| MailError::Io(program.clone(), error);
        let mut command = Command::new(&program);
        command.args(["-oi", "-t"]).stdin(Stdio::piped()).stdout(Stdio::null());
        let mut child = command.spawn().map_err(failed)?;
        let written =
            child.stdin.take().map_or(Ok(()), |mut pipe| pipe.write_all(self.text().as_bytes()));
        match (child.wait(), written) {
            (Ok(status), _) if !status.success() => Err(MailError::Rejected(program, status)),
            (Err(error), _) | (_, Err(error)) => Err(failed(error)),
            _ => Ok(()),
        }
    }
}
