//! Reads the sources of a gathering rule, which are on the host. In a push, `Sources` does this.

use super::source::{SourceItem, Sources};
use crate::content::{Recipe, Signature};
use crate::model::{Digest, FileError, Op, Place, RootId, lock};
use crate::protocol::framed::{Features, Link, ListedFile, RuleError, out_of_turn};
use crate::sync::relay::relay;
use crate::sync::transfer::OpPacker;
use std::io;
use std::sync::Mutex;

pub struct HostFiles<'a> {
    link: Mutex<&'a mut Link>,
    sources: &'a Sources,
    /// The host's number for each root of the sources.
    roots: Vec<RootId>,
}

/// The same, without the lifetime that would tie a whole push to the link's.
pub trait RemoteFiles: Sync {
    fn digests(&self, items: &[SourceItem]) -> Result<Vec<Result<Digest, FileError>>, RuleError>;
    /// As far as the host can make them.
    fn signatures(&self, items: &[SourceItem]) -> Result<Vec<Option<Signature>>, RuleError>;
    /// The caller bounds the file's size.
    fn contents(&self, item: SourceItem) -> Result<Result<Vec<u8>, FileError>, RuleError>;
    /// Packs the changes, and after each that needs them the contents of its file.
    fn pack(&self, changes: Vec<PendingChange<'_>>, packer: &mut OpPacker<'_>) -> io::Result<()>;
}

/// A change with its encoded length, and the file whose contents are to follow it.
pub struct PendingChange<'a> {
    pub change: (usize, Op),
    pub file: Option<(SourceItem, Option<&'a Recipe>)>,
}

impl<'a> HostFiles<'a> {
    pub fn new(link: &'a mut Link, sources: &'a Sources, roots: Vec<RootId>) -> Self {
        Self { link: Mutex::new(link), sources, roots }
    }

    fn listed(&self, item: SourceItem) -> io::Result<ListedFile> {
        let place = Place { root: self.roots[item.root.index()], path: self.sources.path(item) };
        let state = self.sources.state(item).ok_or(io::ErrorKind::NotFound)?.clone();
        Ok(ListedFile { place, state })
    }

    fn all_listed(&self, items: &[SourceItem]) -> io::Result<Vec<ListedFile>> {
        items.iter().map(|item| self.listed(*item)).collect()
    }
}

impl RemoteFiles for HostFiles<'_> {
    fn digests(&self, items: &[SourceItem]) -> Result<Vec<Result<Digest, FileError>>, RuleError> {
        if items.is_empty() {
            return Ok(Vec::new());
        }
        lock(&self.link).digests(self.all_listed(items)?.into_iter())
    }

    fn signatures(&self, items: &[SourceItem]) -> Result<Vec<Option<Signature>>, RuleError> {
        let mut link = lock(&self.link);
        if items.is_empty() || !link.features.has(Features::DELTA) {
            return Ok(Vec::new());
        }
        link.signatures(&self.all_listed(items)?)
    }

    fn contents(&self, item: SourceItem) -> Result<Result<Vec<u8>, FileError>, RuleError> {
        let mut whole = None;
        lock(&self.link)
            .contents(vec![self.listed(item)?], |_, contents| whole = Some(contents))?;
        Ok(whole.ok_or_else(out_of_turn)?)
    }

    fn pack(&self, changes: Vec<PendingChange<'_>>, packer: &mut OpPacker<'_>) -> io::Result<()> {
        let files = changes.iter().filter_map(|pending| pending.file);
        let files = files.map(|(item, recipe)| Ok((self.listed(item)?, recipe.cloned())));
        let files = files.collect::<io::Result<Vec<_>>>()?;
        let changes = changes.into_iter().map(|PendingChange { change, file }| {
            (change, file.is_some_and(|(_, recipe)| recipe.is_some()))
        });
        relay(&mut lock(&self.link), files.into_iter(), changes, packer)
    }
}
