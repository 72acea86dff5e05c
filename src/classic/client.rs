//! What a client can ask of a classic server.
//!
//! Each request names its whole path as a new target, instead of walking down with the server.
//! That needs no shared position, and lets queries be sent many at a time.

use super::dialect::{Dialect, owner_of, owner_word};
use super::records::{self, ACK, ERROR, FATAL, LOG, NOTE, fields, malformed, number, octal};
use crate::content::delta::ReadAt;
use crate::disk::read::Scanned;
use crate::disk::{Cursor, pulse};
use crate::job::{Flag, Notice, Options, Stream};
use crate::tree::{
    Attrs, Bytes, Kind, Mode, Name, Role, Stamp, State, Time, printable, shell_quote,
};
use crate::wire::{Hello, Port};
use std::io;

/// Servers on BSD and System V silently cut a record at 1,024 bytes.
const LONGEST_PATH: usize = 990;
/// A command is quoted, so one that a server cuts is a syntax error there and does not run.
const LONGEST_COMMAND: usize = 8000;
/// No answer needs more records than this, unless it is a listing or a command's output.
const MOST_ASIDES: usize = 1000;
const MOST_NAMES: usize = 1 << 22;

/// The outer error ends the session, the inner one only the request.
pub type Verdict<T> = io::Result<Result<T, String>>;

pub enum Probe {
    Absent,
    /// On a file system that the options exclude.
    Skipped,
    Link,
    /// The answer does not say whether it is a file or a directory; it is given as a file.
    Exists(State),
    Failed(String),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trial {
    Same,
    /// Different or, unless the options only verify, put in place.
    Different,
}

pub struct Client {
    port: Port,
    pub dialect: Dialect,
    /// What the server has said on the side.
    pub notices: Vec<Notice>,
}

/// A server's message without the host name, and the words, that it starts with.
fn message(text: &[u8]) -> String {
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

impl Client {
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
    fn answer(&mut self) -> io::Result<(u8, Vec<u8>)> {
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

    fn acknowledged(&mut self) -> Verdict<()> {
        match self.answer()? {
            (ACK, _) => Ok(Ok(())),
            (ERROR, text) => Ok(Err(message(&text))),
            _ => Err(malformed("an answer that does not fit the request")),
        }
    }

    /// After a failure, servers differ in what they send and wait for. This gets both ends back in
    /// step, and says how many records were out of it.
    fn realign(&mut self) -> io::Result<usize> {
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
    fn target(&self, path: &[u8], options: &Options) -> Result<Vec<u8>, String> {
        match () {
            () if path.contains(&b'\n') => {
                Err("protocol 6 cannot carry a name with a line end".into())
            }
            () if path.len() > LONGEST_PATH => {
                Err(format!("protocol 6 cannot carry a path of more than {LONGEST_PATH} bytes"))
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
    fn request(&mut self, path: &[u8], options: &Options, kind: u8, text: &[u8]) -> Verdict<()> {
        let target = match self.target(path, options) {
            Ok(target) => target,
            Err(why) => return Ok(Err(why)),
        };
        // The request would apply to the target before, if this one were refused.
        self.port.output.write([&target, b""])?;
        let set = self.acknowledged()?;
        set.iter().try_for_each(|()| records::send(&self.port, kind, text)).map(|()| set)
    }

    /// A request that is answered by an acknowledgement.
    fn ask(&mut self, path: &[u8], options: &Options, kind: u8, text: &[u8]) -> Verdict<()> {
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
            self.port.output.write([&queries, b""])?;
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
            (ERROR, text) => Probe::Failed(message(&text)),
            _ => return Err(malformed("an answer that does not fit a query")),
        };
        Ok(set.map_or_else(Probe::Failed, |()| probe))
    }

    /// Goes through the names in `dir`, and has those removed that `doomed` picks. Returns the
    /// server's errors.
    pub fn clean(
        &mut self,
        dir: &[u8],
        mut doomed: impl FnMut(Name) -> bool,
    ) -> io::Result<Vec<String>> {
        if let Err(why) = self.request(dir, &Options::default(), b'C', b"0")? {
            return Ok(vec![why]);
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
                    records::send(&self.port, if doomed(name) { b'Y' } else { b'N' }, b"")?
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

    /// The fields that announce a file, link or directory.
    fn header(&self, state: &State, size: u64, options: &Options) -> Result<Vec<u8>, String> {
        let [user, group] = [state.attrs.user, state.attrs.group].map(owner_word);
        if user.iter().chain(&group).any(u8::is_ascii_whitespace) {
            return Err("protocol 6 cannot carry an owner with white space; -onumchkowner,numchkgroup send numbers".into());
        }
        let (bits, mode, time) =
            (self.dialect.bits(options), state.attrs.mode.bits(), state.mtime.seconds);
        Ok([format!("{bits:o} {mode:04o} {size} {time} {time}").as_bytes(), &user, &group, b"-"]
            .join(&b' '))
    }

    fn announce(
        &mut self,
        kind: u8,
        path: &[u8],
        state: &State,
        size: u64,
        options: &Options,
    ) -> Verdict<()> {
        match self.header(state, size, options) {
            Ok(header) => self.ask(path, options, kind, &header),
            Err(why) => Ok(Err(why)),
        }
    }

    /// Makes a directory, or gives one that exists its mode and owner.
    pub fn make_dir(&mut self, path: &[u8], state: &State, options: &Options) -> Verdict<()> {
        let made = self.announce(b'D', path, state, 0, options)?;
        let mut failure = None;
        self.notices.retain(|notice| match notice {
            Notice::Made(dir) => !dir.ends_with(path.strip_prefix(b"~").unwrap_or(path)),
            Notice::Remark(text)
                if text.contains(": chmod from ") && text.contains(" failed: ") =>
            {
                failure.replace(text.clone()).is_some()
            }
            Notice::Remark(text) => {
                !text.contains(": chmod from ") && !text.contains(": chown from ")
            }
            _ => true,
        });
        Ok(failure.map_or(made, Err))
    }

    /// Sets a file's mode and owner in place, which only OpenBSD's server can.
    pub fn adjust(&mut self, path: &[u8], state: &State, options: &Options) -> Verdict<()> {
        let numbers = format!("{:o} {:04o}", self.dialect.bits(options), state.attrs.mode.bits());
        let text = [
            numbers.as_bytes(),
            &owner_word(state.attrs.user),
            &owner_word(state.attrs.group),
            b"-",
        ]
        .join(&b' ');
        self.ask(path, options, b'M', &text)
    }

    pub fn put_file(
        &mut self,
        path: &[u8],
        file: &Scanned<'_>,
        options: &Options,
    ) -> Verdict<Trial> {
        const CHUNK: u64 = 256 << 10;
        let size = file.state.kind.size().unwrap_or(0);
        let mut sent = None;
        let read = file.read(&mut Cursor::default(), |reader| {
            let mut damage = Ok(());
            sent =
                Some(self.announce(b'R', path, file.state, size, options).and_then(|announced| {
                    let mut buffer = vec![0; size.min(CHUNK) as usize];
                    // The server takes the announced number of bytes, come what may.
                    for offset in (0..size).step_by(CHUNK as usize).filter(|_| announced.is_ok()) {
                        let bytes = &mut buffer[..(size - offset).min(CHUNK) as usize];
                        damage = std::mem::replace(&mut damage, Ok(()))
                            .and_then(|()| reader.read_at(offset, bytes));
                        pulse::check().and_then(|()| self.port.output.write([bytes, b""]))?;
                    }
                    Ok(announced)
                }));
            damage
        });
        match (sent.transpose()?, read) {
            (Some(Err(why)), _) => Ok(Err(why)),
            (sent, Err(error)) => {
                if sent.is_some() {
                    records::send(&self.port, ERROR, b"")?;
                    self.realign()?;
                }
                Ok(Err(file.unreadable(&error)))
            }
            (_, Ok(())) => self.file_arrived(options),
        }
    }

    /// Writes a private file of the server's own user.
    pub fn put_bytes(&mut self, path: &[u8], bytes: &[u8]) -> Verdict<()> {
        let options = Options::default();
        let header = format!("0 0600 {} 0 0 :0 :0 -", bytes.len());
        if let Err(why) = self.ask(path, &options, b'R', header.as_bytes())? {
            return Ok(Err(why));
        }
        self.port.output.write([bytes, b""])?;
        Ok(self.file_arrived(&options)?.map(drop))
    }

    fn file_arrived(&mut self, options: &Options) -> Verdict<Trial> {
        records::send(&self.port, ACK, b"")?;
        let answer = self.answer()?;
        self.notices.retain(
            |notice| !matches!(notice, Notice::Remark(text) if text.ends_with(": was sparse")),
        );
        match answer {
            (ERROR, text)
                if options.has(Flag::Compare)
                    && (text.is_empty() || text.ends_with(b"ERROR: ")) =>
            {
                Ok(Ok(Trial::Same))
            }
            (ERROR, text) => {
                // A failed rename is reported, and then acknowledged too.
                self.realign()?;
                Ok(Err(message(&text)))
            }
            (ACK | LOG, _) => Ok(Ok(Trial::Different)),
            _ => Err(malformed("an answer that does not fit a file")),
        }
    }

    pub fn put_link(
        &mut self,
        path: &[u8],
        state: &State,
        target: &[u8],
        options: &Options,
    ) -> Verdict<Trial> {
        let encoded = self.dialect.encode(target);
        if encoded.contains(&b'\n') || encoded.len() > LONGEST_PATH {
            return Ok(Err("protocol 6 cannot carry this link's target".into()));
        }
        let options = options.with(Flag::Compare);
        if let Err(why) = self.announce(b'K', path, state, target.len() as u64, &options)? {
            return Ok(Err(why));
        }
        self.port.output.write([&encoded, b"\n\x05\n"])?;
        match self.answer()? {
            (ACK | LOG, text) if text.is_empty() => Ok(Ok(Trial::Same)),
            (LOG, _) if self.answer()?.0 == b'E' => {
                records::send(&self.port, ACK, b"").map(|()| Ok(Trial::Different))
            }
            (ERROR, text) => {
                records::send(&self.port, ACK, b"")?;
                self.realign().map(|_| Err(message(&text)))
            }
            _ => Err(malformed("an answer that does not fit a link")),
        }
    }

    pub fn hard_link(&mut self, path: &[u8], leader: &[u8]) -> Verdict<()> {
        let leader = self.dialect.encode(leader);
        if leader.contains(&b' ') || leader.contains(&b'\n') || leader.len() > LONGEST_PATH {
            return Ok(Err("protocol 6 cannot carry a hard link to a name with a space".into()));
        }
        let text = [b"0", &leader[..], b"-"].join(&b' ');
        self.ask(path, &Options::default(), b'k', &text)
    }

    /// Runs `command` with `variables`, and with `files` as `FILES`. The server pastes all of them
    /// into shell text, so they are quoted here.
    pub fn run(
        &mut self,
        command: &[u8],
        variables: &[(&str, &[u8])],
        files: Option<&[&[u8]]>,
        output: &mut dyn FnMut(&Notice),
    ) -> Verdict<()> {
        let word = |value: &[u8]| match value.strip_prefix(b"~/") {
            Some(rest) => [b"\"$HOME\"/", &shell_quote(rest)[..]].concat(),
            None => shell_quote(value),
        };
        let assign = |(name, value): &(&str, &[u8])| {
            [b" ", name.as_bytes(), b"=", &word(value), b"; export ", name.as_bytes(), b";"]
                .concat()
        };
        let mut text: Vec<u8> = variables.iter().flat_map(assign).collect();
        text.extend([b" eval ", &shell_quote(command)[..]].concat());
        let text = self.dialect.encode(&text);
        if text.contains(&b'\n') || text.len() > LONGEST_COMMAND {
            return Ok(Err("was not run: protocol 6 cannot carry it, or its names".into()));
        }
        if let Some(files) = files {
            let records = files
                .iter()
                .map(|file| (b'F', self.dialect.encode(&word(file))))
                .collect::<Vec<_>>();
            for (kind, text) in [(b's', Vec::new())].into_iter().chain(records) {
                records::send(&self.port, kind, &text)?;
                self.acknowledged()?.map_err(io::Error::other)?;
            }
        }
        records::send(&self.port, if files.is_some() { b'C' } else { b'S' }, &text)?;
        loop {
            match self.answer()? {
                (LOG, line) => output(&Notice::Output(Stream::Out, line.into())),
                (ACK, _) => return Ok(Ok(())),
                (ERROR, text) => {
                    let text = message(&text);
                    let status = text
                        .strip_prefix("shell returned ")
                        .and_then(|status| status.parse::<u32>().ok())
                        .filter(|status| status % 256 == 0);
                    return Ok(Err(status.map_or(format!("failed: {text}"), |status| {
                        format!("failed with exit status {}", status / 256)
                    })));
                }
                _ => return Err(malformed("an answer that does not fit a command")),
            }
        }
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
