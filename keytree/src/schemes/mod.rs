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
