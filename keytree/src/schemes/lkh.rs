//! LKH: each changed node gets a new random key, wrapped under the key of each child.

use super::{send, send_to_both};
use crate::Side;
use crate::executor::Made;
use crate::following::{Following, ShutOut};
use crate::paths::{Leaf, Paths};
use crate::plan::{EMPTY, Plan};

/// With `promote`, a node with one occupied side takes that side's key. Classic LKH gives it a key
/// of its own.
pub(crate) fn plan(paths: &mut Paths, plan: &mut Plan, promote: bool) {
    for leaf in paths
        .leaves_mut()
        .iter()
        .filter(|node| node.leaf == Leaf::Joined)
    {
        plan.make(Made::Individual, leaf.id, leaf.cell);
    }
    let mut passes = false;
    for node in paths.inner_mut() {
        if node.is_branch() {
            plan.make(Made::Node, node.id, node.cell);
            send_to_both(plan, node, node.cell);
        } else if promote || node.sides == 0 {
            passes = true;
        } else {
            let side = if node.is_occupied(Side::Left) {
                Side::Left
            } else {
                Side::Right
            };
            plan.make(Made::Node, node.id, node.cell);
            send(plan, node, side, node.cell, node.child_cell(side));
        }
    }
    for leaf in paths
        .leaves_mut()
        .iter()
        .filter(|node| node.leaf == Leaf::Vacated)
    {
        plan.copy(EMPTY, leaf.cell);
    }
    if passes {
        for node in paths
            .inner_mut()
            .iter()
            .filter(|node| node.marks.wraps() == 0)
        {
            plan.copy(node.passes_to(), node.cell);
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
