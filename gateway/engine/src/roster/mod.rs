//! Who is in a group, and in which slot. It holds no keys, and runs ahead of them: a roster has
//! taken an epoch before that epoch is committed, so each [`Draft`] can be undone.

mod draft;
mod enrolments;
mod index;
mod pages;
mod questions;
mod table;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

pub(crate) use draft::{Draft, Undo};
pub(crate) use enrolments::{Deadlines, Enrolment, Enrolments};
use index::Index;
pub use questions::{MemberPage, MemberQuery, Place};
use rekey_keytree::{Batch, Epoch, Scheme, Shape, Slot};
pub(crate) use table::Table;

/// How many names are looked up together, so that their cache misses overlap.
const WINDOW: usize = 64;

/// What of a roster is stored. The rest follows from it.
#[derive(Default)]
pub(crate) struct Listing {
    pub epoch: Epoch,
    pub names: Table,
    /// The evicted names of an open group. A closed group needs none: only its list gets in.
    pub barred: BTreeSet<Box<[u8]>>,
    /// The number of the last revocation that has been applied.
    pub revocation: u64,
    pub enrolments: Enrolments,
    /// The number of the last note of `epoch` that was read from the store.
    pub notes_read: u32,
}

pub(crate) struct Roster {
    scheme: Scheme,
    open: bool,
    listing: Listing,
    index: Index,
    shape: Shape,
}

impl Roster {
    pub fn new(scheme: Scheme, open: bool, listing: Listing) -> Self {
        let mut shape = Shape::default();
        shape.assign(listing.names.iter().map(|(slot, _)| (slot, true)));
        let mut index = Index::with_room_for(shape.members() as usize);
        let mut window = Vec::with_capacity(WINDOW);
        for (slot, name) in listing.names.iter() {
            let hash = index.hash(name);
            index.prefetch(hash);
            window.push((hash, slot));
            if window.len() == WINDOW {
                window
                    .drain(..)
                    .for_each(|(hash, slot)| index.insert(hash, slot));
            }
        }
        window
            .into_iter()
            .for_each(|(hash, slot)| index.insert(hash, slot));
        Self {
            scheme,
            open,
            listing,
            index,
            shape,
        }
    }

    pub fn listing(&self) -> &Listing {
        &self.listing
    }

    pub fn shape(&self) -> &Shape {
        &self.shape
    }

    pub fn slot_of(&self, name: &str) -> Option<Slot> {
        let name = name.as_bytes();
        self.find(self.index.hash(name), name)
            .ok()
            .map(|(_, slot)| slot)
    }

    pub fn is_barred(&self, name: &str) -> bool {
        self.listing.barred.contains(name.as_bytes())
    }

    /// Skips epoch numbers, as a restore does.
    pub fn jump_to(&mut self, epoch: Epoch) {
        self.listing.epoch = epoch;
    }

    /// For a restore, which has applied the revocations up to `number` in its own way.
    pub fn skip_revocations(&mut self, number: u64) {
        self.listing.revocation = self.listing.revocation.max(number);
    }

    /// For when every individual key has been replaced.
    pub fn forget_enrolments(&mut self) {
        self.listing.enrolments = Enrolments::default();
    }

    /// Up to `most` enrolments that are to be stored now.
    pub fn take_unsaved(&mut self, most: usize) -> Vec<(Slot, Enrolment)> {
        self.listing.enrolments.take_unsaved(most)
    }

    /// Starts on the next epoch.
    pub fn draft(&mut self) -> Draft<'_> {
        Draft::new(self)
    }

    /// Takes back the latest epoch that has not been taken back.
    pub fn undo(&mut self, batch: &Batch, undo: Undo) {
        for change in batch.changes.iter().filter(|change| change.touch.joins()) {
            self.vacate(change.slot);
            self.listing.enrolments.clear(change.slot);
        }
        // A slot's first leaver is the member that it had before the epoch.
        for (slot, name) in undo.leavers() {
            let change = batch
                .changes
                .binary_search_by_key(&slot, |change| change.slot);
            if change.is_ok_and(|at| batch.changes[at].touch.leaves())
                && self.listing.names.get(slot).is_none()
            {
                self.seat(slot, name);
            }
        }
        let enrolments = &mut self.listing.enrolments;
        for &(slot, earlier) in undo.enrolments.iter().rev() {
            match earlier {
                Some(earlier) => enrolments.set(slot, earlier),
                None => enrolments.clear(slot),
            };
        }
        enrolments.mark_unsaved(undo.noted.iter().map(|&(slot, _)| slot));
        for (name, barred) in undo.bars.into_iter().rev() {
            self.listing.set_barred(name, !barred);
        }
        self.shape.undo(batch);
        self.listing.epoch = Epoch(batch.epoch.0 - 1);
        self.listing.revocation = undo.revocation;
    }

    #[inline]
    fn find(&self, hash: u32, name: &[u8]) -> Result<(usize, Slot), usize> {
        self.index
            .find(hash, |slot| self.listing.names.get(slot) == Some(name))
    }

    fn seat(&mut self, slot: Slot, name: &[u8]) {
        self.index.insert(self.index.hash(name), slot);
        self.listing.names.set(slot, name);
    }

    fn vacate(&mut self, slot: Slot) {
        let Some(name) = self.listing.names.get(slot) else {
            return;
        };
        if let Ok((bucket, _)) = self
            .index
            .find(self.index.hash(name), |found| found == slot)
        {
            self.index.remove(bucket);
        }
        self.listing.names.clear(slot);
    }
}

impl Listing {
    /// Returns whether that changed anything.
    pub fn set_barred(&mut self, name: Box<[u8]>, barred: bool) -> bool {
        if barred {
            self.barred.insert(name)
        } else {
            self.barred.remove(&name)
        }
    }
}
