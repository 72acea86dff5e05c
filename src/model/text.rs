//! Byte strings, and the ways to show one so that it stays text.

use serde::{Deserialize, Serialize};
use std::ffi::{OsStr, OsString};
use std::fmt::{self, Write as _};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

/// A path, name or command in no particular encoding. It displays escaped.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Bytes(#[serde(with = "serde_bytes")] Vec<u8>);

impl Bytes {
    pub fn as_os(&self) -> &OsStr {
        OsStr::from_bytes(&self.0)
    }

    pub fn as_path(&self) -> &Path {
        Path::new(self.as_os())
    }
}

impl std::ops::Deref for Bytes {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl std::borrow::Borrow<[u8]> for Bytes {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

impl From<Vec<u8>> for Bytes {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }
}

impl From<&[u8]> for Bytes {
    fn from(bytes: &[u8]) -> Self {
        Self(bytes.to_vec())
    }
}

impl From<&str> for Bytes {
    fn from(text: &str) -> Self {
        text.as_bytes().into()
    }
}

impl From<String> for Bytes {
    fn from(text: String) -> Self {
        Self(text.into_bytes())
    }
}

impl From<OsString> for Bytes {
    fn from(text: OsString) -> Self {
        Self(text.into_vec())
    }
}

impl From<PathBuf> for Bytes {
    fn from(path: PathBuf) -> Self {
        path.into_os_string().into()
    }
}

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        shown(self).fmt(f)
    }
}

impl fmt::Debug for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

struct Escaped<'a> {
    bytes: &'a [u8],
    /// A control character that is let through.
    spared: Option<char>,
}

/// A name, with control characters and bytes that are not UTF-8 as `\ooo`.
pub fn shown(bytes: &[u8]) -> impl fmt::Display + '_ {
    Escaped { bytes, spared: None }
}

/// A line of free text: escaped like a name, except for its tabs.
pub fn printable(bytes: &[u8]) -> impl fmt::Display + '_ {
    Escaped { bytes, spared: Some('\t') }
}

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let octal = |f: &mut fmt::Formatter<'_>, bytes: &[u8]| {
            bytes.iter().try_for_each(|byte| write!(f, "\\{byte:03o}"))
        };
        for chunk in self.bytes.utf8_chunks() {
            let text = chunk.valid();
            if text.bytes().all(|byte| (b' '..=b'~').contains(&byte)) {
                f.write_str(text)?;
            } else {
                for c in text.chars() {
                    if c.is_control() && Some(c) != self.spared {
                        octal(f, c.encode_utf8(&mut [0; 4]).as_bytes())?;
                    } else {
                        f.write_char(c)?;
                    }
                }
            }
            octal(f, chunk.invalid())?;
        }
        Ok(())
    }
}

/// One word that `/bin/sh` reads back as `bytes`.
pub fn shell_quote(bytes: &[u8]) -> Vec<u8> {
    let plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"/._-+,:@%".contains(byte);
    if !bytes.is_empty() && bytes.iter().all(plain) {
        return bytes.to_vec();
    }
    let parts: Vec<_> = bytes.split(|&byte| byte == b'\'').collect();
    [b"'", &parts.join(&b"'\\''"[..])[..], b"'"].concat()
}

/// What went wrong, without the error number that the standard library appends.
pub fn cause(error: &std::io::Error) -> String {
    let text = error.to_string();
    text.split(" (os error ").next().unwrap_or_default().to_owned()
}

/// Says what it was that failed, and keeps the kind of the error for whoever decides by that.
pub fn annotate(error: std::io::Error, what: impl fmt::Display) -> std::io::Error {
    std::io::Error::new(error.kind(), format!("{what}: {}", cause(&error)))
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_and_stray_bytes_are_escaped() {
        assert_eq!(shown(b"a\n\x1b[2J\t\xe9").to_string(), "a\\012\\033[2J\\011\\351");
        assert_eq!(shown("é\u{9b}".as_bytes()).to_string(), "é\\302\\233");
        assert_eq!(printable(b"a\tb\r").to_string(), "a\tb\\015");
    }

    #[test]
    fn quoting_keeps_a_name_one_word() {
        assert_eq!(shell_quote(b"/etc/motd"), b"/etc/motd");
        assert_eq!(shell_quote(b"it's $x"), b"'it'\\''s $x'");
        assert_eq!(shell_quote(b""), b"''");
    }
}
