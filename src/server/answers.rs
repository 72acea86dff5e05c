//! The requests that only read.

use crate::content::delta::{Recipe, Signature};
use crate::disk::read::{Reader, Scanned};
use crate::disk::{Cursor, Ground};
use crate::tree::{Place, cause};
use crate::wire::{Listed, Packer, Reply, Sender};
use rayon::prelude::*;
use std::io;

fn with<T>(ground: &Ground, file: &Listed, work: impl FnOnce(Scanned<'_>) -> T) -> io::Result<T> {
    let site = ground.site(file.place.root)?;
    Ok(work(Scanned { site: &site, path: &file.place.path, state: &file.state }))
}

pub fn hash(ground: &Ground, files: &[Listed]) -> io::Result<Reply> {
    let digest = |cursor: &mut Cursor, file| {
        with(ground, file, |file| file.digest(cursor).map_err(|error| cause(&error)))
    };
    files
        .par_iter()
        .map_init(Cursor::default, digest)
        .collect::<io::Result<_>>()
        .map(Reply::Digests)
}

pub fn sign(ground: &Ground, file: &Listed) -> io::Result<Reply> {
    with(ground, file, |file| Reply::Signature(file.sign(&mut Cursor::default()).ok()))
}

/// An old file that cannot be read has none of the blocks.
pub fn search(ground: &Ground, place: &Place, signature: &Signature) -> io::Result<Reply> {
    let old = Reader::open(&mut Cursor::default(), &*ground.site(place.root)?, &place.path);
    Ok(Reply::Runs(old.and_then(|old| old.search(signature)).unwrap_or_default()))
}

pub fn fetch(
    ground: &Ground,
    files: &[(Listed, Option<Recipe>)],
    sender: &mut Sender,
) -> io::Result<()> {
    let (mut packer, mut cursor) = (Packer::new(sender, Reply::Pieces, None), Cursor::default());
    for (file, recipe) in files {
        packer.start_file(file.state.kind.size().unwrap_or(0), None)?;
        with(ground, file, |file| file.send(&mut cursor, recipe.as_ref(), &mut packer))??;
    }
    packer.flush()
}
