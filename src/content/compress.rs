//! zstd across frames, at a level that follows the speed of the link.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use zstd::stream::raw::{CParameter, DParameter, Decoder, Encoder, InBuffer, Operation, OutBuffer};

/// The most history that a peer may make us keep: 8 MiB.
const MAX_WINDOW_LOG: u32 = 23;
/// Shorter frames go as they are.
const SMALLEST: usize = 512;
/// Until this much has been sent, a higher level would cost more in setting up than it saves.
const WORTH_HIGHER_LEVELS: usize = 128 << 10;

/// Bytes a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(pub u64);

impl Rate {
    /// The highest level that compresses well ahead of a link this fast.
    fn level(self) -> Option<i32> {
        match self.0 / 1_000_000 {
            150.. => None,
            40.. => Some(1),
            12.. => Some(3),
            4.. => Some(6),
            _ => Some(9),
        }
    }
}

/// How a frame's payload is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coding {
    Plain,
    /// The start of a zstd stream.
    Fresh,
    /// More of the stream.
    Continued,
}

/// The right to large tables. One link at a time has it, so that each further host stays cheap.
struct Roomy;

static ROOM_TAKEN: AtomicBool = AtomicBool::new(false);

impl Roomy {
    fn take() -> Option<Self> {
        (!ROOM_TAKEN.swap(true, Ordering::AcqRel)).then(|| Self)
    }
}

impl Drop for Roomy {
    fn drop(&mut self) {
        ROOM_TAKEN.store(false, Ordering::Release);
    }
}

struct ZstdStream {
    encoder: Encoder<'static>,
    level: i32,
    _room: Option<Roomy>,
}

impl ZstdStream {
    fn new(level: i32) -> io::Result<Self> {
        let mut encoder = Encoder::new(level)?;
        let room = (level > 1).then(Roomy::take).flatten();
        if room.is_some() {
            encoder.set_parameter(CParameter::WindowLog(MAX_WINDOW_LOG))?;
        } else {
            encoder.set_parameter(CParameter::WindowLog(18))?;
            // Every link starts at level 1, and most send too little to repay clearing a large table.
            encoder.set_parameter(CParameter::HashLog(if level > 1 { 15 } else { 13 }))?;
            encoder.set_parameter(CParameter::ChainLog(15))?;
        }
        Ok(Self { encoder, level, _room: room })
    }
}

#[derive(Default)]
pub struct Compressor {
    stream: Option<ZstdStream>,
    /// After a frame that did not shrink, this many go plain before the next try.
    resting: u32,
    last_rest: u32,
    /// The bytes of all frames that were worth compressing.
    offered: usize,
}

impl Compressor {
    /// Appends the compressed `parts` to `out`, unless the answer is `Plain`.
    pub fn pack(&mut self, parts: [&[u8]; 2], link: Rate, out: &mut Vec<u8>) -> io::Result<Coding> {
        let size = parts[0].len() + parts[1].len();
        let Some(level) = link.level().filter(|_| size >= SMALLEST) else {
            return Ok(Coding::Plain);
        };
        if self.resting > 0 {
            self.resting -= 1;
            return Ok(Coding::Plain);
        }
        self.offered = self.offered.saturating_add(size);
        let level = if self.offered < WORTH_HIGHER_LEVELS { 1 } else { level };
        self.stream.take_if(|stream| stream.level != level);
        let (stream, coding) = match &mut self.stream {
            Some(stream) => (stream, Coding::Continued),
            empty => (empty.insert(ZstdStream::new(level)?), Coding::Fresh),
        };
        let start = out.len();
        out.reserve(zstd::zstd_safe::compress_bound(size) + 64);
        let mut output = OutBuffer::around_pos(out, start);
        for part in parts {
            let mut input = InBuffer::around(part);
            while input.pos() < part.len() {
                stream.encoder.run(&mut input, &mut output)?;
            }
        }
        while stream.encoder.flush(&mut output)? > 0 {}
        if size >= 32 << 10 {
            let shrank = out.len() - start < size - size / 32;
            self.last_rest = if shrank { 0 } else { (self.last_rest * 2).clamp(1, 16) };
            self.resting = self.last_rest;
        }
        Ok(coding)
    }
}

#[derive(Default)]
pub struct Decompressor(Option<Decoder<'static>>);

impl Decompressor {
    /// Expands `stored`, which must give exactly `size` bytes. No more than that is ever made.
    pub fn unpack(&mut self, coding: Coding, stored: &[u8], size: usize) -> io::Result<Vec<u8>> {
        let bad = || {
            io::Error::new(io::ErrorKind::InvalidData, "a frame does not expand to its stated size")
        };
        if coding == Coding::Fresh {
            let decoder = self.0.insert(Decoder::new()?);
            decoder.set_parameter(DParameter::WindowLogMax(MAX_WINDOW_LOG))?;
        }
        let decoder = self.0.as_mut().ok_or_else(bad)?;
        // The spare byte shows a frame that would go on expanding.
        let mut plain = Vec::with_capacity(size + 1);
        let (mut input, mut output) = (InBuffer::around(stored), OutBuffer::around(&mut plain));
        loop {
            let before = (input.pos(), output.pos());
            decoder.run(&mut input, &mut output).map_err(|_| bad())?;
            let drained = input.pos() == stored.len() && output.pos() == size;
            if drained || output.pos() > size || before == (input.pos(), output.pos()) {
                return if drained { Ok(plain) } else { Err(bad()) };
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn noise(length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes);
        bytes
    }

    #[test]
    fn a_fast_link_is_not_compressed_and_noise_seldom() {
        let mut compressor = Compressor::default();
        let mut pack =
            |data: &[u8], rate| compressor.pack([b"", data], Rate(rate), &mut Vec::new());
        assert_eq!(pack(&[0; 9999], 500_000_000).unwrap(), Coding::Plain);
        let noise = noise(100 << 16);
        let codings = noise.chunks(1 << 16).map(|chunk| pack(chunk, 50_000_000).unwrap());
        assert!(codings.filter(|coding| *coding != Coding::Plain).count() < 12);
    }

    #[test]
    fn the_level_may_change_between_frames() {
        let (mut compressor, mut decompressor) = (Compressor::default(), Decompressor::default());
        let text = b"all work and no play ".repeat(9000);
        for (rate, coding) in
            [(1, Coding::Fresh), (1, Coding::Continued), (50_000_000, Coding::Fresh)]
        {
            let mut stored = Vec::new();
            assert_eq!(compressor.pack([b"", &text], Rate(rate), &mut stored).unwrap(), coding);
            assert_eq!(decompressor.unpack(coding, &stored, text.len()).unwrap(), text);
        }
    }

    #[test]
    fn a_frame_cannot_expand_past_its_stated_size() {
        let bomb = zstd::bulk::compress(&vec![0; 4 << 20], 1).unwrap();
        assert!(Decompressor::default().unpack(Coding::Fresh, &bomb, 1000).is_err());
    }
}
