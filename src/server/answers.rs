//! The requests that only read.

use crate::content::delta::{Recipe, Signature};
use crate::disk::read::{Reader, Scanned};
use crate::disk::scan::{Litter, Scan};
use crate::disk::{Cursor, Ground, Site};
use crate::job::Pattern;
use crate::tree::{Found, Place, RelPath, cause};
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

/// The paths beneath the root that match `pattern`, which is all that the root's `only` admits.
pub fn matches(ground: &Ground, site: &Site, pattern: &Pattern) -> Vec<RelPath> {
    let depth = pattern.components().len();
    let scan = Scan::new(site, &ground.filter, Litter::Leave);
    let listings = scan.collect(&RelPath::ROOT, |dir| dir.names().count() < depth);
    let mut paths = Vec::new();
    for listing in listings.iter().filter(|listing| listing.path.names().count() + 1 == depth) {
        let found = listing.readable().iter().filter(|entry| entry.found != Found::Excepted);
        paths.extend(found.map(|entry| listing.path.child(&entry.name)));
    }
    paths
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
