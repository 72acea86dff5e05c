//! The requests that change a host: files, directories, links and commands.

use super::client::{Answered, ClassicClient, Comparison, LONGEST_COMMAND, LONGEST_PATH, message};
use crate::content::{Checksummer, ReadAt};
use crate::fs::OutgoingFile;
use crate::job::{Flag, Notice, Options, Stream};
use crate::model::{FileError, State, shell_quote};
use crate::protocol::classic::{ACK, ERROR, LOG, malformed, owner_word, records};
use std::io;

impl ClassicClient {
    /// The fields that announce a file, link or directory.
    fn header(&self, state: &State, size: u64, options: &Options) -> Result<Vec<u8>, FileError> {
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
    ) -> Answered<()> {
        match self.header(state, size, options) {
            Ok(header) => self.ask(path, options, kind, &header),
            Err(why) => Ok(Err(why)),
        }
    }

    /// Makes a directory, or gives one that exists its mode and owner.
    pub fn make_dir(&mut self, path: &[u8], state: &State, options: &Options) -> Answered<()> {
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
        Ok(failure.map_or(made, |why| Err(why.into())))
    }

    /// Sets a file's mode and owner in place, which only OpenBSD's server can.
    pub fn adjust(&mut self, path: &[u8], state: &State, options: &Options) -> Answered<()> {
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
        file: &OutgoingFile<'_>,
        state: &State,
        options: &Options,
    ) -> Answered<Comparison> {
        const CHUNK: u64 = 256 << 10;
        let size = file.reader().size;
        if let Err(why) = self.announce(b'R', path, state, size, options)? {
            return Ok(Err(why));
        }
        let (mut buffer, mut checksummer) =
            (vec![0; size.min(CHUNK) as usize], Checksummer::new(size));
        let mut read = Ok(());
        // The server takes the announced number of bytes, come what may.
        for offset in (0..size).step_by(CHUNK as usize) {
            let bytes = &mut buffer[..(size - offset).min(CHUNK) as usize];
            read = read.and_then(|()| file.reader().read_at(offset, bytes));
            checksummer.add(bytes);
            file.scanned.tree.heartbeat.cancel.check()?;
            self.port.output.write([bytes])?;
        }
        if let Err(error) = read.and_then(|()| file.confirm(checksummer.finish())) {
            records::send(&self.port, ERROR, b"")?;
            self.realign()?;
            return Ok(Err(file.scanned.unreadable(&error)));
        }
        self.file_arrived(options)
    }

    /// Writes a private file of the server's own user.
    pub fn put_bytes(&mut self, path: &[u8], bytes: &[u8]) -> Answered<()> {
        let options = Options::default();
        let header = format!("0 0600 {} 0 0 :0 :0 -", bytes.len());
        if let Err(why) = self.ask(path, &options, b'R', header.as_bytes())? {
            return Ok(Err(why));
        }
        self.port.output.write([bytes])?;
        Ok(self.file_arrived(&options)?.map(drop))
    }

    fn file_arrived(&mut self, options: &Options) -> Answered<Comparison> {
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
                Ok(Ok(Comparison::Same))
            }
            (ERROR, text) => {
                // A failed rename is reported, and then acknowledged too.
                self.realign()?;
                Ok(Err(message(&text).into()))
            }
            (ACK | LOG, _) => Ok(Ok(Comparison::Different)),
            _ => Err(malformed("an answer that does not fit a file")),
        }
    }

    pub fn put_link(
        &mut self,
        path: &[u8],
        state: &State,
        target: &[u8],
        options: &Options,
    ) -> Answered<Comparison> {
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
            (ACK | LOG, text) if text.is_empty() => Ok(Ok(Comparison::Same)),
            (LOG, _) if self.answer()?.0 == b'E' => {
                records::send(&self.port, ACK, b"").map(|()| Ok(Comparison::Different))
            }
            (ERROR, text) => {
                records::send(&self.port, ACK, b"")?;
                self.realign().map(|_| Err(message(&text).into()))
            }
            _ => Err(malformed("an answer that does not fit a link")),
        }
    }

    pub fn hard_link(&mut self, path: &[u8], leader: &[u8]) -> Answered<()> {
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
    ) -> Answered<()> {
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
                    return Ok(Err(FileError::from(match status {
                        Some(status) => format!("failed with exit status {}", status / 256),
                        None => format!("failed: {text}"),
                    })));
                }
                _ => return Err(malformed("an answer that does not fit a command")),
            }
        }
    }
}
