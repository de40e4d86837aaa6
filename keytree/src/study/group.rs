//! The gateway's side of a group under any scheme, on one thread, and what an epoch of it sends.

use rekey_crypto::{KeyBytes, Secret, Wrap};
use zeroize::Zeroizing;

use super::exposure::Exposure;
use super::joining;
use super::star::Star;
use crate::{
    Batch, Change, Epoch, Executor, Geometry, Records, Scheme, Shape, Side, Slot, Touch, Tree,
    Workbench,
};

/// A group's members and keys.
pub struct Group {
    scheme: Scheme,
    shape: Shape,
    epoch: Epoch,
    keys: Keys,
    exposure: Option<Exposure>,
}

enum Keys {
    Tree(Tree, Box<Workbench>),
    Star(Star),
}

/// The outcome of one epoch.
pub struct Sent {
    /// The secret behind the group key, which is not sent. `None` if the group is empty.
    pub root: Option<Secret>,
    pub multicast: Multicast,
    /// One for each joiner, in order of slot.
    pub welcomes: Vec<Welcome>,
}

/// What an epoch sends to the whole group.
pub enum Multicast {
    /// The tree schemes.
    Records { height: u8, records: Records },
    /// `flat`: one wrap for each member who stays, in order of slot.
    PerMember(Vec<(Slot, Wrap)>),
    /// `gkmp`: the new keys under the shared wrapping key, or nothing.
    Shared(Vec<Wrap>),
}

/// What a joiner alone is given.
pub struct Welcome {
    pub slot: Slot,
    /// Agreed at enrolment, so it costs no wrap: the individual key or the chain's leaf secret.
    pub enrolment: Secret,
    /// One message under the individual key. Empty where the multicast is enough.
    pub unicast: Vec<Wrap>,
}

impl Group {
    /// An empty group.
    pub fn new(scheme: Scheme, geometry: Geometry) -> Self {
        let keys = match scheme {
            Scheme::Flat | Scheme::Gkmp => Keys::Star(Star::default()),
            _ => Keys::Tree(Tree::new(scheme, geometry), Box::default()),
        };
        Self {
            scheme,
            shape: Shape::default(),
            epoch: Epoch(0),
            keys,
            exposure: (scheme == Scheme::OftXu).then(Exposure::default),
        }
    }

    /// A group with a member in each of its 2^`height` slots. What they were sent is not kept.
    pub fn full(scheme: Scheme, height: u8, executor: &mut dyn Executor) -> Self {
        let mut group = Self::new(scheme, Geometry::default());
        let joins = (0..1 << height).map(|slot| Change {
            slot: Slot(slot),
            touch: Touch::Join,
        });
        let batch = group.next_batch(joins.collect());
        match &mut group.keys {
            Keys::Tree(tree, bench) => drop(tree.apply(&batch, executor, bench, None)),
            Keys::Star(star) => star.rekey(scheme, &batch, executor),
        }
        group
    }

    /// Runs one epoch; with no changes, a rotation. Each change must name a different slot, which
    /// is vacant for a join and occupied otherwise. Real keys need a new seed for every epoch.
    pub fn apply(&mut self, changes: Vec<Change>, executor: &mut dyn Executor) -> Sent {
        let batch = self.next_batch(changes);
        match &mut self.keys {
            Keys::Star(star) => star.apply(self.scheme, &batch, executor),
            Keys::Tree(tree, bench) => {
                let mut records = Records::default();
                let root = tree.apply(&batch, executor, bench, Some(&mut records));
                let welcomes = joining::welcomes(tree, &batch, &records, executor);
                let height = batch.height;
                Sent {
                    root,
                    multicast: Multicast::Records { height, records },
                    welcomes,
                }
            }
        }
    }

    /// Every value that the gateway would hand the member in `slot` now.
    pub(crate) fn held_by(&self, slot: Slot) -> Option<Zeroizing<Vec<KeyBytes>>> {
        match &self.keys {
            Keys::Star(star) => star.held_by(slot),
            Keys::Tree(tree, _) => {
                let keyring = tree.keyring(slot)?;
                let path = keyring.path_bytes();
                let values = [&[*keyring.individual().expose()], path.as_chunks().0].concat();
                Some(Zeroizing::new(values))
            }
        }
    }

    fn next_batch(&mut self, mut changes: Vec<Change>) -> Batch {
        changes.sort_unstable();
        self.epoch = self.epoch.next();
        let mut batch = self.shape.apply(self.scheme, self.epoch, changes);
        if let Some(exposure) = &mut self.exposure {
            exposure.extend(&self.shape, &mut batch);
        }
        batch
    }
}

impl Multicast {
    pub fn wraps(&self) -> usize {
        match self {
            Self::Records { records, .. } => records.wraps.len(),
            Self::PerMember(wraps) => wraps.len(),
            Self::Shared(wraps) => wraps.len(),
        }
    }

    /// A message is all the wraps under one key, which the same members open.
    pub fn messages(&self) -> usize {
        match self {
            Self::Records { records, .. } => records
                .iter()
                .flat_map(|record| Side::BOTH.map(|side| record.marks.has_wrap_for(side)))
                .filter(|&addressed| addressed)
                .count(),
            Self::PerMember(wraps) => wraps.len(),
            Self::Shared(wraps) => usize::from(!wraps.is_empty()),
        }
    }
}
