//! Runs shell commands and passes on their output line by line.

use crate::fs::{machine, state_dir};
use crate::job::{Stream, Streams};
use crate::model::{Bytes, cause};
use crate::sys::{self, CANCEL_LATENCY, Cancel, Heartbeat, Readiness, Signal};
use std::io::{self, PipeReader, Read};
use std::os::fd::AsFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

/// A longer line is passed on in parts.
const LONGEST_LINE: usize = 16 << 10;

/// Where commands run.
#[derive(Clone, Default)]
pub enum WorkDir {
    #[default]
    Inherited,
    /// The home directory or, as with sshd, `/` if that cannot be entered.
    Home,
    At(Bytes),
}

impl WorkDir {
    fn path(&self) -> Option<&Path> {
        let home = machine::home().as_path();
        match self {
            Self::Inherited => None,
            // It is looked at for each command, since the run itself may make it.
            Self::Home if home.join(".").is_dir() => Some(home),
            Self::Home => Some(Path::new("/")),
            Self::At(dir) => Some(dir.as_path()),
        }
    }
}

#[derive(Clone, Default)]
pub struct Shell {
    pub dir: WorkDir,
    /// A command that is silent for this long is killed.
    pub silence: Option<Duration>,
    pub streams: Streams,
    /// Set when nobody is left to report to.
    pub hung_up: Cancel,
    pub heartbeat: Heartbeat,
}

pub enum CommandExit {
    Success,
    Failure(String),
    /// The run is over, and it is not known whether the command did its work.
    Abandoned,
}

struct OutputPipe {
    pipe: PipeReader,
    stream: Stream,
    partial: Vec<u8>,
}

type Lines<'a> = dyn FnMut(Stream, &[u8]) + 'a;

impl OutputPipe {
    /// Returns how many bytes came: none at the end of the output.
    fn read(&mut self, lines: &mut Lines<'_>) -> usize {
        let mut buffer = [0; 8192];
        let count = self.pipe.read(&mut buffer).unwrap_or(0);
        for &byte in &buffer[..count] {
            if byte != b'\n' {
                self.partial.push(byte);
            }
            if byte == b'\n' || self.partial.len() >= LONGEST_LINE {
                self.end_line(lines);
            }
        }
        if count == 0 {
            self.end_line(lines);
        }
        count
    }

    fn end_line(&mut self, lines: &mut Lines<'_>) {
        if !self.partial.is_empty() {
            lines(self.stream, &std::mem::take(&mut self.partial));
        }
    }

    /// Passes on what is in the pipe already. Whatever the command left running may go on
    /// writing, and must not die of a closed pipe, so a `cat` takes over.
    fn release(mut self, lines: &mut Lines<'_>) {
        let mut waiting = sys::bytes_waiting(&self.pipe);
        while waiting > 0 {
            waiting = waiting.saturating_sub(self.read(lines).max(1));
        }
        self.end_line(lines);
        let hung_up = sys::poll(&[self.pipe.as_fd()], Readiness::HungUp, Duration::ZERO);
        if !hung_up.is_ok_and(|ready| ready.contains(&true)) {
            let mut cat = Command::new("/bin/sh");
            cat.args(["-c", "exec 3<&0; cat <&3 &"]).current_dir("/");
            sys::detach(&mut cat);
            let _ = cat.stdin(self.pipe).stdout(Stdio::null()).stderr(Stdio::null()).status();
        }
    }
}

impl Shell {
    pub fn run(
        &self,
        text: &Bytes,
        variables: &[(&str, Option<&[u8]>)],
        lines: &mut Lines<'_>,
    ) -> CommandExit {
        let ended = self.spawn(text, variables).and_then(|(mut child, mut output_pipes)| {
            let ending = self.heartbeat.during(|| self.watch(&mut child, &mut output_pipes, lines));
            for output_pipe in output_pipes {
                output_pipe.release(lines);
            }
            ending
        });
        sys::forget_unknown_accounts();
        ended.unwrap_or_else(|error| {
            CommandExit::Failure(format!("could not be run: {}", cause(&error)))
        })
    }

    fn spawn(
        &self,
        text: &Bytes,
        variables: &[(&str, Option<&[u8]>)],
    ) -> io::Result<(Child, Vec<OutputPipe>)> {
        let mut command = Command::new("/bin/sh");
        command.arg0("sh").arg("-c").arg(text.as_os()).stdin(Stdio::null());
        sys::detach(&mut command);
        command.env("RDIST_STATE", state_dir::path());
        if machine::login_home().is_some() {
            command.env("HOME", machine::home().as_os());
        }
        if let Some(dir) = self.dir.path() {
            command.current_dir(dir);
        }
        for (name, value) in variables {
            match value {
                Some(value) => command.env(name, Bytes::from(*value).as_os()),
                None => command.env_remove(name),
            };
        }
        let output_pipe = |pipe, stream| OutputPipe { pipe, stream, partial: Vec::new() };
        let (out, out_end) = io::pipe()?;
        let mut output_pipes = vec![output_pipe(out, Stream::Out)];
        let err_end = match self.streams {
            Streams::Merged => out_end.try_clone()?,
            Streams::Apart => {
                let (err, err_end) = io::pipe()?;
                output_pipes.push(output_pipe(err, Stream::Err));
                err_end
            }
        };
        Ok((command.stdout(out_end).stderr(err_end).spawn()?, output_pipes))
    }

    fn watch(
        &self,
        child: &mut Child,
        output_pipes: &mut Vec<OutputPipe>,
        lines: &mut Lines<'_>,
    ) -> io::Result<CommandExit> {
        let (pid, exit) = (child.id(), sys::exit_watch(child));
        let slice = if exit.is_some() { CANCEL_LATENCY } else { Duration::from_millis(5) };
        let mut heard = Instant::now();
        loop {
            if let Some(status) = child.try_wait()? {
                return Ok(match (status.code(), status.signal()) {
                    (Some(0), _) => CommandExit::Success,
                    (Some(code), _) => {
                        CommandExit::Failure(format!("failed with exit status {code}"))
                    }
                    (_, signal) => CommandExit::Failure(format!(
                        "was killed by signal {}",
                        signal.unwrap_or(0)
                    )),
                });
            }
            // The command may be what took the network down, and is about to bring it up again.
            if self.hung_up.is_cancelled() {
                return Ok(CommandExit::Abandoned);
            }
            if self.heartbeat.cancel.is_cancelled() {
                Signal::Terminate.send_to_group(pid);
                return Ok(CommandExit::Abandoned);
            }
            if let Some(limit) = self.silence.filter(|limit| heard.elapsed() >= *limit) {
                Signal::Kill.send_to_group(pid);
                child.wait()?;
                let seconds = limit.as_secs();
                return Ok(CommandExit::Failure(format!(
                    "timed out after {seconds} s of silence; -t allows more"
                )));
            }
            let pipes = output_pipes.iter().map(|output| output.pipe.as_fd());
            let streams: Vec<_> = pipes.chain(exit.as_ref().map(AsFd::as_fd)).collect();
            let mut ready = sys::poll(&streams, Readiness::Readable, slice)?.into_iter();
            output_pipes.retain_mut(|output_pipe| {
                ready.next() != Some(true) || {
                    heard = Instant::now();
                    output_pipe.read(lines) > 0
                }
            });
        }
    }
}
