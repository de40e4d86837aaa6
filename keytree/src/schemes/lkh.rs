//! LKH: each changed node gets a new random key, wrapped under the key of each child.

use rekey_crypto::{KeyBytes, prefetch};

use crate::executor::Made;
use crate::following::{Following, ShutOut};
use crate::occupancy::{BOTH_SIDES, Occupancy};
use crate::paths::{Leaf, Node, levels_finished};
use crate::plan::{EMPTY, Plan};
use crate::{Marks, Record, Side};

pub(crate) struct Planner<'a> {
    pub occupancy: &'a Occupancy,
    /// Only prefetched, for the steps to come.
    pub values: &'a [KeyBytes],
    /// A node with one occupied side takes that side's key. Classic LKH gives it a key of its own.
    pub promote: bool,
}

impl Planner<'_> {
    /// Plans the leaves and the nodes that are left empty. The others become `records`, which say
    /// all that is to be done there, and whose wraps begin at `first_wrap`.
    pub fn plan(
        self,
        leaves: &[Node],
        plan: &mut Plan,
        records: &mut Vec<Record>,
        mut first_wrap: u32,
    ) {
        for (at, leaf) in leaves.iter().enumerate() {
            let (mut node, mut cell) = (leaf.id, leaf.cell);
            prefetch(&self.values[cell as usize]);
            if leaf.leaf == Leaf::Vacated {
                plan.copy(EMPTY, cell);
            }
            for _ in 0..levels_finished(leaves, at, self.occupancy.height()) {
                (node, cell) = (node.up(), cell / 2);
                let (marks, wraps) = match self.occupancy.sides(cell) {
                    BOTH_SIDES => (Marks::WRAPS_FOR_BOTH, 2),
                    0 => {
                        plan.copy(EMPTY, cell);
                        continue;
                    }
                    side if self.promote => (Marks::occupied(side), 0),
                    side => {
                        let mut marks = Marks::occupied(side);
                        marks.add(Marks::wrap_for(Side::of_index(u32::from(side >> 1))));
                        (marks, 1)
                    }
                };
                records.push(Record {
                    node,
                    marks,
                    first_wrap,
                });
                first_wrap += wraps;
            }
        }
        for leaf in leaves.iter().filter(|node| node.leaf == Leaf::Joined) {
            plan.make(Made::Individual, leaf.id, leaf.cell);
        }
    }
}

pub(crate) fn follow(member: &mut Following<'_>) -> Result<(), ShutOut> {
    for level in 1..=member.height() {
        let Some((record, side)) = member.record(level)? else {
            continue;
        };
        let below = &member.own[level - 1];
        member.own[level] = match record.wrap_for(side) {
            Some(wrap) => member.open(below, level as u8, wrap)?,
            None => below.clone(),
        };
    }
    Ok(())
}
