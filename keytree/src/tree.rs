//! The gateway's side of a group: units dealt onto stripes, and the top that joins them.
//!
//! Stripes share nothing, so each can go to another worker. [`Tree`] holds them while they rest.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use rekey_crypto::Secret;
use zeroize::Zeroizing;

use crate::paths::Leaf;
use crate::subtree::{LeafChange, Root, Run, Subtree};
use crate::{
    BadSnapshot, Batch, Change, Epoch, Executor, Geometry, Keyring, MAX_HEIGHT, NodeId, Records,
    Scheme, Slot, Touch, Workbench, path_len,
};

/// All the keys of a group.
pub struct Tree {
    pub stripes: Vec<Stripe>,
    pub top: Top,
}

/// Every n-th unit of a tree. Units without members are not kept.
pub struct Stripe {
    scheme: Scheme,
    geometry: Geometry,
    index: u16,
    units: BTreeMap<u32, Unit>,
}

struct Unit {
    keys: Subtree,
    /// A unit read from a snapshot skips the batches up to this one.
    epoch: Epoch,
}

/// The levels above the units. Its leaves are the units' roots.
pub struct Top {
    scheme: Scheme,
    geometry: Geometry,
    height: u8,
    keys: Subtree,
}

/// What an epoch did to one unit's root, on its way from a stripe to the top.
pub struct UnitRoot {
    unit: u32,
    /// `None` once the unit is empty.
    root: Option<Root>,
    /// The unit only re-blinded: its secret is new, and its path does not change.
    reblinded: bool,
}

impl Tree {
    /// An empty tree. `flat` and `gkmp` have none.
    pub fn new(scheme: Scheme, geometry: Geometry) -> Self {
        let stripe = |index| Stripe {
            scheme,
            geometry,
            index,
            units: BTreeMap::new(),
        };
        let keys = Subtree::new(scheme, NodeId::new(geometry.unit_height(), 0), 0);
        let top = Top {
            scheme,
            geometry,
            height: 0,
            keys,
        };
        Self {
            stripes: (0..geometry.stripes()).map(stripe).collect(),
            top,
        }
    }

    /// Runs a whole epoch on this thread, and returns the root secret unless the group is empty.
    /// The records come stripe by stripe, then the top's. Without `records`, no wrap is made.
    pub fn apply(
        &mut self,
        batch: &Batch,
        executor: &mut dyn Executor,
        bench: &mut Workbench,
        mut records: Option<&mut Records>,
    ) -> Option<Secret> {
        let mut unit_roots = Vec::new();
        for stripe in &mut self.stripes {
            stripe.apply(
                batch,
                executor,
                bench,
                records.as_deref_mut(),
                &mut unit_roots,
            );
        }
        self.top
            .apply(batch, &mut unit_roots, executor, bench, records)
    }

    pub fn height(&self) -> u8 {
        self.top.height
    }

    /// What the member in `slot` holds now.
    pub fn keyring(&self, slot: Slot) -> Option<Keyring> {
        let Top {
            scheme,
            geometry,
            height,
            keys: top,
        } = &self.top;
        let stripe = &self.stripes[usize::from(geometry.stripe_of(slot))];
        let unit = &stripe.units.get(&geometry.unit_of(slot))?.keys;
        let leaf = slot.0 % (1 << geometry.unit_height());
        if !unit.holds(leaf) || !top.holds(geometry.unit_of(slot)) {
            return None;
        }
        let value = |level: u8, sibling: u32| match level.checked_sub(geometry.unit_height()) {
            Some(above) => top.value(above, (slot.0 >> level) ^ sibling),
            None => unit.value(level, (leaf >> level) ^ sibling),
        };
        let mut path = Zeroizing::new(Vec::with_capacity(path_len(*scheme, *height)));
        (u8::from(!scheme.is_oft())..=*height).for_each(|level| path.extend(value(level, 0)));
        if scheme.is_oft() {
            (0..*height).for_each(|level| path.extend(value(level, 1)));
        }
        Keyring::from_path(
            *scheme,
            slot,
            Secret::from_bytes(*unit.leaf_key(leaf)),
            *height,
            &path,
        )
    }

    /// The first unit from `unit` on that has members.
    pub fn next_unit(&self, unit: u32) -> Option<u32> {
        self.stripes
            .iter()
            .filter_map(|stripe| Some(*stripe.units.range(unit..).next()?.0))
            .min()
    }

    /// A unit's keys as bytes, after `prefix`. `None` if it has no members.
    pub fn save_unit(&self, unit: u32, prefix: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let stripe = &self.stripes[usize::from(self.top.geometry.stripe_of_unit(unit))];
        Some(save(&stripe.units.get(&unit)?.keys, prefix))
    }

    /// Takes in a unit that was saved at `epoch`.
    pub fn load_unit(&mut self, unit: u32, epoch: Epoch, bytes: &[u8]) -> Result<(), BadSnapshot> {
        let Top {
            scheme, geometry, ..
        } = self.top;
        if unit >> (MAX_HEIGHT - geometry.unit_height()) != 0 {
            return Err(BadSnapshot);
        }
        let origin = NodeId::new(0, unit << geometry.unit_height());
        let keys = Subtree::load(scheme, origin, geometry.unit_height(), bytes)?;
        let stripe = &mut self.stripes[usize::from(geometry.stripe_of_unit(unit))];
        stripe.units.insert(unit, Unit { keys, epoch });
        Ok(())
    }

    /// The top's keys as bytes.
    pub fn save_top(&self) -> Zeroizing<Vec<u8>> {
        save(&self.top.keys, &[self.top.height])
    }

    pub fn load_top(&mut self, bytes: &[u8]) -> Result<(), BadSnapshot> {
        let unit_height = self.top.geometry.unit_height();
        let (&height, bytes) = bytes.split_first().ok_or(BadSnapshot)?;
        let origin = NodeId::new(unit_height, 0);
        let keys = Subtree::load(self.top.scheme, origin, MAX_HEIGHT - unit_height, bytes)?;
        if keys.height() != height.saturating_sub(unit_height) {
            return Err(BadSnapshot);
        }
        (self.top.height, self.top.keys) = (height, keys);
        Ok(())
    }
}

/// Sized up front, since growing would leave keys behind in freed memory.
fn save(keys: &Subtree, prefix: &[u8]) -> Zeroizing<Vec<u8>> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(prefix.len() + keys.saved_len_bound()));
    bytes.extend_from_slice(prefix);
    keys.save(&mut bytes);
    bytes
}

impl Stripe {
    pub fn index(&self) -> u16 {
        self.index
    }

    /// About how many nodes [`Self::rekey`] changes here: enough to tell small jobs from large ones.
    /// With 0, it need not be called.
    pub fn load(&self, batch: &Batch) -> usize {
        let height = self.unit_height(batch);
        let changes: usize = self
            .own_changes(batch)
            .map(|(_, changes)| changes.len())
            .sum();
        let resized = self
            .units
            .get(&0)
            .is_some_and(|unit| unit.keys.height() != height);
        let reblinded = (batch.reblind)
            .filter(|half| half.level() < self.geometry.unit_height() && changes > 0)
            .map_or(0, |half| 1 << half.level());
        changes * (usize::from(height) / 2 + 1) + usize::from(resized) + reblinded
    }

    /// As [`Self::load`], for [`Self::reblind`].
    pub fn reblind_load(&self, batch: &Batch) -> usize {
        reblinded_units(batch, self.geometry).map_or(0, |units| {
            self.units.range(units).count() << self.geometry.unit_height()
        })
    }

    /// [`Self::rekey`], then [`Self::reblind`].
    pub fn apply(
        &mut self,
        batch: &Batch,
        executor: &mut dyn Executor,
        bench: &mut Workbench,
        records: Option<&mut Records>,
        unit_roots: &mut Vec<UnitRoot>,
    ) {
        self.rekey(batch, executor, bench, records, unit_roots);
        self.reblind(batch, executor, bench, unit_roots);
    }

    /// Rekeys the units that have changes. Appends their records, in order of slot, and their unit
    /// roots.
    pub fn rekey(
        &mut self,
        batch: &Batch,
        executor: &mut dyn Executor,
        bench: &mut Workbench,
        records: Option<&mut Records>,
        unit_roots: &mut Vec<UnitRoot>,
    ) {
        let mut run = Run {
            executor,
            bench,
            records,
        };
        let (scheme, height, shift) = (
            self.scheme,
            self.unit_height(batch),
            self.geometry.unit_height(),
        );
        if let Some(first) = self
            .units
            .get_mut(&0)
            .filter(|unit| unit.epoch < batch.epoch)
        {
            let shrinks = height < first.keys.height();
            first.keys.resize(height);
            // Without promotion the dropped levels had keys of their own, so the top must hear of
            // the unit's new root even if nothing else changes here.
            let untouched = batch.changes.first().is_none_or(|c| c.slot.0 >> shift != 0);
            if shrinks && untouched && scheme == Scheme::LkhClassic {
                unit_roots.push(UnitRoot {
                    unit: 0,
                    root: first.keys.rekey(std::iter::empty(), None, &mut run),
                    reblinded: false,
                });
            }
        }
        for (number, changes) in self.own_changes(batch) {
            let new = || Subtree::new(scheme, NodeId::new(0, number << shift), height);
            let unit = self.units.entry(number).or_insert_with(|| Unit {
                keys: new(),
                epoch: Epoch(0),
            });
            if unit.epoch >= batch.epoch {
                continue;
            }
            // Leavers beyond the new height go with the levels that held them.
            let inside = changes
                .iter()
                .take_while(|change| change.slot.0 >> batch.height == 0);
            let leaves = inside.map(|change| leaf_change(change, shift));
            let beyond = number << shift >> batch.height != 0;
            let root = if beyond {
                None
            } else {
                unit.keys.rekey(leaves, batch.reblind, &mut run)
            };
            if root.is_none() {
                self.units.remove(&number);
            }
            unit_roots.push(UnitRoot {
                unit: number,
                root,
                reblinded: false,
            });
        }
    }

    /// OFT: re-blinds the units that lie wholly in the untouched half, and appends their unit roots.
    /// No record depends on this, so it may follow [`Top::apply`], if [`Top::take_reblinded`] then
    /// gets those roots.
    pub fn reblind(
        &mut self,
        batch: &Batch,
        executor: &mut dyn Executor,
        bench: &mut Workbench,
        unit_roots: &mut Vec<UnitRoot>,
    ) {
        let Some(units) = reblinded_units(batch, self.geometry) else {
            return;
        };
        let mut run = Run {
            executor,
            bench,
            records: None,
        };
        let inside = self.units.range_mut(units);
        for (&number, unit) in inside.filter(|(_, unit)| unit.epoch < batch.epoch) {
            unit_roots.push(UnitRoot {
                unit: number,
                root: unit.keys.rekey(std::iter::empty(), batch.reblind, &mut run),
                reblinded: true,
            });
        }
    }

    fn unit_height(&self, batch: &Batch) -> u8 {
        batch.height.min(self.geometry.unit_height())
    }

    /// The batch's changes in this stripe, unit by unit.
    fn own_changes<'a>(
        &self,
        batch: &'a Batch,
    ) -> impl Iterator<Item = (u32, &'a [Change])> + use<'a> {
        let (geometry, index, mut rest) = (self.geometry, self.index, &batch.changes[..]);
        std::iter::from_fn(move || {
            loop {
                let unit = geometry.unit_of(rest.first()?.slot);
                let ahead = index.wrapping_sub(geometry.stripe_of_unit(unit)) % geometry.stripes();
                let until = unit + u32::from(ahead).max(1);
                let count = rest.partition_point(|change| geometry.unit_of(change.slot) < until);
                let changes = rest.split_off(..count)?;
                if ahead == 0 {
                    return Some((unit, changes));
                }
            }
        })
    }
}

fn reblinded_units(batch: &Batch, geometry: Geometry) -> Option<RangeInclusive<u32>> {
    let shift = geometry.unit_height();
    let half = batch.reblind.filter(|half| half.level() >= shift)?;
    Some(half.span().start() >> shift..=half.span().end() >> shift)
}

fn leaf_change(change: &Change, unit_height: u8) -> LeafChange<'static> {
    let leaf = match change.touch {
        Touch::Join | Touch::Replace => Leaf::Joined,
        Touch::Leave => Leaf::Vacated,
        Touch::Refresh => Leaf::Refreshed,
    };
    let index = change.slot.0 % (1 << unit_height);
    LeafChange {
        index,
        leaf,
        joined: change.touch.joins(),
        given: None,
    }
}

impl Top {
    /// Finishes an epoch from the unit roots of all stripes, which it takes. Returns the root secret,
    /// unless the group is empty.
    pub fn apply(
        &mut self,
        batch: &Batch,
        unit_roots: &mut Vec<UnitRoot>,
        executor: &mut dyn Executor,
        bench: &mut Workbench,
        records: Option<&mut Records>,
    ) -> Option<Secret> {
        let height = batch.height.saturating_sub(self.geometry.unit_height());
        self.height = batch.height;
        self.keys.resize(height);
        unit_roots.retain(|unit_root| unit_root.unit >> height == 0);
        unit_roots.sort_unstable_by_key(|unit_root| unit_root.unit);
        let leaves = unit_roots
            .iter()
            .filter(|unit_root| !unit_root.reblinded)
            .map(|unit_root| LeafChange {
                index: unit_root.unit,
                leaf: if unit_root.root.is_some() {
                    Leaf::Given
                } else {
                    Leaf::Vacated
                },
                joined: unit_root.root.as_ref().is_some_and(|root| root.joined),
                given: unit_root.root.as_ref(),
            });
        let root = self.keys.rekey(
            leaves,
            batch.reblind,
            &mut Run {
                executor,
                bench,
                records,
            },
        );
        // Only now: the half was sent its wraps under the secret it had before it re-blinded.
        self.take_reblinded(unit_roots);
        if self.scheme.is_oft() {
            root?.upward
        } else {
            Some(root?.value)
        }
    }

    /// Takes the new secrets of the units that have re-blinded, and empties `unit_roots`.
    pub fn take_reblinded(&mut self, unit_roots: &mut Vec<UnitRoot>) {
        for unit_root in unit_roots.drain(..).filter(|unit_root| unit_root.reblinded) {
            if let Some(secret) = unit_root.root.and_then(|root| root.upward) {
                self.keys.set_leaf_key(unit_root.unit, &secret);
            }
        }
    }
}
