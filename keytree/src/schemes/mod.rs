//! The tree schemes. Each file holds the gateway's side, which plans, and the member's side, which
//! follows the records.

pub(crate) mod chain;
pub(crate) mod lkh;
pub(crate) mod oft;

use crate::paths::Node;
use crate::plan::{Cell, Plan};
use crate::{Marks, Side};

/// Sends `payload` to the members on one side of `node`. A node's wraps must be planned one after
/// the other, left first.
#[inline]
fn send(plan: &mut Plan, node: &mut Node, side: Side, payload: Cell, key: Cell) {
    if node.marks.wraps() == 0 {
        node.first_wrap = plan.wrap_count();
    }
    node.marks.add(Marks::wrap_for(side));
    plan.wrap(payload, key, node.id.level());
}

/// Sends `payload` under the value of each child of a branch that has no wrap yet.
#[inline]
fn send_to_both(plan: &mut Plan, node: &mut Node, payload: Cell) {
    let (keys, level) = (
        Side::BOTH.map(|side| node.child_cell(side)),
        node.id.level(),
    );
    (node.first_wrap, node.marks) = (plan.wrap_count(), Marks::WRAPS_FOR_BOTH);
    plan.wrap_twice(payload, keys, level);
}
