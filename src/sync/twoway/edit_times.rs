//! When the versions in a conflict were edited, for `prefer=newer` and `prefer=older`.

use super::baseline;
use super::tree::{NodeId, SyncTree};
use crate::model::{Side, Time};
use std::collections::HashMap;

/// The files that both sides have changed, to different contents.
pub fn contested(tree: &SyncTree) -> Vec<NodeId> {
    let is_contested = |node: &NodeId| match Side::BOTH.map(|side| tree.now(*node, side)) {
        [Some(here), Some(there)] => {
            !here.same_contents(&there)
                && Side::BOTH.iter().all(|side| tree.contents_changed(*node, *side))
        }
        _ => false,
    };
    tree.nodes().filter(is_contested).collect()
}

/// A copy that did not get its original's time has the time of the copying. The baseline of the
/// pair that it came through has both times, so the edit is traced back through the baselines.
pub fn traced(tree: &SyncTree, nodes: &[NodeId]) -> HashMap<(NodeId, Side), Time> {
    let places = nodes.iter().flat_map(|node| Side::BOTH.map(|side| (*node, side)));
    let versions: Vec<_> =
        places.filter_map(|(node, side)| Some(((node, side), tree.now(node, side)?))).collect();
    if versions.is_empty() {
        return HashMap::new();
    }
    let times = baseline::times_of(&versions.iter().map(|(_, version)| version.digest).collect());
    let mut edits = HashMap::new();
    for (place, version) in versions {
        let (copies, mut time) =
            (times.get(&version.digest).map_or(&[][..], Vec::as_slice), version.state.mtime);
        while let Some(&[a, b]) = copies.iter().find(|[a, b]| a != b && *a.max(b) == time) {
            time = a.min(b);
        }
        edits.insert(place, time);
    }
    edits
}
