//! Questions to the person at the terminal.

use crate::sys::{Cancel, Heartbeat, Readiness};
use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::os::fd::AsFd;

pub struct Terminal {
    input: File,
    heartbeat: Heartbeat,
}

impl Terminal {
    /// Nothing if nobody is there to answer. Standard input may be the distfile.
    pub fn open(cancel: &Cancel) -> Option<Self> {
        let input = match (io::stdin().is_terminal(), io::stderr().is_terminal()) {
            (true, _) => io::stdin().as_fd().try_clone_to_owned().ok()?.into(),
            (false, true) => File::open("/dev/tty").ok()?,
            (false, false) => return None,
        };
        Some(Self { input, heartbeat: Heartbeat::new(cancel) })
    }

    pub fn show(&self, text: &str) {
        let _ = io::stderr().write_all(text.as_bytes());
    }

    /// The answer, trimmed and in lower case; nothing at the end of the input or an interruption.
    pub fn ask(&self, question: &str) -> Option<String> {
        self.show(question);
        let (mut line, mut byte) = (Vec::new(), [0]);
        while self.heartbeat.wait_for(&self.input, Readiness::Readable, None).is_ok()
            && (&self.input).read(&mut byte).is_ok_and(|count| count == 1)
        {
            if byte == *b"\n" {
                return Some(String::from_utf8_lossy(&line).trim().to_lowercase());
            }
            line.push(byte[0]);
        }
        self.show("\n");
        None
    }

    /// Asks until the answer starts with one of `letters`.
    pub fn choose(&self, question: &str, letters: &str) -> Option<char> {
        loop {
            if let Some(letter) =
                self.ask(question)?.chars().next().filter(|letter| letters.contains(*letter))
            {
                return Some(letter);
            }
        }
    }
}
