//! What differs between the two families of protocol 6: option numbers, and escapes in names.

use super::records;
use crate::job::{Flag, Options};
use crate::model::{Account, Who};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// rdist 6.1 and the vendors' copies of it.
    Rdist6,
    /// OpenBSD's, which escapes names as vis(3) does.
    OpenBsd,
}

const SHARED: [(u32, Flag); 13] = [
    (0x1, Flag::Verify),
    (0x8, Flag::Compare),
    (0x10, Flag::Remove),
    (0x200, Flag::ChkNfs),
    (0x400, Flag::ChkReadOnly),
    (0x1000, Flag::SaveTargets),
    (0x2000, Flag::NoDescend),
    (0x4000, Flag::NoChkOwner),
    (0x8000, Flag::NoChkMode),
    (0x1_0000, Flag::NoChkGroup),
    (0x2_0000, Flag::ChkSym),
    (0x4_0000, Flag::NumChkGroup),
    (0x8_0000, Flag::NumChkOwner),
];
/// Bits from here up exist only in OpenBSD's.
pub const FIRST_OPENBSD_BIT: u32 = 0x20_0000;
const DEFAULT_GROUP: u32 = 0x40_0000;
const DEFAULT_USER: u32 = 0x80_0000;

impl Dialect {
    fn table(self) -> impl Iterator<Item = (u32, Flag)> {
        let own: &[_] = match self {
            Self::Rdist6 => &[(0x10_0000, Flag::Sparse)],
            Self::OpenBsd => &[
                (0x10_0000, Flag::History),
                (0x20_0000, Flag::UpdatePerm),
                (0x100_0000, Flag::Sparse),
            ],
        };
        SHARED.into_iter().chain(own.iter().copied())
    }

    pub fn bits(self, options: &Options) -> u32 {
        let flags = self.table().filter(|(_, flag)| options.has(*flag)).map(|(bit, _)| bit);
        let fallbacks = [
            options.default_user.map(|_| DEFAULT_USER),
            options.default_group.map(|_| DEFAULT_GROUP),
        ];
        flags.chain(fallbacks.into_iter().flatten()).sum()
    }

    /// `settled` has what the client has configured for the whole session.
    pub fn options(self, bits: u32, settled: Options) -> Options {
        self.table()
            .filter(|(bit, _)| bits & bit != 0)
            .fold(settled, |options, (_, flag)| options.with(flag))
    }

    pub fn encode(self, text: &[u8]) -> Vec<u8> {
        let escape = |&byte: &u8| match byte {
            b'!'..=b'~' if byte != b'\\' => vec![byte],
            _ => format!("\\{byte:03o}").into_bytes(),
        };
        match self {
            Self::Rdist6 => text.to_vec(),
            Self::OpenBsd => text.iter().flat_map(escape).collect(),
        }
    }

    /// Nothing if an escape is malformed.
    pub fn decode(self, mut text: &[u8]) -> Option<Vec<u8>> {
        let control = |byte: u8| if byte == b'?' { 0x7f } else { byte & 0x1f };
        let mut plain = Vec::new();
        while !text.is_empty() {
            let (byte, length) = match *text {
                [byte, ..] if byte != b'\\' || self == Self::Rdist6 => (byte, 1),
                [_, a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', ..] => {
                    ((a & 7) << 6 | (b & 7) << 3 | c & 7, 4)
                }
                [_, b'\\', ..] => (b'\\', 2),
                [_, b'^', byte, ..] => (control(byte), 3),
                [_, b'M', b'-', byte, ..] => (byte | 0x80, 4),
                [_, b'M', b'^', byte, ..] => (control(byte) | 0x80, 4),
                _ => return None,
            };
            plain.push(byte);
            text = &text[length..];
        }
        Some(plain)
    }
}

/// Whether a name from a client of unknown dialect has what OpenBSD makes of a space, a tab, a
/// line end or a byte outside ASCII.
pub fn looks_escaped(name: &[u8]) -> bool {
    name.windows(4)
        .any(|four| matches!(four, b"\\040" | b"\\011" | b"\\012" | [b'\\', b'M', b'-' | b'^', _]))
}

/// A name, or a number after a colon.
pub fn owner_word(owner: Account) -> Vec<u8> {
    match owner.who() {
        Who::Id(id) => format!(":{id}").into_bytes(),
        Who::Name(name) => name.to_vec(),
    }
}

pub fn owner_of(word: &[u8]) -> Option<Account> {
    Account::new(match word.strip_prefix(b":") {
        // Large numbers are written as negative ones.
        Some(digits) => Who::Id(records::number::<i64>(digits)? as u32),
        None => Who::Name(word),
    })
    .ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn openbsd_escapes_are_read_and_written() {
        let decode = |text: &[u8]| Dialect::OpenBsd.decode(text);
        assert_eq!(decode(b"a\\040b\\\\\\^A\\M-i\\M^?").unwrap(), b"a b\\\x01\xe9\xff");
        assert_eq!(decode(b"a\\q"), None);
        let all: Vec<u8> = (1..=255).collect();
        assert_eq!(decode(&Dialect::OpenBsd.encode(&all)).unwrap(), all);
        assert_eq!(Dialect::Rdist6.decode(b"a\\040").unwrap(), b"a\\040");
    }

    #[test]
    fn one_bit_is_sparse_here_and_history_there() {
        assert!(Dialect::Rdist6.options(0x10_0000, Options::default()).has(Flag::Sparse));
        assert!(Dialect::OpenBsd.options(0x10_0000, Options::default()).has(Flag::History));
    }
}
