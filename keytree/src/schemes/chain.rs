//! The one-way chain: a changed node takes its secret from a child that changed in the same epoch,
//! so only the other child needs a wrap.
//!
//! A secret splits into the node's wrapping key, which is kept, and its parent's secret, which
//! lives for this epoch only. Nothing is ever derived from a secret of an earlier epoch.

use rekey_crypto::{Kernel, Secret};
use zeroize::Zeroizing;

use super::{send, send_to_both};
use crate::Side;
use crate::executor::Made;
use crate::following::{Following, ShutOut};
use crate::paths::{Leaf, Paths};
use crate::plan::{EMPTY, Plan};

pub(crate) fn plan(paths: &mut Paths, plan: &mut Plan) {
    for leaf in paths
        .leaves_mut()
        .iter_mut()
        .filter(|node| node.leaf == Leaf::Joined)
    {
        leaf.upward = plan.scratch();
        plan.make(Made::Individual, leaf.id, leaf.upward);
    }
    for leaf in paths
        .leaves_mut()
        .iter()
        .filter(|node| node.leaf == Leaf::Joined)
    {
        plan.split(leaf.upward, leaf.cell, leaf.upward);
    }
    for leaf in paths
        .leaves_mut()
        .iter()
        .filter(|node| node.leaf == Leaf::Vacated)
    {
        plan.copy(EMPTY, leaf.cell);
    }
    for level in 1..=paths.height() {
        plan.barrier();
        let mut passes = false;
        for at in paths.level(level) {
            let mut node = paths.nodes[at];
            let left = paths
                .upward_from(&node, Side::Left)
                .map(|cell| (Side::Left, cell));
            let right = paths
                .upward_from(&node, Side::Right)
                .map(|cell| (Side::Right, cell));
            match (left.or(right), node.is_branch()) {
                (source, false) => {
                    passes = true;
                    node.upward = source.map_or(EMPTY, |(_, secret)| secret);
                }
                (Some((side, secret)), true) => {
                    let key = node.child_cell(side.other());
                    send(plan, &mut node, side.other(), secret, key);
                    node.upward = secret;
                }
                (None, true) => {
                    let secret = plan.scratch();
                    plan.make(Made::Node, node.id, secret);
                    send_to_both(plan, &mut node, secret);
                    node.upward = secret;
                }
            }
            paths.nodes[at] = node;
        }
        let range = paths.level(level);
        let nodes = &mut paths.nodes[range];
        // So far a branch's `upward` is its own secret; the split turns it into its parent's.
        for node in nodes.iter_mut().filter(|node| node.is_branch()) {
            let secret = std::mem::replace(&mut node.upward, plan.scratch());
            plan.split(secret, node.cell, node.upward);
        }
        if passes {
            for node in nodes.iter().filter(|node| !node.is_branch()) {
                plan.copy(node.passes_to(), node.cell);
            }
        }
    }
}

/// `next` is the secret that a joiner's own leaf hands up; other members start with none.
pub(crate) fn follow(member: &mut Following<'_>, mut next: Option<Secret>) -> Result<(), ShutOut> {
    for level in 1..=member.height() {
        let Some((record, side)) = member.record(level)? else {
            continue;
        };
        let below = &member.own[level - 1];
        if !record.marks.is_occupied(side.other()) {
            member.own[level] = below.clone();
            continue;
        }
        let secret = match record.wrap_for(side) {
            Some(wrap) => member.open(below, level as u8, wrap)?,
            None => next.ok_or(ShutOut)?,
        };
        let (key, parent) = split(&secret);
        member.own[level] = key;
        next = Some(parent);
    }
    Ok(())
}

/// A node's wrapping key and its parent's secret.
pub(crate) fn split(secret: &Secret) -> (Secret, Secret) {
    let (mut key, mut next) = (Zeroizing::new([[0; 32]]), Zeroizing::new([[0; 32]]));
    Kernel::PORTABLE.split(std::slice::from_ref(secret.expose()), &mut *key, &mut *next);
    (Secret::from_bytes(key[0]), Secret::from_bytes(next[0]))
}
