//! One epoch's joins and leaves, applied to a roster in order and then netted into a batch.

use rekey_keytree::{Batch, Change, Slot, Touch};

use super::{Deadlines, Enrolment, Roster, WINDOW};
use crate::{Changes, Outcome};

pub(crate) struct Draft<'a> {
    roster: &'a mut Roster,
    /// Slots that this epoch has vacated, which joiners take first.
    vacated: Vec<Slot>,
    /// Where the search for an older vacancy goes on.
    next_vacancy: Slot,
    /// Every slot that has lost or gained a name, in any order and perhaps twice.
    touched: Vec<u32>,
    undo: Undo,
}

/// What a roster needs, beside the batch, to take an epoch back.
#[derive(Default)]
pub(crate) struct Undo {
    /// Each leaver's slot, name length and name.
    leavers: Vec<u8>,
    /// Names that were barred (`true`) or let back in, in order.
    pub bars: Vec<(Box<[u8]>, bool)>,
    pub(super) revocation: u64,
    /// What each slot had before each change of its enrolment, in order.
    pub(super) enrolments: Vec<(Slot, Option<Enrolment>)>,
    /// The enrolments that were to be stored with the epoch.
    pub noted: Vec<(Slot, Enrolment)>,
}

impl Undo {
    pub(super) fn leavers(&self) -> impl Iterator<Item = (Slot, &[u8])> {
        let mut rest = &self.leavers[..];
        std::iter::from_fn(move || {
            let (&[a, b, c, d, length], after) = rest.split_first_chunk()?;
            let name;
            (name, rest) = after.split_at(length.into());
            Some((Slot(u32::from_ne_bytes([a, b, c, d])), name))
        })
    }
}

impl<'a> Draft<'a> {
    pub(super) fn new(roster: &'a mut Roster) -> Self {
        let undo = Undo {
            revocation: roster.listing.revocation,
            ..Undo::default()
        };
        Self {
            roster,
            vacated: Vec::new(),
            next_vacancy: Slot(0),
            touched: Vec::new(),
            undo,
        }
    }

    /// Slots may still move, until [`Self::close`].
    pub fn roster(&self) -> &Roster {
        self.roster
    }

    /// An operator's changes. In an open group they also bar names and let them back in.
    pub fn apply(&mut self, changes: &Changes) -> Vec<Outcome> {
        let hashed = |(name, adds): (&str, bool)| (self.roster.index.hash(name.as_bytes()), adds);
        let hashes: Vec<_> = changes.iter().map(hashed).collect();
        self.touched.reserve(changes.len());
        let (mut names, mut outcomes) = (changes.iter(), Vec::with_capacity(changes.len()));
        for window in hashes.chunks(WINDOW) {
            self.warm(window);
            for (&(hash, adds), (name, _)) in window.iter().zip(&mut names) {
                let name = name.as_bytes();
                self.bar(name, !adds);
                outcomes.push(if adds {
                    self.add(hash, name)
                } else {
                    self.remove(hash, name)
                });
            }
        }
        outcomes
    }

    /// Fetches these names' buckets, then the entries that the leavers have and the joiners will get.
    fn warm(&self, window: &[(u32, bool)]) {
        let Roster { index, listing, .. } = &*self.roster;
        index.warm(window.iter().map(|&(hash, _)| hash));
        let mut vacated = self.vacated.iter().rev().copied();
        let slot = |&(hash, adds): &(u32, bool)| match adds {
            true => vacated.next(),
            false => index.find(hash, |_| true).ok().map(|(_, slot)| slot),
        };
        listing.names.warm(window.iter().filter_map(slot));
    }

    /// A member joins by itself.
    pub fn join(&mut self, name: &str) -> Outcome {
        self.add(self.roster.index.hash(name.as_bytes()), name.as_bytes())
    }

    /// A member leaves by itself, and may come back by itself if the group is open.
    pub fn leave(&mut self, name: &str) -> Outcome {
        self.remove(self.roster.index.hash(name.as_bytes()), name.as_bytes())
    }

    /// Applies revocation `number`: the name is evicted if it is a member.
    pub fn revoke(&mut self, number: u64, name: &str) {
        if self.leave(name) == Outcome::Evicted {
            self.bar(name.as_bytes(), true);
        }
        self.roster.listing.revocation = number;
    }

    /// The member leaves and takes its own slot again, so the new keys open no earlier epoch and the
    /// old ones no later. Its enrolment goes too.
    pub fn replace_individual_key(&mut self, slot: Slot) {
        let name = self
            .roster
            .listing
            .names
            .get(slot)
            .unwrap_or_default()
            .to_vec();
        let hash = self.roster.index.hash(&name);
        if self.remove(hash, &name) == Outcome::Evicted {
            self.add(hash, &name);
        }
    }

    /// Puts the member in `slot` on record as enrolled. This alone makes no epoch.
    pub fn record(&mut self, slot: Slot, enrolment: Enrolment) {
        let earlier = self.roster.listing.enrolments.set(slot, enrolment);
        self.undo.enrolments.push((slot, earlier));
    }

    /// See [`Enrolments::find_due`](super::Enrolments::find_due).
    pub fn find_due(&mut self, most: usize, is_due: impl Fn(Deadlines) -> bool) -> Vec<Slot> {
        self.roster.listing.enrolments.find_due(most, is_due)
    }

    /// Ends the draft. There is no epoch if nothing changed, unless `rotate` asks for one.
    pub fn close(mut self, rotate: bool) -> Option<(Batch, Undo)> {
        let changes = self.net_changes();
        if changes.is_empty() && self.undo.bars.is_empty() && !rotate {
            return None;
        }
        let Roster {
            scheme,
            listing,
            index,
            shape,
            ..
        } = self.roster;
        listing.epoch = listing.epoch.next();
        let batch = shape.apply(*scheme, listing.epoch, changes);
        listing.names.trim(batch.height);
        index.trim();
        Some((batch, self.undo))
    }

    #[inline]
    fn add(&mut self, hash: u32, name: &[u8]) -> Outcome {
        let Err(bucket) = self.roster.find(hash, name) else {
            return Outcome::AlreadyMember;
        };
        let Some(slot) = self.vacated.pop().or_else(|| self.take_vacancy()) else {
            return Outcome::GroupFull;
        };
        self.roster.index.fill(bucket, hash, slot);
        self.roster.listing.names.set(slot, name);
        Outcome::Added
    }

    #[inline]
    fn remove(&mut self, hash: u32, name: &[u8]) -> Outcome {
        let Ok((bucket, slot)) = self.roster.find(hash, name) else {
            return Outcome::NotAMember;
        };
        self.roster.index.remove(bucket);
        self.roster.listing.names.clear(slot);
        if let earlier @ Some(_) = self.roster.listing.enrolments.clear(slot) {
            self.undo.enrolments.push((slot, earlier));
        }
        self.vacated.push(slot);
        self.touched.push(slot.0);
        let [a, b, c, d] = slot.0.to_ne_bytes();
        self.undo
            .leavers
            .extend_from_slice(&[a, b, c, d, name.len() as u8]);
        self.undo.leavers.extend_from_slice(name);
        Outcome::Evicted
    }

    #[inline]
    fn bar(&mut self, name: &[u8], barred: bool) {
        if self.roster.open && self.roster.listing.set_barred(name.into(), barred) {
            self.undo.bars.push((name.into(), barred));
        }
    }

    fn take_vacancy(&mut self) -> Option<Slot> {
        let slot = self.roster.shape.vacancy_from(self.next_vacancy)?;
        self.next_vacancy = Slot(slot.0 + 1);
        self.touched.push(slot.0);
        Some(slot)
    }

    /// Compares each touched slot with the shape, which is still that of the epoch before.
    fn net_changes(&mut self) -> Vec<Change> {
        self.move_joiners_into_vacated();
        self.touched.sort_unstable();
        self.touched.dedup();
        self.vacated.sort_unstable();
        let mut vacant = self.vacated.iter().peekable();
        let mut changes = Vec::with_capacity(self.touched.len());
        for slot in self.touched.iter().map(|&slot| Slot(slot)) {
            let touch = match (
                self.roster.shape.is_occupied(slot),
                vacant.next_if_eq(&&slot).is_none(),
            ) {
                (true, true) => Touch::Replace,
                (true, false) => Touch::Leave,
                (false, true) => Touch::Join,
                (false, false) => continue,
            };
            changes.push(Change { slot, touch });
        }
        changes
    }

    /// A joiner that came before a leaver took an old vacancy. In the leaver's slot, the two share
    /// one path.
    fn move_joiners_into_vacated(&mut self) {
        if self.vacated.is_empty() || self.next_vacancy == Slot(0) {
            return;
        }
        let Roster { shape, listing, .. } = &*self.roster;
        let is_joiner =
            |&slot: &Slot| !shape.is_occupied(slot) && listing.names.get(slot).is_some();
        let mut joiners: Vec<Slot> = self
            .touched
            .iter()
            .map(|&slot| Slot(slot))
            .filter(is_joiner)
            .collect();
        joiners.sort_unstable();
        joiners.dedup();
        let mut name = Vec::new();
        for vacated in &mut self.vacated {
            if !self.roster.shape.is_occupied(*vacated) {
                continue;
            }
            let Some(from) = joiners.pop() else { return };
            name.clear();
            name.extend(self.roster.listing.names.get(from).into_iter().flatten());
            self.roster.vacate(from);
            let to = std::mem::replace(vacated, from);
            self.roster.seat(to, &name);
            let enrolments = &mut self.roster.listing.enrolments;
            if let Some(enrolment) = enrolments.clear(from) {
                enrolments.set(to, enrolment);
            }
        }
    }
}
