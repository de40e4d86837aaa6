//! OFT: a node's secret is a mix of its children's blinded keys, so an epoch sends only blinded
//! keys, each under the secret of the sibling.
//!
//! A cell holds a node's blinded key. Secrets are mixed again when they are needed, since steps
//! and re-blinding move blinded keys with no secret behind them. A leaf has a second cell, for its
//! wrapping key: the member's individual key or, in the top, the secret of the unit's root.

use rekey_crypto::{Kernel, Secret};
use zeroize::Zeroizing;

use super::send;
use crate::executor::{Made, two_way};
use crate::following::{Following, ShutOut};
use crate::occupancy::Occupancy;
use crate::paths::{Leaf, Paths};
use crate::plan::{Cell, EMPTY, Plan};
use crate::record::BLINDING_PURPOSE;
use crate::{Marks, NodeId, OneWay, Side, TwoWay};

/// The part of a subtree that re-blinds.
#[derive(Clone, Copy)]
pub(crate) struct Reblind {
    /// The highest node that does.
    pub cell: Cell,
    /// Whether the subtree's leaves do: members' leaves never, units' roots always.
    pub leaves_too: bool,
}

pub(crate) struct Planner<'a> {
    pub occupancy: &'a Occupancy,
    pub paths: &'a mut Paths,
    pub plan: &'a mut Plan,
    /// The repair: blinded keys beside a joiner's path take a step.
    pub steps: bool,
    pub reblind: Option<Reblind>,
}

impl Planner<'_> {
    /// Each changed node's `upward` becomes its secret.
    pub fn plan(mut self) {
        self.plan_leaves();
        // Unchanged sides are sent their wraps under the secrets they hold now, so those are mixed
        // before anything is re-blinded. Until its own turn, a branch keeps that one in `upward`.
        for node in self
            .paths
            .inner_mut()
            .iter_mut()
            .filter(|node| node.is_branch())
        {
            if let Some(side) = Side::BOTH
                .into_iter()
                .find(|&side| node.changed(side).is_none())
            {
                node.upward = plan_secret(self.occupancy, self.plan, node.child_cell(side));
            }
        }
        let blinding = self
            .reblind
            .map(|part| plan_reblind(self.occupancy, self.plan, part));
        self.plan_steps();
        for level in 1..=self.paths.height() {
            self.plan_level(level, blinding);
        }
    }

    fn plan_leaves(&mut self) {
        let plan = &mut *self.plan;
        for leaf in self
            .paths
            .leaves_mut()
            .iter_mut()
            .filter(|leaf| leaf.sides != 0)
        {
            let key = key_cell(self.occupancy, leaf.cell);
            if leaf.leaf == Leaf::Joined {
                plan.make(Made::Individual, leaf.id, key);
            }
            if leaf.leaf != Leaf::Given {
                leaf.upward = plan.scratch();
                plan.make(Made::LeafSecret, leaf.id, leaf.upward);
            }
        }
        for leaf in self
            .paths
            .leaves_mut()
            .iter_mut()
            .filter(|leaf| leaf.sides != 0)
        {
            let key = key_cell(self.occupancy, leaf.cell);
            let secret = std::mem::replace(&mut leaf.upward, key);
            if leaf.leaf != Leaf::Given {
                plan.one_way(OneWay::Blind, secret, leaf.cell);
            }
            if leaf.leaf == Leaf::Refreshed {
                send(plan, leaf, Side::Left, secret, key);
            }
        }
        for leaf in self
            .paths
            .leaves_mut()
            .iter()
            .filter(|leaf| leaf.sides == 0)
        {
            plan.copy(EMPTY, leaf.cell);
            plan.copy(EMPTY, key_cell(self.occupancy, leaf.cell));
        }
    }

    fn plan_steps(&mut self) {
        let reblinded = self.reblind.map(|part| part.cell);
        let beside_joiners = |node: &&mut crate::paths::Node| node.joined && node.is_branch();
        for node in self.paths.inner_mut().iter_mut().filter(beside_joiners) {
            let unchanged = Side::BOTH
                .into_iter()
                .find(|&side| node.changed(side).is_none());
            let cell = unchanged.map(|side| node.child_cell(side));
            // Re-blinding is one-way too, so it stands in for the step.
            if let Some(cell) = cell.filter(|_| self.steps && cell != reblinded) {
                node.marks.add(Marks::STEP);
                self.plan.one_way(OneWay::Step, cell, cell);
            }
        }
    }

    fn plan_level(&mut self, level: u8, blinding: Option<Cell>) {
        let (paths, plan) = (&mut *self.paths, &mut *self.plan);
        plan.barrier();
        for at in paths.level(level) {
            let mut node = paths.nodes[at];
            let secrets = Side::BOTH.map(|side| paths.upward_from(&node, side));
            if !node.is_branch() {
                paths.nodes[at].upward = secrets[0].or(secrets[1]).unwrap_or(EMPTY);
                continue;
            }
            let cells = Side::BOTH.map(|side| node.child_cell(side));
            let keys = secrets.map(|secret| secret.unwrap_or(node.upward));
            let half = self
                .reblind
                .map(|part| part.cell)
                .filter(|cell| cells.contains(cell));
            for side in Side::BOTH {
                if half.is_some() || node.changed(side.other()).is_some() {
                    send(
                        plan,
                        &mut node,
                        side,
                        cells[side.other() as usize],
                        keys[side as usize],
                    );
                }
            }
            if let Some((half, blinding)) = half.zip(blinding) {
                node.marks.add(Marks::REBLIND);
                if Side::of_index(half) == Side::Right {
                    node.marks.add(Marks::REBLIND_RIGHT);
                }
                plan.wrap(blinding, node.upward, node.id.level() | BLINDING_PURPOSE);
            }
            node.upward = plan.scratch();
            plan.two_way(TwoWay::Mix, cells, node.upward);
            paths.nodes[at] = node;
        }
        let nodes = &paths.nodes[paths.level(level)];
        for node in nodes.iter().filter(|node| node.is_branch()) {
            plan.one_way(OneWay::Blind, node.upward, node.cell);
        }
        for node in nodes.iter().filter(|node| !node.is_branch()) {
            plan.copy(node.passes_to(), node.cell);
        }
    }
}

/// The cell of a leaf's wrapping key.
#[inline]
pub(crate) fn key_cell(occupancy: &Occupancy, leaf: Cell) -> Cell {
    leaf + (1 << occupancy.height())
}

/// A cell that will hold the secret of an occupied node.
#[inline]
pub(crate) fn plan_secret(occupancy: &Occupancy, plan: &mut Plan, cell: Cell) -> Cell {
    let cell = occupancy.descend(cell);
    if occupancy.is_leaf(cell) {
        return key_cell(occupancy, cell);
    }
    let secret = plan.scratch();
    plan.two_way(TwoWay::Mix, [2 * cell, 2 * cell + 1], secret);
    secret
}

/// Returns the cell of the blinding, which is one value for the whole epoch.
fn plan_reblind(occupancy: &Occupancy, plan: &mut Plan, part: Reblind) -> Cell {
    let blinding = plan.scratch();
    plan.make(Made::Blinding, NodeId::new(0, 0), blinding);
    let mut level = part.cell..part.cell + 1;
    while level.start < 1 << occupancy.height() << u8::from(part.leaves_too) {
        for cell in level.clone().filter(|&cell| occupancy.get(cell)) {
            plan.two_way(TwoWay::Reblind, [cell, blinding], cell);
        }
        level = 2 * level.start..2 * level.end;
    }
    blinding
}

pub(crate) fn follow(member: &mut Following<'_>) -> Result<(), ShutOut> {
    let mut secret = member.individual.clone();
    if let Some(wrap) = member
        .leaf_record()
        .and_then(|record| record.wrap_for(Side::Left))
    {
        member.own[0] = one_way(OneWay::Blind, &member.open(&secret, 0, wrap)?);
    }
    for level in 1..=member.height() {
        let below = level - 1;
        let Some((record, side)) = member.record(level)? else {
            secret = member_secret(member, below, secret);
            continue;
        };
        if !record.marks.is_occupied(side.other()) {
            member.siblings[below] = None;
            member.own[level] = member.own[below].clone();
            continue;
        }
        let wrap = record.wrap_for(side);
        if let Some(wrap) = wrap {
            member.siblings[below] = Some(member.open(&secret, level as u8, wrap)?);
        }
        if record.marks.reblinded() == Some(side) {
            let wrap = record.wraps.get(2).ok_or(ShutOut)?;
            let blinding = member.open(&secret, level as u8 | BLINDING_PURPOSE, wrap)?;
            let siblings = member.siblings[..below].iter_mut().skip(1).flatten();
            for value in member.own[1..level].iter_mut().chain(siblings) {
                *value = combine(TwoWay::Reblind, value, &blinding);
            }
        }
        if record.marks.has(Marks::STEP) {
            let unchanged = match wrap {
                Some(_) => &mut member.own[below],
                None => member.siblings[below].as_mut().ok_or(ShutOut)?,
            };
            *unchanged = one_way(OneWay::Step, unchanged);
        }
        secret = member_secret(member, below, secret);
        member.own[level] = one_way(OneWay::Blind, &secret);
    }
    Ok(())
}

/// The secret one level above `below`, where the member's secret is `secret`.
fn member_secret(member: &Following<'_>, below: usize, secret: Secret) -> Secret {
    match &member.siblings[below] {
        Some(sibling) => mix(member.side(below), &member.own[below], sibling),
        None => secret,
    }
}

/// The secret of a node, from the blinded key on `side` and that of its sibling.
pub(crate) fn mix(side: Side, own: &Secret, sibling: &Secret) -> Secret {
    match side {
        Side::Left => combine(TwoWay::Mix, own, sibling),
        Side::Right => combine(TwoWay::Mix, sibling, own),
    }
}

pub(crate) fn one_way(function: OneWay, input: &Secret) -> Secret {
    let mut out = Zeroizing::new([[0; 32]]);
    Kernel::PORTABLE.hash32(
        function as u8,
        std::slice::from_ref(input.expose()),
        &mut *out,
    );
    Secret::from_bytes(out[0])
}

fn combine(function: TwoWay, a: &Secret, b: &Secret) -> Secret {
    let inputs = Zeroizing::new([[*a.expose(), *b.expose()]]);
    let mut out = Zeroizing::new([[0; 32]]);
    two_way(Kernel::PORTABLE, function, &*inputs, &mut *out);
    Secret::from_bytes(out[0])
}
