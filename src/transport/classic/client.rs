//! What a client can ask of a classic server.
//!
//! Each request names its whole path as a new target, instead of walking down with the server.
//! That needs no shared position, and lets queries be sent many at a time.

use crate::job::{Flag, Notice, Options};
use crate::model::{
    Attrs, Bytes, FileError, Kind, Mode, Name, Role, Stamp, State, Time, printable,
};
use crate::protocol::Port;
use crate::protocol::classic::{
    ACK, Dialect, ERROR, FATAL, LOG, NOTE, fields, malformed, number, octal, owner_of, owner_word,
    records,
};
use crate::protocol::framed::Hello;
use std::io;

/// Servers on BSD and System V silently cut a record at 1,024 bytes.
pub const LONGEST_PATH: usize = 990;
/// A command is quoted, so one that a server cuts is a syntax error there and does not run.
pub const LONGEST_COMMAND: usize = 8000;
/// No answer needs more records than this, unless it is a listing or a command's output.
const MOST_ASIDES: usize = 1000;
const MOST_NAMES: usize = 1 << 22;

/// The outer error ends the session, the inner one only the request.
pub type Answered<T> = io::Result<Result<T, FileError>>;

pub enum Probe {
    Absent,
    /// On a file system that the options exclude.
    Skipped,
    Link,
    /// The answer does not say whether it is a file or a directory; it is given as a file.
    Exists(State),
    Failed(FileError),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Comparison {
    Same,
    /// Different or, unless the options only verify, put in place.
    Different,
}

pub struct ClassicClient {
    pub(super) port: Port,
    pub dialect: Dialect,
    /// What the server has said on the side.
    pub notices: Vec<Notice>,
}

/// A server's message without the host name, and the words, that it starts with.
pub fn message(text: &[u8]) -> String {
    let text = printable(text).to_string();
    let text = text
        .split_once(": ")
        .filter(|(host, _)| !host.contains([' ', '/']))
        .map_or(&text[..], |(_, rest)| rest);
    text.strip_prefix("REMOTE ERROR: ").unwrap_or(text).to_owned()
}

/// A server answers a request that it does not know with the request's text.
fn is_echo(line: &[u8], request: &[u8]) -> bool {
    line.starts_with(&[ERROR]) && line.ends_with(&[request, b"'"].concat())
}

impl ClassicClient {
    /// Waits between rules until `waker` is readable. A classic server ends after a quarter of an
    /// hour of silence, so it is told the client's name again now and then.
    pub fn idle(&mut self, waker: std::os::fd::BorrowedFd<'_>) -> io::Result<()> {
        loop {
            match self.port.input.await_either(waker, Some(crate::protocol::ping_interval(None))) {
                Ok(false) => return Ok(()),
                Ok(true) => return Err(crate::protocol::lost()),
                Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                    self.configure(format!("H{}", crate::fs::machine::host_name()).as_bytes())?
                }
                Err(error) => return Err(error),
            }
        }
    }

    pub fn open(port: Port, hello: &Hello) -> io::Result<Self> {
        let mut client = Self { port, dialect: Dialect::OpenBsd, notices: Vec::new() };
        // Only OpenBSD's server knows this setting, and this is its default.
        client.configure(b"obin")?;
        if !std::mem::take(&mut client.notices).is_empty() {
            client.dialect = Dialect::Rdist6;
        }
        client.configure(format!("H{}", hello.client).as_bytes())?;
        // The server counts free space in KiB, and reads both numbers into an int.
        for (letter, amount) in
            [('s', hello.reserve.bytes.div_ceil(1024)), ('f', hello.reserve.files)]
        {
            if amount > 0 {
                client.configure(format!("{letter}{}", amount.min(i32::MAX as u64)).as_bytes())?;
            }
        }
        for logging in &hello.logging {
            client.configure(&[b"L", &logging[..]].concat())?;
        }
        Ok(client)
    }

    fn configure(&mut self, setting: &[u8]) -> io::Result<()> {
        if setting.contains(&b'\n') {
            return Err(io::Error::other("protocol 6 cannot carry a line end in a setting"));
        }
        records::send(&self.port, b'c', setting)?;
        self.acknowledged()?.map_err(io::Error::other)
    }

    /// Tells OpenBSD's server the `defowner` and `defgroup` of these options.
    pub fn set_fallbacks(&mut self, options: &Options) -> io::Result<()> {
        let settings = [(b'o', Role::User), (b'g', Role::Group)].into_iter();
        let mut settings = settings.filter_map(|(letter, role)| {
            Some([vec![letter], owner_word(options.fallback(role)?)].concat())
        });
        settings.try_for_each(|setting| self.configure(&setting))
    }

    pub fn close(self) {
        let _ = records::send(&self.port, FATAL, b"");
        self.port.output.finish();
    }

    /// The next record that is not a note.
    pub(super) fn answer(&mut self) -> io::Result<(u8, Vec<u8>)> {
        for _ in 0..MOST_ASIDES {
            match records::receive(&mut self.port)? {
                (FATAL, text) => {
                    return Err(io::Error::other(format!("rdistd: {}", message(&text))));
                }
                // After this note the server gives up on the file, and says no more.
                (NOTE, text) if memchr::memmem::find(&text, b".OLD: remove failed").is_some() => {
                    return Ok((ERROR, text));
                }
                (NOTE, text) => {
                    let text = message(&text);
                    self.notices.push(text.strip_suffix(": mkdir").map_or_else(
                        || Notice::Remark(text.clone()),
                        |dir| Notice::Made(dir.into()),
                    ));
                }
                record => return Ok(record),
            }
        }
        Err(malformed("notes without end"))
    }

    pub(super) fn acknowledged(&mut self) -> Answered<()> {
        match self.answer()? {
            (ACK, _) => Ok(Ok(())),
            (ERROR, text) => Ok(Err(message(&text).into())),
            _ => Err(malformed("an answer that does not fit the request")),
        }
    }

    /// After a failure, servers differ in what they send and wait for. This gets both ends back in
    /// step, and says how many records were out of it.
    pub(super) fn realign(&mut self) -> io::Result<usize> {
        const MARK: &[u8] = b"?are-you-there";
        self.port.output.write([MARK, b"\n"])?;
        for count in 0..MOST_ASIDES {
            if is_echo(&self.port.input.line(records::LONGEST)?, MARK) {
                return Ok(count);
            }
        }
        Err(malformed("errors without end"))
    }

    /// A name with a line end in it has broken the listing's records. Whatever else the server asks
    /// is answered with something that is not yes, until it takes that for a request.
    fn refuse_the_rest(&mut self) -> io::Result<()> {
        const NO: &[u8] = b"?no";
        for _ in 0..MOST_NAMES {
            self.port.output.write([NO, b"\n"])?;
            if is_echo(&self.port.input.line(records::LONGEST)?, NO) {
                return self.realign().map(drop);
            }
        }
        Err(malformed("a listing without end"))
    }

    /// The record that makes `path` the target.
    fn target(&self, path: &[u8], options: &Options) -> Result<Vec<u8>, FileError> {
        match () {
            () if path.contains(&b'\n') => {
                Err("protocol 6 cannot carry a name with a line end".into())
            }
            () if path.len() > LONGEST_PATH => {
                Err(format!("protocol 6 cannot carry a path of more than {LONGEST_PATH} bytes")
                    .into())
            }
            // That server checks the escapes in a target, and then uses it as it came.
            () if self.dialect == Dialect::OpenBsd && path.contains(&b'\\') => {
                Err("this server cannot be given a name with a backslash".into())
            }
            () => {
                Ok([format!("t{:o} ", self.dialect.bits(options)).as_bytes(), path, b"\n"].concat())
            }
        }
    }

    /// Sends a request for `path`, and reads the answer to its target.
    fn request(&mut self, path: &[u8], options: &Options, kind: u8, text: &[u8]) -> Answered<()> {
        let target = match self.target(path, options) {
            Ok(target) => target,
            Err(why) => return Ok(Err(why)),
        };
        // The request would apply to the target before, if this one were refused.
        self.port.output.write([&target])?;
        let set = self.acknowledged()?;
        if set.is_ok() {
            records::send(&self.port, kind, text)?;
        }
        Ok(set)
    }

    /// A request that is answered by an acknowledgement.
    pub(super) fn ask(
        &mut self,
        path: &[u8],
        options: &Options,
        kind: u8,
        text: &[u8],
    ) -> Answered<()> {
        self.request(path, options, kind, text)?
            .map_or_else(|why| Ok(Err(why)), |()| self.acknowledged())
    }

    pub fn probe(&mut self, paths: &[Bytes], options: &Options) -> io::Result<Vec<Probe>> {
        /// The answers to this many fit any pipe, so neither end waits for the other to read.
        const AT_ONCE: usize = 16;
        let options = options.with(Flag::ChkSym);
        let mut probes = Vec::new();
        for paths in paths.chunks(AT_ONCE) {
            let targets: Vec<_> = paths.iter().map(|path| self.target(path, &options)).collect();
            let queries: Vec<u8> = targets
                .iter()
                .flatten()
                .flat_map(|target| [target, &b"Q\n"[..]].concat())
                .collect();
            self.port.output.write([&queries])?;
            for target in targets {
                let probe = match target {
                    Ok(_) => self.probed()?,
                    Err(why) => Probe::Failed(why),
                };
                probes.push(probe);
            }
        }
        Ok(probes)
    }

    fn probed(&mut self) -> io::Result<Probe> {
        let set = self.acknowledged()?;
        let probe = match self.answer()? {
            (b'N', _) => Probe::Absent,
            (b'F' | b'O', _) => Probe::Skipped,
            (b'l', _) => Probe::Link,
            (b'Y', text) => Probe::Exists(
                state_of(&text).ok_or_else(|| malformed("a file's state that cannot be read"))?,
            ),
            (ERROR, text) => Probe::Failed(message(&text).into()),
            _ => return Err(malformed("an answer that does not fit a query")),
        };
        Ok(set.map_or_else(Probe::Failed, |()| probe))
    }

    /// Goes through the names in `dir`, and has those removed that `to_remove` picks. Returns the
    /// server's errors.
    pub fn clean(
        &mut self,
        dir: &[u8],
        mut to_remove: impl FnMut(Name) -> bool,
    ) -> io::Result<Vec<String>> {
        if let Err(why) = self.request(dir, &Options::default(), b'C', b"0")? {
            return Ok(vec![why.to_string()]);
        }
        let (mut errors, uncarried) =
            (Vec::new(), || vec!["it holds a name that protocol 6 cannot carry".into()]);
        for _ in 0..MOST_NAMES {
            let line = self.port.input.line(records::LONGEST)?;
            let name = line
                .strip_prefix(b"Q")
                .and_then(|text| Name::new(&self.dialect.decode(text)?).ok());
            match (&line[..], name) {
                (_, Some(name)) => {
                    records::send(&self.port, if to_remove(name) { b'Y' } else { b'N' }, b"")?
                }
                (b"E", _) => {
                    records::send(&self.port, ACK, b"")?;
                    return Ok(if self.realign()? > 0 { uncarried() } else { errors });
                }
                ([ERROR | FATAL, text @ ..], _) if errors.len() < MOST_ASIDES => {
                    errors.push(message(text))
                }
                ([NOTE, text @ ..], _)
                    if !text.ends_with(b": removed") && errors.len() < MOST_ASIDES =>
                {
                    errors.push(message(text))
                }
                ([ACK | LOG | ERROR | NOTE, ..], _) => {}
                _ => return self.refuse_the_rest().map(|()| uncarried()),
            }
        }
        Err(malformed("a listing without end"))
    }
}

fn state_of(text: &[u8]) -> Option<State> {
    let [size, mtime, mode, user, group] = fields(text)?;
    Some(State {
        kind: Kind::File { size: number(size)? },
        attrs: Attrs {
            mode: Mode::new(octal(mode)?),
            user: owner_of(user)?,
            group: owner_of(group)?,
            xattrs: None,
        },
        mtime: Time { seconds: number(mtime)?, nanos: 0 },
        stamp: Stamp { links: 1, ..Stamp::default() },
    })
}
