//! Serves a classic client: reads its requests and keeps track of where in the tree it is.

use crate::apply::ApplyContext;
use crate::apply::applier::Applier;
use crate::fs::{Cursor, ResolvedPath, RootError, Scan, StaleTemps, expand_tilde, machine};
use crate::hooks::{CommandExit, FileList, HookRunner, Owed, Shell, WorkDir};
use crate::job::{Filter, Flag, Hooks, Options, Reserve, Root, Timing, check_expansion};
use crate::model::{Bytes, Found, Kind, Name, Place, RelPath, RootId, cause, printable};
use crate::protocol::Port;
use crate::protocol::classic::{
    ACK, Dialect, ERROR, FATAL, FIRST_OPENBSD_BIT, LOG, NOTE, fields, looks_escaped, malformed,
    number, octal, owner_of, owner_word, records,
};
use crate::report::{Event, Fault};
use crate::server::log::ServerLog;
use crate::server::policy::ServerPolicy;
use std::io;

/// Why a request was not carried out.
pub enum RequestError {
    /// The client is told, and goes on.
    Refused(String),
    Broken(io::Error),
}

impl From<String> for RequestError {
    fn from(why: String) -> Self {
        Self::Refused(why)
    }
}

impl From<RootError> for RequestError {
    fn from(why: RootError) -> Self {
        Self::Refused(why.to_string())
    }
}

impl From<io::Error> for RequestError {
    fn from(error: io::Error) -> Self {
        Self::Broken(error)
    }
}

pub type Served<T = ()> = Result<T, RequestError>;

enum ClassicTarget {
    /// `t`: the name in a request is ignored.
    Exactly(Bytes),
    /// `T`: the name in a request is within it.
    Within(Bytes),
}

pub struct ClassicServer<'a> {
    pub port: Port,
    pub policy: &'a ServerPolicy,
    pub dialect: Dialect,
    pub record: ServerLog,
    reserve: Reserve,
    /// `defowner` and `defgroup`.
    settled: Options,
    applier: Option<Applier>,
    target: Option<(ClassicTarget, Options)>,
    /// The root and the path of the directory that the client has entered.
    pub entered: Option<(Root, RelPath)>,
    last_root: Option<(Root, RootId)>,
    /// The name in the last query, which is what the next request is about.
    pub queried: Vec<u8>,
}

pub fn serve_classic(port: Port, policy: &ServerPolicy, dialect: Dialect) -> io::Result<()> {
    let (record, reserve, settled, applier, target, entered, last_root, queried) =
        Default::default();
    let mut server = ClassicServer {
        port,
        policy,
        dialect,
        record,
        reserve,
        settled,
        applier,
        target,
        entered,
        last_root,
        queried,
    };
    server.run().inspect_err(|error| {
        server.record.fatal(&cause(error));
        let _ = server.say(FATAL, &cause(error));
    })
}

impl ClassicServer<'_> {
    fn run(&mut self) -> io::Result<()> {
        while !self.port.input.peek()?.is_empty() {
            let (kind, text) = records::receive(&mut self.port)?;
            let served = match kind {
                FATAL => break,
                ERROR => Ok(()),
                b'c' => self.configure(&text),
                b't' | b'T' => self.set_target(kind, &text),
                b'Q' => self.query(&text),
                b'D' => self.receive_dir(&text),
                b'R' => self.receive_file(&text),
                b'K' => self.receive_link(&text),
                b'k' => self.receive_hard_link(&text),
                b'M' => self.receive_attrs(&text),
                b'E' => self.leave(),
                b'C' => self.clean(&text),
                b'S' => self.special(&text),
                b's' => self.cmdspecial(),
                _ => {
                    self.say(
                        ERROR,
                        &format!(
                            "server: unknown command '{}'",
                            printable(&[&[kind], &text[..]].concat())
                        ),
                    )?;
                    continue;
                }
            };
            self.settle(served)?;
        }
        Ok(())
    }

    /// Tells the client of a refusal.
    pub fn settle(&mut self, served: Served) -> io::Result<()> {
        match served {
            Ok(()) => Ok(()),
            Err(RequestError::Refused(why)) => {
                self.record.event(&Event::Error { fault: Fault::File, path: None, message: &why });
                self.say(ERROR, &format!("REMOTE ERROR: {why}"))
            }
            Err(RequestError::Broken(error)) => Err(error),
        }
    }

    pub fn say(&self, kind: u8, text: &str) -> io::Result<()> {
        let host = machine::host_name().split('.').next().unwrap_or_default();
        records::send(
            &self.port,
            kind,
            format!("{host}: {}", printable(text.as_bytes())).as_bytes(),
        )
    }

    pub fn ack(&self) -> Served {
        Ok(records::send(&self.port, ACK, b"")?)
    }

    pub fn applier(&mut self) -> &mut Applier {
        self.applier.get_or_insert_with(|| {
            let context = ApplyContext::new(
                Filter::default(),
                self.policy.access.clone(),
                self.reserve,
                Timing::AsReady,
            );
            Applier::new(
                context,
                HookRunner::new(Hooks::default(), Shell::default(), Owed::default()),
            )
        })
    }

    fn configure(&mut self, text: &[u8]) -> Served {
        let amount =
            |digits| number::<u64>(digits).ok_or_else(|| malformed("a limit that is not a number"));
        match text {
            [b'H', name @ ..] => self.record.client = printable(name).to_string(),
            [b's', kib @ ..] => self.reserve.bytes = amount(kib)?.saturating_mul(1024),
            [b'f', count @ ..] => self.reserve.files = amount(count)?,
            [b'L', spec @ ..] => {
                self.record.configure(spec, self.policy).map_err(io::Error::other)?
            }
            // This much is how our own client asks for the dialect.
            b"obin" if self.dialect == Dialect::Rdist6 => {
                self.say(NOTE, "Unknown config command \"obin\".")?
            }
            b"obin" => {}
            [b'o', name @ ..] => {
                (self.dialect, self.settled.default_user) = (Dialect::OpenBsd, owner_of(name))
            }
            [b'g', name @ ..] => {
                (self.dialect, self.settled.default_group) = (Dialect::OpenBsd, owner_of(name))
            }
            _ => self.say(NOTE, &format!("Unknown config command \"{}\".", printable(text)))?,
        }
        self.ack()
    }

    pub fn options(&mut self, word: &[u8]) -> Served<Options> {
        let bits = octal(word).ok_or_else(|| malformed("options that are not a number"))?;
        if bits >= FIRST_OPENBSD_BIT {
            self.dialect = Dialect::OpenBsd;
        }
        Ok(self.dialect.options(bits, self.settled))
    }

    pub fn decode(&self, text: &[u8]) -> Served<Vec<u8>> {
        if self.dialect == Dialect::Rdist6 && looks_escaped(text) {
            let why = "the name looks escaped by OpenBSD's rdist; if it is, give that client -p 'rdistd --openbsd'";
            return Err(format!("{}: {why}", printable(text)).into());
        }
        Ok(self
            .dialect
            .decode(text)
            .ok_or_else(|| format!("{}: the name cannot be decoded", printable(text)))?)
    }

    fn set_target(&mut self, kind: u8, text: &[u8]) -> Served {
        (self.target, self.entered) = (None, None);
        let [bits, path] = fields(text).ok_or_else(|| malformed("a target without a name"))?;
        let options = self.options(bits)?;
        let path = self.decode(path)?.into();
        self.target = Some((
            if kind == b't' { ClassicTarget::Exactly(path) } else { ClassicTarget::Within(path) },
            options,
        ));
        self.ack()
    }

    /// The root and path that `name` means where the client is.
    pub fn resolve(&self, name: &[u8]) -> Served<(Root, RelPath)> {
        let bad = |error: &dyn std::fmt::Display| RequestError::Refused(error.to_string());
        let (source, options) = Default::default();
        Ok(match (&self.entered, &self.target) {
            (Some((root, dir)), _) => {
                let path = dir.child(&Name::new(&self.decode(name)?).map_err(|error| bad(&error))?);
                (root.clone(), RelPath::new(&path).map_err(|error| bad(&error))?)
            }
            (None, Some((ClassicTarget::Exactly(path), _))) => {
                (Root::at(path, source, options), RelPath::ROOT)
            }
            (None, Some((ClassicTarget::Within(dir), _))) => {
                let rest = RelPath::lenient(&self.decode(name)?).map_err(|error| bad(&error))?;
                (Root::within(dir, rest, source, options), RelPath::ROOT)
            }
            (None, None) => return Err(bad(&"no target is set")),
        })
    }

    pub fn locate(
        &mut self,
        (root, path): (Root, RelPath),
        options: Options,
    ) -> Served<(Place, ResolvedPath)> {
        let context = self.applier().context.clone();
        let root = Root { options: options.without(Flag::Compare).without(Flag::Remove), ..root };
        let id = match self.last_root.take().filter(|(last, _)| *last == root) {
            Some((_, id)) => id,
            None => context
                .add_root(&Root { options: root.options.with(Flag::NoResume), ..root.clone() })?,
        };
        self.last_root = Some((root, id));
        let place = Place { root: id, path };
        Ok((place.clone(), context.locate(place)?))
    }

    fn query(&mut self, name: &[u8]) -> Served {
        self.queried = name.to_vec();
        let options = self.target.as_ref().map(|(_, options)| *options).unwrap_or_default();
        let (_, at) = self.locate(self.resolve(name)?, options)?;
        let (kind, text) = match look(&at) {
            None => (b'N', Vec::new()),
            Some(Found::Excepted) => {
                (if options.has(Flag::ChkNfs) { b'F' } else { b'O' }, Vec::new())
            }
            Some(Found::Unreadable(why)) => {
                return Err(format!("{}: lstat failed: {why}", at.name()).into());
            }
            Some(Found::Present(state)) if state.kind.is_link() && options.has(Flag::ChkSym) => {
                (b'l', Vec::new())
            }
            Some(Found::Present(state)) => {
                let size = if let Kind::Link(target) = &state.kind {
                    target.len() as u64
                } else {
                    state.kind.size().unwrap_or(4096)
                };
                let numbers =
                    format!("{size} {} {:o}", { state.mtime.seconds }, state.attrs.mode.bits());
                (
                    b'Y',
                    [
                        numbers.into_bytes(),
                        owner_word(state.attrs.user),
                        owner_word(state.attrs.group),
                    ]
                    .join(&b' '),
                )
            }
        };
        Ok(records::send(&self.port, kind, &text)?)
    }

    fn leave(&mut self) -> Served {
        let (root, dir) = self.entered.take().ok_or("server: too many 'E's".to_owned())?;
        self.entered = dir.parent().map(|parent| (root, parent));
        self.ack()
    }

    /// A classic client pastes the file's names in front of the command, unquoted. They are taken
    /// out again, and passed as the environment.
    fn special(&mut self, text: &[u8]) -> Served {
        const EXPORT: &[u8] = b";export FILE REMFILE BASEFILE;";
        let text = self.dialect.decode(text).ok_or("the command cannot be decoded".to_owned())?;
        let split = |text: &[u8], mark: &[u8]| {
            memchr::memmem::rfind(text, mark)
                .map(|at| (text[..at].to_vec(), text[at + mark.len()..].to_vec()))
        };
        let pasted = text.strip_prefix(b"FILE=").and_then(|text| {
            let (names, command) = split(text, EXPORT)?;
            let (names, base) = split(&names, b";BASEFILE=").unwrap_or((names, Vec::new()));
            let (file, remote) = split(&names, b";REMFILE=").unwrap_or((names, Vec::new()));
            Some((command, [at_home(&file), at_home(&remote), base.into()]))
        });
        match pasted {
            Some((command, [file, remote, base])) => self.run_command(
                command,
                &[("FILE", Some(&file)), ("REMFILE", Some(&remote)), ("BASEFILE", Some(&base))],
            ),
            None => self.run_command(text, &[]),
        }
    }

    fn cmdspecial(&mut self) -> Served {
        let (mut files, mut bytes) = (Vec::<Bytes>::new(), 0);
        loop {
            self.ack()?;
            let (kind, text) = records::receive(&mut self.port)?;
            let text = self
                .dialect
                .decode(&text)
                .ok_or_else(|| malformed("a name that cannot be decoded"))?;
            match kind {
                b'F' => {
                    bytes += text.len();
                    check_expansion(files.len() + 1, bytes)
                        .map_err(|_| malformed("more names than a cmdspecial may have"))?;
                    files.push(at_home(&unquoted(&text)));
                }
                b'C' => {
                    let list =
                        FileList::new(&files.iter().map(|file| &file[..]).collect::<Vec<_>>());
                    return self.run_command([list.preamble(), &text].concat(), &list.variables());
                }
                _ => return Err(malformed("something else in the middle of a cmdspecial").into()),
            }
        }
    }

    fn run_command(&mut self, command: Vec<u8>, variables: &[(&str, Option<&[u8]>)]) -> Served {
        self.policy.may_run().map_err(|error| error.to_string())?;
        let shell = Shell {
            dir: WorkDir::Home,
            silence: self.policy.idle_timeout,
            heartbeat: self.policy.access.heartbeat.clone(),
            ..Shell::default()
        };
        // The client reads a line into 1 KiB on some systems.
        let mut pass_on = |_, line: &[u8]| {
            for part in line.chunks(1000) {
                let _ = records::send(&self.port, LOG, part);
            }
        };
        match shell.run(&command.into(), variables, &mut pass_on) {
            CommandExit::Success => self.ack(),
            CommandExit::Failure(how) => Err(format!("the command {how}").into()),
            CommandExit::Abandoned => Err(io::Error::other("interrupted").into()),
        }
    }
}

pub fn look(at: &ResolvedPath) -> Option<Found> {
    Scan::new(&at.tree, &Filter::default(), StaleTemps::Leave)
        .look(&mut Cursor::default(), &at.path)
}

/// What the shell that a classic server pastes a name into would make of its `~`.
fn at_home(name: &[u8]) -> Bytes {
    expand_tilde(name).unwrap_or_else(|_| name.into())
}

/// Our own client quotes the names for `FILES`, since a classic server pastes them.
fn unquoted(word: &[u8]) -> Vec<u8> {
    let (home, word) =
        word.strip_prefix(b"\"$HOME\"/").map_or((&b""[..], word), |rest| (b"~/", rest));
    let Some(inner) = word.strip_prefix(b"'").and_then(|word| word.strip_suffix(b"'")) else {
        return [home, word].concat();
    };
    let (mut plain, mut rest) = (home.to_vec(), inner);
    while let Some(at) = memchr::memmem::find(rest, b"'\\''") {
        plain.extend(&rest[..=at]);
        rest = &rest[at + 4..];
    }
    [&plain, rest].concat()
}
