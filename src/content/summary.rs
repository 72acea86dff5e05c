//! Directory digests. Two directories with equal summaries hold nothing that a run would change;
//! unequal summaries only cost a listing.

use super::codec;
use crate::content::v1::V1;
use crate::model::{Age, Entry, Found, Kind, State, Who};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary(pub [u8; 8]);

/// Which facts about an entry go into a summary, besides its name, type, size and time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SummaryFields(u8);

impl SummaryFields {
    pub const NONE: Self = Self(0);
    pub const MODE: Self = Self(1);
    pub const USER: Self = Self(2);
    pub const GROUP: Self = Self(4);
    /// For one machine then and now: inodes and ctimes count, the times of directories do not.
    pub const HISTORY: Self = Self(8);
    /// No fact, but XXH3 in place of BLAKE3. It can be forged, so it is only for two-way, where a side
    /// could hide nothing but its own edits, and each file is checked again before it is replaced.
    pub const QUICK: Self = Self(16);

    pub const fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    fn has(self, field: Self) -> bool {
        self.0 & field.0 != 0
    }
}

pub struct Summariser {
    fields: SummaryFields,
    bytes: Vec<u8>,
}

impl Summariser {
    pub fn new(fields: SummaryFields) -> Self {
        Self { fields, bytes: Vec::with_capacity(4096) }
    }

    fn text(&mut self, text: &[u8]) {
        self.bytes.extend((text.len() as u16).to_le_bytes());
        self.bytes.extend(text);
    }

    fn number(&mut self, tag: u8, number: u64) {
        self.bytes.push(tag);
        self.bytes.extend(number.to_le_bytes());
    }

    pub fn add(&mut self, name: &[u8], state: &State) {
        let device = |major: u32, minor: u32| u64::from(major) << 32 | u64::from(minor);
        self.text(name);
        match &state.kind {
            Kind::File { size } => self.number(b'f', *size),
            Kind::Dir => self.number(b'd', 0),
            Kind::Link(target) => {
                self.number(b'l', 0);
                self.text(target);
            }
            Kind::Fifo => self.number(b'p', 0),
            Kind::CharDevice(major, minor) => self.number(b'c', device(*major, *minor)),
            Kind::BlockDevice(major, minor) => self.number(b'b', device(*major, *minor)),
            Kind::Socket => self.number(b's', 0),
        }
        let history = self.fields.has(SummaryFields::HISTORY);
        if !history || !state.kind.is_dir() {
            self.bytes.extend({ state.mtime.seconds }.to_le_bytes());
            self.bytes.extend({ state.mtime.nanos }.to_le_bytes());
        }
        if history {
            self.number(b'i', state.stamp.inode);
        }
        if history && !state.kind.is_dir() {
            self.number(u8::from(state.stamp.age == Age::Young), state.stamp.ctime as u64);
        }
        if self.fields.has(SummaryFields::MODE) {
            self.bytes.extend((state.attrs.mode.bits() as u16).to_le_bytes());
        }
        for (field, owner) in
            [(SummaryFields::USER, state.attrs.user), (SummaryFields::GROUP, state.attrs.group)]
        {
            match owner.who() {
                _ if !self.fields.has(field) => {}
                Who::Id(id) => self.number(b'#', id.into()),
                Who::Name(name) => {
                    self.bytes.push(b'@');
                    self.text(name);
                }
            }
        }
        match &state.attrs.xattrs {
            None => self.bytes.push(0),
            xattrs => codec::encode(&V1(xattrs), &mut self.bytes),
        }
    }

    pub fn finish(self) -> Summary {
        if self.fields.has(SummaryFields::QUICK) {
            return Summary(twox_hash::XxHash3_64::oneshot(&self.bytes).to_le_bytes());
        }
        let mut summary = [0; 8];
        summary.copy_from_slice(&blake3::hash(&self.bytes).as_bytes()[..8]);
        Summary(summary)
    }
}

/// The summary of a directory; nothing if it has to be listed in any case.
pub fn summarise(entries: &[Entry], fields: SummaryFields) -> Option<Summary> {
    let mut summariser = Summariser::new(fields);
    for entry in entries {
        match &entry.found {
            Found::Present(state) => summariser.add(&entry.name, state),
            // A two-way client must know of these: they keep their directory from being deleted.
            Found::Excepted if !fields.has(SummaryFields::HISTORY) => {}
            Found::Excepted | Found::Unreadable(_) => return None,
        }
    }
    Some(summariser.finish())
}
