//! Modes as chmod(1) takes them: octal, or letters such as `go-w+r`.

use crate::model::Mode;
use std::fmt;

/// One mode: `644`, or the classes and what is done to their bits.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Chmod {
    text: Box<str>,
    /// The bits that belong to the classes that are named.
    classes: u32,
    actions: Vec<(Operator, Bits)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Operator {
    Add,
    Remove,
    Set,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Bits {
    /// `if_executable` is what `X` adds.
    Listed { always: u32, if_executable: u32 },
    /// Those that one class has now, which lie so far to the left.
    OfClass { shift: u32 },
}

const EXECUTE: u32 = 0o111;
const EVERY_BIT: u32 = 0o7777;

impl Bits {
    fn parse(letters: &str) -> Option<Self> {
        if let Some(class) = ["o", "g", "u"].iter().position(|class| *class == letters) {
            return Some(Self::OfClass { shift: 3 * class as u32 });
        }
        let (mut always, mut if_executable) = (0, 0);
        for letter in letters.bytes() {
            match letter {
                b'r' => always |= 0o444,
                b'w' => always |= 0o222,
                b'x' => always |= EXECUTE,
                b'X' => if_executable = EXECUTE,
                b's' => always |= Mode::SETUID | Mode::SETGID,
                b't' => always |= Mode::STICKY,
                _ => return None,
            }
        }
        Some(Self::Listed { always, if_executable })
    }
}

impl Chmod {
    /// Letters that name no class stand for all of them. Unlike chmod, this heeds no umask: a rule
    /// gives the same result whoever runs it.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok()?;
        if text.starts_with(|first: char| first.is_ascii_digit()) {
            let always = u32::from_str_radix(text, 8).ok().filter(|bits| *bits <= EVERY_BIT)?;
            let actions = vec![(Operator::Set, Bits::Listed { always, if_executable: 0 })];
            return Some(Self { text: text.into(), classes: EVERY_BIT, actions });
        }
        let operators = ['+', '-', '='];
        let mut parts = text.split(operators);
        let mut classes = 0;
        for letter in parts.next()?.bytes() {
            classes |= match letter {
                b'u' => 0o700 | Mode::SETUID,
                b'g' => 0o070 | Mode::SETGID,
                b'o' => 0o007 | Mode::STICKY,
                b'a' => EVERY_BIT,
                _ => return None,
            };
        }
        let mut actions = Vec::new();
        for (operator, letters) in text.matches(operators).zip(parts) {
            let operator = match operator {
                "+" => Operator::Add,
                "-" => Operator::Remove,
                _ => Operator::Set,
            };
            actions.push((operator, Bits::parse(letters)?));
        }
        let classes = if classes == 0 { EVERY_BIT } else { classes };
        (!actions.is_empty()).then(|| Self { text: text.into(), classes, actions })
    }

    pub fn apply(&self, mode: Mode, to: Applies) -> Mode {
        let mut mode = mode.bits();
        for (operator, bits) in &self.actions {
            let is_executable = to == Applies::ToDirs || mode & EXECUTE != 0;
            let bits = match *bits {
                Bits::Listed { always, if_executable } if is_executable => always | if_executable,
                Bits::Listed { always, .. } => always,
                Bits::OfClass { shift } => (mode >> shift & 7) * 0o111,
            } & self.classes;
            mode = match operator {
                Operator::Add => mode | bits,
                Operator::Remove => mode & !bits,
                Operator::Set => mode & !self.classes | bits,
            };
        }
        Mode::new(mode)
    }
}

impl fmt::Display for Chmod {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}

/// What a mode is for. A symbolic link has none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Applies {
    /// To regular files, fifos and devices.
    ToFiles,
    ToDirs,
}

#[cfg(test)]
mod tests {
    use super::Applies::*;
    use super::*;

    #[test]
    fn modes_mean_what_they_mean_to_chmod() {
        for (text, to, before, after) in [
            ("640", ToFiles, 0o4755, 0o640),
            ("02750", ToDirs, 0o700, 0o2750),
            ("0", ToFiles, 0o644, 0),
            ("go-w+r", ToFiles, 0o622, 0o644),
            ("a+X", ToFiles, 0o644, 0o644),
            ("a+X", ToFiles, 0o744, 0o755),
            ("a+X", ToDirs, 0o644, 0o755),
            ("go=rX", ToFiles, 0o700, 0o755),
            ("a-x+X", ToFiles, 0o755, 0o644),
            ("+w", ToFiles, 0o444, 0o666),
            ("o=", ToFiles, 0o777, 0o770),
            ("g=u-w", ToFiles, 0o700, 0o750),
            ("u=rw", ToFiles, 0o6755, 0o2655),
            ("g+s", ToDirs, 0o755, 0o2755),
            ("+t", ToDirs, 0o777, 0o1777),
            ("u+t", ToDirs, 0o777, 0o777),
        ] {
            let found = Chmod::parse(text.as_bytes()).unwrap().apply(Mode::new(before), to);
            assert_eq!(found, Mode::new(after), "{text} on {before:o}");
        }
    }

    #[test]
    fn anything_else_is_no_mode() {
        for text in ["", "u", "rw", "648", "17777", "u+q", "z+r", "g=uo", "g=ur", "+644", "u+r o+r"]
        {
            assert_eq!(Chmod::parse(text.as_bytes()), None, "{text}");
        }
    }
}
