//! A gateway's tree under seeded random churn.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rekey_crypto::{Kernel, Salt, Secret};
use rekey_keytree::{
    Batch, Change, Epoch, Geometry, RealKeys, Records, Scheme, Shape, Slot, Touch, Tree, Workbench,
};

pub struct World {
    pub scheme: Scheme,
    pub shape: Shape,
    pub tree: Tree,
    pub epoch: Epoch,
    pub rng: StdRng,
    bench: Workbench,
}

pub struct Sent {
    pub batch: Batch,
    pub seed: Secret,
    pub salt: Salt,
    pub records: Records,
    pub root: Option<Secret>,
}

impl World {
    pub fn new(scheme: Scheme, geometry: Geometry, seed: u64) -> Self {
        let (tree, rng) = (Tree::new(scheme, geometry), StdRng::seed_from_u64(seed));
        Self {
            scheme,
            shape: Shape::default(),
            tree,
            epoch: Epoch(0),
            rng,
            bench: Workbench::default(),
        }
    }

    pub fn apply(&mut self, mut changes: Vec<Change>) -> Sent {
        changes.sort();
        self.epoch = self.epoch.next();
        let batch = self.shape.apply(self.scheme, self.epoch, changes);
        let seed = Secret::from_bytes(self.rng.random());
        let mut keys = RealKeys::new(Kernel::detect(), &seed);
        let mut records = Records::default();
        let root = self
            .tree
            .apply(&batch, &mut keys, &mut self.bench, Some(&mut records));
        Sent {
            batch,
            seed,
            salt: keys.salt(),
            records,
            root,
        }
    }

    pub fn join(&mut self, count: usize) -> Sent {
        self.apply(
            self.shape
                .vacancies()
                .take(count)
                .map(|slot| change(slot, Touch::Join))
                .collect(),
        )
    }

    pub fn step(&mut self) -> Sent {
        let changes = self.random_changes();
        self.apply(changes)
    }

    /// Lone changes, batches, growth, mass leaves, rotations, and joins far beyond the tree.
    pub fn random_changes(&mut self) -> Vec<Change> {
        let members: Vec<Slot> = self.shape.occupied().collect();
        let (share, joins) = match self.rng.random_range(0..8) {
            0 => (0.0, self.rng.random_range(0..40)),
            1 => (0.0, 1),
            2 => (0.9, 0),
            3 => (0.3, 5),
            _ => (
                1.0 / (members.len() + 1) as f64,
                self.rng.random_range(0..2),
            ),
        };
        let mut changes = Vec::new();
        for slot in members {
            if self.rng.random_bool(share) {
                let touch = if self.rng.random_bool(0.2) {
                    Touch::Replace
                } else {
                    Touch::Leave
                };
                changes.push(change(slot, touch));
            }
        }
        let skipped = if self.rng.random_bool(0.2) {
            self.rng.random_range(0..70)
        } else {
            0
        };
        changes.extend(
            self.shape
                .vacancies()
                .skip(skipped)
                .take(joins)
                .map(|s| change(s, Touch::Join)),
        );
        changes.sort();
        changes
    }
}

pub fn change(slot: Slot, touch: Touch) -> Change {
    Change { slot, touch }
}
