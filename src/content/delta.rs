//! Deltas. The new file is cut into equal blocks and signed once, for all hosts; each host
//! searches its old file for those blocks and says which it has.
//!
//! A block is signed by a hash of all of it and by a rolling hash of its first bytes, the
//! anchor. While blocks follow each other as expected only the fast hash runs. After a miss the
//! search rolls over one block's length, which finds the next block wherever it has moved to, and
//! it leaps ever further through a stretch in which nothing is found.

use super::hash::Checksummer;
use super::v1;
use crate::model::{Bytes, Checksum};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::io;
use std::ops::Range;
use twox_hash::XxHash3_64;

/// Smaller files are sent whole.
pub const SMALLEST: u64 = 128 << 10;
const MAX_BLOCKS: u64 = 1 << 16;
const BLOCK_SIZES: std::ops::RangeInclusive<u64> = 2 << 10..=8 << 20;
/// Larger files are sent whole.
const LARGEST: u64 = MAX_BLOCKS * *BLOCK_SIZES.end();
const ANCHOR: usize = 256;
const MULTIPLIER: u32 = 0x9e37_79b1;
/// Four bytes of anchor, six of hash.
type BlockKey = [u8; 10];
const READ: usize = 256 << 10;

/// Reads exactly the bytes at an offset of a file.
pub trait ReadAt {
    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()>;
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Signature {
    pub size: u64,
    #[serde(with = "v1")]
    pub checksum: Checksum,
    /// Differs from run to run, so that a chance collision does not come back.
    pub seed: u64,
    pub keys: Bytes,
}

/// Bytes of the new file that the old one has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SharedRange {
    pub new: u64,
    pub old: u64,
    pub length: u64,
}

/// How to send a file to one host: the runs that it has, in order, and what they must add up to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Recipe {
    pub runs: Vec<SharedRange>,
    #[serde(with = "v1")]
    pub checksum: Checksum,
}

/// Whether a file of this size is worth a delta.
pub fn suits(size: u64) -> bool {
    (SMALLEST..=LARGEST).contains(&size)
}

/// About the square root of the size, which balances the signature against resent blocks.
fn block_size(size: u64) -> usize {
    let wanted = size.isqrt().max(size.div_ceil(MAX_BLOCKS));
    wanted.clamp(*BLOCK_SIZES.start(), *BLOCK_SIZES.end()).next_multiple_of(1024) as usize
}

fn anchor(bytes: &[u8]) -> u32 {
    bytes[..ANCHOR]
        .iter()
        .fold(0, |hash: u32, &byte| hash.wrapping_mul(MULTIPLIER).wrapping_add(byte.into()))
}

fn hash(seed: u64, block: &[u8]) -> [u8; 6] {
    let [a, b, c, d, e, f, ..] = XxHash3_64::oneshot_with_seed(seed, block).to_le_bytes();
    [a, b, c, d, e, f]
}

pub fn sign(file: &impl ReadAt, size: u64, seed: u64) -> io::Result<Signature> {
    let block = block_size(size);
    let mut buffer = vec![0; READ.next_multiple_of(block)];
    let (mut keys, mut checksummer) = (Vec::new(), Checksummer::new(size));
    for offset in (0..size).step_by(buffer.len()) {
        let length = (size - offset).min(buffer.len() as u64) as usize;
        let bytes = &mut buffer[..length];
        file.read_at(offset, bytes)?;
        checksummer.add(bytes);
        for bytes in bytes.chunks_exact(block) {
            keys.extend(anchor(bytes).to_le_bytes());
            keys.extend(hash(seed, bytes));
        }
    }
    Ok(Signature { size, checksum: checksummer.finish(), seed, keys: keys.into() })
}

/// The part of the old file that the search is in.
struct Window<'a, F> {
    file: &'a F,
    size: u64,
    start: u64,
    bytes: Vec<u8>,
}

impl<F: ReadAt> Window<'_, F> {
    /// Up to `length` bytes at `offset`; fewer at the end of the file.
    fn at(&mut self, offset: u64, length: usize) -> io::Result<&[u8]> {
        let end = self.size.min(offset + length as u64);
        if offset < self.start || end > self.start + self.bytes.len() as u64 {
            self.bytes.resize((self.size - offset).min(length.max(READ) as u64) as usize, 0);
            self.file.read_at(offset, &mut self.bytes)?;
            self.start = offset;
        }
        Ok(&self.bytes[(offset - self.start) as usize..(end - self.start) as usize])
    }
}

struct Index<'a> {
    seed: u64,
    block: usize,
    keys: &'a [BlockKey],
    /// The first block with each hash.
    by_hash: HashMap<&'a [u8], usize>,
    /// One bit for each value of an anchor's top bits, to pass over most offsets quickly.
    sieve: Vec<u64>,
    anchors: std::collections::HashSet<u32>,
}

impl<'a> Index<'a> {
    const SIEVE_BITS: u32 = 20;

    fn new(signature: &'a Signature) -> Self {
        let block = block_size(signature.size);
        let (keys, _) = signature.keys.as_chunks();
        let keys: &[BlockKey] =
            &keys[..keys.len().min((signature.size / block as u64).min(MAX_BLOCKS) as usize)];
        let anchors = keys.iter().map(|&[a, b, c, d, ..]| u32::from_le_bytes([a, b, c, d]));
        let mut sieve = vec![0; 1 << (Self::SIEVE_BITS - 6)];
        for bit in anchors.clone().map(Self::bit) {
            sieve[bit / 64] |= 1 << (bit % 64);
        }
        let by_hash =
            keys.iter().enumerate().rev().map(|(number, key)| (&key[4..], number)).collect();
        Self { seed: signature.seed, block, keys, by_hash, sieve, anchors: anchors.collect() }
    }

    fn bit(anchor: u32) -> usize {
        (anchor >> (32 - Self::SIEVE_BITS)) as usize
    }

    /// The first block that `bytes` are a copy of.
    fn find(&self, bytes: &[u8]) -> Option<usize> {
        self.by_hash.get(&hash(self.seed, &bytes[..self.block])[..]).copied()
    }

    /// The first offset in `bytes` at which a block starts.
    fn roll(&self, bytes: &[u8]) -> Option<usize> {
        /// Where anchors repeat, as in padding, hashing at every offset would take for ever.
        const MOST_MISSES: u32 = 32;
        let oldest = MULTIPLIER.wrapping_pow(ANCHOR as u32);
        let (mut rolling, mut missed, mut misses) = (anchor(bytes), None, 0);
        for offset in 1..=bytes.len() - self.block {
            let (gone, come) =
                (u32::from(bytes[offset - 1]), u32::from(bytes[offset + ANCHOR - 1]));
            rolling = rolling
                .wrapping_mul(MULTIPLIER)
                .wrapping_add(come.wrapping_sub(gone.wrapping_mul(oldest)));
            let bit = Self::bit(rolling);
            if self.sieve[bit / 64] >> (bit % 64) & 1 == 0
                || missed == Some(rolling)
                || !self.anchors.contains(&rolling)
            {
                continue;
            }
            if self.find(&bytes[offset..]).is_some() {
                return Some(offset);
            }
            (missed, misses) = (Some(rolling), misses + 1);
            if misses == MOST_MISSES {
                break;
            }
        }
        None
    }
}

/// For each block, where it first starts within `part` of the old file, if it does.
fn search_part(
    mut window: Window<'_, impl ReadAt>,
    part: Range<u64>,
    index: &Index<'_>,
) -> io::Result<Vec<Option<u64>>> {
    const LONGEST_LEAP: u64 = 32;
    let block = index.block as u64;
    let mut found = vec![None; index.keys.len()];
    let (mut offset, mut searched_to, mut misses) = (part.start, part.start, 0u64);
    while offset < part.end && offset + block <= window.size {
        if let Some(number) = index.find(window.at(offset, index.block)?) {
            found[number].get_or_insert(offset);
            // A leap may have landed in the middle of a stretch that both files have.
            let mut back = offset;
            while back >= searched_to + block {
                back -= block;
                let Some(number) = index.find(window.at(back, index.block)?) else { break };
                found[number].get_or_insert(back);
            }
            offset += block;
            (searched_to, misses) = (offset, 0);
        } else if let Some(ahead) = index.roll(window.at(offset, 2 * index.block)?) {
            offset += ahead as u64;
        } else {
            misses += 1;
            offset += block * (misses / 4).clamp(1, LONGEST_LEAP);
        }
    }
    Ok(found)
}

/// Finds the blocks of `signature` in an old file of `size` bytes.
pub fn search(
    file: &(impl ReadAt + Sync),
    size: u64,
    signature: &Signature,
) -> io::Result<Vec<SharedRange>> {
    /// A file of twice this size is searched in parts, side by side.
    const SMALLEST_PART: u64 = 16 << 20;
    let index = Index::new(signature);
    let (block, parts) = (index.block as u64, (size / SMALLEST_PART).clamp(1, 4));
    let length = size.div_ceil(parts).next_multiple_of(block);
    let in_part = |part: u64| {
        let window = Window { file, size, start: 0, bytes: Vec::new() };
        search_part(window, part * length..(part + 1) * length, &index)
    };
    let all = (0..parts).into_par_iter().map(in_part).collect::<io::Result<Vec<_>>>()?;
    let found: Vec<_> = (0..index.keys.len()).map(|at| all.iter().find_map(|it| it[at])).collect();
    let mut runs: Vec<SharedRange> = Vec::new();
    for (number, key) in index.keys.iter().enumerate() {
        let Some(old) = index.by_hash.get(&key[4..]).and_then(|first| found[*first]) else {
            continue;
        };
        let new = number as u64 * block;
        match runs.last_mut() {
            Some(run) if run.new + run.length == new && run.old + run.length == old => {
                run.length += block
            }
            _ => runs.push(SharedRange { new, old, length: block }),
        }
    }
    Ok(runs)
}

impl Recipe {
    /// Whether the runs are in order and lie within a file of `size` bytes.
    pub fn fits(&self, size: u64) -> bool {
        let next = |end: u64, run: &SharedRange| {
            run.new.checked_add(run.length).filter(|_| run.new >= end)
        };
        self.runs.iter().try_fold(0, next).is_some_and(|end| end <= size)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    impl ReadAt for Vec<u8> {
        fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
            into.copy_from_slice(&self[offset as usize..][..into.len()]);
            Ok(())
        }
    }

    fn noise(seed: u8, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        blake3::Hasher::new().update(&[seed]).finalize_xof().fill(&mut bytes);
        bytes
    }

    /// How many bytes have to be sent, after checking that the rest is really in the old file.
    fn missing(old: &Vec<u8>, new: &Vec<u8>) -> usize {
        let signature = sign(new, new.len() as u64, 7).unwrap();
        assert_eq!(signature.checksum, crate::content::checksum(new));
        let runs = search(old, old.len() as u64, &signature).unwrap();
        let recipe = Recipe { runs, checksum: signature.checksum };
        assert!(recipe.fits(new.len() as u64));
        for run in &recipe.runs {
            let length = run.length as usize;
            assert!(new[run.new as usize..][..length] == old[run.old as usize..][..length]);
        }
        new.len() - recipe.runs.iter().map(|run| run.length as usize).sum::<usize>()
    }

    #[test]
    fn a_long_foreign_stretch_costs_nothing_after_it() {
        let shared = noise(1, 400 << 10);
        let old = [noise(2, 900_001), shared.clone()].concat();
        assert_eq!(missing(&old, &shared), 0);
    }

    #[test]
    fn repeated_blocks_are_all_found() {
        assert_eq!(missing(&vec![0; 10_000], &vec![0; 200 << 10]), 0);
    }

    proptest! {
        #![proptest_config(crate::seeded(48))]
        #[test]
        fn an_edit_costs_its_own_bytes_and_two_blocks(
            size in 0usize..200_000,
            edits in prop::collection::vec((any::<prop::sample::Index>(), 0usize..3000, 0usize..3000), 0..4),
        ) {
            let old = noise(0, size);
            let (mut new, mut allowed) = (old.clone(), 2048);
            for (number, (at, cut, added)) in edits.into_iter().enumerate() {
                let at = at.index(new.len() + 1);
                new.splice(at..(at + cut).min(new.len()), noise(number as u8 + 1, added));
                allowed += added + 2 * 2048;
            }
            prop_assert!(missing(&old, &new) <= allowed);
        }
    }
}
