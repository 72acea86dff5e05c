//! What `ssh -G` has said, in one file for each host. ssh can always be asked again, so nothing here
//! is flushed or locked, and a failure is no error.

use super::record_file::{StateFormat, StateReader, StateWriter};
use crate::content::key_of;
use crate::fs::state_dir;
use crate::model::{Bytes, hex};
use serde::{Deserialize, Serialize};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Once;
use std::time::Duration;

const FOLDER: &str = "ssh";
const FORMAT: StateFormat = StateFormat { tag: *b"sshg", version: 1 };
/// Hosts come and go. One that is still there is asked about again.
const KEPT_FOR: Duration = Duration::from_secs(30 * 24 * 3600);

/// Stands for ssh, its configuration and the user.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint(pub [u8; 16]);

#[derive(Debug, Serialize, Deserialize)]
pub struct SshAnswer {
    pub fingerprint: Fingerprint,
    pub arguments: Vec<Bytes>,
    pub text: Bytes,
}

fn folder() -> PathBuf {
    state_dir::path().join(FOLDER)
}

fn path(arguments: &[Bytes]) -> PathBuf {
    folder().join(hex(&key_of(&arguments)))
}

/// An answer names sockets and programs, so another user must have no way to write one. That can be
/// otherwise under a sudo that keeps `HOME`.
pub fn are_private() -> bool {
    state_dir::is_ours_alone(&folder())
}

pub fn load(fingerprint: Fingerprint, arguments: &[Bytes]) -> Option<Bytes> {
    let mut reader = StateReader::open(&path(arguments), FORMAT).ok()??;
    let answer: SshAnswer = reader.next().ok()??;
    let is_it = answer.fingerprint == fingerprint && answer.arguments == arguments;
    (is_it && reader.is_ours_alone()).then_some(answer.text)
}

pub fn save(answer: &SshAnswer) {
    static PRUNED: Once = Once::new();
    let Ok(folder) = state_dir::folder(FOLDER) else { return };
    PRUNED.call_once(|| prune(&folder));
    let _ = write(answer);
}

fn write(answer: &SshAnswer) -> io::Result<()> {
    let path = path(&answer.arguments);
    // Whatever is there may have other names, or another mode.
    super::record_file::remove(&path)?;
    let mut writer = StateWriter::create(&path, FORMAT)?;
    writer.add(answer)?;
    writer.seal()
}

fn prune(folder: &Path) {
    for entry in std::fs::read_dir(folder).into_iter().flatten().flatten() {
        let age = entry.metadata().ok().and_then(|found| found.modified().ok()?.elapsed().ok());
        if age > Some(KEPT_FOR) {
            let _ = std::fs::remove_file(entry.path());
        }
    }
}

#[test]
fn an_answer_of_version_1_opens_whole() {
    let path = crate::fixture("state-1/ssh-answer");
    let answers: Vec<SshAnswer> = super::record_file::read_sealed(&path, FORMAT).unwrap();
    let [SshAnswer { arguments, text, .. }] = &answers[..] else { panic!("{answers:?}") };
    assert_eq!(arguments, &["-N", "--", "a"].map(Bytes::from));
    assert!(text.split(|&byte| byte == b'\n').any(|line| line == b"controlpath /tmp/w/master-a"));
}
