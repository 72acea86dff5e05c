//! What follows for a pair from the names that packing rules list.

use super::tree::{NodeId, Seen, SyncTree};
use crate::job::{PathSet, Pattern, from_latin1};
use crate::model::RelPath;
use std::collections::HashSet;

/// The names without wildcards that neither side has or had.
pub fn unknown(listed: &[Pattern], tree: &SyncTree) -> Vec<RelPath> {
    let named = listed
        .iter()
        .filter(|pattern| !pattern.is_wild())
        .filter_map(|pattern| RelPath::lenient(&pattern.plain()).ok());
    let is_unknown = |path: &RelPath| {
        let nearest = std::iter::successors(Some(path.clone()), RelPath::parent)
            .find_map(|path| tree.find(&path));
        tree.find(path).is_none() && !nearest.is_some_and(|node| tree.is_hidden(node))
    };
    // A name in Latin-1 is listed in UTF-8 too, and either will do.
    let in_utf8 = |path: &RelPath| from_latin1(path).unwrap_or_else(|| path[..].into());
    let (unknown, known): (Vec<_>, Vec<_>) = named.partition(is_unknown);
    let mut settled: HashSet<_> = known.iter().map(in_utf8).collect();
    unknown.into_iter().filter(|path| settled.insert(in_utf8(path))).collect()
}

/// Leaves alone the directories that a wildcard was tried in, and that hold no match
/// now and held none at the last run.
pub fn hide_dead_ends(listed: &[Pattern], tree: &mut SyncTree) {
    if !listed.iter().any(Pattern::is_wild) {
        return;
    }
    let listed = PathSet::new(listed);
    for node in tree.nodes().rev().filter(|node| *node != NodeId::ROOT) {
        let is_nothing =
            |child: &NodeId| tree.is_hidden(*child) && tree.agreement(*child).is_none();
        if tree.is_hidden(node) || !tree.children(node).iter().all(is_nothing) {
            continue;
        }
        let path = tree.path(node);
        if !listed.covers(&path) && !listed.leads_to_a_name(&path) {
            tree.forget(node);
            tree[node].seen = [Seen::Hidden; 2];
        }
    }
}
