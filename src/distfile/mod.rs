//! Turns a distfile into jobs. distfile(5) describes the language.

mod glob;
mod lex;
mod parse;
mod rules;
mod select;
mod variables;

pub use rules::{from_arguments, read};
pub use select::{idle_commands, only_hosts, only_names};
pub use variables::{Variables, groups};

/// The word that a distfile reads as exactly `name`.
pub fn quote(name: &[u8]) -> Vec<u8> {
    let quoted = |&byte: &u8| {
        let plain = byte.is_ascii_alphanumeric()
            || b"/._@%".contains(&byte)
            || byte >= 0x80 && byte & 0xc0 == 0x80 && str::from_utf8(name).is_ok();
        (!plain).then_some(b'\\').into_iter().chain([byte])
    };
    name.iter().flat_map(quoted).collect()
}
