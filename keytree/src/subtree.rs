//! The keys of one subtree, in one flat array: a unit, or the top above the units.

use rekey_crypto::{KeyArray, KeyBytes, Secret};

use crate::occupancy::Occupancy;
use crate::paths::{Leaf, Paths};
use crate::plan::{Cell, Cells, EMPTY, Plan, Staging};
use crate::renewal::Renewal;
use crate::schemes::oft::{self, Reblind};
use crate::schemes::{chain, lkh};
use crate::{Executor, NodeId, Record, Records, Scheme};

/// One worker's working memory, kept from epoch to epoch so that a steady epoch allocates nothing.
#[derive(Default)]
pub struct Workbench {
    paths: Paths,
    plan: Plan,
    staging: Staging,
    scratch: KeyArray,
    renewal: Renewal,
    /// Where records go that nobody has asked for.
    unwanted: Vec<Record>,
}

/// Stored bytes that are no subtree of the expected kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the stored keys do not form a tree")]
pub struct BadSnapshot;

/// What rekeys subtrees, and where the result goes. Without `records`, no wrap is made.
pub(crate) struct Run<'a> {
    pub executor: &'a mut dyn Executor,
    pub bench: &'a mut Workbench,
    pub records: Option<&'a mut Records>,
}

/// A subtree's root after an epoch.
pub(crate) struct Root {
    pub value: Secret,
    /// For OFT the root's secret; for the chain its parent's, if the epoch made one.
    pub upward: Option<Secret>,
    pub joined: bool,
}

/// A changed leaf of a subtree.
pub(crate) struct LeafChange<'a> {
    pub index: u32,
    pub leaf: Leaf,
    pub joined: bool,
    /// With [`Leaf::Given`]: the unit's root.
    pub given: Option<&'a Root>,
}

pub(crate) struct Subtree {
    scheme: Scheme,
    /// The first leaf, as a node of the whole tree.
    origin: NodeId,
    occupancy: Occupancy,
    /// By heap number. An empty node holds zeros, and one that passes through holds a copy.
    values: KeyArray,
}

impl Subtree {
    pub fn new(scheme: Scheme, origin: NodeId, height: u8) -> Self {
        let values = KeyArray::new(if scheme.is_oft() { 3 } else { 2 } << height);
        Self {
            scheme,
            origin,
            occupancy: Occupancy::new(height),
            values,
        }
    }

    pub fn height(&self) -> u8 {
        self.occupancy.height()
    }

    pub fn is_empty(&self) -> bool {
        self.occupancy.is_empty()
    }

    pub fn holds(&self, leaf: u32) -> bool {
        leaf >> self.height() == 0 && self.occupancy.get(self.occupancy.number(0, leaf))
    }

    pub fn value(&self, level: u8, index: u32) -> &KeyBytes {
        &self.values[self.occupancy.number(level, index) as usize]
    }

    /// The key under which a leaf is sent wraps.
    pub fn leaf_key(&self, leaf: u32) -> &KeyBytes {
        &self.values[self.leaf_key_cell(leaf)]
    }

    pub fn set_leaf_key(&mut self, leaf: u32, key: &Secret) {
        let cell = self.leaf_key_cell(leaf);
        self.values[cell] = *key.expose();
    }

    /// Adds levels on top, which pass through to the old root, or keeps only the leftmost part.
    pub fn resize(&mut self, height: u8) {
        if height == self.height() {
            return;
        }
        let mut resized = Self::new(self.scheme, self.origin, height);
        resized.occupancy = self.occupancy.resized(height);
        let kept = height.min(self.height());
        for level in 0..=height {
            let count = 1 << kept.saturating_sub(level);
            let from = self.occupancy.number(level.min(kept), 0) as usize;
            let to = resized.occupancy.number(level, 0) as usize;
            resized.values[to..][..count].copy_from_slice(&self.values[from..][..count]);
        }
        let (from, to) = (self.leaf_key_cell(0), resized.leaf_key_cell(0));
        resized.values[to..][..1 << kept].copy_from_slice(&self.values[from..][..1 << kept]);
        *self = resized;
    }

    /// Plans and runs one epoch. `changes` rise by index. Returns the root, unless none is left.
    pub fn rekey<'a>(
        &mut self,
        changes: impl Iterator<Item = LeafChange<'a>>,
        reblind: Option<NodeId>,
        run: &mut Run<'_>,
    ) -> Option<Root> {
        let Workbench {
            paths,
            plan,
            staging,
            scratch,
            ..
        } = &mut *run.bench;
        paths.clear();
        plan.clear();
        let mut handed_up = Vec::new();
        for change in changes {
            if let Some(secret) = self.take_leaf(&change, paths, plan) {
                handed_up.push(secret);
            }
        }
        if !self.scheme.is_oft() && self.scheme != Scheme::LkhChain {
            return self.rekey_lkh(run);
        }
        paths.climb(&self.occupancy, &self.values);
        let upward = self.plan(paths, plan, reblind);

        if scratch.len() < plan.scratch_cells() {
            *scratch = KeyArray::new(plan.scratch_cells().next_power_of_two());
        }
        let mut cells = Cells::new(&mut self.values, scratch);
        handed_up
            .into_iter()
            .for_each(|(cell, secret)| cells.set(cell, secret.expose()));
        plan.run(&mut cells, staging, run.executor);
        if let Some(out) = &mut run.records {
            paths.write_records(out.wraps.len() as u32, &mut out.records);
            plan.run_wraps(&cells, staging, run.executor, &mut out.wraps);
        }
        (!self.occupancy.is_empty()).then(|| Root {
            value: Secret::from_bytes(*cells.get(1)),
            upward: (upward != EMPTY).then(|| Secret::from_bytes(*cells.get(upward))),
            joined: paths.nodes.last().is_some_and(|root| root.joined),
        })
    }

    /// LKH derives no key from another, so it goes through the paths in post-order and needs only
    /// their leaves, which are in the workbench.
    fn rekey_lkh(&mut self, run: &mut Run<'_>) -> Option<Root> {
        let Workbench {
            paths,
            plan,
            staging,
            renewal,
            unwanted,
            ..
        } = &mut *run.bench;
        unwanted.clear();
        let (records, wraps) = match &mut run.records {
            Some(Records { records, wraps }) => (records, Some(wraps)),
            None => (unwanted, None),
        };
        let (first_record, first_wrap) = (records.len(), wraps.as_deref().map_or(0, Vec::len));
        lkh::Planner {
            occupancy: &self.occupancy,
            values: &self.values,
            promote: self.scheme != Scheme::LkhClassic,
        }
        .plan(&paths.nodes, plan, records, first_wrap as u32);
        let mut cells = Cells::new(&mut self.values, &mut []);
        plan.run(&mut cells, staging, run.executor);
        let (records, root_level) = (
            &records[first_record..],
            self.origin.level() + self.height(),
        );
        renewal.run(records, root_level, &mut self.values, run.executor, wraps);
        (!self.occupancy.is_empty()).then(|| Root {
            value: Secret::from_bytes(self.values[1]),
            upward: None,
            joined: paths.nodes.iter().any(|leaf| leaf.joined),
        })
    }

    /// Enters one changed leaf. Returns a secret that must be put in scratch before the plan runs.
    #[inline]
    fn take_leaf<'a>(
        &mut self,
        change: &LeafChange<'a>,
        paths: &mut Paths,
        plan: &mut Plan,
    ) -> Option<(Cell, &'a Secret)> {
        let cell = self.occupancy.number(0, change.index);
        self.occupancy
            .set_leaf(change.index, change.leaf != Leaf::Vacated);
        let mut handed_up = None;
        if let Some(root) = change.given {
            self.values[cell as usize] = *root.value.expose();
            match &root.upward {
                Some(secret) if self.scheme.is_oft() => self.set_leaf_key(change.index, secret),
                Some(secret) => handed_up = Some((plan.scratch(), secret)),
                None => {}
            }
        }
        let id = NodeId::new(self.origin.level(), self.origin.index() + change.index);
        paths.add_leaf(
            id,
            cell,
            change.leaf,
            change.joined,
            handed_up.map_or(EMPTY, |up| up.0),
        );
        handed_up
    }

    /// Returns the cell of what the root hands up.
    fn plan(&self, paths: &mut Paths, plan: &mut Plan, reblind: Option<NodeId>) -> Cell {
        if self.scheme.is_oft() {
            let reblind = reblind.and_then(|half| self.part_of(half));
            let (occupancy, steps) = (&self.occupancy, self.scheme == Scheme::Oft);
            oft::Planner {
                occupancy,
                paths,
                plan,
                steps,
                reblind,
            }
            .plan();
            if paths.nodes.is_empty() && !self.is_empty() {
                plan.barrier();
                return oft::plan_secret(occupancy, plan, 1);
            }
        } else {
            chain::plan(paths, plan);
        }
        paths.nodes.last().map_or(EMPTY, |root| root.upward)
    }

    /// The part of this subtree that lies in `half`.
    fn part_of(&self, half: NodeId) -> Option<Reblind> {
        let (base, first) = (self.origin.level(), *self.origin.span().start());
        let root = NodeId::above(crate::Slot(first), base + self.height());
        let leaves_too = base > 0;
        if half.level() >= root.level() {
            return half.span().contains(&first).then_some(Reblind {
                cell: 1,
                leaves_too,
            });
        }
        let level = half.level().checked_sub(base)?;
        root.span().contains(half.span().start()).then(|| {
            let cell = self
                .occupancy
                .number(level, half.index() - (first >> half.level()));
            Reblind { cell, leaves_too }
        })
    }

    fn leaf_key_cell(&self, leaf: u32) -> usize {
        let cell = self.occupancy.number(0, leaf);
        (if self.scheme.is_oft() {
            oft::key_cell(&self.occupancy, cell)
        } else {
            cell
        }) as usize
    }

    /// The most that [`Self::save`] appends.
    pub fn saved_len_bound(&self) -> usize {
        1 + 8 * self.occupancy.words().len() + 32 * self.values.len()
    }

    /// Appends the height, the occupancy bits, and the values of the occupied nodes.
    pub fn save(&self, out: &mut Vec<u8>) {
        out.push(self.height());
        out.extend(
            self.occupancy
                .words()
                .iter()
                .flat_map(|word| word.to_le_bytes()),
        );
        for cells in used_cells(self.scheme, &self.occupancy) {
            out.extend_from_slice(self.values[cells].as_flattened());
        }
    }

    pub fn load(
        scheme: Scheme,
        origin: NodeId,
        max_height: u8,
        bytes: &[u8],
    ) -> Result<Self, BadSnapshot> {
        let (&height, rest) = bytes
            .split_first()
            .filter(|(h, _)| **h <= max_height)
            .ok_or(BadSnapshot)?;
        let word_bytes = 8 * (2usize << height).div_ceil(64);
        let (words, mut rest) = rest.split_at_checked(word_bytes).ok_or(BadSnapshot)?;
        let words = words
            .as_chunks()
            .0
            .iter()
            .map(|word| u64::from_le_bytes(*word))
            .collect();
        let mut loaded = Self::new(scheme, origin, height);
        loaded.occupancy = Occupancy::from_words(height, words).ok_or(BadSnapshot)?;
        for cells in used_cells(scheme, &loaded.occupancy) {
            let values = rest.split_off(..32 * cells.len()).ok_or(BadSnapshot)?;
            loaded.values[cells]
                .as_flattened_mut()
                .copy_from_slice(values);
        }
        if rest.is_empty() {
            Ok(loaded)
        } else {
            Err(BadSnapshot)
        }
    }
}

/// The cells that hold something, in runs.
fn used_cells(
    scheme: Scheme,
    occupancy: &Occupancy,
) -> impl Iterator<Item = std::ops::Range<usize>> {
    let leaves = 1usize << occupancy.height();
    let leaf_keys = occupancy
        .runs()
        .filter(move |run| scheme.is_oft() && run.end > leaves);
    occupancy
        .runs()
        .chain(leaf_keys.map(move |run| run.start.max(leaves) + leaves..run.end + leaves))
}
