//! The user's ssh configuration for one host, as `ssh -G` works it out, and the options that
//! override what in it would break a run. Nothing is overridden that does no harm.

use super::channel::Process;
use crate::fs::expand_tilde;
use crate::job::Host;
use crate::model::{Bytes, base_name, shell_quote};
use crate::sys::{self, CANCEL_LATENCY, Cancel};
use std::io;
use std::path::Path;
use std::process::{ExitStatus, Stdio};
use std::time::{Duration, Instant};
use tokio::io::AsyncReadExt;
use tokio::runtime::Handle;

/// The program of the default transport.
pub const SSH: &str = "ssh";

/// Settings for interactive logins, each with the value under which a server can talk.
const FOR_A_SERVER: [(&str, &[&str]); 5] = [
    ("RemoteCommand", &["none"]),
    ("RequestTTY", &["no", "false", "auto"]),
    ("SessionType", &["default"]),
    ("StdinNull", &["no"]),
    ("ForkAfterAuthentication", &["no"]),
];

/// A configuration may lead a jump through itself.
const MOST_JUMPS: usize = 8;

/// How long ssh is waited for, and what ends it.
#[derive(Clone)]
pub struct WaitLimits {
    pub idle_timeout: Option<Duration>,
    pub cancel: Cancel,
    pub interrupt: sys::Interrupt,
}

impl WaitLimits {
    /// Runs `work` to its end. Fails if cancelled, and with `TimedOut` after the idle timeout.
    pub fn complete<T>(&self, work: impl Future<Output = T>) -> io::Result<T> {
        let (mut work, started) = (Box::pin(work), Instant::now());
        loop {
            self.cancel.check()?;
            let slice = tokio::time::timeout(CANCEL_LATENCY, &mut work);
            if let Ok(result) = Handle::current().block_on(slice) {
                return Ok(result);
            }
            if self.idle_timeout.is_some_and(|limit| started.elapsed() > limit) {
                return Err(io::ErrorKind::TimedOut.into());
            }
        }
    }
}

/// The arguments by which ssh knows `host`.
pub fn destination(host: &Host) -> Vec<Bytes> {
    let login = host.login.iter().flat_map(|login| ["-l", login]);
    login.chain(["--", &host.name]).map(Bytes::from).collect()
}

/// The two arguments that set an option.
pub fn option(keyword: &str, value: &[u8]) -> [Bytes; 2] {
    ["-o".into(), [keyword.as_bytes(), b"=", value].concat().into()]
}

/// What `ssh -G` has printed.
#[derive(Default)]
pub struct SshOutput {
    text: Vec<u8>,
    status: Option<ExitStatus>,
}

impl SshOutput {
    /// Runs `program -G`, which connects nowhere. The output is empty if it cannot be started.
    ///
    /// `log` must not be a pipe to wait on. What a `Match exec` leaves running keeps it open.
    pub fn of(
        program: &Path,
        arguments: &[Bytes],
        log: Stdio,
        limits: &WaitLimits,
    ) -> io::Result<Self> {
        const LONGEST: u64 = 1 << 20;
        let mut command = std::process::Command::new(program);
        command.arg("-G").args(arguments.iter().map(Bytes::as_os));
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(log);
        sys::with_default_signals(&mut command);
        let Ok(child) = tokio::process::Command::from(command).spawn() else {
            return Ok(Self::default());
        };
        let (mut process, mut text) = (Process(child), Vec::new());
        if let Some(output) = process.0.stdout.take() {
            limits.complete(output.take(LONGEST).read_to_end(&mut text))??;
        }
        let status = process.wait(CANCEL_LATENCY).filter(|_| text.len() < LONGEST as usize);
        Ok(Self { text, status })
    }

    /// The text, unless ssh failed or was cut short.
    pub fn complete(self) -> Option<Vec<u8>> {
        self.status.filter(ExitStatus::success).map(|_| self.text)
    }
}

/// Lines of a keyword and its value. It is empty if ssh did not tell.
pub struct SshConfig(Bytes);

impl From<Bytes> for SshConfig {
    fn from(text: Bytes) -> Self {
        Self(text)
    }
}

impl SshConfig {
    /// Asks `program` what it would do with these arguments. If that fails, so will the login,
    /// which is the one to say why.
    pub fn read(program: &Path, arguments: &[Bytes], limits: &WaitLimits) -> io::Result<Self> {
        Ok(Self(SshOutput::of(program, arguments, Stdio::null(), limits)?.text.into()))
    }

    /// The configuration for a plain `ssh host command`.
    pub fn read_for_command(program: &Path, host: &Host, limits: &WaitLimits) -> io::Result<Self> {
        let config = Self::read(program, &destination(host), limits)?;
        let has_a_setting = config.0.contains(&b' ');
        if has_a_setting {
            return Ok(config);
        }
        // With `ForkAfterAuthentication`, ssh tells nothing unless it has a command or -N.
        Self::read(program, &[vec!["-N".into()], destination(host)].concat(), limits)
    }

    pub fn get(&self, keyword: &str) -> Option<&[u8]> {
        let keyword = keyword.to_ascii_lowercase();
        let mut lines = self.0.rsplit(|&byte| byte == b'\n');
        lines.find_map(|line| line.strip_prefix(keyword.as_bytes())?.strip_prefix(b" "))
    }

    /// Whether `keyword` is set, and to none of `values`.
    fn is_other_than(&self, keyword: &str, values: &[&str]) -> bool {
        self.get(keyword).is_some_and(|set| values.iter().all(|value| value.as_bytes() != set))
    }

    /// The options without which `ssh host command` would not give the command's input and output,
    /// or would become a master that takes other connections with it when it is ended.
    pub fn command_overrides(&self) -> Vec<Bytes> {
        let harmful = FOR_A_SERVER.iter().filter(|(keyword, fit)| self.is_other_than(keyword, fit));
        let options = harmful.map(|(keyword, fit)| option(keyword, fit[0].as_bytes()));
        options.chain(self.master_override()).flatten().collect()
    }

    /// The options that keep the ssh of a jump from becoming a master which ends with this host's
    /// connection, and so cuts all the other hosts that have come to share it.
    pub fn jump_overrides(&self, program: &Path, limits: &WaitLimits) -> io::Result<Vec<Bytes>> {
        self.overrides_within(MOST_JUMPS, program, limits)
    }

    fn overrides_within(
        &self,
        jumps: usize,
        program: &Path,
        limits: &WaitLimits,
    ) -> io::Result<Vec<Bytes>> {
        let Some(Jump { program, arguments }) = self.jump(program).filter(|_| jumps > 0) else {
            return Ok(Vec::new());
        };
        let config = Self::read(program.as_path(), &arguments, limits)?;
        // ssh refuses a ProxyCommand beside -J.
        let mut overrides = if arguments.iter().any(|word| word.starts_with(b"-J")) {
            Vec::new()
        } else {
            config.overrides_within(jumps - 1, program.as_path(), limits)?
        };
        overrides.extend(config.master_override().into_iter().flatten());
        if overrides.is_empty() {
            return Ok(overrides);
        }
        let words = [&program].into_iter().chain(&overrides).chain(&arguments);
        let command = words.map(|word| shell_quote(word)).collect::<Vec<_>>().join(&b' ');
        let literal = command.split(|&byte| byte == b'%').collect::<Vec<_>>().join(&b"%%"[..]);
        Ok([option("ProxyCommand", &literal), option("ProxyUseFdpass", b"no")].concat())
    }

    /// The option that keeps ssh from becoming a master, if it would be one that does not persist.
    /// It still uses a master that is open already.
    fn master_override(&self) -> Option<[Bytes; 2]> {
        let is_needed = self.is_other_than("ControlMaster", &["false", "no"])
            && self.is_other_than("ControlPath", &["none"])
            && !self.is_other_than("ControlPersist", &["no"]);
        is_needed.then(|| option("ControlMaster", b"no"))
    }

    /// The ssh that `program` would start to reach the host, if it is known to start one.
    fn jump(&self, program: &Path) -> Option<Jump> {
        if let Some(hops) = self.get("ProxyJump") {
            let target = self.expand(b"[%h]:%p")?;
            let arguments = [vec!["-W".into(), target], hop_arguments(str::from_utf8(hops).ok()?)];
            return Some(Jump {
                program: program.to_owned().into(),
                arguments: arguments.concat(),
            });
        }
        let command = self.expand(self.get("ProxyCommand")?)?;
        let mut words = plain_words(&command)?.into_iter().skip_while(|word| word[..] == *b"exec");
        let program = words.next().filter(|word| is_openssh(word))?;
        let arguments: Vec<_> = words.map(|word| expand_tilde(&word).unwrap_or(word)).collect();
        Some(Jump { program, arguments })
    }

    /// Replaces the tokens of a `ProxyCommand`, if all of them are known.
    fn expand(&self, mut text: &[u8]) -> Option<Bytes> {
        let mut expanded = Vec::new();
        while let Some(at) = memchr::memchr(b'%', text) {
            expanded.extend(&text[..at]);
            expanded.extend(match text.get(at + 1)? {
                b'%' => b"%",
                b'h' => self.get("HostName")?,
                b'n' => self.get("Host")?,
                b'p' => self.get("Port")?,
                b'r' => self.get("User")?,
                _ => return None,
            });
            text = &text[at + 2..];
        }
        Some([&expanded, text].concat().into())
    }
}

/// The words of a command, unless it takes a shell to tell them. Quotes may enclose a whole word,
/// as in `-W "[%h]:%p"`.
pub fn plain_words(command: &[u8]) -> Option<Vec<Bytes>> {
    let plain = |word: &[u8]| {
        let text = match word {
            [b'"', text @ .., b'"'] | [b'\'', text @ .., b'\''] if !text.starts_with(b"~") => text,
            _ => word,
        };
        let is_special = |byte| b"\"'`$\\;&|<>(){}*?#".contains(byte);
        (!text.iter().any(is_special)).then(|| Bytes::from(text))
    };
    command.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).map(plain).collect()
}

/// Whether a remote shell or a proxy goes by OpenSSH's name.
pub fn is_openssh(program: &[u8]) -> bool {
    base_name(program) == b"ssh"
}

struct Jump {
    program: Bytes,
    arguments: Vec<Bytes>,
}

/// The arguments that reach the last of `hops`, each of which is `[user@]host[:port]`.
fn hop_arguments(hops: &str) -> Vec<Bytes> {
    let (earlier, last) = hops.rsplit_once(',').unwrap_or(("", hops));
    let (user, address) = last.rsplit_once('@').unwrap_or(("", last));
    let with_port = address.rsplit_once(':').filter(|_| !address.ends_with(']'));
    let (host, port) = with_port.unwrap_or((address, ""));
    let settings = [("ProxyJump", earlier), ("User", user), ("Port", port)];
    let given = settings.into_iter().filter(|(_, value)| !value.is_empty());
    let options = given.flat_map(|(keyword, value)| option(keyword, value.as_bytes()));
    options.chain(["--".into(), host.trim_matches(['[', ']']).into()]).collect()
}

#[test]
fn each_form_of_a_hop_becomes_arguments() {
    for (hops, expected) in [
        ("gate", "-- gate"),
        ("[::1]", "-- ::1"),
        ("a,b:2,me@x@[::1]:22", "-o ProxyJump=a,b:2 -o User=me@x -o Port=22 -- ::1"),
    ] {
        let words: Vec<_> = hop_arguments(hops).iter().map(Bytes::to_string).collect();
        assert_eq!(words.join(" "), expected);
    }
}

#[test]
fn only_a_command_that_needs_no_shell_is_split() {
    for (command, expected) in [
        ("ssh  -W h:22\tgate", Some("ssh|-W|h:22|gate")),
        ("ssh -W \"[h]:22\" 'gate'", Some("ssh|-W|[h]:22|gate")),
        ("ssh gate 'nc h 22'", None),
        ("ssh -W h:22 $GATE", None),
        ("ssh -i '~/key' gate", None),
        ("ssh gate nc h 22 2>/dev/null", None),
    ] {
        let joined = plain_words(command.as_bytes())
            .map(|words| words.iter().map(Bytes::to_string).collect::<Vec<_>>().join("|"));
        assert_eq!(joined.as_deref(), expected, "{command}");
    }
}
