//! `oft-xu`: classic OFT, with extra key changes only where a collusion has become possible.
//!
//! This is a reconstruction from the idea of Xu et al., not their procedure. A node's secret falls
//! to whoever has both its children's blinded keys of one moment. A leaver keeps one of them, and a
//! later joiner would be given the other. So that other one is changed first.

use std::collections::HashSet;

use crate::shape::{is_touched, refresh};
use crate::{Batch, NodeId, Shape, Touch};

/// What the gateway remembers of its leavers.
#[derive(Default)]
pub(super) struct Exposure {
    /// Nodes whose present blinded key a leaver holds.
    held: HashSet<NodeId>,
    /// Nodes whose present blinded key has been mixed with one that a leaver held by then.
    paired: HashSet<NodeId>,
}

impl Exposure {
    /// Adds to `batch`, which `shape` has been through, the changes that its joiners make necessary.
    pub fn extend(&mut self, shape: &Shape, batch: &mut Batch) {
        let paired = unchanged_beside(shape, batch, Touch::joins)
            .into_iter()
            .filter(|node| self.paired.contains(node));
        let refreshes = paired.map(|node| refresh(shape.nearest_leaf(node)));
        batch.changes.extend(refreshes);
        batch.changes.sort();
        batch.changes.dedup();

        self.held
            .extend(unchanged_beside(shape, batch, Touch::leaves));
        if self.held.is_empty() && self.paired.is_empty() {
            return;
        }
        let changed = batch
            .changes
            .iter()
            .flat_map(|change| (0..=batch.height).map(|level| NodeId::above(change.slot, level)));
        for node in changed.clone() {
            self.held.remove(&node);
            self.paired.remove(&node);
        }
        self.paired
            .extend(changed.filter(|node| self.held.contains(&node.sibling())));
    }
}

/// The nodes that keep their keys beside the paths of one kind of change.
fn unchanged_beside(shape: &Shape, batch: &Batch, kind: fn(Touch) -> bool) -> Vec<NodeId> {
    let changes = batch.changes.iter().filter(|change| kind(change.touch));
    changes
        .filter(|change| change.slot.0 >> batch.height == 0)
        .flat_map(|change| shape.beside(change.slot))
        .filter(|&node| !is_touched(node, &batch.changes))
        .collect()
}
