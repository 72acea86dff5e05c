//! The requests that only read.

use crate::apply::ApplyContext;
use crate::content::{Recipe, Signature};
use crate::fs::{Cursor, FileReader, ResolvedRoot, Scan, ScannedFile, StaleTemps};
use crate::job::Pattern;
use crate::model::{Found, Place, RelPath};
use crate::protocol::framed::{ListedFile, Packer, Reply, Sender};
use rayon::prelude::*;
use std::io;

fn with<T>(
    context: &ApplyContext,
    file: &ListedFile,
    work: impl FnOnce(ScannedFile<'_>) -> T,
) -> io::Result<T> {
    let tree = context.tree(file.place.root)?;
    Ok(work(ScannedFile { tree: &tree, path: &file.place.path, state: &file.state }))
}

pub fn hash(context: &ApplyContext, files: &[ListedFile]) -> io::Result<Reply> {
    let digest = |cursor: &mut Cursor, file| {
        with(context, file, |file| file.digest(cursor).map_err(Into::into))
    };
    files
        .par_iter()
        .map_init(Cursor::default, digest)
        .collect::<io::Result<_>>()
        .map(Reply::Digests)
}

pub fn sign(context: &ApplyContext, file: &ListedFile) -> io::Result<Reply> {
    with(context, file, |file| Reply::Signature(file.sign(&mut Cursor::default()).ok()))
}

/// An old file that cannot be read has none of the blocks.
pub fn search(context: &ApplyContext, place: &Place, signature: &Signature) -> io::Result<Reply> {
    let old = FileReader::open(&mut Cursor::default(), &*context.tree(place.root)?, &place.path);
    Ok(Reply::Runs(old.and_then(|old| old.search(signature)).unwrap_or_default()))
}

/// The paths beneath the root that match `pattern`, which is all that the root's `only` admits.
pub fn matches(context: &ApplyContext, tree: &ResolvedRoot, pattern: &Pattern) -> Vec<RelPath> {
    let depth = pattern.components().len();
    let scan = Scan::new(tree, &context.filter, StaleTemps::Leave);
    let listings = scan.collect(&RelPath::ROOT, |dir| dir.names().count() < depth);
    let mut paths = Vec::new();
    for listing in listings.iter().filter(|listing| listing.path.names().count() + 1 == depth) {
        let found = listing.readable().iter().filter(|entry| entry.found != Found::Excepted);
        paths.extend(found.map(|entry| listing.path.child(&entry.name)));
    }
    paths
}

pub fn fetch(
    context: &ApplyContext,
    files: &[(ListedFile, Option<Recipe>)],
    sender: &mut Sender,
) -> io::Result<()> {
    let (mut packer, mut cursor) = (Packer::new(sender, Reply::Pieces, None), Cursor::default());
    for (file, recipe) in files {
        packer.start_file(file.state.kind.size().unwrap_or(0), None)?;
        with(context, file, |file| file.send(&mut cursor, recipe.as_ref(), &mut packer))??;
    }
    packer.flush()
}
