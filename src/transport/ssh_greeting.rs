//! Tells whether an ssh that failed had been greeted by an sshd.
//!
//! ssh exits with 255 whatever went wrong, and what it prints depends on its release and its
//! `LogLevel`. But it reads the files of known hosts only after the greeting, and always before it
//! authenticates. So it is given one more such file, which has no key, and the access time tells.

use super::ssh_config::{SshConfig, option};
use crate::model::Bytes;
use std::fs::{File, FileTimes};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

const KEYWORD: &str = "GlobalKnownHostsFile";

pub struct GreetingWitness {
    file: PathBuf,
    /// The user's own files of this kind, and then ours.
    list: Vec<u8>,
}

impl GreetingWitness {
    /// Makes the file in `dir`, whose name needs no quoting. There is none unless the user's list
    /// can be handed back exactly, since it decides which host keys are trusted.
    pub fn place(dir: &Path, config: &SshConfig) -> Option<Self> {
        // ssh prints the names unquoted, so the part after a space in one shows as a relative name.
        let is_exact = |name: &&[u8]| {
            (name.starts_with(b"/") || name.starts_with(b"~"))
                && name.iter().all(|byte| byte.is_ascii_graphic() && !b"\"'\\#".contains(byte))
        };
        let mut names: Vec<_> = config.get(KEYWORD)?.split(|&byte| byte == b' ').collect();
        if matches!(names[..], [b"none"]) {
            names.clear();
        }
        if !names.iter().all(is_exact) {
            return None;
        }
        let file = dir.join("k");
        let mut made = File::create_new(&file).ok()?;
        made.write_all(b"\n").ok()?;
        made.set_times(FileTimes::new().set_accessed(SystemTime::UNIX_EPOCH)).ok()?;
        let ours = Bytes::from(file.clone());
        names.push(&ours);
        Some(Self { file, list: names.join(&b' ') })
    }

    pub fn option(&self) -> [Bytes; 2] {
        option(KEYWORD, &self.list)
    }

    /// A file system that is mounted noatime never shows a greeting.
    pub fn saw_greeting(&self) -> bool {
        let accessed = self.file.metadata().and_then(|meta| meta.accessed());
        accessed.is_ok_and(|time| time != SystemTime::UNIX_EPOCH)
    }
}
