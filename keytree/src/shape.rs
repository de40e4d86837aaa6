//! Which slots are taken, where joiners go, and which paths an epoch must change.
//!
//! This is all that a scheme decides from the whole tree. Once it is in a [`Batch`], each unit
//! can be rekeyed, or replayed from a log, with no look at any other.

use crate::occupancy::Occupancy;
use crate::{Epoch, MAX_HEIGHT, NodeId, Scheme, Side, Slot};

/// What an epoch does to a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Touch {
    /// A member takes a vacant slot.
    Join,
    /// A member leaves and the slot stays vacant.
    Leave,
    /// A member leaves and another takes its slot.
    Replace,
    /// The member stays, and the keys above it change.
    Refresh,
}

impl Touch {
    pub fn joins(self) -> bool {
        matches!(self, Self::Join | Self::Replace)
    }

    pub fn leaves(self) -> bool {
        matches!(self, Self::Leave | Self::Replace)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Change {
    pub slot: Slot,
    pub touch: Touch,
}

/// Everything but the seed that decides an epoch's keys.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Batch {
    pub epoch: Epoch,
    /// The tree's height after the epoch.
    pub height: u8,
    /// How many members the group has after the epoch.
    pub members: u32,
    /// In rising order of slot, each slot once. Leavers may lie beyond `height`.
    pub changes: Vec<Change>,
    /// OFT: the untouched half, whose blinded keys all change.
    pub reblind: Option<NodeId>,
}

/// The occupied slots of a group, in the lowest tree that holds them.
#[derive(Clone, Debug)]
pub struct Shape {
    occupancy: Occupancy,
    members: u32,
    /// No slot before this one is vacant.
    full_until: u32,
}

impl Default for Shape {
    fn default() -> Self {
        Self {
            occupancy: Occupancy::new(0),
            members: 0,
            full_until: 0,
        }
    }
}

impl Shape {
    pub fn members(&self) -> u32 {
        self.members
    }

    pub fn height(&self) -> u8 {
        self.occupancy.height()
    }

    #[inline]
    pub fn is_occupied(&self, slot: Slot) -> bool {
        slot.0 >> self.height() == 0 && self.holds(NodeId::above(slot, 0))
    }

    pub fn occupied(&self) -> impl Iterator<Item = Slot> {
        self.occupancy.leaves().map(Slot)
    }

    /// The first occupied slot from `slot` on.
    pub fn occupied_from(&self, slot: Slot) -> Option<Slot> {
        self.occupancy.next_leaf(slot.0, true).map(Slot)
    }

    /// The vacant slots, lowest first: taking them in this order keeps the tree low.
    pub fn vacancies(&self) -> impl Iterator<Item = Slot> {
        let first = self.vacancy_from(Slot(0));
        std::iter::successors(first, |slot| self.vacancy_from(Slot(slot.0 + 1)))
    }

    /// The first vacant slot from `slot` on. It may lie beyond the tree, which then grows.
    #[inline]
    pub fn vacancy_from(&self, slot: Slot) -> Option<Slot> {
        let from = slot.0.max(self.full_until);
        let inside = self.occupancy.next_leaf(from, false);
        let slot = inside.unwrap_or(from.max(1 << self.height()));
        (slot >> MAX_HEIGHT == 0).then_some(Slot(slot))
    }

    /// Applies `changes`, which name each slot once in rising order, and adds what the scheme
    /// needs beside them. With no change at all, the epoch is a rotation: one path is refreshed.
    pub fn apply(&mut self, scheme: Scheme, epoch: Epoch, mut changes: Vec<Change>) -> Batch {
        debug_assert!(changes.is_sorted_by(|a, b| a.slot < b.slot));
        debug_assert!(
            changes
                .iter()
                .all(|c| self.is_occupied(c.slot) != (c.touch == Touch::Join))
        );
        match changes.last() {
            Some(last) => self.make_room(last.slot),
            None => changes.extend(self.occupied().next().map(refresh)),
        }

        // An OFT key depends on its children alone. Where a node starts or stops passing through,
        // the side that stays must change, or its blinded key would stand in two places.
        let mut neighbours = Vec::new();
        if scheme.is_oft() {
            self.find_neighbours(&changes, Touch::Join, &mut neighbours);
        }
        for change in &changes {
            match change.touch {
                Touch::Join => self.set(change.slot, true),
                Touch::Leave => self.set(change.slot, false),
                Touch::Replace | Touch::Refresh => {}
            }
        }
        if scheme.is_oft() {
            self.find_neighbours(&changes, Touch::Leave, &mut neighbours);
        }
        if scheme == Scheme::OftKuChen {
            self.find_all_beside_leavers(&changes, &mut neighbours);
        }
        if !neighbours.is_empty() {
            changes.extend(neighbours.into_iter().map(refresh));
            changes.sort();
            changes.dedup();
        }
        self.settle();

        let reblinds = matches!(scheme, Scheme::Oft | Scheme::OftMalik)
            && changes.iter().any(|change| change.touch.leaves());
        let reblind = reblinds.then(|| self.untouched_half(&changes)).flatten();
        Batch {
            epoch,
            height: self.height(),
            members: self.members,
            changes,
            reblind,
        }
    }

    /// Takes back the latest batch that has not been taken back.
    pub fn undo(&mut self, batch: &Batch) {
        self.assign(
            batch
                .changes
                .iter()
                .map(|change| (change.slot, change.touch != Touch::Join)),
        );
    }

    /// Occupies or vacates slots outright, as when a stored group is read.
    pub fn assign(&mut self, slots: impl IntoIterator<Item = (Slot, bool)>) {
        for (slot, occupied) in slots {
            self.make_room(slot);
            self.set(slot, occupied);
        }
        self.settle();
    }

    fn holds(&self, node: NodeId) -> bool {
        self.occupancy
            .get(self.occupancy.number(node.level(), node.index()))
    }

    fn make_room(&mut self, slot: Slot) {
        if slot.0 >> self.height() != 0 {
            self.occupancy = self.occupancy.resized(slot.0.ilog2() as u8 + 1);
        }
    }

    fn set(&mut self, slot: Slot, occupied: bool) {
        self.members -= u32::from(self.is_occupied(slot));
        self.members += u32::from(occupied);
        self.occupancy.set_leaf(slot.0, occupied);
        if !occupied {
            self.full_until = self.full_until.min(slot.0);
        }
    }

    /// Drops the levels that no member needs, and finds the first vacancy again.
    fn settle(&mut self) {
        let needed = (1..=self.height())
            .rev()
            .find(|&level| self.holds(NodeId::new(level - 1, 1)));
        if needed.unwrap_or(0) != self.height() {
            self.occupancy = self.occupancy.resized(needed.unwrap_or(0));
        }
        let first = self.vacancies().next();
        self.full_until = first.map_or(1 << MAX_HEIGHT, |slot| slot.0);
    }

    /// For each slot with this `touch`, all vacant now: the nearest member, unless the subtree
    /// that holds that member changes anyway.
    fn find_neighbours(&self, changes: &[Change], touch: Touch, found: &mut Vec<Slot>) {
        let mut done_until = 0;
        for change in changes.iter().filter(|change| change.touch == touch) {
            if change.slot.0 < done_until {
                continue;
            }
            let Some(beside) = self.beside(change.slot).next() else {
                return;
            };
            done_until = beside.sibling().span().end() + 1;
            if !is_touched(beside, changes) {
                found.push(self.nearest_leaf(beside));
            }
        }
    }

    /// Ku and Chen: one member under every node whose blinded key a leaver held.
    fn find_all_beside_leavers(&self, changes: &[Change], found: &mut Vec<Slot>) {
        for change in changes.iter().filter(|change| change.touch.leaves()) {
            let untouched = self
                .beside(change.slot)
                .filter(|&node| !is_touched(node, changes));
            found.extend(untouched.map(|node| self.nearest_leaf(node)));
        }
    }

    /// The occupied siblings of the nodes on the path of `slot`, lowest first.
    pub(crate) fn beside(&self, slot: Slot) -> impl Iterator<Item = NodeId> {
        let siblings = (0..self.height()).map(move |level| NodeId::above(slot, level).sibling());
        siblings.filter(|&node| self.holds(node))
    }

    /// The member below `node` that is closest to the node's sibling.
    pub(crate) fn nearest_leaf(&self, mut node: NodeId) -> Slot {
        let near = Side::of_index(node.index()).other();
        while node.level() > 0 {
            node = node.child(if self.holds(node.child(near)) {
                near
            } else {
                near.other()
            });
        }
        Slot(node.index())
    }

    fn untouched_half(&self, changes: &[Change]) -> Option<NodeId> {
        if self.occupancy.is_empty() {
            return None;
        }
        let number = self.occupancy.descend(1);
        let depth = number.ilog2() as u8;
        let root = NodeId::new(self.height() - depth, number - (1 << depth));
        // Leaves are not re-blinded, so a half that is a leaf has nothing to change.
        if root.level() < 2 || !is_touched(root, changes) {
            return None;
        }
        Side::BOTH
            .map(|side| root.child(side))
            .into_iter()
            .find(|&half| !is_touched(half, changes))
    }
}

pub(crate) fn refresh(slot: Slot) -> Change {
    Change {
        slot,
        touch: Touch::Refresh,
    }
}

pub(crate) fn is_touched(node: NodeId, changes: &[Change]) -> bool {
    let first = changes.partition_point(|change| change.slot.0 < *node.span().start());
    changes
        .get(first)
        .is_some_and(|change| node.covers(change.slot))
}
