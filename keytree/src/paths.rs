//! The nodes of one subtree that lie above a changed leaf, level by level. Schemes plan from this.

use std::ops::Range;

use rekey_crypto::{KeyBytes, prefetch};

use crate::occupancy::{BOTH_SIDES, Occupancy};
use crate::plan::{Cell, EMPTY};
use crate::{MAX_HEIGHT, Marks, NodeId, Record, Side};

const LEVELS: usize = MAX_HEIGHT as usize + 1;
const UNCHANGED: u32 = u32::MAX;

/// What a scheme must do about a changed leaf.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Leaf {
    /// Make the keys of a new member.
    Joined,
    /// The member stays; the path above it changes.
    Refreshed,
    /// Wipe it.
    Vacated,
    /// It is the root of a unit, whose new value is in place already.
    Given,
}

/// A node on a changed path.
#[derive(Clone, Copy)]
pub(crate) struct Node {
    pub id: NodeId,
    /// Its heap number, which is also the cell of its value.
    pub cell: Cell,
    /// A value that the scheme hands from this node to its parent.
    pub upward: Cell,
    pub first_wrap: u32,
    /// The places of its changed children in [`Paths::nodes`].
    children: [u32; 2],
    pub marks: Marks,
    /// The occupied sides. An occupied leaf has the left one.
    pub sides: u8,
    /// Whether a joiner lies below it.
    pub joined: bool,
    /// Only meaningful at the lowest level.
    pub leaf: Leaf,
}

impl Node {
    pub fn is_branch(&self) -> bool {
        self.sides == BOTH_SIDES
    }

    pub fn child_cell(&self, side: Side) -> Cell {
        2 * self.cell + side as u32
    }

    /// For an inner node that is no branch: the cell whose value it takes.
    pub fn passes_to(&self) -> Cell {
        if self.sides == 0 {
            EMPTY
        } else {
            2 * self.cell + u32::from(self.sides >> 1)
        }
    }

    /// The place of the child on `side`, if that child changed.
    pub fn changed(&self, side: Side) -> Option<usize> {
        Some(self.children[side as usize])
            .filter(|&at| at != UNCHANGED)
            .map(|at| at as usize)
    }
}

#[derive(Default)]
pub(crate) struct Paths {
    /// The leaves in rising order, then each level above them.
    pub nodes: Vec<Node>,
    level_ends: [usize; LEVELS],
    height: u8,
}

impl Paths {
    pub fn clear(&mut self) {
        self.nodes.clear();
    }

    #[inline]
    pub fn add_leaf(&mut self, id: NodeId, cell: Cell, leaf: Leaf, joined: bool, upward: Cell) {
        let sides = u8::from(leaf != Leaf::Vacated);
        let (children, marks) = ([UNCHANGED; 2], Marks::default());
        self.nodes.push(Node {
            id,
            cell,
            upward,
            first_wrap: 0,
            children,
            marks,
            sides,
            joined,
            leaf,
        });
    }

    /// Adds every level above the leaves. `values` is only prefetched, for the steps to come.
    pub fn climb(&mut self, occupancy: &Occupancy, values: &[KeyBytes]) {
        self.height = occupancy.height();
        self.level_ends[0] = self.nodes.len();
        for level in 1..=self.height {
            let Range { start: mut at, end } = self.level(level - 1);
            while at < end {
                let child = self.nodes[at];
                prefetch(&values[child.cell as usize]);
                let next = &self.nodes[(at + 1).min(end - 1)];
                let paired = next.cell == child.cell ^ 1;
                let second = if paired { at as u32 + 1 } else { UNCHANGED };
                let is_left = child.cell & 1 == 0;
                let cell = child.cell / 2;
                let sides = occupancy.sides(cell);
                self.nodes.push(Node {
                    id: child.id.up(),
                    cell,
                    upward: EMPTY,
                    first_wrap: 0,
                    children: if is_left {
                        [at as u32, second]
                    } else {
                        [UNCHANGED, at as u32]
                    },
                    marks: Marks::occupied(sides),
                    sides,
                    joined: child.joined | (paired & next.joined),
                    leaf: child.leaf,
                });
                at += 1 + usize::from(paired);
            }
            self.level_ends[usize::from(level)] = self.nodes.len();
        }
    }

    pub fn height(&self) -> u8 {
        self.height
    }

    /// The places of the nodes at `level`, counted from this subtree's leaves.
    pub fn level(&self, level: u8) -> Range<usize> {
        let start = level
            .checked_sub(1)
            .map_or(0, |below| self.level_ends[usize::from(below)]);
        start..self.level_ends[usize::from(level)]
    }

    pub fn leaves_mut(&mut self) -> &mut [Node] {
        &mut self.nodes[..self.level_ends[0]]
    }

    pub fn inner_mut(&mut self) -> &mut [Node] {
        &mut self.nodes[self.level_ends[0]..]
    }

    /// What the child on `side` hands up, if it changed and still has members.
    pub fn upward_from(&self, node: &Node, side: Side) -> Option<Cell> {
        node.changed(side)
            .map(|at| self.nodes[at].upward)
            .filter(|&cell| cell != EMPTY)
    }

    /// Appends, in post-order, the nodes that have something to tell members.
    pub fn write_records(&self, wraps_before: u32, out: &mut Vec<Record>) {
        let mut next = [0; LEVELS];
        next[1..].copy_from_slice(&self.level_ends[..LEVELS - 1]);
        let leaves = &self.nodes[..self.level_ends[0]];
        for at in 0..leaves.len() {
            for place in &mut next[..=levels_finished(leaves, at, self.height)] {
                let Node {
                    id,
                    marks,
                    first_wrap,
                    ..
                } = self.nodes[*place];
                *place += 1;
                if marks != Marks::default() {
                    out.push(Record {
                        node: id,
                        marks,
                        first_wrap: wraps_before + first_wrap,
                    });
                }
            }
        }
    }
}

/// The levels up to which the leaf `at` is the last changed one below its ancestors: those that the
/// next leaf is not under.
#[inline]
pub(crate) fn levels_finished(leaves: &[Node], at: usize, height: u8) -> usize {
    match leaves.get(at + 1) {
        Some(following) => (leaves[at].cell ^ following.cell).ilog2() as usize,
        None => height.into(),
    }
}
