//! One command that runs somewhere, with its standard input and output as a port.

use crate::model::{lock, printable};
use crate::sys::{self, Signal};
use std::fmt;
use std::os::fd::OwnedFd;
use std::process::ExitStatus;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;
use tokio::time::timeout;

/// The last lines of standard error, which display ready to follow a message.
#[derive(Debug)]
pub struct LastWords(pub Vec<String>);

impl LastWords {
    /// What was `said`, or else a line that stands in for it.
    pub fn or(said: Vec<String>, otherwise: String) -> Self {
        Self(if said.is_empty() { vec![otherwise] } else { said })
    }
}

impl fmt::Display for LastWords {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0[self.0.len().saturating_sub(2)..] {
            [] => Ok(()),
            lines => write!(f, ": {}", lines.join(" ")),
        }
    }
}

/// The end of what a process has written to its standard error.
pub struct StderrTail {
    text: Arc<Mutex<Vec<u8>>>,
    reader: JoinHandle<()>,
}

impl StderrTail {
    const KEPT: usize = 8 << 10;

    pub fn gather(pipe: Option<impl AsyncRead + Unpin + Send + 'static>) -> Self {
        let text = Arc::<Mutex<Vec<u8>>>::default();
        let sink = text.clone();
        let reader = tokio::spawn(async move {
            let (Some(mut pipe), mut buffer) = (pipe, [0; 1024]) else { return };
            while let Ok(count @ 1..) = pipe.read(&mut buffer).await {
                let mut text = lock(&sink);
                text.extend(&buffer[..count]);
                let excess = text.len().saturating_sub(Self::KEPT);
                text.drain(..excess);
            }
        });
        Self { text, reader }
    }

    /// Waits a moment for the rest: what the process left running may hold the pipe for ever.
    pub fn await_end(&mut self) {
        if !self.reader.is_finished() {
            let _ =
                Handle::current().block_on(timeout(Duration::from_millis(200), &mut self.reader));
        }
    }

    /// Drops the lines that have these words.
    pub fn forget(&self, words: &[u8]) {
        let mut text = lock(&self.text);
        let lines = text.split_inclusive(|&byte| byte == b'\n');
        let kept = lines.filter(|line| memchr::memmem::find(line, words).is_none());
        *text = kept.flatten().copied().collect();
    }

    /// The lines that have not been taken yet.
    pub fn take(&self) -> Vec<String> {
        let text = std::mem::take(&mut *lock(&self.text));
        let lines = text
            .split(|&byte| byte == b'\n')
            .map(<[u8]>::trim_ascii)
            .filter(|line| !line.is_empty());
        lines.map(|line| printable(line).to_string()).collect()
    }
}

impl Drop for StderrTail {
    fn drop(&mut self) {
        self.reader.abort();
    }
}

/// A child of this process, which is ended and reaped at the latest when this is dropped.
pub struct Process(pub tokio::process::Child);

impl Process {
    /// Each with its time of birth, which tells it from a later process with the same id.
    fn descendants(&self) -> Vec<(u32, Option<u64>)> {
        let (mut pending, mut all) =
            (self.0.id().map(sys::children).unwrap_or_default(), Vec::new());
        while let Some(process) = pending.pop() {
            pending.extend(sys::children(process));
            all.push((process, sys::process_birth(process)));
        }
        all
    }

    pub fn wait(&mut self, limit: Duration) -> Option<ExitStatus> {
        Handle::current().block_on(timeout(limit, self.0.wait())).ok()?.ok()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let descendants = self.descendants();
        for signal in [Signal::Terminate, Signal::Kill] {
            if let Some(pid) = self.0.id() {
                signal.send(pid);
                self.wait(Duration::from_secs(2));
            }
        }
        // ssh ends its `ProxyCommand` or jump only when it exits by itself, and so does each jump.
        for (process, birth) in descendants {
            if sys::process_birth(process) == birth {
                Signal::HangUp.send(process);
            }
        }
    }
}

/// Our ends of a command's standard streams, which may be one socket.
pub struct Sockets {
    pub from_command: Arc<OwnedFd>,
    pub to_command: Arc<OwnedFd>,
}

pub enum ChannelKind {
    Process(Process),
    Ssh(Option<Box<openssh::Child<Arc<openssh::Session>>>>),
}

pub struct Channel {
    pub kind: ChannelKind,
    pub stderr_tail: StderrTail,
}

impl Channel {
    /// Waits up to `limit` for the command to end, and gives its exit status if it has one.
    pub fn wait(&mut self, limit: Duration) -> Option<i32> {
        let code = match &mut self.kind {
            ChannelKind::Process(process) => process.wait(limit)?.code(),
            ChannelKind::Ssh(child) => {
                match Handle::current().block_on(timeout(limit, child.take()?.wait())).ok()? {
                    Ok(status) => status.code(),
                    // This is how the crate reports status 127.
                    Err(openssh::Error::Remote(error))
                        if error.kind() == std::io::ErrorKind::NotFound =>
                    {
                        Some(127)
                    }
                    Err(_) => None,
                }
            }
        };
        self.stderr_tail.await_end();
        code
    }
}
