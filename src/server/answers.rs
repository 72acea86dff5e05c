//! The requests that only read.

use crate::apply::ApplyContext;
use crate::content::{Recipe, Signature};
use crate::fs::{Basis, Cursor, OutgoingFile, ResolvedRoot, Scan, ScannedFile, StaleTemps};
use crate::job::{Flag, Pattern};
use crate::model::{Checksum, Digest, FileError, Found, Name, Place, RelPath, State, lock};
use crate::protocol::framed::{Features, ListedFile, Packer, Reply, Sender};
use crate::sys;
use rayon::prelude::*;
use std::collections::HashMap;
use std::io;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};

/// The checksums of busy files that were hashed for a two-way rule, and when that was.
///
/// A baseline records what was hashed, so just that must be fetched, and this is how the version is
/// known again after the file has grown. The client's side may be hashed and fetched in two sessions.
static BUSY: LazyLock<Mutex<HashMap<VersionKey, (Checksum, Instant)>>> =
    LazyLock::new(Mutex::default);

type VersionKey = ((u32, u64), i64, Option<u64>);

fn version_key(state: &State) -> VersionKey {
    (state.stamp.identity(), state.stamp.ctime, state.kind.size())
}

/// Reads the files that a rule's client asks about.
pub struct FileServer {
    context: Arc<ApplyContext>,
    features: Features,
}

impl FileServer {
    pub fn new(context: Arc<ApplyContext>, features: Features) -> Self {
        lock(&BUSY).retain(|_, (_, hashed)| hashed.elapsed() < Duration::from_secs(600));
        Self { context, features }
    }

    fn with<T>(&self, file: &ListedFile, work: impl FnOnce(ScannedFile<'_>) -> T) -> io::Result<T> {
        let tree = self.context.tree(file.place.root)?;
        Ok(work(ScannedFile { tree: &tree, path: &file.place.path, state: &file.state }))
    }

    /// Opens the version that was listed.
    fn open<'a>(&self, file: ScannedFile<'a>, cursor: &mut Cursor) -> io::Result<OutgoingFile<'a>> {
        let mut outgoing = OutgoingFile::open(file, cursor)?;
        match lock(&BUSY).get(&version_key(file.state)) {
            Some((sum, _)) => outgoing.read_as(file.state, Some(Arc::new((*sum).into())))?,
            None if file.tree.options().has(Flag::TwoWay) => outgoing.must_be_as_scanned()?,
            None => outgoing.read_as(file.state, None)?,
        }
        Ok(outgoing)
    }

    /// With the file's state if that is no longer the listed one.
    fn digest(
        &self,
        file: ScannedFile<'_>,
        cursor: &mut Cursor,
    ) -> io::Result<(Digest, Option<State>)> {
        /// A file that was written within so many seconds may be again, and so many are remembered.
        const RECENT: (i64, usize) = (60, 10_000);
        let is_recent = sys::now().seconds.saturating_sub(file.state.mtime.seconds) < RECENT.0;
        if !file.tree.options().has(Flag::TwoWay) || !self.features.has(Features::HOSTS) {
            return Ok((file.digest(cursor)?, None));
        }
        let outgoing = OutgoingFile::open(file, cursor)?;
        let (digest, sum) = outgoing.digest()?;
        let (is_revised, mut busy) = (outgoing.must_be_as_scanned().is_err(), lock(&BUSY));
        if is_revised || is_recent && busy.len() < RECENT.1 {
            busy.insert(version_key(&outgoing.found), (sum, Instant::now()));
        }
        Ok((digest, is_revised.then(|| outgoing.found.into_owned())))
    }

    pub fn hash(&self, files: &[ListedFile]) -> io::Result<Vec<Reply>> {
        let digest = |cursor: &mut Cursor, listed: &ListedFile| {
            self.with(listed, |file| self.digest(file, cursor))
        };
        let results =
            files.par_iter().map_init(Cursor::default, digest).collect::<io::Result<Vec<_>>>()?;
        let (mut replies, mut digests) = (Vec::new(), Vec::new());
        for (at, result) in (0..).zip(results) {
            digests.push(result.map_err(FileError::from).map(|(digest, revised)| {
                replies.extend(revised.map(|state| Reply::Revised(at, state)));
                digest
            }));
        }
        replies.push(Reply::Digests(digests));
        Ok(replies)
    }

    pub fn sign(&self, listed: &ListedFile) -> io::Result<Reply> {
        let sign = |file: ScannedFile<'_>| self.open(file, &mut Cursor::default())?.sign();
        self.with(listed, |file| Reply::Signature(sign(file).ok()))
    }

    /// An old file that cannot be read has none of the blocks.
    pub fn search(&self, place: Place, signature: &Signature) -> io::Result<Reply> {
        let basis = Basis::open(&mut Cursor::default(), &self.context.locate(place)?);
        Ok(Reply::Runs(basis.and_then(|basis| basis.search(signature)).unwrap_or_default()))
    }

    pub fn fetch(
        &self,
        files: &[(ListedFile, Option<Recipe>)],
        sender: &mut Sender,
    ) -> io::Result<()> {
        let (mut packer, mut cursor) =
            (Packer::new(sender, Reply::Pieces, None), Cursor::default());
        for (listed, recipe) in files {
            packer.start_file(listed.state.kind.size().unwrap_or(0), None)?;
            self.with(listed, |file| match self.open(file, &mut cursor) {
                Ok(outgoing) => outgoing.send(recipe.as_ref(), &mut packer).map(drop),
                Err(error) => file.abandon(&error, &mut packer),
            })??;
        }
        packer.flush()
    }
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

pub fn confuses(context: &ApplyContext, pairs: Vec<(Place, Name)>) -> io::Result<Reply> {
    let mut answers = Vec::new();
    for (place, other) in pairs {
        context.access.heartbeat.beat()?;
        answers.push(context.prober.confuses(&context.locate(place)?.anchored, &other));
    }
    Ok(Reply::Confused(answers))
}
