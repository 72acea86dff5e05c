//! Times our delta search beside content-defined chunks, in memory and on one core.

#[allow(dead_code)]
#[path = "../../src/content/delta.rs"]
mod delta;

use std::collections::HashSet;
use std::time::Instant;
use twox_hash::{XxHash3_64, XxHash3_128};

/// What `delta` takes from the rest of rdist.
mod tree {
    pub type Bytes = Vec<u8>;
    pub type Checksum = u128;
}

struct Checker(XxHash3_128);

impl Checker {
    fn new(_size: u64) -> Self {
        Self(XxHash3_128::new())
    }

    fn add(&mut self, bytes: &[u8]) {
        self.0.write(bytes)
    }

    fn finish(self) -> tree::Checksum {
        self.0.finish_128()
    }
}

impl delta::ReadAt for Vec<u8> {
    fn read_at(&self, offset: u64, into: &mut [u8]) -> std::io::Result<()> {
        into.copy_from_slice(&self[offset as usize..][..into.len()]);
        Ok(())
    }
}

/// Each returns the bytes of the signature and of what the old file lacks.
fn blocks(old: &Vec<u8>, new: &Vec<u8>) -> usize {
    let signature = delta::sign(new, new.len() as u64, 1).unwrap();
    let runs = delta::search(old, old.len() as u64, &signature).unwrap();
    signature.keys.len() + new.len() - runs.iter().map(|run| run.length as usize).sum::<usize>()
}

fn chunks(old: &[u8], new: &[u8]) -> usize {
    let cut = |file: &[u8]| -> Vec<(u64, usize)> {
        let chunks = fastcdc::v2020::FastCDC::new(file, 4 << 10, 16 << 10, 64 << 10);
        chunks.map(|at| (XxHash3_64::oneshot(&file[at.offset..][..at.length]), at.length)).collect()
    };
    std::hint::black_box(XxHash3_128::oneshot(new));
    let had: HashSet<_> = cut(old).into_iter().collect();
    cut(new).iter().map(|chunk| 10 + if had.contains(chunk) { 0 } else { chunk.1 }).sum()
}

fn main() {
    const SIZE: usize = 256 << 20;
    let random = |seed, n: usize| XxHash3_64::oneshot_with_seed(seed, &n.to_le_bytes());
    let noise = |seed| (0..SIZE / 8).flat_map(|n| random(seed, n).to_le_bytes()).collect();
    let (old, other): (Vec<u8>, Vec<u8>) = (noise(0), noise(1));
    let inserted = old.chunks(SIZE / 11 + 1).collect::<Vec<_>>().join(&other[..100]);
    let mut paged = old.clone();
    for at in (0..1000).map(|n| random(2, n) as usize % (SIZE / 4096) * 4096) {
        paged[at..][..4096].copy_from_slice(&other[at..][..4096]);
    }
    println!("| change | blocks: s | MB | FastCDC: s | MB |\n|---|--:|--:|--:|--:|");
    for (name, new) in
        [("10 insertions", inserted), ("1,000 pages rewritten", paged), ("all new", other)]
    {
        let ways: [&dyn Fn() -> usize; 2] = [&|| blocks(&old, &new), &|| chunks(&old, &new)];
        let cells = ways.map(|way| {
            let mut runs = [(); 5].map(|()| {
                let (started, bytes) = (Instant::now(), way());
                (started.elapsed(), bytes)
            });
            runs.sort();
            format!("{:.2} | {:.2}", runs[2].0.as_secs_f64(), runs[2].1 as f64 / 1e6)
        });
        println!("| {name} | {} |", cells.join(" | "));
    }
}
